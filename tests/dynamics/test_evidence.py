"""Survival, chaos, divergence and a second attractor each need evidence of their own."""

import math

import jax
import numpy as np
import pytest
from matplotlib.text import Text
from support import typed, words

import jaxhost
from jaxhost.cli.describing import as_text
from jaxhost.dynamics.orbits import evidence
from jaxhost.dynamics.orbits.iteration import Orbit
from jaxhost.dynamics.orbits.survival import RareGrowth, decide
from jaxhost.dynamics.orbits.window import Growth, Window
from jaxhost.measures.summary import summarise

STEPS = 2000
# May's model, with a ceiling where `crowding` is not 0, and a parasitoid in units of `unit`.
MAY = typed(
    True,
    H="r*H*(1 + P*unit/k)^-k/(1 + crowding*H)",
    P="H*(1 - (1 + P*unit/k)^-k)/unit",
)
DRIFTING = typed(True, x="x*exp(mu + a*sin(2*pi*t/365.25) + sigma*w - x)") | {
    "time": "t",
    "noise": {"w": "normal"},
}


def window_of(*paths, growth=(0, 0, 0, 0), lost=False):
    """Of states whose logarithms take these paths, with this growth in each quarter."""
    logs = np.array(paths, float).T
    quarters, values = np.exp(logs[1:]).reshape(4, -1, len(paths)), np.exp(logs)
    growth = np.array(growth, float)
    tangent = Growth(growth, growth.sum(), growth.reshape(2, 2).sum(1), np.array(lost))
    return Window(
        orbit=Orbit(state=None, low=values.min(0), high=values.max(0)),
        middle=None,
        low=quarters.min(1),
        high=quarters.max(1),
        mean=values.mean(0),
        logs=logs[:: STEPS // 4],
        growth=tangent,
        inner=tangent,
        lacks_species=np.array(False),
    )


TIME = np.arange(STEPS + 1)
WAVE = np.sin(TIME)


@pytest.fixture
def doubles():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("path", "options", "chaotic", "quasiperiodic"),
    [
        (WAVE, {"growth": [50] * 4}, True, False),
        (WAVE, {}, False, True),
        (WAVE, {"growth": [2] * 4}, False, False),  # too little for one, too much for the other
        (WAVE, {"growth": [50, 50, 0, 0]}, False, False),  # the chaos has ended
        (WAVE, {"growth": [50] * 4, "lost": True}, False, False),
        (WAVE, {"lost": True}, False, False),
        (0 * WAVE, {"growth": [50] * 4}, False, False),  # an unstable point
        (WAVE * (1 + TIME / 20_000), {}, False, False),  # the range drifts
        (WAVE * np.repeat([30, 20, 90, 60, 60], 500)[:2001], {"growth": [50] * 4}, False, False),
    ],
)
def test_the_rules_for_chaos_and_for_a_torus(doubles, path, options, chaotic, quasiperiodic):
    window = window_of(path, **options)
    assert evidence.looks_chaotic(window, STEPS, 2e-16) == chaotic
    assert evidence.looks_quasiperiodic(window, STEPS, np.array([True])) == quasiperiodic


@pytest.mark.parametrize(
    ("path", "fate"),
    [
        (WAVE, 1),
        (0.01 * TIME - 100, 1),
        (-0.1 * TIME + WAVE, 0),
        (-0.001 * TIME, -1),  # it may be on its way to a lower level
        (np.where(TIME < 1900, WAVE, TIME - 1900 - 2**30 * math.log(2)), 1),  # one late crash
        (np.maximum(-(1.1 ** np.minimum(TIME, 300)), -(2**30) * math.log(2)), 0),
    ],
)
def test_the_rules_for_survival_in_a_window(doubles, path, fate):
    assert evidence.survival(window_of(path))[0][0] == fate


@pytest.mark.parametrize(
    ("seen", "change", "span", "mean", "fate"),
    [
        (1, 0, 30, 50, 1),
        (1, -4, 30, -4, -1),  # no trend shows, which is no evidence
        (1, -45, 50, -50, 0),
        (0, -60, 70, 4, -1),  # far down, by bad luck
        (0, -60, 70, 50, -1),
        (-1, 20, 30, 50, 1),
        (1, 0, 30, -500, 1),  # an Allee effect
        (1, 0, 30, -np.inf, 1),
        (1, 0, 0.1, -4, 1),  # no walk stays so close
    ],
)
def test_the_rules_for_survival_by_the_growth_when_rare(doubles, seen, change, span, mean, fate):
    rare = RareGrowth(mean=np.array(mean, float), error=np.array(10.0), scatter=np.array(40.0))
    assert decide(*map(np.asarray, (seen, change, span)), rare)[0] == fate


def test_a_slow_decline_under_seasons_is_extinction():
    model = typed(True, x="x*exp(mu + 0.1*sin(2*pi*t/365.25) - x)") | {"time": "t"}
    result = jaxhost.scan(model, {"mu": [-0.01, -0.002, 0.002, 0.5]}, {"x": 0.5})
    assert list(result.survives_x) == [0, 0, 1, 1]
    assert list(words(result.attractor) == "extinct") == [True, True, False, False]


def test_under_noise_no_fate_contradicts_the_mean_growth():
    axes = {"mu": [-0.1, -0.01, -0.002, 0.002, 0.01, 0.2], "sigma": [0.1, 0.5], "a": [0, 0.5]}
    results = [jaxhost.scan(DRIFTING, axes, {"x": 0.5}, seed=seed) for seed in range(20)]
    fates = np.array([result.survives_x.transpose("mu", ...) for result in results])
    assert (fates[:, :3] != 1).all() and (fates[:, 3:] != 0).all()
    assert (fates[:, 0] == 0).all() and (fates[:, -1] == 1).all()
    assert all("extinct" not in words(result.attractor.sel(mu=0.002)) for result in results)


def test_a_population_above_its_allee_threshold_survives_noise():
    model = typed(True, x="x*exp(r*(1 - x) + 0.05*w)*x/(x + 0.02)") | {"noise": {"w": "normal"}}
    assert (jaxhost.scan(model, {"r": [0.5, 2, 2.8]}, {"x": 1}).survives_x == 1).all()


def test_a_slow_decline_on_a_chaotic_host_is_no_survival():
    """The Ricker host's mean is 1, so y grows at the rate mu. Its two stages share that."""
    model = typed(True, x="x*exp(3*(1 - x))", J="A*exp(2*mu + x - 1 - A)", A="J*exp(x - 1)")
    result = jaxhost.scan(model, {"mu": [-0.002, 0.05]}, {"x": 0.5, "J": 0.1, "A": 0.1})
    assert result.survives_J[0] != 1 and result.survives_A[0] != 1
    assert result.survives_J[1] == 1 and (result.survives_x == 1).all()


@pytest.mark.parametrize("run", [{}, {"transient": 0, "steps": 150}, {"steps": 20_000}])
def test_nicholson_bailey_spirals_out(run):
    result = jaxhost.scan("nicholson_bailey", {"r": [0.9, 1.1, 2, 5], "c": [1e-4, 1]}, **run)
    spirals = result.isel(r=slice(1, None))
    assert set(words(spirals.attractor).flat) == {"diverged"}
    assert set(words(spirals.divergence).flat) == {"growing_spiral"}
    assert (spirals.survives_x == -1).all() and spirals.max_x.isnull().all()
    assert set(words(result.divergence[0])) == {"none"}
    for shown, cells in (result, " in 6 of 8 cells"), (result.isel(r=1, c=0), ""):
        assert f"Diverged{cells}: a spiral that grows without bound" in as_text(summarise(shown))


def test_a_spiral_is_recognised_in_a_map_that_is_not_marked_as_a_population():
    model = typed(x="r*x*exp(-y)", y="x*(1 - exp(-y))")
    result = jaxhost.scan(model, {"r": [1.1, 2, 5]}, {"x": 1.2, "y": 0.7})
    assert set(words(result.divergence)) == {"growing_spiral"}


def test_a_scan_may_still_call_a_parameter_divergence():
    model = typed(x="divergence*x", y="y/2")
    result = jaxhost.scan(model, {"divergence": [0.5, 2]}, {"x": -1, "y": 1})
    assert list(result.divergence) == [0.5, 2]
    assert "diverged 50%" in as_text(summarise(result))


def test_figures_name_the_spiral():
    for parameters in {"r": [0.9, 2, 3], "c": [1, 2]}, {"r": [0.9, 2, 3]}:
        figure = jaxhost.plot.figure(jaxhost.scan("nicholson_bailey", parameters))
        labels = [text.get_text() for text in figure.findobj(Text)]
        assert "diverged: growing spiral" in labels and "unknown" not in labels


def test_a_host_that_has_lost_its_parasitoid_escapes_without_a_spiral():
    result = jaxhost.scan("nicholson_bailey", {"r": 2}, {"x": 1, "y": 0})
    assert (words(result.attractor), words(result.divergence)) == ("diverged", "escape")
    assert "spiral" not in as_text(summarise(result))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_mays_model_spirals_out_just_where_k_exceeds_one(unit):
    parameters = {"r": [1.2, 2], "k": [0.5, 1, 1.02, 1.22, 5], "crowding": 0, "unit": unit}
    result = jaxhost.scan(MAY, parameters, {"H": 1.5, "P": 0.8 / unit})
    assert (
        words(result.attractor).tolist()
        == [["fixed_point", "quasiperiodic"] + ["diverged"] * 3] * 2
    )
    assert (result.survives_H == [1, 1, -1, -1, -1]).all()


def test_deep_troughs_under_a_ceiling_are_no_spiral():
    parameters = {"r": 2, "k": [1.22, 2, 10], "crowding": [1e-3, 1e-12, 1e-60], "unit": 1}
    result = jaxhost.scan(MAY, parameters, {"H": 1.5, "P": 0.8})
    assert "diverged" not in words(result.attractor) and (result.survives_H != 0).all()
    ricker = jaxhost.scan("ricker", {"r": [8, 12, 20, 60]}, {"x": 0.5})
    assert set(words(ricker.attractor)) <= {"chaotic", "unresolved"}
    assert (ricker.survives_x == 1).all()


def test_an_enemy_that_keeps_up_with_its_host_bounds_the_spiral():
    """Under interference ln P follows ln H / m within 1/m steps, which limits every outbreak."""
    model = typed(True, H="r*H*exp(-P^(1 - m))", P="H*(1 - exp(-P^(1 - m)))")
    result = jaxhost.scan(model, {"r": [2, 5], "m": [0.05, 0.1, 0.2]}, {"H": 1.5, "P": 0.8})
    assert "diverged" not in words(result.attractor)


def lpa_step(larvae, pupae, adults, cannibalism, whole=float):
    return (
        whole(10.45 * adults * math.exp(-0.01731 * larvae - 0.0131 * adults)),
        whole(0.8 * larvae),
        whole(pupae * math.exp(-cannibalism * adults)) + whole(0.04 * adults),
    )


def test_no_exponent_of_the_lpa_model_is_lost():
    """Their sum is the mean of ln |det J|, which has a closed form. At c = 20 it underflows."""
    model = typed(True, L="10.45*A*exp(-0.01731*L - 0.0131*A)", P="0.8*L", A="P*exp(-c*A) + 0.04*A")
    start, steps = {"L": 250, "P": 5, "A": 100}, 24_000
    result = jaxhost.scan(model, {"c": [0.35, 20]}, start, steps=steps, measure="spectrum")
    for c, exponents in zip(result.c.values, result.lyapunov_spectrum.values):
        state, logs = tuple(start.values()), []
        for _ in range(2000 + steps):
            larvae, _, adults = state = lpa_step(*state, c)
            slope = 0.8 * 10.45 * abs(1 - 0.0131 * adults)
            logs.append(math.log(slope) - 0.01731 * larvae - (0.0131 + c) * adults)
        assert exponents.sum() == pytest.approx(np.mean(logs[2000:]), rel=0.01)


def cycle_of(step, state):
    seen = {}
    while state not in seen:
        seen[state], state = len(seen), step(state)
    return list(seen)[seen[state] :]


def test_the_rounded_lpa_model_ends_on_exact_cycles():
    model = typed(
        True,
        L="round(10.45*A*exp(-0.01731*L - 0.0131*A))",
        P="round(0.8*L)",
        A="round(P*exp(-0.35*A)) + round(0.04*A)",
    )
    result = jaxhost.scan(
        model,
        start={"L": 250, "P": 5, "A": 100},
        measure=["attractor", "basins"],
        basins={"box": {"L": [0, 300], "P": [0, 300], "A": [0, 150]}},
    )
    cycle = cycle_of(lambda state: lpa_step(*state, 0.35, round), (250, 5, 100))
    assert len(cycle) == 6 and (0, 228, 0) in cycle
    assert (words(result.attractor), result.period, result.lyapunov) == ("periodic", 6, -np.inf)
    assert result.mean_P == pytest.approx(np.mean(cycle, axis=0)[1])
    assert result.unresolved_fraction == 0 and result.basin_fraction.sum() == pytest.approx(1)


def test_whole_numbers_repeat_exactly_however_long_it_takes():
    """A change of whole numbers has the slope 1, and a long cycle could pass for a torus."""
    model = typed(True, N="N + round(r*N*(1 - N/K))")
    sizes = [1e3, 1e5, 7e5, 1e6, 3e6]
    result = jaxhost.scan(model, {"r": 2.9, "K": sizes}, {"N": 301}, transient=5000)
    periods = [len(cycle_of(lambda n, k=k: n + round(2.9 * n * (1 - n / k)), 301)) for k in sizes]
    assert max(periods) > 256 and list(result.period) == periods
    short = jaxhost.scan(model, {"r": 2.9, "K": 1e14}, {"N": 301})
    assert words(short.attractor) == "unresolved"


def test_a_rounded_zero_is_extinction_under_noise():
    model = typed(True, N="round(N*exp(0.2*(1 - N/K) + 0.6*w))") | {"noise": {"w": "normal"}}
    for seed in range(5):
        result = jaxhost.scan(model, {"K": [3, 10]}, {"N": 10}, seed=seed)
        gone = result.final_N.values == 0
        assert gone[0] and (result.survives_N.values[gone] == 0).all()
        assert set(words(result.attractor)[gone]) == {"extinct"}


def test_a_tangent_that_is_lost_leaves_no_finite_exponent():
    """x turns by the golden ratio. Once in a while a step flattens both states."""
    model = typed(x="where(x < 0.01, 0.62, mod(x + 0.618033988749895, 1))")
    result = jaxhost.scan(model, start={"x": 0.3}, max_period=8)
    assert (words(result.attractor), result.lyapunov) == ("unresolved", -np.inf)


def test_an_infinite_invasion_rate_beside_a_chaotic_host():
    model = typed(True, H="H*exp(3*(1 - H) - P^0.8)", P="H*(1 - exp(-P^0.8))")
    result = jaxhost.scan(model, start={"H": 0.5, "P": 0}, measure=["attractor", "spectrum"])
    assert (words(result.attractor), result.lyapunov) == ("chaotic", np.inf)
    assert result.lyapunov_spectrum[0] == np.inf


def test_a_ratio_dependent_collapse_has_the_exponent_of_its_own_decline():
    model = typed(True, x="x*exp(0.5*(1 - x) - 2*y/(x + y))", y="c*x*(1 - exp(-2*y/(x + y)))")
    result = jaxhost.scan(model, {"c": [0.9, 1.5, 3]}, {"x": 0.5, "y": 0.5})
    assert set(words(result.attractor)) == {"extinct"}
    for c, exponent in zip(result.c.values, result.lyapunov.values):
        share, rates = 0.5, []  # of y among rare populations
        for _ in range(4000):
            x, y = (
                (1 - share) * math.exp(0.5 - 2 * share),
                -c * (1 - share) * math.expm1(-2 * share),
            )
            share = y / (x + y)
            rates.append(math.log(x + y))
        assert exponent == pytest.approx(np.mean(rates[2000:]), abs=2e-3)


def test_a_collapse_that_outruns_every_geometric_rate_has_no_finite_exponent():
    """z = P/H follows z' = 0.44 (exp(2.7 z) - 1), so it grows without bound."""
    model = typed(True, H="2*H*exp(-2.7*P/(H + j*P))", P="0.879*H*(1 - exp(-2.7*P/(H + j*P)))")
    start = {"H": 0.78, "P": 0.81}
    result = jaxhost.scan(model, {"j": 0}, start, measure=["attractor", "spectrum"])
    assert (words(result.attractor), result.lyapunov) == ("extinct", -np.inf)
    assert (result.lyapunov_spectrum == -np.inf).all() and result.period == 1


def test_one_slowly_attracting_circle_counts_once():
    """In polar form the radius tends to 1, by 0.5 e-folds in a run."""
    radial = "(1 + e*(1 - x^2 - y^2))"
    model = typed(x=f"{radial}*(x*cos(1) - y*sin(1))", y=f"{radial}*(x*sin(1) + y*cos(1))")
    box = {"x": [0.97, 1.03], "y": [0, 0.01]}
    result = jaxhost.scan(
        model, {"e": [0, 6e-5]}, measure="basins", basins={"box": box, "samples": 16}
    )
    assert result.attractor_count[0] > 1  # every circle is invariant
    assert result.attractor_count[1] == 1 and result.basin_fraction[1, 0] == 1


def test_the_slow_circle_of_the_allee_model_is_one_of_two_attractors():
    parameters = {"r": 3.5578947368421048, "m": 4.147368421052631, "B": 0.1, "q": 0.6}
    options = {"box": {"x": [0, 1.5], "y": [0, 3]}, "samples": 64, "seed": 1}
    result = jaxhost.scan("beddington_allee", parameters, measure="basins", basins=options)
    assert sorted(words(result.basin_attractor)[:3]) == ["chaotic", "none", "quasiperiodic"]
