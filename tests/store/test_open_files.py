"""A loaded result, while other things happen to its file."""

import errno
import fcntl
import gc
import multiprocessing
import os
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import xarray as xr
from support import assert_same_bits, span, typed
from xarray.backends.locks import HDF5_LOCK

import jaxhost
from jaxhost.store import handles


def sums(out, shift=0, **more):
    """final_x is a + b + shift."""
    parameters = {"a": span(0, 299, 300), "b": span(0, 0.5, 129), "c": shift}
    options = {"transient": 0, "steps": 1, "store": ["final_x", "period"], **more}
    return jaxhost.scan(typed(x="x + a + b + c"), parameters, {"x": 0}, out=out, **options)


EXPECTED = np.arange(300)[:, None] + np.arange(129) / 256


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("sums") / "out.h5"
    sums(out).close()
    return out


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "out.h5")


@pytest.mark.parametrize("engine", [None, "netcdf4", "h5netcdf"])
def test_saving_over_an_open_result_is_refused_and_works_once_it_is_closed(path, engine):
    before, result = path.read_bytes(), jaxhost.load(path)
    result["high"] = result.final_x > 100
    for part in result, result.final_x, result.isel(a=0), pickle.loads(pickle.dumps(result)):
        with pytest.raises(OSError):
            part.to_netcdf(path, engine=engine)
    assert path.read_bytes() == before
    result.close()
    result.to_netcdf(path, engine=engine)
    again = jaxhost.load(path)
    np.testing.assert_array_equal(again.final_x, EXPECTED)
    np.testing.assert_array_equal(again.high, EXPECTED > 100, strict=True)


def test_a_dropped_result_frees_its_file(path):
    jaxhost.load(path).final_x.load()
    gc.collect()
    with path.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_dropping_one_in_the_middle_of_a_read_is_no_deadlock(path):
    result = jaxhost.load(path)
    with HDF5_LOCK:
        del result
        gc.collect()
    assert jaxhost.load(path).final_x[7, 0] == 7


def read_row(row):
    return inherited.final_x[row].values


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_forks_and_dask_read_rightly(path):
    global inherited
    inherited, stop = jaxhost.load(path), threading.Event()

    def keep_reading():
        while not stop.is_set():
            read_row(0)

    with ThreadPoolExecutor(4) as threads:
        threads.submit(keep_reading)  # so that its locks are likely held at each fork
        try:
            with multiprocessing.get_context("fork").Pool(4) as pool:
                forked = pool.map_async(read_row, range(300), 1).get(100)
        finally:
            stop.set()
        np.testing.assert_array_equal(forked, EXPECTED)
        np.testing.assert_array_equal(list(threads.map(read_row, range(300))), EXPECTED)
    chunked = pickle.loads(pickle.dumps(inherited.chunk(a=40)))
    np.testing.assert_array_equal(chunked.final_x, EXPECTED)


def test_a_result_never_turns_into_its_replacement(path):
    first = jaxhost.load(path)
    sent = pickle.dumps(first)
    sums(path, shift=1, overwrite=True)
    for same in first, first.copy(deep=True):
        np.testing.assert_array_equal(same.final_x, EXPECTED)
    with pytest.raises(jaxhost.InputError, match="changed or moved"):
        pickle.loads(sent).final_x.load()


def test_a_large_closed_result_reopens_only_its_own_file(path, monkeypatch):
    monkeypatch.setattr(handles, "_LARGEST_IMAGE", 0)
    with jaxhost.load(path) as first, jaxhost.load(path) as second:
        pass
    assert second.final_x[7, 0] == 7
    sums(path, shift=1, overwrite=True)
    with pytest.raises(jaxhost.InputError, match="changed or moved"):
        first.final_x.load()


def test_it_opens_where_hdf5_gets_no_lock(path):
    with path.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(OSError):
            h5py.File(path)
        np.testing.assert_array_equal(jaxhost.load(path).final_x, EXPECTED)


@pytest.mark.parametrize("how", [{}, {"locking": False}, {"locking": True}, {"mode": "r+"}])
def test_it_opens_beside_the_users_own_handle(path, how):
    with h5py.File(path, **how) as theirs, jaxhost.load(path) as ours:
        np.testing.assert_array_equal(ours.final_x, theirs["final_x"])


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_scan_runs_on_a_disk_without_locks(tmp_path, monkeypatch, capfd, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    np.testing.assert_array_equal(sums(tmp_path / "out.h5", progress=True).final_x, EXPECTED)
    assert "no file locks" in capfd.readouterr().err
    assert os.listdir(tmp_path) == ["out.h5"]


def test_overwriting_follows_a_link_and_keeps_the_permissions(path, tmp_path):
    link = tmp_path / "link.h5"
    link.symlink_to("out.h5")
    path.chmod(0o640)
    sums(link, shift=1, overwrite=True)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    np.testing.assert_array_equal(jaxhost.load(path).final_x, EXPECTED + 1)


def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(jaxhost.InputError, match="device or a pipe"):
        sums(pipe, overwrite=True)
    assert pipe.is_fifo()


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_only_a_whole_copy_counts_as_finished(original, tmp_path, engine):
    whole = xr.load_dataset(original)
    for number, part in enumerate([whole.isel(a=1), whole.isel(a=[1, 2]), whole[["period"]]]):
        part.to_netcdf(tmp_path / f"{number}.h5", engine=engine)
        with pytest.raises(jaxhost.InputError, match="only a part"):
            sums(tmp_path / f"{number}.h5")
    whole.assign(twice=2 * whole.final_x).to_netcdf(tmp_path / "more.h5", engine=engine)
    assert_same_bits(sums(tmp_path / "more.h5").drop_vars("twice"), whole)
