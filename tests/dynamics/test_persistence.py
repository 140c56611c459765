"""Invasion rates and risks, against theory and plain loops."""

import math

import noise_reference as reference
import numpy as np
import pytest
from support import BEDDINGTON, typed

import jaxhost
from jaxhost.measures.persistence import computing

NORMAL = {"noise": {"eps": "normal"}}
WALK = typed(True, x="x*exp(mu + sigma*eps)") | NORMAL


def persistence(model, parameters, start, replicates=1, threshold=None, **run):
    options = {"replicates": replicates} | ({"threshold": threshold} if threshold else {})
    return jaxhost.scan(model, parameters, start, measure="persistence", persistence=options, **run)


def test_a_parasitoid_invades_a_point_a_cycle_and_chaos():
    x, logs = np.array([0.3, 0.3]), []
    for _ in range(3000):
        x = x * np.exp(np.array([1.5, 2.3]) * (1 - x))
        logs.append(np.log(x))
    m = np.array([1.85, 1.9])
    # From exactly 1 the host alone would stay on its unstable point.
    result = persistence(
        BEDDINGTON, {"r": [1.5, 2.3, 3], "m": m}, {"x": 1, "y": 0.4}, steps=200_000
    )
    wanted = np.log(m) + np.mean(logs[-2:], axis=0)[:, None]
    np.testing.assert_allclose(result.invasion_y[:2], wanted, atol=1e-12)
    np.testing.assert_allclose(m * np.exp(-result.invasion_y[2]), 1.877, atol=0.004)
    np.testing.assert_allclose(result.invasion_x, result.r + 0 * result.m, atol=1e-12)


def test_rates_that_are_infinite_or_have_no_meaning():
    allee = persistence("beddington_allee", {"r": [0.1, 1.5]}, {})
    assert (allee.invasion_x == -np.inf).all()
    assert allee.invasion_y[0] == -np.inf and np.isfinite(allee.invasion_y[1])  # with no host left
    model = typed(True, x="2*x/(1 + x) + beta")
    rates = persistence(model, {"beta": [0, 0.1]}, {"x": 1}).invasion_x
    np.testing.assert_allclose(rates, [math.log(2), np.nan])


def test_life_stages_and_delays_invade_as_one_species():
    stages = typed(True, J="f*A*exp(-A)", A="s*J + p*A", y="0.3*y*A")
    axes = {"f": 3, "s": 0.5, "p": [0, 0.4]}
    result = persistence(stages, axes, {"J": 1, "A": 1, "y": 1})
    p = result.p.values
    np.testing.assert_allclose(result.invasion_J, np.log((p + np.sqrt(p**2 + 6)) / 2), atol=1e-9)
    np.testing.assert_array_equal(result.invasion_A, result.invasion_J)
    np.testing.assert_allclose(result.invasion_y, np.log(0.3 * np.log(1.5 / (1 - p))), atol=1e-9)
    delayed = persistence(typed(True, x="0.5*x + 2*x[t-2]/(1 + x)"), {}, {"x": 1})
    wanted = math.log(np.abs(np.roots([1, -0.5, 0, -2])).max())
    assert float(delayed.invasion_x) == pytest.approx(wanted, abs=1e-9)


def test_an_invader_meets_the_resident_in_its_season():
    model = typed(True, x="2 + cos(pi*t) + 0*x", y="y*(x + 2*mod(t, 2))")
    result = persistence(model | {"time": "t", "period": 2}, {}, {"x": 1, "y": 1}, transient=1001)
    assert float(result.invasion_y) == pytest.approx(math.log(1 * (3 + 2)) / 2)


def test_the_first_passage_of_a_random_walk():
    count, walk = 40_000, {"mu": -0.02, "sigma": 0.3}
    result = persistence(WALK, walk, {"x": 1}, count, {"x": 0.01}, transient=0, steps=100)
    error = math.sqrt(0.277 * 0.723 / count)
    assert float(result.extinction_risk_x) == pytest.approx(0.277, abs=3 * error)
    assert float(result.extinction_time_x) == pytest.approx(67.2, abs=0.6)


@pytest.mark.parametrize("most_lanes", [2**18, 16])
def test_each_replicate_falls_when_a_plain_loop_says(most_lanes, monkeypatch):
    """A second species that underflows at once sends the replicates to the wide numbers."""
    monkeypatch.setattr(computing, "_MOST_LANES", most_lanes)
    draws = [[reference.normal(t, seed=5, replicate=k) for t in range(600)] for k in range(21)]
    under = np.cumsum(-0.005 + 0.3 * np.array(draws), axis=1) < math.log(0.01)
    times = 1 + under.argmax(1)[under.any(1)]
    model = typed(True, x="x*exp(-0.005 + 0.3*eps)", y="y*exp(a)") | NORMAL
    run = {"transient": 100, "steps": 500, "seed": 5}
    result = persistence(model, {"a": [0, -1, -900]}, {"x": 1, "y": 1}, 21, 0.01, **run)
    assert 0 < len(times) < 21
    np.testing.assert_array_equal(result.extinction_risk_x, [len(times) / 21] * 3)
    np.testing.assert_allclose(result.extinction_time_x, times.mean())
    np.testing.assert_array_equal(result.extinction_time_y, [np.nan, 5, 1])
    np.testing.assert_allclose(result.invasion_x, -0.005 + 0.3 * np.mean(draws[0][164:]), atol=0.02)


def test_no_risk_is_given_for_what_is_left_when_the_map_breaks():
    model = typed(True, x="x - 0.3", y="y")
    result = persistence(model, {}, {"x": 1, "y": 1})
    assert result.extinction_risk_x == 1 and result.extinction_time_x == 4
    assert np.isnan(result.extinction_risk_y)


def test_without_noise_the_replicates_show_where_rounding_decides():
    model = typed(True, x="x*exp(r*(1 - x^1.5))*(1 + y/2)^-2", y="m*x*(1 - (1 + y/2)^-2)")
    axes = {"r": [1, 2.405128205128205], "m": 3.4}
    result = persistence(model, axes, {"x": 0.65, "y": 0.45}, 2048)
    np.testing.assert_allclose(result.extinction_risk_y, [0, 0.87], atol=0.03)
    assert (result.extinction_risk_x == 0).all()
