"""`save` replaces a file whole or not at all, and `to_netcdf` cannot empty one that it needs."""

import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import jaxhost
from jaxhost.store import handles, hdf5

ORIGINAL = Path(__file__).with_name("version_1.h5")


@pytest.fixture
def path(tmp_path):
    return shutil.copy(ORIGINAL, tmp_path / "out.h5")


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(handles, "_LARGEST_IMAGE", 0)


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_result_is_saved_over_its_own_file_with_its_tables(path, large, is_closed):
    result, expected = jaxhost.load(path), jaxhost.load(ORIGINAL).load()
    for one in result, expected:
        one["chaos"] = one.lyapunov > 0
        one["label"] = xr.where(one.chaos, "wild", "tame").astype(object)
    if is_closed:
        result.close()
    jaxhost.save(result, path)
    xr.testing.assert_identical(result, expected)
    xr.testing.assert_identical(jaxhost.load(path), expected)
    assert os.listdir(path.parent) == ["out.h5"]
    for engine in "h5netcdf", "netcdf4":
        with xr.open_dataset(path, engine=engine, group="bifurcations") as table:
            np.testing.assert_array_equal(table.kind, expected.bifurcation_kind)


def test_a_slice_keeps_its_place_and_may_have_no_rows(path):
    whole = jaxhost.load(ORIGINAL)
    part = whole.isel({whole.lyapunov.dims[0]: 1, "bifurcation": slice(0)})
    jaxhost.save(part, path)
    xr.testing.assert_identical(jaxhost.load(path), part)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: result.lyapunov, "expected a Dataset"),
        (lambda result: result.drop_attrs(), "attributes"),
        (lambda result: result.assign_attrs(note={"a": 1}), "attribute 'note'"),
        (lambda result: result.assign(z=1j * result.lyapunov), "cannot hold 'z'"),
        (lambda result: result.assign({"a/b": result.lyapunov}), "cannot be a name"),
    ],
)
def test_what_cannot_be_saved_replaces_nothing(path, change, message):
    with pytest.raises(jaxhost.InputError, match=message):
        jaxhost.save(change(jaxhost.load(path)), path)
    assert path.read_bytes() == ORIGINAL.read_bytes() and os.listdir(path.parent) == ["out.h5"]


def test_a_full_disk_replaces_nothing(path, monkeypatch):
    monkeypatch.setattr(hdf5._Forgiving, "error", OSError(errno.ENOSPC, "No space left"))
    with pytest.raises(jaxhost.RunError, match="No space left"):
        jaxhost.save(jaxhost.load(path), path)
    assert path.read_bytes() == ORIGINAL.read_bytes() and os.listdir(path.parent) == ["out.h5"]


def test_a_link_is_followed_and_a_folder_refused(path):
    link = path.with_name("link.h5")
    link.symlink_to(path)
    jaxhost.save(jaxhost.load(link).assign(extra=1.5), link)
    assert link.is_symlink() and jaxhost.load(path).extra == 1.5
    with pytest.raises(jaxhost.InputError, match="folder"):
        jaxhost.save(jaxhost.load(path), path.parent)


@pytest.mark.parametrize("engine", [None, "netcdf4", "h5netcdf"])
def test_xarray_cannot_empty_a_large_file_that_it_has_still_to_read(path, large, engine):
    result = jaxhost.load(path)
    result["chaos"] = result.lyapunov > 0
    result.close()
    for part in result, result.period, result.copy(deep=True):
        with pytest.raises(OSError):
            part.to_netcdf(path, engine=engine)
    assert path.read_bytes() == ORIGINAL.read_bytes()
    del part
    result.load().close()
    result.to_netcdf(path, engine=engine)
    assert "chaos" in jaxhost.load(path)


def test_a_large_file_is_free_once_its_result_is_gone(path, large):
    with jaxhost.load(path) as result:
        lyapunov = result.lyapunov.values
    del result
    with h5py.File(path, "r+") as file:
        np.testing.assert_array_equal(file["lyapunov"], lyapunov)
