import json

import numpy as np
import pytest
import xarray as xr

import bayesmeth as bm
from bayesmeth.results import storage
from bayesmeth.results.storage import provenance


@pytest.fixture
def result():
    attrs = provenance("selection", spec="a = 'γ'\n", seed=3, settings={"q": np.ones(2)})
    variables = {"included": ("term", [True, False]), "stopped": "models", "value": -np.inf}
    return xr.Dataset(variables, {"term": ["CG", "Mγ:x"]}, attrs)


def test_a_result_comes_back_unchanged_with_its_provenance(result, tmp_path):
    storage.save(result, tmp_path / "new" / "result.nc")
    loaded = bm.load(tmp_path / "new" / "result.nc")
    xr.testing.assert_identical(loaded, result)
    assert loaded.included.dtype == bool
    assert json.loads(loaded.attrs["settings"]) == {"q": [1, 1]}
    assert json.loads(loaded.attrs["versions"])["numpy"] == np.__version__


def test_groups_are_kept(result, tmp_path):
    tree = xr.DataTree.from_dict({"posterior": result})
    storage.save(tree, tmp_path / "tree.nc")
    xr.testing.assert_identical(storage.read(tmp_path / "tree.nc"), tree)


def test_a_failed_write_leaves_the_old_file(result, tmp_path):
    path = tmp_path / "result.nc"
    storage.save(result, path)
    with pytest.raises(TypeError):
        storage.save(result.assign_attrs(unwritable={}), path)
    xr.testing.assert_identical(bm.load(path), result)
    assert list(tmp_path.iterdir()) == [path]


def test_a_result_in_place_of_its_path_is_refused(result):
    with pytest.raises(bm.InputError, match="expected the path of a file"):
        bm.load(result)


def test_files_that_are_not_our_results_are_refused(result, tmp_path):
    storage.save(result.assign_attrs(format_version=2), tmp_path / "newer.nc")
    storage.save(result.drop_attrs(), tmp_path / "foreign.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:900])
    (tmp_path / "text.nc").write_text("pos,total\n")
    for name, message in [
        ("newer.nc", "upgrade bayesmeth"),
        ("foreign.nc", "not a bayesmeth result"),
        ("cut.nc", "damaged"),
        ("text.nc", "not a netCDF file"),
        ("absent.nc", "cannot read"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            bm.load(tmp_path / name)
