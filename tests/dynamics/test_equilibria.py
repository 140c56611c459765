"""The general search against reductions to one equation, which work only for these models."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import equilibria, span, typed, words

import jaxhost

exp = np.exp


def pennycuick(x, a, b):
    return (1 + a * exp(b)) * x / (1 + a * exp(b * x))


# name: (ranges of the parameters; the next host; (m, k) in y' = m x (1 - exp(-k y)))
MODELS = {
    "nicholson_bailey": (
        {"r": (0.5, 20), "c": (1e-3, 100), "e": (0.01, 50)},
        lambda x, y, r, c, e: r * x * exp(-c * y),
        lambda r, c, e: (e, c),
    ),
    "pennycuick": (
        {"a": (0.05, 10), "b": (0.01, 10), "c": (0.3, 60)},
        lambda x, y, a, b, c: pennycuick(x, a, b) * exp(-c * y),
        lambda a, b, c: (1, c),
    ),
    "pennycuick_immigration": (
        {"a": (0.05, 10), "b": (0.1, 8), "c": (0.1, 10), "beta": (1e-3, 10)},
        lambda x, y, a, b, c, beta: pennycuick(x, a, b) * exp(-c * y) + beta,
        lambda a, b, c, beta: (1, c),
    ),
    "pennycuick_allee": (
        {"a": (0.05, 10), "b": (0.1, 8), "c": (0.3, 20), "u": (1e-3, 3)},
        lambda x, y, a, b, c, u: pennycuick(x, a, b) * exp(-c * y) * x * (u + 1) / (u + x),
        lambda a, b, c, u: (1, c),
    ),
    "beverton_holt_immigration": (
        {"lam": (0.2, 30), "k": (1e-3, 10), "b": (0.01, 5), "alpha": (0.05, 5), "beta": (0.01, 9)},
        lambda x, y, lam, k, b, alpha, beta: lam * x / (exp(b * y) + k * x) + beta,
        lambda lam, k, b, alpha, beta: (alpha, b),
    ),
    "beddington_allee": (
        {"r": (0.3, 6), "m": (0.5, 15), "B": (1e-3, 6), "q": (3e-3, 2)},
        lambda x, y, r, m, B, q: x * x / (B + x) * exp(r * (1 - x) - q * y),
        lambda r, m, B, q: (m, 1),
    ),
    "beddington_allee_dimensional": (
        {
            "r": (0.5, 5),
            "K": (3e5, 3e6),
            "A": (1e3, 1e6),
            "a": (1e-6, 1e-3),
            "e": (1e-3, 1),
            "b": (1e-6, 1e-2),
        },
        lambda x, y, r, K, A, a, e, b: x * x / (A + x) * exp(r * (1 - x / K) - a * y),
        lambda r, K, A, a, e, b: (e, b),
    ),
    "jang_diamond": (
        {"r": (0.5, 5), "K": (1e-6, 1e-5), "A": (1e-8, 1e-6), "a": (1e5, 1e6), "e": (0.3, 9)},
        lambda x, y, r, K, A, a, e: x * x / (A + x) * exp(r * (1 - x / K) - a * y),
        lambda r, K, A, a, e: (e, a),
    ),
    "maynard_smith_allee": (
        {"r": (1.05, 10), "a": (0.3, 4), "b": (1e-3, 1), "c": (0.5, 8), "p": (0.3, 14)},
        lambda x, y, r, a, b, c, p: r * x * x / (b + x) / (1 + (r - 1) * x**p) * exp(-a * y),
        lambda r, a, b, c, p: (c, a),
    ),
    "hassell_immigration": (
        {"R": (0.3, 200), "b": (0.5, 12), "beta": (1e-3, 20)},
        lambda x, y, R, b, beta: R * x / (1 + x) ** b * exp(-y) + beta,
        lambda R, b, beta: (1, 1),
    ),
}


def roots(function):
    grid = np.geomspace(1e-14, 1e11, 20_000)
    with np.errstate(all="ignore"):
        values = function(grid)
        changes = np.flatnonzero(values[:-1] * values[1:] < 0)
        return [brentq(function, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-14) for i in changes]


def by_reduction(name, values):
    _, host, parasitoid = MODELS[name]
    m, k = parasitoid(**values)

    def needed(y):
        return y / (m * -np.expm1(-k * y))

    points = [(0, 0)] if "beta" not in values else []
    points += [(x, 0) for x in roots(lambda x: host(x, 0, **values) / x - 1)]
    points += [
        (needed(y), y) for y in roots(lambda y: host(needed(y), y, **values) / needed(y) - 1)
    ]
    return np.array(sorted(points))


def random_grid(name, seed, cells=250):
    random, ranges = np.random.default_rng(seed), MODELS[name][0]
    each = round(cells ** (1 / len(ranges)))
    return {key: exp(random.uniform(*np.log(ends), each)) for key, ends in ranges.items()}


def cells_of(result, grid):
    for index in np.ndindex(*map(len, grid.values())):
        yield index, {key: values[i] for (key, values), i in zip(grid.items(), index)}


@pytest.mark.parametrize("name", MODELS)
def test_every_equilibrium_is_found_once(name, seed=1):
    grid = random_grid(name, seed)
    result = jaxhost.scan(name, grid, measure="equilibria")
    points = np.stack([result.equilibrium_x, result.equilibrium_y], axis=-1)
    for index, values in cells_of(result, grid):
        found = points[index][: result.equilibrium_count.values[index]]
        np.testing.assert_allclose(
            found, by_reduction(name, values), rtol=1e-8, err_msg=str(values)
        )


@pytest.mark.parametrize("name", MODELS)
def test_regions_follow_the_papers_jury_conditions(name):
    """Every paper's conditions are |trace| < 1 + determinant < 2, here from complex steps."""
    _, host, parasitoid = MODELS[name]
    grid = random_grid(name, seed=2, cells=100)
    result = jaxhost.scan(name, grid, measure="equilibria")
    for index, values in cells_of(result, grid):
        (m, k), stable, h = parasitoid(**values), set(), 1e-40
        for x, y in by_reduction(name, values):
            a, b = (
                host(x + dx, y + dy, **values).imag / h for dx, dy in ((h * 1j, 0), (0, h * 1j))
            )
            c, d = -m * np.expm1(-k * y), m * k * x * exp(-k * y)
            if abs(a + d) < 1 + a * d - b * c < 2:
                stable.add("coexistence" if y else "exclusion" if x else "extinction")
        for region in ("extinction", "exclusion", "coexistence"):
            assert result[f"stable_{region}"].values[index] == (region in stable), (region, values)


def test_pennycuick_theorem_2_3():
    grid = random_grid("pennycuick", seed=3, cells=3000)
    result = jaxhost.scan("pennycuick", grid, measure="equilibria")
    a, b, c = result.a, result.b, result.c
    assert (result.stable_exclusion == ((2 + 2 * a * exp(b) - a * b * exp(b) > 0) & (c < 1))).all()
    assert (result.equilibrium_count == 2 + (c > 1)).all()
    assert not result.stable_extinction.any()


def test_beverton_holt_conditions_13_and_14():
    grid = random_grid("beverton_holt_immigration", seed=3, cells=3000)
    result = jaxhost.scan("beverton_holt_immigration", grid, measure="equilibria")
    lam, k, b, alpha, beta = (result[key] for key in grid)
    host = (lam + beta * k - 1 + np.sqrt((1 - lam - beta * k) ** 2 + 4 * beta * k)) / (2 * k)
    assert (result.stable_exclusion == ((lam < (1 + k * host) ** 2) & (alpha * b * host < 1))).all()
    assert (result.equilibrium_count == 1 + (alpha * b * host > 1)).all()


def upper_exclusion(r, B=0.1):
    theta = (-B + np.sqrt(B * B + 4 * B / r)) / 2
    return brentq(lambda x: x * np.expm1(r * (1 - x)) - B, theta, 1, xtol=1e-15)


def test_beddington_allee_figure_9_up_to_its_edges():
    fold, flip = 0.3639113878, 2.1944467914
    rates = [*np.linspace(0.2, 4, 60), fold - 1e-6, fold + 1e-6, flip - 1e-6, flip + 1e-6]
    edges = [1 / upper_exclusion(r) + gap for r in rates[5:30:4] for gap in (-1e-6, 1e-6)]
    grid = {"r": rates, "m": [*np.linspace(0.5, 6, 40), *edges], "B": 0.1, "q": 0.6}
    result = jaxhost.scan("beddington_allee", grid, measure="equilibria")
    for r, row in zip(rates, result.stable_exclusion.values):
        expected = result.m * upper_exclusion(r) < 1 if fold < r < flip else 0
        np.testing.assert_array_equal(row, expected, err_msg=f"r = {r}")
    assert result.stable_extinction.all()


@pytest.mark.parametrize(("gap", "count"), [(-1e-9, 1), (1e-9, 3)])
def test_a_close_pair_on_the_boundary(gap, count):
    assert len(equilibria("beddington_allee", B=0.5, r=1.3513123636 + gap, m=0.1)) == count


def test_a_close_pair_inside():
    """On a logarithmic scale the roots are u = v = ±sqrt(gap)."""
    model = typed(True, x="x*exp(gap - ln(x)*ln(y))", y="y*exp(ln(x) - ln(y))")
    for gap in (1e-2, 1e-6, 1e-10):
        inside = [point[0] for point, _, _ in equilibria(model, gap=gap) if point.all()]
        assert np.log(inside) == pytest.approx([-(gap**0.5), gap**0.5], rel=1e-4)


def test_at_a_transcritical_point_the_two_are_one():
    assert [kind for _, kind, _ in equilibria("pennycuick", c=1)] == ["saddle", "non_hyperbolic"]
    assert len(equilibria("pennycuick", c=1 + 1e-9)) == 3


def test_more_than_there_is_room_for_is_reported():
    with pytest.warns(UserWarning, match="more equilibria"):
        result = jaxhost.scan("beddington_allee", measure="equilibria", equilibria={"capacity": 2})
    assert (result.equilibrium_count, result.equilibrium_overflow) == (4, 1)
    assert result.stable_coexistence == 1  # judged from all four


def test_a_continuum_is_reported():
    with pytest.warns(UserWarning, match="more equilibria"):
        jaxhost.scan("ricker", {"r": 0}, measure="equilibria")


def test_a_box_bounds_the_search():
    options = {"box": {"x": [-1, 20]}, "capacity": 10}
    result = jaxhost.scan(
        typed(x="x + a*sin(x)"), {"a": 0.5}, measure="equilibria", equilibria=options
    )
    np.testing.assert_allclose(result.equilibrium_x[:7], np.pi * np.arange(7), atol=1e-12)
    assert result.equilibrium_count == 7


def test_henon_has_its_two_fixed_points_beyond_the_fold():
    result = jaxhost.scan(
        "henon", {"a": span(-0.5, 3, 40), "b": span(-0.9, 0.9, 20)}, measure="equilibria"
    )
    a, b = np.meshgrid(result.a, result.b, indexing="ij")
    real = (1 - b) ** 2 + 4 * a > 0
    np.testing.assert_array_equal(result.equilibrium_count, 2 * real)
    a, b = a[real], b[real]
    expected = np.sort(
        [(b - 1 + s * np.sqrt((1 - b) ** 2 + 4 * a)) / (2 * a) for s in (1, -1)], axis=0
    )
    np.testing.assert_allclose(result.equilibrium_x.values[real][:, :2], expected.T, rtol=1e-10)


def test_three_roots_within_a_decade():
    model = typed(True, x="x*exp(-s*(x - 1)*(x - k)*(x - 4))")
    result = jaxhost.scan(model, {"s": [0.01, 0.3], "k": span(1.05, 3.9, 30)}, measure="equilibria")
    assert (result.equilibrium_count == 4).all()
    assert np.abs(result.equilibrium_x[..., 2] - result.k).max() < 1e-10


def test_four_competitors_have_every_subset():
    names = "abcd"
    model = typed(True, **{n: f"{n}*exp(1 - 0.7*{n} - 0.3*(a + b + c + d))" for n in names})
    found = equilibria(model)
    assert len({tuple(point > 0) for point, _, _ in found}) == len(found) == 16
    for point, kind, _ in found:
        assert point[point > 0] == pytest.approx(1 / (0.7 + 0.3 * (point > 0).sum()))
        assert (kind == "stable_node") == point.all()


@pytest.mark.parametrize(
    ("name", "parameters", "slope"),
    [
        ("beddington_allee", {"B": 0, "r": 1.2}, exp(1.2)),
        ("maynard_smith_allee", {"b": 0, "p": 0.5}, 1.99),
        ("maynard_smith_allee", {"b": 0.01, "p": 0.5}, 0),
    ],
)
def test_the_origin_has_a_finite_jacobian(name, parameters, slope):
    point, _, multipliers = equilibria(name, **parameters)[0]
    assert list(point) == [0, 0]
    assert multipliers == pytest.approx([slope, 0])


def test_a_guard_at_zero_does_not_hide_invasion():
    result = jaxhost.scan(typed(True, x="where(x > 0, 2*x/(1 + x), 0)"), measure="equilibria")
    assert list(words(result.equilibrium_type)[:2]) == ["unstable_node", "stable_node"]


def test_a_boundary_equilibrium_is_found_however_fast_it_is_invaded():
    assert [point[0] for point, _, _ in equilibria("ricker", r=50)] == pytest.approx([0, 1])
    found = equilibria("beddington", r=1, m=1e25)
    assert any(np.allclose(point, [1, 0], atol=0) for point, _, _ in found)
