import csv
import io
import itertools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesmeth as bm
from bayesmeth.results import writers
from bayesmeth.results.writers import write_site_files

COLUMNS = ["chrom", "pos", "context", "mean", "p_methylated"]
SITES = st.lists(
    st.tuples(
        st.sampled_from(["chr2", "chr2", "chr10"]),
        st.sampled_from([1, 2, 3, 4, 5, 205, 206, 407, 408, 409]),
        st.sampled_from(["CG", "CG", "CG", "CHH", None]),
        st.sampled_from([0.25, 0.5, 1.0]),
        st.sampled_from([0.5, 0.6, 0.9, 0.9, 1.0, 1.0, 1.0]),
    ),
    min_size=20,
    max_size=60,
    unique_by=lambda site: site[:3],
)


def written(rows, chunk=1000):
    table = pd.DataFrame(rows, columns=COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        chunks = (table[start : start + chunk] for start in range(0, len(table), chunk))
        write_site_files(chunks, Path(folder))
        return {
            path.suffix: [line.split("\t") for line in path.read_text().splitlines()]
            for path in Path(folder).iterdir()
        }


def regions_by_loop(sites):
    runs = []
    for _, group in itertools.groupby(
        sorted(sites, key=lambda s: (s[0], str(s[2]), s[1])), lambda s: (s[0], s[2], s[4] > 0.5)
    ):
        runs.append([])
        for site in (site for site in group if site[4] > 0.5):
            if runs[-1] and site[1] - runs[-1][-1][1] > 200:
                runs.append([])
            runs[-1].append(site)
    return sorted(
        (
            r[0][0],
            r[0][1] - 1,
            r[-1][1],
            r[0][2] or "methylated",
            round(np.mean([s[3] for s in r]) * 1000),
        )
        for r in runs
        if len(r) >= 3
    )


def test_coordinates_are_zero_based_and_half_open():
    files = written([("c", pos, "CG", 0.75, 1.0) for pos in (30, 1, 20)])
    assert files[".bedGraph"][1:] == [
        ["c", "0", "1", "0.75"],
        ["c", "19", "20", "0.75"],
        ["c", "29", "30", "0.75"],
    ]
    assert files[".bed"] == [["c", "0", "30", "CG", "750"]]
    assert [row[1] for row in files[".tsv"]] == ["pos", "30", "1", "20"]


def test_replicates_are_one_site_of_a_region():
    assert written([("c", pos, "CG", 1.0, 1.0) for pos in (1, 1, 2, 2)])[".bed"] == []


@given(SITES, st.integers(4, 60), st.sampled_from([3, 1000]))
def test_tracks_match_plain_loops_however_the_sites_are_cut(sites, chunk, at_once):
    with mock.patch.object(writers, "_RECORDS_AT_ONCE", at_once):
        files = written(sites, chunk)
    assert [(row[0], int(row[1])) for row in files[".tsv"][1:]] == [site[:2] for site in sites]

    places = sorted({site[:2] for site in sites})
    levels = files[".bedGraph"][1:]
    assert [(c, int(a), int(b)) for c, a, b, _ in levels] == [(c, p - 1, p) for c, p in places]
    means = [np.mean([site[3] for site in sites if site[:2] == place]) for place in places]
    assert [float(row[3]) for row in levels] == pytest.approx(means)

    regions = [(c, int(a), int(b), name, int(score)) for c, a, b, name, score in files[".bed"]]
    assert sorted(regions) == regions_by_loop(sites)
    assert regions == sorted(regions, key=lambda region: region[:3])


@pytest.mark.parametrize("bad", [("c", 0), ("c", 2.5), (None, 3)])
def test_sites_without_coordinates_get_no_tracks(bad):
    with pytest.warns(bm.BayesmethWarning, match="no bedGraph"):
        files = written([("c", 1, "CG", 1.0, 1.0), (*bad, "CG", 1.0, 1.0)], chunk=1)
    assert list(files) == [".tsv"] and len(files[".tsv"]) == 3


def test_a_contigs_name_is_one_harmless_field():
    files = written([(name, 1, "CG", 1.0, 1.0) for name in ("=1+1", "a b\tc\nd")])
    assert [row[0] for row in files[".bedGraph"][1:]] == ["'=1+1", "a_b_c_d"]


def cells(values, separator):
    table = pd.DataFrame({values[0]: values, "number": -1.5})
    text = b"".join(writers.blocks(table, separator, header=True)).decode()
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
    assert [row[1:] for row in rows] == [["number"]] + [["-1.5"]] * len(values)
    assert rows[0][0] == rows[1][0]
    return [row[0] for row in rows[1:]]


def test_formulas_get_an_apostrophe_and_strands_do_not():
    formulas, others = ["=1+1", "+A1", "-2+3", "@SUM(1)", "\t=1"], ["+", "-", "-3", "CH+", "<b>"]
    assert cells(formulas + others, "\t") == [f"'{text}" for text in formulas] + others


@given(st.lists(st.text('=+a1,"\t\r\n é', max_size=5), min_size=1), st.sampled_from(",\t"))
def test_any_text_survives_as_one_cell(values, separator):
    found = cells(values, separator)
    assert [cell.removeprefix("'") for cell in found] == values
    assert not any(cell.lstrip().startswith("=") for cell in found)
