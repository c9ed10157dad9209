"""From a file on disk to files on disk."""

import json
import tempfile

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth._blocks import routing
from bayesmeth._cli import run
from bayesmeth._design.build import prepare
from bayesmeth.io.sites import ColumnType, load_sites
from bayesmeth.results.run import open_run
from bayesmeth.results.summaries import effects

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A shuffled coverage file with a tenth of its cytosines left out, its reference and genes."""
    folder, rng = tmp_path_factory.mktemp("genome"), np.random.default_rng(0)
    rows, fasta = [], ""
    for name in ("chr10", "chr2", "chrM"):
        bases = rng.choice(list("ACGT"), 3200)
        fasta += f">{name}\n{''.join(bases)}\n"
        for pos in 1 + np.flatnonzero(np.isin(bases, ["C", "G"]) & (rng.random(3200) < 0.9)):
            count = rng.binomial(9, 0.7 if name == "chr2" and pos < 1500 else 0.2)
            rows.append(f"{name}\t{pos}\t{pos}\t{100 * count / 9:.4f}\t{count}\t{9 - count}\n")
    (folder / "sites.cov").write_text("".join(rng.permutation(rows)))
    (folder / "reference.fa").write_text(fasta)
    (folder / "peaks.bed").write_text("chr2\t0\t1500\n")
    return folder


@pytest.mark.parametrize("context", [None, "CHH"])
def test_a_spooled_file_is_the_table_in_memory(files, shrink, context):
    source = {
        "fasta": files / "reference.fa",
        "annotation": files / "peaks.bed",
        "context": context,
    }
    expected = load_sites(files / "sites.cov", **source)
    shrink()
    with pytest.warns(bm.BayesmethWarning, match="peaks.bed has nothing on"):
        spool = routing.load_large(files / "sites.cov", **source)
    assert spool.spooled and spool.attrs["candidates"] == ["peaks"]
    assert [group.chrom.nunique() for group in spool.groups(together=False)] == [1, 1, 1]
    found, listed = spool.whole(), int((expected.total > 0).sum())
    # The uncovered cytosines come last in both, though their chromosomes may swap places.
    for part, keys in ((slice(listed), []), (slice(listed, None), ["chrom", "pos"])):
        one, other = (each[part].sort_values(keys, ignore_index=True) for each in (found, expected))
        pd.testing.assert_frame_equal(one, other, check_dtype=False)
    assert len(found) > listed


def test_a_column_has_one_type_over_the_whole_file(sites, shrink, tmp_path):
    table = sites[["chrom", "pos", "methylated", "total"]].assign(
        batch=np.where(sites.chrom == "chr1", "1", "x"), weight=np.where(sites.index < 3900, 1, 0.5)
    )
    table.to_parquet(tmp_path / "sites.parquet")
    table.to_csv(tmp_path / "sites.csv", index=False)
    shrink()
    for name in ("sites.csv", "sites.parquet"):
        first, second = routing.load_large(tmp_path / name).groups(together=False)
        assert first.dtypes.equals(second.dtypes) and second.weight.iloc[-1] == 0.5
        assert pd.concat([first, second]).batch.nunique() == 2


def test_a_factor_keeps_its_baseline_and_loses_no_label():
    parts = [pd.Series(pd.Categorical(list(text), list(text))) for text in ("mab", "zmb", "aq")]
    kind = ColumnType(parts[0]).merged(ColumnType(parts[1]))
    assert "".join(kind.of(parts[0], parts[0].index).cat.categories) == "zmab"
    plain = parts[2].astype(str)
    assert "".join(kind.merged(ColumnType(plain)).of(plain, plain.index)) == "aq"


def test_the_command_writes_every_site_in_order(files, shrink, tmp_path, capfd, monkeypatch):
    path, out = files / "sites.cov", tmp_path / "out"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = tmp_path / "model.toml"
    model.write_text('[response]\nfamily = "binomial"\n[covariates]\nformula = "DT1"\n')
    shrink()
    sites = load_sites(path, annotation=files / "peaks.bed")
    expected = bm.select(bm.Model.from_toml(model).with_terms("DT1 + peaks"), sites, seed=1)
    flags = ["--annotation", files / "peaks.bed", "--out", out, "--seed", "1", "--json"]
    assert run([str(each) for each in ("select", model, path, *flags)]) == 0
    printed = json.loads(capfd.readouterr().out)
    assert printed["median_model"] == ["peaks"] and printed["models"][0]["scored_in_full"] is True

    written = pd.read_csv(out / "sites.tsv", sep="\t")
    assert written.pos.tolist() == sites.pos.tolist() and "strand" not in written
    np.testing.assert_allclose(written["upper"], expected["upper"], atol=1e-6)
    parquet = pd.read_parquet(out / "sites.parquet")
    pd.testing.assert_frame_equal(parquet, written, check_dtype=False, atol=1e-6)
    assert len((out / "methylation.bedGraph").read_text().splitlines()) == 1 + len(sites)
    assert f"Of {len(sites):,} sites, 0 are imputed" in (out / "report.html").read_text()
    assert sorted(each.name for each in tmp_path.iterdir()) == ["model.toml", "out"]

    bm.write_outputs(expected, sites, tmp_path / "again")  # which has to fit the best model
    one, other = (pd.read_csv(f / "parameters.tsv", sep="\t") for f in (out, tmp_path / "again"))
    pd.testing.assert_frame_equal(one, other, atol=1e-3)

    stored = bm.load(out / "result.nc")
    with pytest.raises(bm.InputError, match="in the files that its command wrote"):
        bm.write_outputs(stored, sites, tmp_path / "again")
    with pytest.raises(bm.InputError, match="from other sites"):
        bm.write_outputs(expected, sites[::-1], tmp_path / "again")


def test_effects_allow_for_the_doubt_at_each_site(model_of, shrink):
    sites = bm.simulate(4000, latent="iid", iid_precision=0.3, depth=2.0, seed=1)
    model = model_of("CG", {"kind": "iid", "precision": 0.3})
    (expected,) = effects(bm.fit(model, sites, seed=1, draws=400), prepare(model, sites))
    shrink()
    _, (found,) = open_run(bm.fit(model, sites, seed=1), sites).fit_and_effects()
    assert found.before == pytest.approx(expected.before, abs=0.006)
    assert found.n_sites == expected.n_sites


def test_fit_from_python_and_from_the_command(sites, model_of, shrink, tmp_path, capfd):
    model, path = model_of("1", "iid"), tmp_path / "sites.csv"
    model.to_toml(tmp_path / "model.toml")
    sites[["methylated", "total"]].to_csv(path, index=False)
    shrink()
    assert run(["fit", str(tmp_path / "model.toml"), str(path), "--json"]) == 0
    printed = json.loads(capfd.readouterr().out)["parameters"]
    fit = bm.fit(model, sites[["methylated", "total"]])
    for name, moments in printed.items():
        assert moments == pytest.approx(fit["posterior"][name].attrs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["select", "--logic"], "logic terms needs all sites in memory"),
        (["fit", "--method", "pymc"], "the method 'pymc' needs all sites in memory"),
        (["fit", "--context", "CG", "--region", "chr3"], "no sites in --region"),
        (["fit", "--terms", "CODE"], "sites.csv, line 3502: 'CODE' is 'oops' among numbers"),
    ],
)
def test_one_line_errors(sites, shrink, tmp_path, capfd, arguments, message):
    spoiled = sites.assign(CODE=sites.CODE.astype(object).mask(sites.index == 3500, "oops"))
    spoiled.to_csv(tmp_path / "sites.csv", index=False)
    shrink()
    assert run([arguments[0], "methylome", str(tmp_path / "sites.csv"), *arguments[1:]]) == 2
    assert message in capfd.readouterr().err.splitlines()[-1]


def test_a_scratch_folder_that_cannot_be_written(sites, model_of, shrink, tmp_path, monkeypatch):
    shrink()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(bm.InputError, match="set TMPDIR"):
        bm.fit(model_of("CG"), sites)
