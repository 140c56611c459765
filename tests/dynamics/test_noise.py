"""Noisy maps, against the generator's published vectors, plain loops and theory."""

import math

import jax
import jax.numpy as jnp
import noise_reference as reference
import numpy as np
import pytest
from scipy import stats
from support import assert_same_bits, in_lanes, span, typed, words

import jaxhost
from jaxhost.engine import hardware
from jaxhost.kernels import forecast
from jaxhost.kernels.noise import threefry

NORMAL = {"noise": {"eps": "normal"}}
WALK = typed(True, x="x*exp(mu + sigma*eps)") | NORMAL
RICKER = typed(True, x="x*exp(r*(1 - x) + sigma*eps)") | NORMAL
ONES = reference.MASK
# Key, counter and output, from the known answers that come with Random123.
VECTORS = [
    ((0, 0), (0, 0), (0xC2B6E3A8C2C69865, 0x6F81ED42F350084D)),
    ((ONES, ONES), (ONES, ONES), (0xE02CB7C4D95D277A, 0xD06633D0893B8B68)),
    (
        (0xA4093822299F31D0, 0x082EFA98EC4E6C89),
        (0x243F6A8885A308D3, 0x13198A2E03707344),
        (0x263C7D30BB0F0AF1, 0x56BE8361D3311526),
    ),
]
DRAWS = np.array([reference.normal(step) for step in range(4000)])


def enciphered(_, key, counter):
    return jnp.stack(threefry(tuple(key), tuple(counter)))


@pytest.mark.parametrize("device", ["cpu", "xla"])
def test_the_generator_gives_its_published_vectors(device):
    key, counter, output = np.array(VECTORS, np.uint64).transpose(1, 2, 0)
    driver = hardware.choose(device, 1).drivers[0]
    np.testing.assert_array_equal(in_lanes(driver, enciphered, None, key, counter), output)
    assert all(reference.threefry(*given) == wanted for *given, wanted in VECTORS)


def test_draws_follow_from_the_seed_the_step_and_the_name():
    model = typed(x="b", y="a") | {"noise": {"b": "uniform", "a": "normal"}}
    seed, start = 2**40 + 7, {"x": 0, "y": 0}
    result = jaxhost.scan(model, {}, start, measure="orbit", transient=1, keep=20000, seed=seed)
    x, y = result.orbit_x.values, result.orbit_y.values
    assert x[:300].tolist() == [reference.uniforms(t, seed, index=1)[0] for t in range(300)]
    np.testing.assert_allclose(y[:300], [reference.normal(t, seed=seed) for t in range(300)], 1e-12)
    assert stats.kstest(x, "uniform").pvalue > 0.01 and stats.kstest(y, "norm").pvalue > 0.01
    assert np.abs(np.corrcoef([x[1:], x[:-1], y[1:], y[:-1]]) - np.eye(4)).max() < 0.03


@pytest.mark.parametrize("positive", [True, False])
def test_a_random_walk_of_the_logarithm_has_its_drift_as_exponent(positive):
    mu = np.array([-30, -0.5, -0.03, 0, 0.02, 0.05])
    result = jaxhost.scan(
        WALK | {"positive": positive},
        {"mu": mu, "sigma": 0.3},
        {"x": 1},
        measure=["attractor", "spectrum"],
    )
    along_path = mu + 0.3 * DRAWS[2000:].mean()
    np.testing.assert_allclose(result.lyapunov, along_path, atol=1e-12)
    np.testing.assert_allclose(result.lyapunov_spectrum[:, 0], along_path, atol=1e-12)
    assert np.abs(result.lyapunov - mu).max() < 3 * 0.3 / math.sqrt(2000)
    assert (
        list(words(result.attractor))
        == ["extinct" if positive else "stochastic"] * 3 + ["stochastic"] * 3
    )


def test_the_noisy_ricker_map_has_mean_one():
    r, steps = np.array([0.5, 1.5, 3, 8]), 100_000
    result = jaxhost.scan(RICKER, {"r": r, "sigma": 0.3}, {"x": 1}, steps=steps)
    assert (np.abs(result.mean_x - 1) < 4 * 0.3 / (r * math.sqrt(steps))).all()
    assert set(words(result.attractor)) == {"stochastic"} and (result.period == 0).all()


@pytest.mark.parametrize(("precision", "within"), [("float64", 1e-11), ("float32", 1e-4)])
def test_the_exponent_is_that_along_the_path(precision, within):
    x, slopes = 0.4, []
    for eps in DRAWS:
        growth = math.exp(1.5 * (1 - x) + 0.3 * eps)
        x, slopes = x * growth, [*slopes, math.log(abs(growth * (1 - 1.5 * x)))]
    result = jaxhost.scan(RICKER, {"r": 1.5, "sigma": 0.3}, {"x": 0.4}, precision=precision)
    assert float(result.final_x) == pytest.approx(x, abs=within)
    assert float(result.lyapunov) == pytest.approx(np.mean(slopes[2000:]), abs=10 * within)


def test_a_dying_species_has_its_own_exponent_beside_the_survivors():
    model = typed(True, x="x^0.5*exp(0.1*eps)", y="y*exp(mu + 0.3*eps)") | NORMAL
    mu = np.array([-3, -1, -0.2])
    result = jaxhost.scan(model, {"mu": mu}, {"x": 1, "y": 1})
    wanted = np.maximum(math.log(0.5), mu + 0.3 * DRAWS[2000:].mean())
    np.testing.assert_allclose(result.lyapunov, wanted, atol=5e-4)
    assert (result.survives_x == 1).all() and (result.survives_y == 0).all()


def test_classes_at_the_edges():
    start = {"x": [0, 1]}
    result = jaxhost.scan(WALK, {"mu": [-1, 1], "sigma": 0.3}, start)
    assert words(result.attractor).tolist() == [["extinct"] * 2, ["unstable_orbit", "diverged"]]
    assert (
        words(jaxhost.scan(typed(True, x="x + eps") | NORMAL, {}, {"x": 1}).attractor) == "invalid"
    )
    assert jaxhost.scan(typed(x="eps") | NORMAL, {}, {"x": 1}).lyapunov == -np.inf


def test_a_cell_is_the_same_alone_and_among_others_with_any_threads():
    axes = {"r": span(0.5, 30, 70), "sigma": [0.1, 0.5]}
    options = {"measure": ["attractor", "orbit", "persistence"], "transient": 300, "steps": 300}
    options |= {"persistence": {"replicates": 9, "threshold": 0.05}, "seed": 3}
    whole = jaxhost.scan(RICKER, axes, {"x": 1}, threads=1, **options)
    assert_same_bits(whole, jaxhost.scan(RICKER, axes, {"x": 1}, threads=2, **options))
    for cell in whole.isel(r=69, sigma=0), whole.isel(r=2, sigma=1):
        place = {name: float(cell[name]) for name in axes}
        alone = jaxhost.scan(RICKER, place, {"x": 1}, **options)
        assert_same_bits(cell.drop_vars(list(axes)), alone)
    other = jaxhost.scan(RICKER, place, {"x": 1}, **options | {"seed": 4})
    assert other.scan_id != alone.scan_id and other.extinction_time_x != alone.extinction_time_x


def test_a_function_that_stays_opaque_meets_the_same_environment():
    @jaxhost.model(time="t", noise={"eps": "normal"}, delays={"before": "x[t-1]"})
    def opaque(x, before, t, eps):
        return 0.5 * x + 0.2 * before + jnp.sin(t) + eps + 0 * jax.scipy.special.gammaln(3 + x * x)

    values = [1.0, 1.0]
    for t in range(19):
        values.append(0.5 * values[-1] + 0.2 * values[-2] + math.sin(t) + DRAWS[t])
    result = jaxhost.scan(opaque, {}, {"x": 1}, measure="orbit", transient=0, keep=20)
    np.testing.assert_allclose(result.orbit_x, values[1:], atol=1e-12)


def test_a_forecast_of_the_forcing_changes_no_bit(monkeypatch):
    """The transient spans two tables, and the forcing holds a condition and a parameter."""
    text = "x*exp(r*(1 - x) + where(sin(t) > eps, 0.1*x, 0) + cos(r*t)*exp(eps)/9)"
    scan = typed(True, x=text) | NORMAL | {"time": "t"}, {"r": [1, 3]}, {"x": 1}
    foreseen = jaxhost.scan(*scan, transient=40_000)
    monkeypatch.setattr(forecast, "common_nodes", lambda map: [])
    assert_same_bits(foreseen, jaxhost.scan(*scan, transient=40_000))
