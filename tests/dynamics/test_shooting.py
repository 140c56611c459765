"""Equilibria, cycles and proofs, with long years, states that wrap, and rare species."""

import math

import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq
from support import equilibria, in_lanes, typed, words

import jaxhost
from jaxhost.dynamics.matrices.products import eigenvalues_of_product
from jaxhost.engine.hardware import choose
from jaxhost.kernels.loops import entry

pytestmark = pytest.mark.filterwarnings("ignore:.*than there is room for")
RICKER = "x*exp(r*(1 + a*cos(2*pi*t/P)) - x)"


def seasons(period, positive=True, **equations):
    return typed(positive, **equations) | {"time": "t", "period": period}


def listed(cell, name="equilibrium_x"):
    return cell[name].values[: int(cell.equilibrium_count)]


def by_bisection(period, r, a, laps=1):
    """The points that the seasonal Ricker map returns to, from the signs on a fine grid."""

    def gain(start):
        x = start
        for t in range(period * laps):
            x = x * np.exp(r * (1 + a * np.cos(2 * np.pi * t / period)) - x)
        return x - start

    grid = np.geomspace(1e-3, 30, 20001)
    changes = np.flatnonzero(np.diff(gain(grid) > 0))
    return [0, *(brentq(gain, grid[i], grid[i + 1], xtol=1e-14) for i in changes)]


@pytest.mark.parametrize(("period", "r", "a"), [(3, 3, 0.05), (12, 2.45, 0.3), (52, 2.2, 0.1)])
def test_every_year_of_the_seasonal_ricker_map_is_found_and_proven(period, r, a):
    options = {"box": {"x": [0, 30]}, "certify": True}
    model, parameters = seasons(period, x=RICKER), {"r": r, "a": a, "P": period}
    found = jaxhost.scan(model, parameters, measure="equilibria")
    proven = jaxhost.scan(model, parameters, measure="equilibria", equilibria=options)
    for result in found, proven:
        np.testing.assert_allclose(listed(result), by_bisection(period, r, a), rtol=1e-9)
    assert proven.equilibrium_complete == 1 and found.equilibrium_count >= 4


def test_the_cycles_of_a_seasonal_map_are_its_years_that_take_turns():
    options = {"max_period": 2, "capacity": 40}
    parameters = {"r": 3, "a": 0.05, "P": 3}
    result = jaxhost.scan(seasons(3, x=RICKER), parameters, measure="cycles", cycles=options)
    points = np.sort(result.periodic_point_x.values, axis=None)
    np.testing.assert_allclose(points[np.isfinite(points)], by_bisection(3, 3, 0.05, 2), rtol=1e-9)


def test_a_year_of_days_has_multipliers_of_any_size():
    """At x = 1 each day's slope is 1 - r(t). A rare y grows by m a day, and acts on no x."""
    model = seasons(365, x="x*exp(r*(1 + 0.05*cos(2*pi*t/365))*(1 - x) - y)", y="m*x*y")
    result = jaxhost.scan(model, {"r": 2.2, "m": [0.999, 1.001]}, measure="equilibria")
    slope = np.prod(1 - 2.2 * (1 + 0.05 * np.cos(2 * np.pi * np.arange(365) / 365)))
    for m, kind in (0.999, "saddle"), (1.001, "unstable_node"):
        cell = result.sel(m=m)
        (slot,) = np.flatnonzero((abs(cell.equilibrium_x - 1) < 1e-9) & (cell.equilibrium_y == 0))
        np.testing.assert_allclose(cell.equilibrium_multiplier_real[slot], [slope, m**365], 1e-9)
        assert words(cell.equilibrium_type)[[0, slot]].tolist() == ["saddle", kind]
        assert cell.equilibrium_radius[0] == np.inf  # exp(803)


def test_a_year_with_a_chaotic_summer_is_flagged():
    parameters = {"r": [0.5, 1.2], "a": 3, "P": 365}
    result = jaxhost.scan(seasons(365, x=RICKER), parameters, measure="equilibria")
    assert result.equilibrium_overflow.values.tolist() == [0, 1]
    x = 1.0
    for t in range(3 * 365):  # through a trough of 1e-20
        x *= math.exp(0.5 * (1 + 3 * math.cos(2 * math.pi * t / 365)) - x)
    np.testing.assert_allclose(listed(result.isel(r=0)), [0, x], rtol=1e-10)


def test_a_stage_that_is_empty_for_part_of_the_year():
    """Adults lay eggs and die, and the eggs hatch: a Beverton-Holt map in two halves."""
    model = seasons(
        2, A="where(mod(t, 2) == 0, 0, 0.5*E)", E="where(mod(t, 2) == 0, 6*A/(1 + A), 0)"
    )
    (_, origin, _), (point, kind, multipliers) = equilibria(model)
    assert origin == "saddle" and kind == "stable_node"
    np.testing.assert_allclose([point, multipliers], [[2, 0], [1 / 3, 0]], atol=1e-12)


def test_a_seasonal_proof_alone_finds_the_years_that_the_search_leaves_out():
    """A narrow dip in one season hides two years, whose multiplier is that season's slope."""
    model = seasons(
        3, False, x="x + (mod(t, 3) - 1) + (mod(t, 3) == 1)*(1 - 2*exp(-((x - c)/1e-6)^2))"
    )
    box = {"box": {"x": [-5, 5]}}
    plain = jaxhost.scan(model, {"c": 0.7317}, measure="equilibria", equilibria=box)
    box["certify"] = True
    result = jaxhost.scan(model, {"c": 0.7317}, measure="equilibria", equilibria=box)
    assert plain.equilibrium_count == 0 and result.equilibrium_complete == 1
    offsets = np.sqrt(np.log(2)) * np.array([-1, 1])
    np.testing.assert_allclose((listed(result) - 1.7317) / 1e-6, offsets, rtol=1e-6)
    slopes = listed(result, "equilibrium_multiplier_real")[:, 0]
    np.testing.assert_allclose(slopes, 1 + 2e6 * offsets, rtol=1e-6)


def test_a_fold_of_years_is_located_to_all_its_digits():
    model = seasons(2, False, x="x + where(mod(t, 2) == 0, 0.5, (x - 0.8)^2 - 0.5)")
    ((point, kind, _),) = equilibria(model)
    assert kind == "non_hyperbolic" and point == pytest.approx([0.3], abs=1e-12)


def test_a_continuum_of_years_is_flagged_and_an_invasion_point_is_not():
    """At x = 1 a rare y neither grows nor falls. With c = 0 no density of it does."""
    model = seasons(12, x="x*exp(0.5*(1 + 0.3*cos(2*pi*t/12))*(1 - x))", y="x*y*exp(-c*y)")
    result = jaxhost.scan(model, {"c": [0, 1]}, measure="equilibria")
    assert result.equilibrium_overflow.values.tolist() == [1, 0]
    assert result.equilibrium_count[1] == 2


def test_a_period_that_is_too_long_is_refused():
    with pytest.raises(jaxhost.InputError, match="at most 366 steps"):
        jaxhost.scan(seasons(400, x=RICKER), {"r": 1, "a": 0, "P": 400}, measure="cycles")


def _of_product(_, factors):
    return eigenvalues_of_product(lambda step: entry(factors, step), len(factors), factors.shape[1])


def test_each_eigenvalue_of_a_long_product_has_its_own_digits():
    random = np.random.default_rng(0)
    turn = np.array([[0, 0, 0, 0], [0, 0.6, -0.8, 0], [0, 0.8, 0.6, 0], [0, 0, 0, 0]])
    factors = turn + np.diag([3, 0, 0, 0.2]) + 0.02 * random.normal(size=(3, 200, 4, 4))
    factors[1] = np.tril(factors[1])
    factors[2] = factors[2, :, ::-1, ::-1]
    found = in_lanes(choose("cpu", 1).drivers[0], _of_product, None, np.moveaxis(factors, 0, -1))
    for lane, matrices in enumerate(factors):
        with mpmath.workdps(400):
            whole = mpmath.eye(4)
            for matrix in matrices:
                whole = mpmath.matrix(matrix.tolist()) * whole
            exact = [complex(value) for value in mpmath.eig(whole, right=False)]
        exact.sort(key=lambda value: (-abs(value), -value.imag))
        np.testing.assert_allclose(found.real[:, lane] + 1j * found.imag[:, lane], exact, rtol=1e-8)


@pytest.mark.parametrize("sign", ["", "-"])
def test_the_end_of_a_circle_is_a_point_only_if_the_map_returns_it(sign):
    """With b = 0 the end that the state can take is fixed. With 0.5 the other only seems to be."""
    model = typed(x=f"{sign}mod({sign}0.5*x + b, 1)")
    proof = {"box": {"x": [-1, 1]}, "certify": True}
    result = jaxhost.scan(
        model, {"b": [0, 0.5]}, measure=["equilibria", "cycles"], equilibria=proof
    )
    assert result.equilibrium_count.values.tolist() == result.cycle_total.values.tolist() == [1, 0]
    assert result.equilibrium_x[0, 0] == result.cycle_x[0, 0] == 0
    assert result.equilibrium_complete.values.tolist() == [1, 0]


def test_no_false_point_or_cycle_lies_on_the_seam_of_a_cylinder():
    """Without the wrapping, (1, 1) is fixed where a = 0, and (1, 1), (0.5, -1) is a cycle at 1."""
    model = typed(
        x="mod(0.5*x + 0.5 - a*(1/8 + 3*y/8), 1)", y="(1 - a)*(0.5*y + 0.5*x) - a*tanh(9*y)/tanh(9)"
    )
    proof = {"box": {"y": [-2, 2]}, "certify": True}
    result = jaxhost.scan(model, {"a": [0, 1]}, measure=["equilibria", "cycles"], equilibria=proof)
    assert result.equilibrium_count.values.tolist() == [0, 1]
    np.testing.assert_allclose(result.equilibrium_x[1, 0], 0.75)
    x, y = result.periodic_point_x.values[1], result.periodic_point_y.values[1]
    for slot, period in enumerate(result.cycle_period.values[1]):
        image = (0.5 * x[slot, :period] + 3 / 8 * (1 - y[slot, :period])) % 1
        np.testing.assert_allclose(np.roll(image, 1), x[slot, :period], atol=1e-9)
    assert result.cycle_total[0] == 0


@pytest.mark.parametrize("positive", [True, False])
def test_a_term_that_overflows_hides_no_equilibrium(positive):
    found = equilibria(typed(positive, x="0.9*x + 3*x/(1 + exp(x)) + 80"))
    point, kind, multipliers = found[-1]
    assert kind == "stable_node" and [*point, *multipliers] == pytest.approx([800, 0.9])


def test_without_a_jacobian_stability_comes_from_rare_growth():
    """Two rare sexes: the males die out faster, and then limit the births to 0.9 each."""
    births = "b*F*M/(F + M)*exp(-F - M)"
    model = typed(True, F=f"0.8*F + {births}", M=f"s*M + {births}")
    result = jaxhost.scan(model, {"b": 0.9, "s": [0, 0.8]}, measure=["equilibria", "cycles"])
    origin = result.isel(b=0, missing_dims="ignore").isel(equilibrium=0)
    assert set(words(origin.equilibrium_type)) == {"not_differentiable"}
    # At s = 0 the share u of males has 0.8 + 0.9 u = 0.9 (1 - u); at 0.8 the sexes are even.
    np.testing.assert_allclose(origin.equilibrium_radius, [0.85, 1.25], rtol=1e-6)
    assert result.stable_extinction.values.tolist() == [1, 0]
    assert result.cycle_stable_count[0] == 1


def test_interference_lets_a_parasitoid_invade_any_cycle_of_its_host():
    model = typed(True, H="H*exp(r*(1 - H) - P^0.8)", P="0.1*H*(1 - exp(-P^0.8))")
    options = {"measure": ["equilibria", "cycles"], "cycles": {"max_period": 2}}
    result = jaxhost.scan(model, {"r": [0.5, 2.2]}, **options)
    assert not result.stable_exclusion.any()
    alone = ((result.equilibrium_H == 1) & (result.equilibrium_P == 0)).values
    np.testing.assert_allclose(
        result.equilibrium_multiplier_real.values[alone], [[np.inf, 0.5], [np.inf, -1.2]]
    )
    on_axis = ((result.cycle_period == 2) & (result.cycle_P == 0)).values
    assert result.cycle_radius.values[on_axis].tolist() == [np.inf]


def test_an_infinite_slope_that_nothing_feeds_back_spoils_no_multiplier():
    model = typed(True, x="0.5*x + sqrt(y)", y="0.25*y + sqrt(z)", z="0.75*z")
    ((point, kind, multipliers),) = equilibria(model)
    assert not point.any() and kind == "stable_node"
    np.testing.assert_allclose(multipliers, [0.75, 0.5, 0.25])
