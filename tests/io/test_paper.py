import hashlib
from pathlib import Path

import pandas as pd
import pooch
import pytest

import bayesmeth as bm
from bayesmeth.io import paper

STAND_IN = (
    "chrom,pos,strand,methylated_bases,total_bases,base_dist,CHG,CG,DT1,DT2,DT3,DT4,DT5,DT6_20,"
    "Mα,Mγ,Mδ,coding,express_noisy\n1,1,+,2,3,4,0,1,0,0,0,1,0,0,0,0,1,1,7.5\n"
).encode()


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Takes the place of the network: answers with `reply`, and notes what was asked for."""

    class Server:
        reply, asked = STAND_IN, []

        def __init__(self, **options):
            pass

        def __call__(self, url, output_file, _):
            self.asked.append(url)
            if isinstance(self.reply, Exception):
                raise self.reply
            Path(output_file).write_bytes(self.reply)

    monkeypatch.setattr(pooch, "HTTPDownloader", Server)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    monkeypatch.setenv("BAYESMETH_DATA", str(tmp_path))
    return Server


def test_the_derived_covariates_equal_the_published_table(real_data, monkeypatch, server):
    monkeypatch.setenv("BAYESMETH_DATA", str(real_data))
    expected = bm.read_sites(real_data / "data" / "arabidopsis.csv")
    pd.testing.assert_frame_equal(bm.load_paper_data(), expected, check_exact=True)
    assert not server.asked


def test_the_file_is_downloaded_once(monkeypatch, server):
    monkeypatch.setattr(
        paper, "FILE", paper.FILE._replace(sha256=hashlib.sha256(STAND_IN).hexdigest())
    )
    for _ in range(2):
        site = bm.load_paper_data().loc[0]
        assert site[["STRD", "EXPRa", "EXPRd"]].tolist() == [1, 0, 7.5]
    assert server.asked == [paper.FILE.url]


@pytest.mark.parametrize(
    ("reply", "cause"), [(ConnectionError(), "ConnectionError"), (b"<html>", "wrong checksum")]
)
def test_a_failed_download_says_what_to_do_and_keeps_nothing(reply, cause, server, tmp_path):
    server.reply = reply
    with pytest.raises(bm.InputError, match=f"{cause}.*set BAYESMETH_DATA"):
        bm.load_paper_data()
    assert not list((tmp_path / "bayesmeth").iterdir())


def test_a_changed_local_copy_is_refused(write):
    write(STAND_IN, "epigen.txt")
    with pytest.raises(bm.InputError, match="differs from the authors' file"):
        bm.load_paper_data()
