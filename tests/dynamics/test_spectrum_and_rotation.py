import numpy as np
import pytest
from support import span, typed, words

import jaxhost


def test_the_sum_is_the_mean_log_determinant():
    parameters = {"r": [1, 2.6, 3], "m": [2, 4.2, 5], "q": 1}
    result = jaxhost.scan(
        "beddington",
        parameters,
        {"x": 0.5, "y": 2.5},
        steps=100_000,
        keep=100_000,
        measure=["attractor", "spectrum", "orbit"],
    )
    x, y, r, m = result.orbit_x, result.orbit_y, result.r, result.m
    determinant = m * x * np.exp(r * (1 - x) - y) * ((1 - r * x) * np.exp(-y) - np.expm1(-y))
    assert set(words(result.attractor).flat) >= {"fixed_point", "quasiperiodic", "chaotic"}
    np.testing.assert_allclose(
        result.lyapunov_spectrum.sum("exponent"),
        np.log(abs(determinant)).mean("sample").transpose("r", "m"),
        atol=6e-3,
    )
    np.testing.assert_allclose(result.lyapunov_spectrum[..., 0], result.lyapunov, atol=6e-3)
    assert (result.kaplan_yorke.values[words(result.attractor) == "quasiperiodic"] == 1).all()


def test_long_cycles_keep_their_smallest_exponent():
    result = jaxhost.scan("henon", {"a": span(0.9, 1.3, 400)}, measure=["attractor", "spectrum"])
    assert result.period.max() >= 28
    np.testing.assert_allclose(result.lyapunov_spectrum.sum("exponent"), np.log(0.3), atol=1e-7)


def test_a_dying_species_has_its_rate_of_decline_as_an_exponent():
    model = typed(True, x="x*exp(3*(1 - x))", y="y*exp(-2 - y)")
    result = jaxhost.scan(model, start={"x": 0.5, "y": 1}, measure="spectrum")
    assert result.lyapunov_spectrum[1] == pytest.approx(-2, abs=1e-6)


def test_eight_dimensions():
    slopes = [1.9, 1.7, 1.5, 1.3, 0.9, 0.7, 0.5, 0.3]
    # Tent maps, each also driven by the one before: triangular, so the slopes give the exponents.
    drive = ["0", *(f"x{i}/100" for i in range(7))]
    model = typed(
        **{f"x{i}": f"{s}*min(x{i}, 1 - x{i}) + {drive[i]}" for i, s in enumerate(slopes)}
    )
    result = jaxhost.scan(
        model,
        start={f"x{i}": 0.3 for i in range(8)},
        steps=20_000,
        measure=["attractor", "spectrum"],
    )
    np.testing.assert_allclose(result.lyapunov_spectrum, np.log(slopes), atol=1e-3)
    assert result.lyapunov == pytest.approx(np.log(1.9), abs=1e-3)


def test_the_delayed_logistic_map_is_born_with_rotation_one_sixth():
    rates = [1.9, 2 - 1e-9, 2.0001, 2.1, 2.18]
    result = jaxhost.scan(
        typed(True, x="r*x*(1 - y)", y="x"),
        {"r": rates},
        {"x": 0.49, "y": 0.5},
        transient=100_000,
        measure="rotation",
    )
    focus = np.arctan(np.sqrt(4 * 0.9 - 1)) / (2 * np.pi)  # the argument of the multiplier
    np.testing.assert_allclose(result.rotation_number[:3], [focus, 1 / 6, 1 / 6], atol=3e-5)
    assert 1 / 7 < result.rotation_number[3] < 1 / 6
    assert result.rotation_number[4] == 1 / 7  # Aronson et al. (1982)


@pytest.mark.parametrize("third", [{}, {"z": "x + 2*y"}], ids=["plane", "space"])
def test_a_known_rotation(third):
    shrink = "(1.5 - (x^2 + y^2)/2)"
    model = typed(
        **third,
        x=f"{shrink}*(cos(2*pi*w)*x - sin(2*pi*w)*y)",
        y=f"{shrink}*(sin(2*pi*w)*x + cos(2*pi*w)*y)",
    )
    turns = np.array([2**0.5 - 1, 0.01234, 3**0.5 - 1, 0.4])
    result = jaxhost.scan(
        model, {"w": turns}, dict.fromkeys(model["equations"], 0.5), measure="rotation"
    )
    np.testing.assert_allclose(result.rotation_number, np.minimum(turns, 1 - turns), atol=1e-7)


def test_the_circle_map_locks():
    model = typed(x="mod(x + w - k/(2*pi)*sin(2*pi*x), 1)")
    result = jaxhost.scan(
        model, {"k": [0, 0.9], "w": [0.1, 0.51, 0.7071]}, {"x": 0.2}, measure="rotation"
    )
    np.testing.assert_allclose(result.rotation_number[0], result.w, atol=1e-9)
    assert list(result.rotation_number[1, :2]) == [0, 0.5]


def test_chaos_has_no_rotation_number():
    assert np.isnan(jaxhost.scan("henon", measure="rotation").rotation_number)
