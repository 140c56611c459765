"""The class as a function of the evidence, and orbits that used to get a wrong one."""

import jax
import numpy as np
import pytest
from support import span, typed, words

import jaxhost
from jaxhost.dynamics.orbits.verdict import Attractor, Evidence, Status, classify

NOTHING = Evidence(
    status=Status.SETTLED,
    period=0,
    log_radius=0.0,
    vanished=False,
    chaotic=False,
    quasiperiodic=False,
    beside_weak_cycle=False,
)
STANDARD = typed(q="mod(q + p + K*sin(q), 2*pi)", p="mod(p + K*sin(q), 2*pi)")
PRECISIONS = pytest.mark.parametrize("precision", ["float64", "float32"])


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        ({}, "UNRESOLVED"),
        ({"chaotic": True}, "CHAOTIC"),
        ({"quasiperiodic": True}, "QUASIPERIODIC"),
        ({"quasiperiodic": True, "beside_weak_cycle": True}, "UNRESOLVED"),
        ({"period": 1, "log_radius": -0.1, "beside_weak_cycle": True}, "FIXED_POINT"),
        ({"period": 5, "log_radius": -np.inf, "chaotic": True}, "PERIODIC"),
        ({"period": 4, "log_radius": 1e-14}, "PERIODIC"),
        ({"period": 4, "log_radius": 1e-9}, "UNSTABLE_ORBIT"),
        ({"period": 1, "log_radius": -1.0, "vanished": True}, "EXTINCT"),
        ({"period": 1, "log_radius": np.inf, "vanished": True}, "UNSTABLE_ORBIT"),
        ({"period": 1, "log_radius": np.nan}, "UNRESOLVED"),
        ({"period": 1, "log_radius": np.nan, "vanished": True}, "UNRESOLVED"),
        ({"status": Status.DIVERGED, "chaotic": True}, "DIVERGED"),
        ({"status": Status.INVALID, "period": 1}, "INVALID"),
    ],
)
def test_the_class_follows_from_the_evidence(evidence, expected):
    assert classify(jax.tree.map(np.asarray, NOTHING._replace(**evidence))) == Attractor[expected]


@PRECISIONS
def test_life_stages_that_are_empty_in_turn_survive(precision):
    """A follows the Ricker map with r = ln 20 at every other step, so J's mean is r."""
    model = typed(True, J="40*A*exp(-A - J)", A="J/2")
    for steps in 2000, 2001:
        result = jaxhost.scan(model, start={"J": 0, "A": 1}, steps=steps, precision=precision)
        assert (result.survives_J, result.survives_A, words(result.attractor)) == (1, 1, "chaotic")
        assert result.mean_J == pytest.approx(np.log(20), abs=0.01)


def test_three_stages_in_turn_survive_on_a_cycle_and_in_chaos():
    model = typed(True, E="b*A*exp(-A - L - E)", L="E/2", A="L/2")
    for steps in 2000, 2001, 2002:
        result = jaxhost.scan(model, {"b": [2, 12, 80]}, {"E": 0, "L": 0, "A": 1}, steps=steps)
        assert list(words(result.attractor)) == ["extinct", "periodic", "chaotic"]
        for stage in "ELA":
            assert list(result[f"survives_{stage}"]) == [0, 1, 1]


def test_stages_in_turn_can_still_die_under_a_living_host():
    model = typed(True, x="x*exp(3*(1 - x))", J="c*x*A/(1 + A)", A="J/2")
    result = jaxhost.scan(model, {"c": [1, 20]}, {"x": 0.5, "J": 0, "A": 1})
    assert [list(result[f"survives_{name}"]) for name in "xJA"] == [[1, 1], [0, 1], [0, 1]]


def test_a_harvest_that_empties_a_stage_at_odd_times():
    model = typed(True, x="x*exp(3*(1 - x))", y="max(x - 1.5, 0)")
    for steps in range(2000, 2006):
        result = jaxhost.scan(model, start={"x": 0.5, "y": 0}, steps=steps)
        assert (result.survives_y, words(result.attractor)) == (1, "chaotic")


def test_a_species_that_is_wiped_out_in_the_window_has_died():
    model = typed(True, t="min(t + 1, 9000)", y="where(t < 3700, 2*y/(1 + y), 0)")
    assert jaxhost.scan(model, start={"t": 0, "y": 1}).survives_y == 0


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(
    ("equations", "start"),
    [
        ({"x": "max(sqrt(y) - y, 0)", "y": "max(sqrt(x/6.3) - x, 0)"}, {"x": 0.01, "y": 0.01}),
        ({"x": "sign(x)*abs(x)^(1/3)"}, {"x": 0}),
        ({"x": "1 + sqrt(abs(x - 1))", "y": "y/2 + 1"}, {"x": 1, "y": 2}),
    ],
)
def test_an_infinite_slope_is_no_stability(equations, start, positive):
    result = jaxhost.scan(
        typed(positive, **equations), start=start, measure=["attractor", "spectrum"]
    )
    assert (words(result.attractor), result.lyapunov) == ("unstable_orbit", np.inf)
    assert result.lyapunov_spectrum[0] == np.inf


def test_an_infinite_slope_that_feeds_nothing_back_is_no_instability():
    result = jaxhost.scan(typed(x="x/2 + sqrt(y)", y="y/4"), start={"x": 0, "y": 0})
    assert (words(result.attractor), result.lyapunov) == ("fixed_point", pytest.approx(np.log(0.5)))


@PRECISIONS
def test_an_orbit_that_does_not_move_is_never_chaos(precision):
    slopes = np.linspace(1.1, 1.9, 33)
    result = jaxhost.scan(
        typed(x="s*min(x, 1 - x)"), {"s": slopes}, {"x": slopes / (1 + slopes)}, precision=precision
    )
    still = (result.min_x == result.max_x).values & (result.max_x.values > 0)
    assert still.sum() >= 5 and set(words(result.attractor)[still]) == {"unstable_orbit"}
    single = jaxhost.scan(typed(x="1.5*min(x, 1 - x)"), start={"x": 0.6}, precision="float32")
    assert words(single.attractor) == "unstable_orbit"


@PRECISIONS
def test_a_lifted_mantissa_never_shows(precision):
    """y falls by e a step to e**-900, and then rises and falls by a hundredfold every few steps."""
    model = typed(True, t="t + 1", y="y*exp(where(t < 900, -1, a*sin(t/5)))")
    result = jaxhost.scan(model, {"a": span(0.5, 8, 64)}, {"t": 0, "y": 1}, precision=precision)
    for name in "mean_y", "min_y", "max_y", "final_y":
        assert (result[name] < 1e-300).all(), name
    # On a neutral cycle, the same.
    model = typed(True, t="min(t + 1, 1000)", y="y*exp(where(t < 900, -1, 0))")
    assert jaxhost.scan(model, start={"t": 0, "y": 1}, precision=precision).max_y < 1e-300


def test_regular_orbits_of_the_standard_map_are_quasiperiodic():
    grid = {"q": span(0.1, 6.2, 20), "p": span(0.1, 6.2, 20)}
    result = jaxhost.scan(STANDARD, {"K": 0.5}, grid)
    q, p = np.meshgrid(result.q0, result.p0, indexing="ij")
    dq, dp = np.full((2, 20, 20), 0.5**0.5)
    for _ in range(20_000):  # under shear alone a tangent stays shorter than the time
        dp = dp + 0.5 * np.cos(q) * dq
        p = p + 0.5 * np.sin(q)
        q, dq = q + p, np.clip(dq + dp, -1e99, 1e99)
    kinds, regular = words(result.attractor), np.abs(dq) < 1e5
    assert regular.sum() > 350 and set(kinds[regular]) <= {"quasiperiodic", "unresolved"}
    assert (kinds[regular] == "quasiperiodic").mean() > 0.9


def test_weak_chaos_is_not_taken_for_shear():
    """A tent map of this slope stretches by 1.6 to 2.8 e-folds over the window, as shear does."""
    model = typed(q="mod(q + 0.618033988749895, 1)", x="s*min(x, 1 - x)")
    result = jaxhost.scan(model, {"s": np.exp(np.linspace(1.6, 2.8, 9) / 2000)}, {"q": 0, "x": 0.5})
    assert "quasiperiodic" not in words(result.attractor)


def test_rotation_along_a_state_that_wraps():
    def turns(model, parameters, start):
        return jaxhost.scan(model, parameters, start, measure="rotation").rotation_number

    # An island of period 2; the island round (π, 0), which straddles the seam of p; no kick at all.
    assert list(turns(STANDARD, {"K": 0.5}, {"q": np.pi, "p": [3, 0.3]})) == pytest.approx(
        [0.5, 0], abs=1e-7
    )
    assert turns(STANDARD, {"K": 0}, {"q": 1, "p": 2}) == pytest.approx(1 / np.pi, abs=1e-9)
    rates = [0.25, 2**0.5 - 1, 0.9]
    np.testing.assert_allclose(
        turns(lambda x, w: (x + w) % 1, {"w": rates}, {"x": 0.1}), rates, atol=1e-9
    )
    degrees = typed(x="mod(x + 360*w + 180, 360) - 180", y="y/2 + sin(pi*x/180)")
    np.testing.assert_allclose(turns(degrees, {"w": rates}, {"x": 5, "y": 0}), rates, atol=1e-9)


@pytest.mark.parametrize("length", [1, 360])
def test_a_point_on_the_seam_is_one_fixed_point(length):
    """Orbits come to 0 from both sides, and with the larger k they cross the seam at every step."""
    model = typed(x=f"mod(x - {length}*k*sin(2*pi*x/{length})/(2*pi), {length})")
    result = jaxhost.scan(
        model,
        {"k": [0.02, 0.5, 1.9]},
        {"x": 0.8 * length},
        measure=["attractor", "equilibria", "basins"],
        basins={"box": {"x": [0, length]}},
    )
    assert set(words(result.attractor)) == {"fixed_point"} and (result.attractor_count == 1).all()
    np.testing.assert_allclose(result.lyapunov, np.log(np.abs(1 - result.k)), atol=1e-9)
    np.testing.assert_allclose(result.max_x, 0, atol=1e-9 * length)
    assert (result.equilibrium_count == 2).all()
    np.testing.assert_allclose(result.equilibrium_x[:, :2], [[0, length / 2]] * 3, atol=1e-9)
