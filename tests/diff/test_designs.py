"""`diff` on experiments whose answer is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmeth as bm
from bayesmeth._diff import analysis
from validation.diff_experiments import simulate

REGION = slice(400, 430)


def flat(shifts, seed=1, level=0.3, n_sites=1000, **columns):
    """Sample i is shifted by shifts[i] in REGION."""
    rng = np.random.default_rng(seed)
    levels = np.full((len(shifts), n_sites), level)
    levels[:, REGION] += np.array(shifts)[:, None]
    sheet = pd.DataFrame({"sample": [f"s{i}" for i in range(len(shifts))], **columns})
    table = sheet.loc[sheet.index.repeat(n_sites)].reset_index(drop=True)
    pos = np.tile(1 + 40 * np.arange(n_sites), len(shifts))
    return table.assign(chrom="c", pos=pos, total=30, methylated=rng.binomial(30, levels.ravel()))


def regions(result):
    return result["regions"].to_dataset().to_dataframe()


def assert_finds(region, difference):
    """The interval is 1.96 standard errors to each side, and 4 are allowed."""
    assert abs(region["start"] - 40 * REGION.start) <= 80 >= abs(region["end"] - 40 * REGION.stop)
    assert abs(region["difference"] - difference) < region["upper"] - region["lower"]
    assert region["upper"] - region["lower"] < abs(difference) / 2


def test_the_later_level_less_the_first_unless_a_reference_is_named():
    table = flat([0.4, 0.4, 0, 0], group=["wt", "wt", "mutant", "mutant"])
    usual, turned = bm.diff(table), bm.diff(table, reference="wt")
    assert_finds(regions(usual).iloc[0], 0.4)
    assert regions(turned)["contrast"][0] == "mutant - wt"
    np.testing.assert_allclose(usual["sites"]["lower"], -turned["sites"]["upper"], atol=1e-5)
    assert usual["sites"]["p_different"][REGION].median() > 0.95


def test_several_groups_and_their_contrasts():
    table = flat(np.repeat([0, 0.2, 0.5], 3), group=np.repeat(["a", "b-1", "c"], 3))
    best = regions(bm.diff(table)).drop_duplicates("contrast").set_index("contrast")
    assert_finds(best.loc["b-1 - a"], 0.2)
    assert_finds(best.loc["c - a"], 0.5)
    assert_finds(regions(bm.diff(table, contrasts="b-1-c")).iloc[0], -0.3)


def test_groups_of_one_borrow_the_replicates_of_a_third():
    table = flat([0, 0.4, 0, 0, 0], group=list("abccc"))
    result = bm.diff(table, contrasts=["b - a"])
    assert result.attrs["replicated"]
    assert_finds(regions(result).iloc[0], 0.4)


def test_a_batch_that_leans_on_the_groups_is_adjusted_for():
    batch, group = np.array([1, 1, 1, 2, 1, 2, 2, 2]), np.repeat([0, 1], 4)
    table = flat(0.4 * (batch - 1) + 0.2 * group, group=group, batch=batch)
    assert_finds(regions(bm.diff(table, design="group + batch")).iloc[0], 0.2)
    assert bm.diff(table)["sites"]["difference"][REGION].mean() == pytest.approx(0.4, abs=0.05)


def test_a_continuous_covariate_gives_the_change_for_each_unit():
    age = np.array([21, 30, 38, 45, 52, 60, 66, 71])
    table = flat(0.008 * (age - 21), age=age, group=list("abababba"))
    assert_finds(regions(bm.diff(table, "age", design="group + age")).iloc[0], 0.008)
    assert "age (a number)" in bm.diff(table, design="age").attrs["design"]


def test_pairs_find_what_the_groups_alone_miss():
    made = simulate(1, 8000, pairs=0.8)
    paired, unpaired = (
        made.score(regions(bm.diff(made.table(), design=d))) for d in ("pair", None)
    )
    assert paired["found"] > max(0.7 * paired["planted"], 1.5 * unpaired["found"])


def test_a_small_group_that_varies_more_is_not_taken_to_differ():
    """Taken as equally variable, these give some 40 false regions."""
    made = simulate(1, x=[0] * 6 + [1] * 2, share=0, individual=[0.2] * 6 + [0.8] * 2)
    with pytest.warns(bm.BayesmethWarning, match="'B' are fewer than those of 'A' and vary much"):
        assert bm.diff(made.table()).attrs["n_regions"] < 10


def test_contexts_are_tested_apart():
    both = [flat([0, 0, d, d], level=p, group=list("aabb")) for p, d in ((0.8, -0.3), (0.05, 0.2))]
    both[1]["pos"] += 3
    table = pd.concat([both[0].assign(context="CG"), both[1].assign(context="CHH")])
    best = regions(bm.diff(table)).drop_duplicates("context").set_index("context")
    assert_finds(best.loc["CG"], -0.3)
    assert_finds(best.loc["CHH"], 0.2)
    assert bm.diff(table, context="CHH").attrs["n_sites"] == 1000


def test_no_replicates_are_said_to_be_so():
    with pytest.warns(bm.BayesmethWarning, match="about these two samples only"):
        result = bm.diff(flat([0, 0.4], group=["a", "b"]))
    assert_finds(regions(result).iloc[0], 0.4)


def test_a_difference_everywhere_is_not_taken_for_an_offset():
    table = flat([0] * 6, group=list("aaabbb"))
    rng = np.random.default_rng(2)
    table["methylated"] = rng.binomial(30, np.where(table["group"] == "a", 0.8, 0.5))
    found = regions(bm.diff(table))
    assert found["n_sites"].sum() > 950
    assert found["difference"].mean() == pytest.approx(-0.3, abs=0.02)


def test_missing_sites_alone_make_no_difference_and_widen_the_intervals():
    table = flat([0] * 6, group=list("aaabbb"))
    site = table["pos"] // 40
    table["methylated"] = np.random.default_rng(3).binomial(30, np.where(site % 2, 0.9, 0.1))
    # Two samples of b have the methylated sites only, and all lack one site and a run of them.
    lacks = table["sample"].isin(["s3", "s4"]) & (site % 2 == 0)
    gone = (table["group"] == "b") & ((site == 200) | site.between(600, 700))
    before, after = (bm.diff(table[~rows]) for rows in (lacks, lacks | gone))
    assert after.attrs["n_regions"] == 0
    old, new = ((r["sites"]["upper"] - r["sites"]["lower"]).values[:, 0] for r in (before, after))
    assert new[200] > 1.1 * old[200] and new[650] > 1 > 5 * old[650]


def test_false_discoveries_power_and_coverage():
    made = simulate(1, 40_000)
    result = bm.diff(made.table())
    score, sites = made.score(regions(result)), result["sites"].isel(contrast=0)
    assert score["false"] < 0.05 * score["calls"] + 3 * np.sqrt(0.05 * score["calls"])
    assert score["found"] > 0.85 * score["planted"]
    # Neighbours share their windows, so there are about 2,000 trials: an error of 0.005.
    covered = (sites["lower"] <= made.difference) & (made.difference <= sites["upper"])
    assert 0.93 < covered.mean() < 0.97
    assert bm.diff(simulate(2, share=0).table()).attrs["n_regions"] <= 1

    large = regions(bm.diff(made.table(), min_difference=0.3))
    assert 0 < len(large) < score["calls"] and large["difference"].abs().min() >= 0.3


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(2, 6), st.sampled_from([0, 0.5, 1]))
@pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_counts_give_ordered_intervals_that_flip_with_the_state(
    seed, n_sites, n_samples, level
):
    rng = np.random.default_rng(seed)
    sample, site = np.divmod(np.arange(n_sites * n_samples), n_sites)
    total = rng.choice([0, 1, 5, 100_000], len(site)) + (site == 0)
    table = pd.DataFrame({"sample": sample, "group": sample % 2, "chrom": site % 2, "total": total})
    table["pos"] = np.cumsum(rng.choice([2, 30, 10**6], n_sites))[site]
    table["methylated"] = rng.binomial(total, np.where(sample % 2, level, rng.choice([0, 0.3])))
    sites = bm.diff(table, fdr=1)["sites"]
    assert ((sites["lower"] <= sites["difference"]) & (sites["difference"] <= sites["upper"])).all()
    assert (sites["lower"] < sites["upper"]).all()
    assert ((sites["p_different"] >= 0) & (sites["p_different"] <= 1)).all()
    flipped = bm.diff(table.assign(methylated=total - table["methylated"]))["sites"]
    np.testing.assert_allclose(flipped["difference"], -sites["difference"], atol=1e-3)


class Stopped(Exception):
    pass


@pytest.fixture
def in_blocks(monkeypatch):
    monkeypatch.setattr(analysis, "BLOCK_SITES", 500)
    table = simulate(1, 3000).table()
    return table, bm.diff(table, threads=1)


def test_a_stopped_run_resumes_to_the_same_result(in_blocks, tmp_path, monkeypatch):
    (table, whole), store, blocks = in_blocks, tmp_path / "checkpoint", []

    def stop(done, total):
        if total and done == 3:
            blocks.append(total)
            raise Stopped

    with pytest.raises(Stopped):
        bm.diff(table, checkpoint=store, progress=stop)
    analysed, analyse = [], analysis.analyse_block
    monkeypatch.setattr(analysis, "analyse_block", lambda *a: analysed.append(1) or analyse(*a))
    xr.testing.assert_equal(bm.diff(table, checkpoint=store, threads=2), whole)
    assert len(analysed) == blocks[0] - 3
    with pytest.raises(bm.InputError, match="its data differs"):
        bm.diff(table.assign(total=table["total"] + 1), checkpoint=store)


def test_dask_gives_the_same_result(in_blocks):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        xr.testing.assert_equal(bm.diff(in_blocks[0], scheduler=client), in_blocks[1])


def test_real_cell_lines_differ_and_their_replicates_do_not(real_data):
    table = bm.read_samples(real_data / "experiments" / "lister" / "samples.tsv")
    assert regions(bm.diff(table))["n_sites"].sum() > 5000
    table["run"] = table["sample"].str[-2:]
    assert bm.diff(table, "run", design="run + group").attrs["n_regions"] <= 1
