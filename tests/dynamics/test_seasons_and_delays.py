"""Maps with time or delays, against closed forms and plain loops."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import span, typed, words

import jaxhost


def seasons(period, positive=False, **equations):
    return typed(positive, **equations) | {"time": "t", "period": period}


IN_TURN = seasons(2, x="where(mod(t, 2) == 0, a, b)*x*(1 - x)")
# 1/x is linear: u' = u/mu + (1 - 1/mu)/K(t).
BEVERTON_HOLT = "mu*x/(1 + (mu - 1)*x/(1 + a*cos(2*pi*t/P)))"


def logistic_in_turn(x, rates=(3.2, 3.3)):
    """The cycle from an even step on, and its exponent."""
    for t in range(4000):
        x = rates[t % 2] * x * (1 - x)
    cycle = x, rates[0] * x * (1 - x)
    return cycle, np.mean([math.log(abs(r * (1 - 2 * u))) for r, u in zip(rates, cycle)])


def test_the_logistic_map_with_two_rates_in_turn_has_two_cycles():
    starts = [0.3, 0.5]
    measures = ["attractor", "spectrum", "equilibria", "basins"]
    result = jaxhost.scan(
        IN_TURN,
        {"a": 3.2, "b": 3.3},
        {"x": starts},
        measure=measures,
        basins={"box": {"x": [0, 1]}},
    )
    cycles, exponents = map(np.array, zip(*map(logistic_in_turn, starts)))
    assert float(result.lyapunov.max()) == pytest.approx(-0.3955886, abs=5e-8)
    np.testing.assert_allclose(result.lyapunov, exponents, atol=1e-10)
    np.testing.assert_allclose(result.lyapunov_spectrum, exponents[:, None], atol=1e-10)
    np.testing.assert_allclose(result.mean_x, cycles.mean(1), atol=1e-12)
    np.testing.assert_allclose(result.final_x, cycles[:, 0], atol=1e-11)
    assert (result.period == 2).all() and set(words(result.attractor)) == {"periodic"}
    cell = result.isel(x0=0)
    stable = (cell.equilibrium_radius < 1).values
    np.testing.assert_allclose(cell.equilibrium_x[stable], np.sort(cycles[:, 0]), atol=1e-12)
    np.testing.assert_allclose(
        np.sort(cell.equilibrium_radius[stable]), np.exp(2 * np.sort(exponents))
    )
    assert cell.attractor_count == 2 and set(result.basin.values) == {0, 1}


def test_the_two_phases_of_one_cycle_are_two_attractors_of_the_map_over_a_period():
    box = {"box": {"x": [0, 1]}}
    result = jaxhost.scan(IN_TURN, {"a": 3.2, "b": 3.2}, measure="basins", basins=box)
    assert result.attractor_count == 2


@pytest.mark.parametrize("period", [3, 365])
def test_the_forced_beverton_holt_map_has_its_closed_form(period):
    mu, a, total = 1.5, 0.6, 2001 + 2000
    capacity = 1 + a * np.cos(2 * np.pi * np.arange(period) / period)
    weights = (mu - 1) * mu ** -np.arange(1.0, period + 1) / (1 - mu**-period)
    cycle = np.array([1 / (weights @ (1 / np.roll(capacity, -t)[::-1])) for t in range(period)])
    model = seasons(period, True, x=BEVERTON_HOLT)
    result = jaxhost.scan(model, {"mu": mu, "a": a, "P": period}, {"x": 0.2}, transient=2001)
    assert result.period == period and words(result.attractor) == "periodic"
    found = [result[name] for name in ("mean_x", "min_x", "max_x", "final_x", "lyapunov")]
    wanted = [cycle.mean(), cycle.min(), cycle.max(), cycle[total % period], -math.log(mu)]
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_the_period_is_the_least_after_which_the_states_repeat():
    model = seasons(3, True, x=BEVERTON_HOLT)
    result = jaxhost.scan(model, {"mu": [0.5, 1.5], "a": 0, "P": 3}, {"x": 0.2})
    assert words(result.attractor).tolist() == ["extinct", "fixed_point"]
    assert (result.period == 1).all()
    np.testing.assert_allclose(result.lyapunov, np.log([0.5, 1 / 1.5]))
    # 1, 0, 1, 0, 0, 0 comes back to its first value before it repeats.
    pulses = seasons(6, x="(mod(t, 6) == 0) + (mod(t, 6) == 2) + b*(mod(t, 6) == 4)")
    assert jaxhost.scan(pulses, {"b": [0, 1]}, {"x": 0}).period.values.tolist() == [6, 2]


def test_bifurcations_are_those_of_the_map_over_one_period():
    """At x = 1 the multiplier is (1 - r - a)(1 - r + a)."""
    model = seasons(2, True, x="x*exp((r + a*cos(pi*t))*(1 - x))")
    result = jaxhost.scan(model, {"r": span(0.5, 1.5, 5), "a": 1.05}, measure="bifurcations")
    flips = (words(result.bifurcation_kind) == "flip") & (abs(result.bifurcation_x - 1) < 1e-8)
    wanted = 1 + math.sqrt(1.05**2 - 1) * np.array([-1, 1])
    np.testing.assert_allclose(np.sort(result.bifurcation_r[flips.values]), wanted, atol=1e-9)


def test_forcing_that_never_repeats_gives_statistics_and_no_cycle():
    model = typed(True, x=BEVERTON_HOLT) | {"time": "t"}
    golden, x, values = (1 + math.sqrt(5)) / 2, 0.2, []
    for t in range(4000):
        x = 1.5 * x / (1 + 0.5 * x / (1 + 0.6 * math.cos(2 * math.pi * t / golden)))
        values.append(x)
    axes = {"mu": [0.5, 1.5], "a": 0.6, "P": golden}
    result = jaxhost.scan(model, axes, {"x": 0.1}, measure=["attractor", "spectrum"])
    assert words(result.attractor).tolist() == ["extinct", "unresolved"]
    assert result.survives_x.values.tolist() == [0, 1] and (result.period == 0).all()
    assert float(result.mean_x[1]) == pytest.approx(np.mean(values[2000:]), rel=1e-10)
    np.testing.assert_allclose(result.lyapunov, np.log([0.5, 1 / 1.5]), atol=1e-3)
    assert result.sizes["exponent"] == 1


def test_a_point_that_a_trend_will_unsettle_is_not_retired():
    model = typed(x="where(t < 1500, 2.5, 3.9)*x*(1 - x)") | {"time": "t"}
    result = jaxhost.scan(model, {}, {"x": 0.3})
    assert words(result.attractor) == "chaotic" and 0.45 < result.lyapunov < 0.55


@pytest.mark.parametrize("delay", [0, 1, 2, 5])
def test_the_delayed_ricker_map_loses_stability_where_levin_and_may_say(delay):
    critical = 2 * math.cos(delay * math.pi / (2 * delay + 1))
    result = jaxhost.scan(
        typed(True, x="x*exp(r*(1 - x[t-T]))"),
        {"r": critical * np.array([0.9, 1.1]), "T": delay},
        {"x": 0.5},
        measure=["attractor", "equilibria", "bifurcations"],
        transient=5000,
    )
    np.testing.assert_allclose(result.bifurcation_r, [critical], atol=1e-9)
    assert result.stable_coexistence.values.tolist() == [1, 0]
    assert (result.period == 1).values.tolist() == [True, False]
    radius = np.abs(np.roots(np.polyadd([1, -1] + [0] * delay, [0.9 * critical]))).max()
    assert float(result.lyapunov[0]) == pytest.approx(math.log(radius), abs=1e-9)
    assert result.states == "x" and (result.equilibrium_count == 2).all()


def test_a_delay_gives_what_its_states_written_out_give_and_stays_hidden():
    host = "x*exp(r*(1 - {}) - y)"
    hidden = typed(True, x=host.format("x[t-1]"), y="m*x*(1 - exp(-y))")
    written = typed(True, x=host.format("z"), y="m*x*(1 - exp(-y))", z="x")
    axes, start = {"r": [0.3, 0.8, 1.2], "m": [0.5, 1.2, 3]}, {"x": 0.6, "y": 0.4}
    measures = ["attractor", "equilibria", "rotation", "orbit", "persistence"]
    options = {"measure": measures, "persistence": {"replicates": 1}}
    ours = jaxhost.scan(hidden, axes, start, **options)
    theirs = jaxhost.scan(written, axes, start | {"z": 0.6}, **options)
    assert set(ours) == {name for name in theirs if not name.endswith("_z")}
    for name in ours:
        both = [
            one[name].isel(equilibrium=slice(6), missing_dims="ignore") for one in (ours, theirs)
        ]
        np.testing.assert_allclose(*both, atol=1e-7, err_msg=name)


def test_a_function_reads_time_and_earlier_states_which_begin_as_the_start():
    @jaxhost.model(
        states=["x", "y"], time="n", period=3, delays={"old": "x[n-3]", "last": "y[n-1]"}
    )
    def rule(state, n, old, last, a=0.25):
        return a * old + jnp.where(n % 3 == 1, 1.0, 0.0), state[0] - last / 2

    xs, ys = [2.0] * 4, [5.0] * 2
    for n in range(11):
        xs, ys = [*xs, 0.25 * xs[-4] + (n % 3 == 1)], [*ys, xs[-1] - ys[-2] / 2]
    result = jaxhost.scan(rule, {}, {"x": [2], "y": 5}, measure="orbit", transient=0, keep=12)
    assert result.orbit_x[0].values.tolist() == xs[3:]
    assert result.orbit_y[0].values.tolist() == ys[1:]


def test_seasons_and_a_delay_together():
    """At x = 1 a deviation obeys u' = u - r(t) u[t-1]."""
    model = seasons(2, True, x="x*exp((r + a*cos(pi*t))*(1 - x[t-1]))")
    measures = ["attractor", "equilibria", "basins"]
    box = {"box": {"x": [0.8, 1.2]}}
    result = jaxhost.scan(model, {"r": 0.6, "a": 0.2}, {"x": 0.9}, measure=measures, basins=box)
    radius = np.abs(np.linalg.eigvals(np.array([[1, -0.4], [1, 0]]) @ [[1, -0.8], [1, 0]])).max()
    assert words(result.attractor) == "fixed_point" and result.attractor_count == 1
    assert float(result.lyapunov) == pytest.approx(math.log(radius) / 2)
    assert float(result.equilibrium_radius.min()) == pytest.approx(radius)


def test_equilibria_are_certified_with_seasons_or_a_delay_but_not_both():
    options = {"measure": "equilibria", "equilibria": {"certify": True, "box": {"x": [0.1, 2]}}}
    in_turn = jaxhost.scan(IN_TURN, {"a": 3.2, "b": 3.3}, **options)
    once = np.polynomial.Polynomial([0, 3.2, -3.2])
    roots = (3.3 * once * (1 - once) - [0, 1]).roots()
    np.testing.assert_allclose(in_turn.equilibrium_x.dropna("equilibrium"), roots[1:])
    model = typed(True, x="x*exp(0.5*(1 - x[t-2]))")
    delayed = jaxhost.scan(model, **options)
    np.testing.assert_allclose(delayed.equilibrium_x.dropna("equilibrium"), [1])
    assert in_turn.equilibrium_complete == delayed.equilibrium_complete == 1
    with pytest.raises(jaxhost.InputError, match="both a period and a delay"):
        jaxhost.scan(model | {"time": "t", "period": 2}, **options)


def test_cycles_are_those_of_the_map_over_one_period():
    """Two steps of the full logistic map have 4**p points whose period divides p."""
    options = {"max_period": 3, "capacity": 30}
    result = jaxhost.scan(IN_TURN, {"a": 4, "b": 4}, measure="cycles", cycles=options)
    assert result.cycle_count.values.tolist() == [4, (16 - 4) // 2, (64 - 4) // 3]


def test_cycles_of_a_delayed_map_include_cohorts_that_take_turns():
    """Odd and even steps are two Beverton-Holt maps, each at 0 or at 1."""
    model = typed(True, x="2*x[t-1]/(1 + x[t-1])")
    result = jaxhost.scan(model, measure="cycles", cycles={"max_period": 3})
    assert result.cycle_count.values.tolist() == [2, 1, 0]


def test_boundary_equilibria_are_found_however_fast_they_are_invaded_over_a_period():
    """A rare host grows by exp(r) a step, since the seasons cancel."""
    model = seasons(24, True, x="x*exp(r*(1 + 0.3*cos(2*pi*t/24)) - r*x/2) / (1 + x)", y="9*y*x")
    result = jaxhost.scan(model, {"r": 2.2}, measure="equilibria")
    assert result.equilibrium_x[0] == 0 and result.equilibrium_x[1] > 0
    assert (result.equilibrium_y[:2] == 0).all()
    assert float(result.equilibrium_radius[0]) == pytest.approx(math.exp(2.2 * 24))
