"""The measure `cycles`, on maps whose cycles can be counted."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_same_bits, span, typed, words

import jaxhost
from jaxhost.measures import FAMILIES, MEASURES
from jaxhost.measures.summary import summarise
from jaxhost.store.export import table

NECKLACES = [2, 1, 2, 3, 6, 9, 18, 30]  # aperiodic, of two colours


def cycles(model, longest, parameters=None, start=None, device="cpu", **options):
    options["max_period"] = longest
    return jaxhost.scan(model, parameters, start, measure="cycles", cycles=options, device=device)


def counts(result):
    return result.cycle_count.values.tolist()


@pytest.fixture(scope="module")
def chaotic():
    return cycles("logistic", 8, {"r": 4})


def test_the_logistic_map_doubles_an_angle(chaotic):
    assert counts(chaotic) == NECKLACES and not chaotic.cycle_overflow
    assert chaotic.cycle_length.values.tolist() == list(range(1, 9))
    periods, least = chaotic.cycle_period.values[1:], chaotic.cycle_x.values[1:]
    np.testing.assert_allclose(chaotic.cycle_radius[1:], 2.0**periods, rtol=1e-9)
    for period, x in zip(periods, least):
        whole = np.arcsin(np.sqrt(x)) / np.pi * (2.0**period + np.array([-1, 1]))
        assert np.abs(whole - whole.round()).min() < 1e-9
    points = chaotic.periodic_point_x.values[1:]
    np.testing.assert_array_equal(np.isfinite(points).sum(1), periods)
    np.testing.assert_array_equal(np.nanmin(points, 1), least)
    np.testing.assert_allclose(np.nansum(4 * points * (1 - points), 1), np.nansum(points, 1))
    assert sorted(zip(periods, least)) == list(zip(periods, least))


def test_at_a_flip_or_a_fold_nothing_is_counted_twice():
    rates = [3, 3 + 1e-6, 1 + 6**0.5, 1 + 8**0.5 - 1e-9, 1 + 8**0.5, 1 + 8**0.5 + 1e-9, 6]
    result = cycles("logistic", 4, {"r": rates})
    assert counts(result) == [
        [2, 0, 0, 0],
        [2, 1, 0, 0],
        [2, 1, 0, 0],
        [2, 1, 0, 1],
        [2, 1, 1, 1],
        [2, 1, 2, 1],
        NECKLACES[:4],  # on a repeller, which almost every orbit leaves
    ]
    assert not result.cycle_overflow.any()
    assert result.cycle_stable_count.values.tolist() == [0, 1, 0, 0, 0, 1, 0]


def test_henon():
    result = cycles("henon", 8, {"a": [1.4, 6], "b": [0.3, -1]})
    assert counts(result.sel(a=1.4, b=0.3)) == [2, 1, 0, 1, 0, 2, 4, 7]
    assert counts(result.sel(a=6)) == [NECKLACES] * 2  # a whole horseshoe
    cell = result.sel(a=1.4, b=0.3).dropna("cycle")
    determinants = cell.cycle_multiplier_real.prod("multiplier")
    np.testing.assert_allclose(determinants, (-0.3) ** cell.cycle_period, rtol=1e-6)
    assert set(words(cell.cycle_type)) == {"saddle"}


@pytest.mark.parametrize(
    ("model", "start", "expected"),
    [
        (typed(x="1 - abs(1 - 2*x)"), {"x": 0.3}, NECKLACES[:5]),
        (typed(x="mod(2*x, 1)"), {"x": 0.3}, [1, 1, 2, 3, 6]),
        (typed(x="4*x*(1 - x/1e-9)"), {"x": 3e-10}, NECKLACES[:5]),
        (typed(True, x="4*x*(1 - x/1e9)"), {"x": 3e8}, NECKLACES[:5]),
        (typed(x="3*x - 4*x^3"), {"x": 0.3}, [3, 3, 8, 18]),  # with mirror images
        # The cat map's nth iterate has L(2n) - 2 fixed points, with L the Lucas numbers.
        (typed(x="mod(2*x + y, 1)", y="mod(x + y, 1)"), {"x": 0.3, "y": 0.1}, [1, 2, 5, 10, 24]),
    ],
)
def test_kinks_circles_units_and_symmetry(model, start, expected):
    result = cycles(model, len(expected), start=start, capacity=50)
    assert counts(result) == expected and not result.cycle_overflow


def test_the_parasitoid_invades_the_hosts_cycle():
    low = brentq(lambda x: x * np.exp(2.3 * (1 - x)) - (2 - x), 0.1, 0.9)
    edge = (low * (2 - low)) ** -0.5
    result = cycles("beddington", 2, {"r": 2.3, "m": [edge - 1e-4, edge + 1e-4]})
    assert result.cycle_count.sel(cycle_length=2).values.tolist() == [2, 1]
    for _, cell in result.groupby("m"):
        cell = cell.squeeze("m")
        (slot,) = np.flatnonzero((cell.cycle_period == 2) & (cell.cycle_y == 0))
        assert float(cell.cycle_x[slot]) == pytest.approx(low, rel=1e-10)
        assert float(cell.cycle_radius[slot]) == pytest.approx((float(cell.m) / edge) ** 2)


def test_year_classes_that_take_turns():
    """Each cycle of the adults' map is a pattern of cohorts, and most lack some of them."""
    model = typed(True, a="3*c/(1 + c)", b="a", c="b")
    result = cycles(model, 4)
    assert counts(result) == [2, 0, 2, 0]
    points = np.array([result[f"cycle_{name}"][2:4] for name in "abc"]).T
    np.testing.assert_allclose(points, [[0, 0, 2], [0, 2, 2]], atol=1e-12)


def test_many_states():
    """Five free patches, each with two fixed points and a 2-cycle: 4^5 points of period 2."""
    model = typed(True, **{name: f"{name}*exp(2.2*(1 - {name}))" for name in "abcde"})
    assert counts(cycles(model, 2, capacity=600)) == [2**5, (4**5 - 2**5) // 2]


def test_overflow_is_flagged_and_the_counts_go_on():
    with pytest.warns(UserWarning, match=r"capacity under \[cycles\]"):
        few = cycles("logistic", 8, {"r": [3.2, 4]}, capacity=5)
    assert few.cycle_overflow.values.tolist() == [0, 1] and counts(few)[1] == NECKLACES
    assert few.cycle_period.values.tolist() == [[1, 1, 2, 0, 0], [1, 1, 2, 3, 3]]
    with pytest.warns(UserWarning, match="more cycles"):
        turning = cycles(typed(x="y", y="-a*x"), 4, {"a": [0.9, 1]})
    assert turning.cycle_overflow.values.tolist() == [0, 1]  # a quarter turn has a continuum
    assert counts(turning) == [[1, 0, 0, 0]] * 2


def test_a_box_keeps_the_cycles_that_lie_inside():
    # The 3-cycles reach down to sin²(π/9) = 0.117 and sin²(π/7) = 0.188.
    assert counts(cycles("logistic", 3, {"r": 4}, box={"x": [0.15, 1]})) == [1, 1, 1]


def test_a_cell_does_not_depend_on_its_neighbours():
    rates = np.linspace(3.5, 4, 11)
    together, alone = (cycles("logistic", 8, {"r": r}) for r in (rates, rates[7:8]))
    assert_same_bits(together.isel(r=[7]), alone)


def test_both_back_ends_agree():
    ours, xla = (cycles("ricker", 3, {"r": [2.3, 3.2]}, device=d) for d in ("cpu", "xla"))
    assert counts(ours) == counts(xla) == [[2, 1, 0], [2, 1, 2]]
    for name in "periodic_point_x", "cycle_multiplier_real":
        np.testing.assert_allclose(ours[name], xla[name], rtol=1e-9)


def test_info_and_export(chaotic):
    lines = list(MEASURES["cycles"].lines(summarise(chaotic)))
    assert lines[3].split() == ["count", *map(str, NECKLACES)]
    assert "period 2  unstable node    x = 0.3454915; multipliers -4" in lines[7]
    swept = summarise(cycles("logistic", 4, {"r": [2, 3.2, 3.5]}))
    assert [one["count"] for one in swept["most_cycles"]] == [2, 1, 0, 1]
    header, *rows = table(chaotic, ["cycles"], FAMILIES)
    assert len(rows) == sum(NECKLACES) and {"cycle_period", "cycle_x"} <= set(header)
    assert table(chaotic, ["cycle_count"], FAMILIES)[1:] == [*map(list, enumerate(NECKLACES, 1))]


def test_the_default_figures_show_every_point(chaotic):
    def drawn(result):
        ax = jaxhost.plot.figure(result).axes[0]
        return sum(np.isfinite(line.get_xydata()).all(1).sum() for line in ax.lines)

    assert drawn(chaotic) == np.dot(NECKLACES, range(1, 9))
    assert drawn(cycles("logistic", 4, {"r": [2, 3.2, 3.5]})) == 2 + 4 + 8
    plane = cycles("henon", 8, {"a": span(0.2, 1, 2), "b": [0.1, 0.3]})
    assert "Number of cycles" in jaxhost.plot.figure(plane).axes[0].get_title("left")
