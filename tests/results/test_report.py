import base64
from html.parser import HTMLParser

import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth.model.spec import as_model

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
HOSTILE = {"CG": "<script>", "CHG": "=1+1", "CODE": "$x^$", "STRD": "[red]"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture(scope="module")
def hostile():
    sites = bm.simulate(400, chromosomes=4, seed=1).rename(columns=HOSTILE).assign(same=1)
    sites["chrom"] = sites["chrom"].cat.rename_categories(list(HOSTILE.values()))
    sites.attrs |= {"path": "<img src=x>.csv", "description": "<script>alert(1)</script>"}
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": " + ".join(f"`{name}`" for name in [*HOSTILE.values(), "same"])},
        latent=[{"kind": "rw1", "by": "chrom"}],
    )
    return bm.select(model, sites, seed=1), sites


@pytest.fixture(scope="module")
def folder(hostile, tmp_path_factory):
    return bm.write_outputs(*hostile, tmp_path_factory.mktemp("out")).parent


def test_the_report_holds_every_picture_and_needs_nothing_else(folder):
    page = Page(folder / "report.html")
    prefix = "data:image/png;base64,"
    assert len(page.links) == 5 and all(link.startswith(prefix) for link in page.links)
    shown = {base64.b64decode(link.removeprefix(prefix)) for link in page.links}
    assert shown == {path.read_bytes() for path in folder.glob("*.png")}


def test_names_stay_text_in_the_report(folder):
    page = Page(folder / "report.html")
    assert "script" not in page.tags
    assert {"<script>", "=1+1", "$x^$", "<script>alert(1)</script>"} <= set(page.texts)


def test_names_stay_text_in_the_tables(folder):
    for path in (path for path in folder.iterdir() if path.suffix in (".tsv", ".bedGraph")):
        cells = path.read_text().replace("\n", "\t").split("\t")
        assert not [cell for cell in cells if cell.startswith("=")]
        assert any(cell.startswith("'=1+1") for cell in cells)


def test_the_report_repeats_the_warnings(folder):
    assert "Constant over the fitted sites: 'same'" in Page(folder / "report.html").text


def test_a_stored_result_gives_the_same_files(hostile, folder, tmp_path):
    bm.write_outputs(bm.load(folder / "result.nc"), hostile[1], tmp_path)
    for name in ("sites.tsv", "models.tsv", "parameters.tsv", "report.html"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


def test_other_sites_are_refused(hostile, tmp_path):
    result, sites = hostile
    for other in (sites[::-1], sites[1:]):
        with pytest.raises(bm.InputError, match="same rows"):
            bm.write_outputs(result, other, tmp_path)
    with pytest.raises(bm.InputError, match="fit or select"):
        bm.write_outputs(sites, result, tmp_path)


def test_a_failed_fit_of_the_best_model_costs_only_the_effects(hostile, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise bm.FitError("no mode")

    monkeypatch.setattr("bayesmeth.methods.ep.EP.posterior", fail)
    text = Page(bm.write_outputs(*hostile, tmp_path)).text
    assert "could not be fitted by ep: no mode" in text and "Effects on" not in text


def test_the_report_weighs_latent_structures(tmp_path):
    sites = bm.simulate(300, latent="iid", iid_precision=0.5, seed=1)
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": "CG + STRD"},
        latent=[{"kind": "iid"}],
        structures={"none": 1, "iid": 1},
    )
    result = bm.select(model, sites, seed=1)
    page = Page(bm.write_outputs(result, sites, tmp_path))
    assert "CG under iid" in page.text and "latent structure is iid (1.00)" in page.text
    table = pd.read_csv(tmp_path / "structures.tsv", sep="\t", index_col="structure")
    assert table["probability"].to_dict() == pytest.approx({"none": 0, "iid": 1}, abs=1e-3)
    bars = bm.plot(result, "structures").axes[0]
    assert bars.get_yticklabels()[0].get_text() == "iid"
    assert bars.patches[0].get_width() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("reads", "hinted"), [("1\t2", True), ("0\t0", False)])
def test_a_file_of_covered_sites_is_pointed_to_the_reference(reads, hinted, tmp_path):
    (tmp_path / "calls").write_text(f"1\t5\t+\t3\t1\tCG\tCGA\n1\t9\t+\t{reads}\tCG\tCGA\n")
    sites = bm.read_sites(tmp_path / "calls")
    result = bm.fit(bm.Model(response={"family": "binomial"}), sites, draws=4)
    assert ("--fasta" in Page(bm.write_outputs(result, sites, tmp_path)).text) == hinted


def test_effects_of_a_factor_name_its_baseline(tmp_path):
    sites = pd.DataFrame({"context": ["CG", "CHH"], "methylated": [8e5, 1e5], "total": 1e6})
    model = bm.Model(response={"family": "binomial"}, covariates={"formula": "context"})
    page = Page(bm.write_outputs(bm.fit(model, sites, seed=1), sites, tmp_path))
    assert "context CG → CHH 1 80.0% 10.0% \N{MINUS SIGN}70.0" in page.text


@pytest.mark.parametrize("run", [bm.fit, bm.select])
def test_one_row_without_covariates_or_positions(run, tmp_path):
    sites = pd.DataFrame({"y": [2.0]})
    bm.write_outputs(run("toy", sites), sites, tmp_path)
    table = pd.read_csv(tmp_path / "sites.tsv", sep="\t")
    assert list(table) == ["y", "naive", "mean", "lower", "upper", "p_methylated", "imputed"]
    assert table.loc[0, ["lower", "upper"]].tolist() == pytest.approx([0.04, 3.96], abs=0.005)
    assert not list(tmp_path.glob("*.bed*"))


def test_a_column_called_mean_keeps_its_values(tmp_path):
    sites = pd.DataFrame({"mean": [3, 5]})
    model = bm.Model(response={"family": "poisson", "value": "mean"})
    bm.write_outputs(bm.fit(model, sites), sites, tmp_path)
    table = pd.read_csv(tmp_path / "sites.tsv", sep="\t")
    assert table["input_mean"].tolist() == [3, 5]
    assert table["mean"].tolist() == pytest.approx([4, 4], abs=0.02)  # Gamma(8, 2)


def test_the_table_that_was_read_is_not_overwritten(tmp_path):
    (tmp_path / "sites.tsv").write_text("y\tx\n2\t1\n")
    sites = bm.read_sites(tmp_path / "sites.tsv")
    with pytest.raises(bm.InputError, match="is an input"):
        bm.write_outputs(bm.fit(as_model("toy"), sites), sites, tmp_path)
