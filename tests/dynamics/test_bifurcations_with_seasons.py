"""Bifurcations and portraits of maps whose period is far too long to be solved in one piece."""

import json

import numpy as np
import pytest
from bifurcation_tables import of, rows_of, survey, table
from scipy.optimize import brentq
from support import span, typed

import jaxhost
from jaxhost.dynamics.geometry import nearest_on_path


def seasonal(period, positive=True, **equations):
    season = f"cos(2*pi*t/{period})"
    equations = {name: text.replace("SEASON", season) for name, text in equations.items()}
    return typed(positive, **equations) | {"time": "t", "period": period}


def ricker(period):
    """x = 1 is an equilibrium in every season, with the slope 1 - r (1 + a cos)."""
    return seasonal(period, x="x*exp(r*(1 + a*SEASON)*(1 - x))")


def slopes(r, a, period):
    return 1 - r * (1 + a * np.cos(2 * np.pi * np.arange(period) / period))


def test_a_year_of_days_flips_and_its_unstable_branch_is_followed():
    result = survey(ricker(365), {"r": span(1.8, 2.2, 3), "a": 0.05})
    (flip,) = rows_of(result, "bifurcation_")
    wanted = brentq(lambda r: np.log(-slopes(r, 0.05, 365)).sum(), 1.9, 2.1, xtol=1e-14)
    assert flip.kind == "flip" and (flip.r, flip.x) == pytest.approx((wanted, 1), abs=1e-9)
    rows = rows_of(result, "branch_")
    rows = rows[np.abs(rows.x - 1) < 1e-9]
    assert (rows.r.min(), rows.r.max()) == (1.8, 2.2) and rows.radius.max() > 1e28
    radii = [abs(slopes(r, 0.05, 365).prod()) for r in rows.r]
    np.testing.assert_allclose(rows.radius, radii, rtol=1e-8)


def test_the_coefficient_and_the_newborn_cycle_are_those_of_the_whole_period():
    result = survey(ricker(19), {"r": span(1.9, 2.1, 3), "a": 0.05}, 2)
    (flip,) = rows_of(result, "bifurcation_")

    def year(x, r, exp=np.exp):
        for slope in slopes(r, 0.05, 19):
            x = x * exp((1 - slope) * (1 - x))
        return x

    def exp(series):  # of one with no constant term
        return (1 + series + series**2 / 2 + series**3 / 6).cutdeg(3)

    series = np.polynomial.Polynomial([1, 1])
    for slope in slopes(flip.r, 0.05, 19):
        series = (series * exp((1 - slope) * (1 - series))).cutdeg(3)
    assert flip.coefficient == pytest.approx(series.coef[2] ** 2 + series.coef[3], rel=1e-7)
    rows = rows_of(result, "branch_")
    now, later = (rows[(rows.period == 2) & (rows.phase == phase)] for phase in (0, 1))
    assert (now.r.min(), now.r.max()) == pytest.approx((flip.r, 2.1), abs=1e-6)
    np.testing.assert_allclose([year(row.x, row.r) for row in now], later.x, atol=1e-9)


def hosts(period):
    return seasonal(period, x="x*exp(0.2*(1 + a*SEASON - x) - y)", y="m*x*(1 - exp(-y))")


def host_orbit(a, period):
    x, seen = 1.0, []
    for step in range(period * (1 + 300 // period)):
        seen.append(x)
        x *= np.exp(0.2 * (1 + a * np.cos(2 * np.pi * step / period) - x))
    return np.array(seen[-period:])


def invasion_threshold(a, period):
    """A rare parasitoid grows by m x in each step."""
    return np.exp(-np.log(host_orbit(a, period)).mean())


def test_the_parasitoid_invades_a_seasonal_host_along_a_curve():
    curve = of(table(hosts(100), {"m": span(0.9, 1.2, 3), "a": span(0, 0.5, 3)}), "transcritical")
    assert set(curve.curve) == {0} and (curve.a.min(), curve.a.max()) == (0, 0.5)
    np.testing.assert_allclose(curve.m, [invasion_threshold(a, 100) for a in curve.a], atol=1e-9)


def test_a_parameter_can_be_put_on_a_bifurcation():
    sought = {"m": {"at": "transcritical", "near": 1}, "a": 0.3}
    result = jaxhost.scan(hosts(100), sought, {"x": 1, "y": 0.1})
    found = json.loads(result.attrs["scan"])["parameters"]["m"]
    assert found == pytest.approx(invasion_threshold(0.3, 100), abs=1e-9)


def test_a_portrait_is_that_of_the_whole_period():
    m, box = 1.3, {"x": [0, 1.5], "y": [0, 0.5]}
    result = jaxhost.scan(hosts(9), {"m": m, "a": 0.3}, measure="portrait", portrait={"box": box})
    slot = np.abs(result.equilibrium_x - host_orbit(0.3, 9)[0]).fillna(1).values.argmin()
    path = np.column_stack([result.unstable_manifold_x[slot], result.unstable_manifold_y[slot]])
    path = path[np.isfinite(path).all(1)]
    assert path[:, 1].max() > 0.02
    x, y = path[: len(path) // 2].T
    for step in range(9):
        growth = 0.2 * (1 + 0.3 * np.cos(2 * np.pi * step / 9) - x)
        x, y = x * np.exp(growth - y), -m * x * np.expm1(-y)
    images = np.column_stack([x, y])
    assert nearest_on_path(path, images, lambda move: move).distance.max() < 3e-4
