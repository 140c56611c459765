"""A sound result passes, and each dataset is caught when it is spoilt."""

import json

import numpy as np
import pytest
import xarray as xr
from support import BEDDINGTON, typed, words

import jaxhost
from jaxhost.checker import sample
from jaxhost.checker.report import as_text

RUN = {"transient": 300, "steps": 300, "threads": 1}


@pytest.fixture(scope="module")
def result():
    """Exclusion, coexistence, a 2-cycle and a 4-cycle of the host, and its extinction."""
    return jaxhost.scan(
        BEDDINGTON,
        {"r": [-0.5, 1.2, 2.6], "m": [0.5, 1.6]},
        {"x": 0.65, "y": 0.45},
        measure=["attractor", "equilibria", "spectrum", "orbit", "persistence", "cycles"],
        persistence={"replicates": 4},
        cycles={"max_period": 2},
        keep=8,
        **RUN,
    )


@pytest.fixture(scope="module")
def chaos():
    measure = ["attractor", "orbit"]
    return jaxhost.scan("logistic", {"r": [3.7, 4]}, {"x": 0.3}, measure=measure, **RUN)


def checked(result, **options):
    return jaxhost.check(result, longer=False, **options)


def contradicted(result):
    found = checked(result)
    return set(found.dataset.values[(found.outcome == "contradicted").any("cell")])


def spoilt(result, **values):
    return result.assign({k: result[k].copy(data=np.asarray(v)) for k, v in values.items()})


def test_a_sound_result_agrees_in_everything(result):
    found = jaxhost.check(result)
    assert found.sizes["cell"] == 6 and found.contradicted == 0
    assert (found.outcome == "agrees").any("cell").all()
    assert set(found.verdict.values) == {"agrees"}


@pytest.mark.parametrize(
    ("kept", "names"),
    [
        ("", "attractor"),
        ("", "period"),
        ("attractor period", "lyapunov lyapunov_spectrum mean_x min_y max_x final_y survives_y"),
        ("", "orbit_x orbit_y invasion_x invasion_y extinction_risk_y"),
        ("extinction_risk_y", "extinction_time_y"),
        ("", "equilibrium_x equilibrium_y"),
        (
            "equilibrium_x equilibrium_y",
            "equilibrium_count equilibrium_radius equilibrium_type equilibrium_multiplier_real "
            "equilibrium_multiplier_imag stable_extinction stable_exclusion stable_coexistence",
        ),
        ("cycle_period", "cycle_x cycle_y"),
        ("cycle_x cycle_y", "cycle_period"),
        (
            "cycle_x cycle_y cycle_period",
            "cycle_count cycle_total cycle_radius cycle_type cycle_multiplier_real",
        ),
    ],
)
def test_each_dataset_is_caught_when_it_is_shifted_or_a_little_off(result, kept, names):
    part, names = result[[*kept.split(), *names.split()]], names.split()
    shifted = {name: np.roll(result[name], 1, axis=0) for name in names}
    assert contradicted(spoilt(part, **shifted)) >= set(names)
    if off := {k: result[k] * (1 + 1e-5) for k in names if result[k].dtype.kind == "f"}:
        assert contradicted(spoilt(part, **off)) >= set(off)


def test_axes_that_are_exchanged_are_caught(result):
    square = result[["mean_x"]].isel(r=[1, 2])
    assert not contradicted(square.transpose())
    assert contradicted(spoilt(square, mean_x=square.mean_x.values.T)) == {"mean_x"}


def test_an_equilibrium_that_is_left_out_is_found(result):
    cell = result.sel(r=1.2, m=1.6)
    names = [name for name in cell if "equilibrium" in cell[name].dims]
    fewer = cell[names].roll(equilibrium=-1)
    for name in names:
        fewer[name][-1] = 0 if name == "equilibrium_type" else np.nan
    found = checked(fewer.assign(equilibrium_count=cell.equilibrium_count - 1))
    assert found.found.sel(dataset="equilibrium_count").item() == "another at x = 0, y = 0"
    assert found.contradicted == 1


def test_chaos_is_judged_by_its_statistics_and_step_by_step(chaos):
    assert set(words(chaos.attractor)) == {"chaotic"}
    assert set(checked(chaos).verdict.values) == {"agrees"}
    assert contradicted(spoilt(chaos, orbit_x=chaos.orbit_x * (1 - 1e-6))) == {"orbit_x"}
    assert contradicted(spoilt(chaos, lyapunov=chaos.lyapunov / 3)) == {"lyapunov"}
    assert contradicted(spoilt(chaos, max_x=chaos.max_x * 0.9)) == {"max_x"}
    assert "attractor" in contradicted(spoilt(chaos, attractor=[3, 3]))
    assert "attractor" in contradicted(spoilt(chaos, attractor=[2, 2], period=[4, 4]))


def test_a_chaotic_transient_that_decides_between_attractors_is_not_judged():
    # The logistic map just beyond r = 4 lets every orbit go, on a side that rounding chooses.
    model = typed(x="where(x < 0, (x - 1)/2, where(x > 1, where(x > c, (x + 2)/2, -1), r*x*(1-x)))")
    cut = 1 + 0.0004 / 4 * 0.75  # which half of the escaping orbits pass
    starts = {"x": np.linspace(0.1, 0.4, 8)}
    result = jaxhost.scan(model, {"r": 4.0004, "c": cut}, starts, transient=3000, steps=100)
    assert set(result.mean_x.values.round(6)) == {-1, 2}
    found = checked(result)
    assert found.contradicted == 0 and "cannot judge" in found.verdict
    assert set(found.reason.values.ravel()) == {"", "rounding decides where the orbit goes"}


def test_a_cell_that_changes_in_a_longer_run_is_no_contradiction():
    result = jaxhost.scan("logistic", {"r": [2.5, 3.5]}, {"x": 0.3}, transient=0, steps=6)
    found = jaxhost.check(result).sortby("at_r")
    assert found.contradicted == 0 and found.longer.values[1] == "periodic (4)"
    assert "r = 3.5: unresolved -> periodic (4)" in as_text(found)


def test_noise_is_repeated_draw_for_draw():
    model = typed(True, x="x*exp(r*(1 - x) + 0.6*w)") | {"noise": {"w": "normal"}}
    options = {"replicates": 6, "threshold": 0.1}
    measure = ["attractor", "persistence"]
    result = jaxhost.scan(
        model, {"r": 0.5}, {"x": 0.5}, measure=measure, persistence=options, seed=3, **RUN
    )
    assert checked(result).verdict == "agrees"
    scan = json.loads(result.scan)
    scan["run"]["seed"] = 4
    wrong = contradicted(result.assign_attrs(scan=json.dumps(scan)))
    assert wrong >= {"lyapunov", "mean_x", "final_x", "invasion_x", "extinction_time_x"}


def test_a_huge_result_is_sampled_over_its_classes_and_borders_without_being_read():
    column = np.searchsorted([30_000, 70_000], np.arange(10**5), "right").astype("i1")
    huge = xr.Dataset({"attractor": (("a", "b"), np.broadcast_to(column, (10**5, 10**5)))})
    chosen = sample.choose(huge, ["a", "b"], 6, seed=0)
    assert sorted(column[b] for _, b in chosen) == [0, 0, 1, 1, 2, 2]
    assert chosen == sample.choose(huge, ["a", "b"], 6, seed=0) != sample.choose(huge, "ab", 6, 1)
    part = huge.isel(a=slice(100), b=slice(29_000, 31_000))
    assert {999, 1000} < {b for _, b in sample.choose(part, ["a", "b"], 4, seed=0)}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda result: result.isel(r=0, drop=True), {}, "does not say what r is"),
        (lambda result: result.drop_attrs(), {}, "kept its attributes"),
        (lambda result: result.lyapunov, {}, "expected a path"),
        (lambda result: result, {"cells": 0}, "cells: expected a whole number from 1"),
        (lambda result: result, {"seed": -1}, "seed: expected a whole number from 0"),
    ],
)
def test_bad_input_is_refused(result, change, options, message):
    with pytest.raises(jaxhost.InputError, match=message):
        jaxhost.check(change(result), **options)


def test_what_is_not_covered_is_named(result):
    part = result[["lyapunov", "orbit_x"]].isel(sample=slice(3)).assign(own=result.period + 1)
    found = checked(part, cells=1)
    assert found.not_covered == "orbit_x, own" and found.dataset.values.tolist() == ["lyapunov"]
    assert as_text(checked(part[["own"]])) == "Not covered: own.\n\nNothing could be checked."


def test_only_the_finished_cells_of_a_scan_are_sampled(result):
    done = (result.r > 2) & (result.m < 1)
    found = checked(result[["lyapunov"]].where(done).assign(computed=done.astype("i1")))
    assert (found.at_r.item(), found.at_m.item(), found.verdict.item()) == (2.6, 0.5, "agrees")


def test_a_plain_map_in_float32_with_swept_starts_agrees():
    axes = {"a": [0.2, 0.5, 1.4, 1.75]}, {"x": [0.0, 0.1], "y": 0.0}
    measure = ["attractor", "spectrum"]
    result = jaxhost.scan("henon", *axes, measure=measure, precision="float32", **RUN)
    assert set(words(result.attractor).flat) == {"fixed_point", "periodic", "chaotic", "diverged"}
    assert set(checked(result).verdict.values) == {"agrees"}
