import json
import math
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_bits, span, typed, words

import jaxhost
from jaxhost.measures import MEASURES
from jaxhost.store.layout import Tiling

VERSION_1 = Path(__file__).with_name("version_1.h5")
SCAN = {
    "model": "beddington_allee",
    "parameters": {"r": span(1, 3, 97), "m": span(0.5, 5, 89)},
    "start": {"y": [0.1, 0.4]},
}
OPTIONS = {"measure": ["attractor", "equilibria", "orbit", "bifurcations"], "keep": 200}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    out = tmp_path_factory.mktemp("format") / "out.h5"
    jaxhost.scan(**SCAN, **OPTIONS, out=out)
    return out


def test_the_file_holds_what_memory_would(path):
    with h5py.File(path) as file:
        assert 97 % file["period"].chunks[0]  # several tiles, and the last is cut short
    xr.testing.assert_identical(jaxhost.load(path), jaxhost.scan(**SCAN, **OPTIONS))


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_opens_it_without_jaxhost(path, engine):
    ours = jaxhost.load(path)
    with xr.open_dataset(path, engine=engine) as result:
        assert result.orbit_x.dims == ("r", "m", "y0", "sample")
        assert_same_bits(result, ours.drop_dims("bifurcation"))
        assert words(result.attractor)[0, 0, 0] == "fixed_point"
    with xr.open_dataset(path, engine=engine, group="bifurcations") as table:
        np.testing.assert_array_equal(table.r, ours.bifurcation_r)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_no_axes_no_rows_and_greek_names(tmp_path, engine):
    model = typed(ξ="β*ξ")
    jaxhost.scan(model, {"β": 0.5}, {"ξ": 1}, out=tmp_path / "one.h5")
    jaxhost.scan(model, {"β": [0.2, 0.5]}, measure="bifurcations", out=tmp_path / "none.h5")
    assert xr.load_dataset(tmp_path / "one.h5", engine=engine).lyapunov == pytest.approx(
        np.log(0.5)
    )
    assert xr.load_dataset(tmp_path / "none.h5", engine=engine, group="bifurcations").β.shape == (
        0,
    )


def test_it_uses_only_what_matlab_reads(path):
    def check(name, item):
        if isinstance(item, h5py.Dataset):
            assert item.dtype in ("i1", "i4", "f8") and item.compression in (None, "gzip")
            assert "_FillValue" not in item.attrs

    with h5py.File(path) as file:
        file.visititems(check)
        assert file["lyapunov"].dims[1][0].name == "/m"
        assert json.loads(file.attrs["scan"])["parameters"]["B"] == 0.1
        assert {"format_version", "equations", "jax_version", "device", "precision"} <= set(
            file.attrs
        )


def test_a_loaded_result_behaves_like_any_dataset(path):
    with h5py.File(path) as also_open, jaxhost.load(path) as result:
        for twin in result.copy(deep=True), pickle.loads(pickle.dumps(result)):
            np.testing.assert_array_equal(twin.period, also_open["period"])
        result.to_netcdf(path.with_name("copy.nc"), engine="h5netcdf")


def test_load_is_lazy(path):
    assert not jaxhost.load(path).lyapunov.variable._in_memory


def test_cells_are_in_their_places_whatever_the_axes():
    parameters = {"c": [3, 1, 2], "a": span(0, 1, 50), "b": [10, 20]}
    result = jaxhost.scan(
        typed(x="x + 100*a + 1000*b + c"), parameters, {"x": span(0, 0.5, 70)}, transient=0, steps=1
    )
    assert result.final_x.dims == ("c", "a", "b", "x0")
    assert (
        abs(result.final_x - (result.x0 + 100 * result.a + 1000 * result.b + result.c)).max() < 1e-9
    )


@given(st.lists(st.integers(1, 9), max_size=4), st.integers(1, 200))
def test_tiles_cover_each_cell_once(grid, most):
    tiling, covered = Tiling.of_at_most(tuple(grid), most), np.zeros(grid)
    for index in range(len(tiling)):
        covered[tiling.slices(index)] += 1
    assert (covered == 1).all() and math.prod(tiling.tile) <= most


def test_store_chooses_the_datasets(tmp_path):
    result = jaxhost.scan("logistic", {"r": [2.5, 3.2]}, store=["period"], out=tmp_path / "out.h5")
    assert {name: list(one) for name, one in result.items()} == {"period": [1, 2]}


def test_typed_equations_run_again_from_the_result_alone(tmp_path):
    first = jaxhost.scan(
        typed(True, x="r*x*(1 - x)"), {"r": span(2, 4, 9)}, {"x": 0.3}, out=tmp_path / "a.h5"
    )
    assert_same_bits(first, jaxhost.run(tmp_path / "a.h5"))


def test_format_1_still_opens_whole():
    """This file is never made again: it stands for the results that users already hold."""
    result = jaxhost.load(VERSION_1).load()
    assert (result.format_version, len(result.data_vars)) == (1, 71)
    assert json.loads(result.attrs["scan"])["run"]["measure"] == list(MEASURES)[:8]
    assert list(words(result.attractor)) == ["fixed_point"] * 2
    np.testing.assert_allclose(result.lyapunov, [-0.19591, -0.49219], atol=1e-5)
    np.testing.assert_allclose(result.bifurcation_m, [1 / 0.913425], atol=1e-6)
    assert list(result.attractor_count) == [2, 2]
    assert jaxhost.plot.figure(result).axes
    np.testing.assert_allclose(
        jaxhost.run(VERSION_1, set={"measure": "attractor"}).mean_x, result.mean_x
    )


def test_other_files_are_refused(tmp_path):
    newer, cut = tmp_path / "newer.h5", tmp_path / "cut.h5"
    shutil.copy(VERSION_1, newer)
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 99
    cut.write_bytes(VERSION_1.read_bytes()[:5000])
    for path, message in (newer, "Upgrade"), (cut, "damaged"), (tmp_path / "none.h5", "no result"):
        with pytest.raises(jaxhost.InputError, match=message):
            jaxhost.load(path)
