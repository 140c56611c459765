import numpy as np
import pytest
from bifurcation_tables import of, table
from scipy.optimize import brentq
from support import span, typed


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"r": span(1.2, 4, 9), "a": 1.5, "c": 2.4}, 2.49071546),
        ({"a": span(1, 2.05, 9)}, 1.32313933),
        ({"b": span(0, 0.065, 9)}, 0.03071229),
        ({"c": span(2, 4.2, 9)}, 2.75212980),
        ({"p": span(0.5, 12, 9), "r": 1.95, "a": 1.5, "b": 0.05, "c": 1.9}, 1.36563414),
    ],
)
def test_the_five_neimark_sacker_points(parameters, expected):
    (point,) = of(table("maynard_smith_allee", parameters), "neimark_sacker")
    assert point[next(iter(parameters))] == pytest.approx(expected, abs=1e-8)
    assert (point.criticality, point.attracting) == ("supercritical", "yes")


def test_the_three_edges_of_figure_9():
    rows = table(
        "beddington_allee", {"r": span(0.2, 4, 8), "m": span(0.5, 6, 8), "B": 0.1, "q": 0.6}
    )
    edge = rows[rows.y == 0]
    for kind, rate in ("fold", 0.3639113878), ("flip", 2.1944467914):
        curve = of(edge, kind)
        np.testing.assert_allclose(curve.r, rate, atol=1e-9)
        assert (curve.m.min(), curve.m.max()) == pytest.approx((0.5, 6))
        assert len(set(curve.curve)) == 1
    invasion = of(edge, "transcritical")
    np.testing.assert_allclose(invasion.m * invasion.x, 1, atol=1e-9)
    np.testing.assert_allclose(invasion.x * np.expm1(invasion.r * (1 - invasion.x)), 0.1, atol=1e-9)
    assert (invasion.r.min(), invasion.r.max()) == pytest.approx((0.36391, 4), abs=1e-3)
    for number in set(rows.curve) - {-1}:  # in order: neighbours in the table are neighbours
        curve = rows[rows.curve == number]
        assert np.hypot(np.diff(curve.r) / 3.8, np.diff(curve.m) / 5.5).max() < 0.02


def test_pennycuick_invasion_and_flip():
    (invasion,) = of(table("pennycuick", {"c": span(0.5, 2, 5)}), "transcritical")
    assert (invasion.c, invasion.x, invasion.criticality) == (
        pytest.approx(1),
        pytest.approx(1),
        "supercritical",
    )
    (flip,) = table("pennycuick", {"b": span(1, 3, 5)})
    assert flip.b == pytest.approx(
        brentq(lambda b: 2 + 1.75 * np.exp(b) * (2 - b), 1, 3), abs=1e-10
    )


def test_the_logistic_cascade():
    rows = table("logistic", {"r": span(0.5, 3.9, 10)}, bifurcations={"max_period": 8})
    flips = of(rows, "flip")[:4]
    np.testing.assert_allclose(flips.r, [3, 1 + 6**0.5, 3.544090359552, 3.564407266095], atol=1e-10)
    assert list(flips.period) == [1, 2, 4, 8]
    assert set(flips.criticality) == {"supercritical"}
    assert flips.coefficient[0] == pytest.approx(9)  # (f''/2)² + f'''/6
    (window,) = of(rows[rows.period == 3], "fold")
    assert window.r == pytest.approx(1 + 8**0.5, abs=1e-10)
    assert list(of(rows, "transcritical").r) == [pytest.approx(1)]
    assert of(rows, "fold").r.min() > 3.6


@pytest.mark.parametrize("positive", [True, False])
def test_the_delayed_logistic_map(positive):
    rows = table(typed(positive, x="r*x*(1 - y)", y="x"), {"r": span(0.5, 2.2, 5)})
    assert list(rows.kind) == ["transcritical", "neimark_sacker"]
    np.testing.assert_allclose(rows.r, [1, 2], atol=1e-10)
    assert rows.criticality[1] == "supercritical"


def test_the_coefficient_predicts_the_size_of_the_circle():
    model, excess = typed(x="r*x*(1 - y)", y="x"), 1e-3
    (point,) = table(model, {"r": span(1.5, 2.2, 5)})
    x, y, seen = 0.52, 0.5, []
    for _ in range(40_000):
        x, y = (2 + excess) * x * (1 - y), x
        seen.append((x, y))
    modulus = np.sqrt(1 + excess)  # of the multipliers
    # The state is z q + conj(z q) with |q| = 1, so its variance is 2 |z|².
    assert np.var(seen[-6000:], axis=0).sum() == pytest.approx(
        2 * (modulus - 1) / -point.coefficient, rel=0.02
    )


def disguised(first, second):
    """The map (u, v) -> (first, second) in coordinates that are bent, turned and shifted.

    The change is a rotation to first order, so it keeps the coefficients.
    """
    a, b = "(0.6*(x - 1) + 0.8*(y + 2))", "(0.6*(y + 2) - 0.8*(x - 1))"
    v = f"({b} + 0.7*{a}^2)"
    u = f"({a} + 0.4*{v}^2)"
    new_u, new_v = (f"({text.format(u=u, v=v)})" for text in (first, second))
    new_a = f"({new_u} - 0.4*{new_v}^2)"
    new_b = f"({new_v} - 0.7*{new_a}^2)"
    return typed(x=f"1 + 0.6*{new_a} - 0.8*{new_b}", y=f"-2 + 0.8*{new_a} + 0.6*{new_b}")


BOX = {"box": {"x": [0.5, 1.5], "y": [-2.5, -1.5]}}


@pytest.mark.parametrize("c", [-0.7, 1.3])
@pytest.mark.parametrize(
    ("kind", "first", "second", "supercritical_sign"),
    [
        ("fold", "mu + {u} + c*{u}^2", "0.3*{v}", 0),
        ("flip", "-(1 + mu)*{u} + c*{u}^3", "0.3*{v}", 1),
        ("pitchfork", "(1 + mu)*{u} + c*{u}^3", "0.3*{v}", -1),
        (
            "neimark_sacker",
            "(1 + mu + c/2*({u}^2 + {v}^2))*(cos(1)*{u} - sin(1)*{v})",
            "(1 + mu + c/2*({u}^2 + {v}^2))*(sin(1)*{u} + cos(1)*{v})",
            -1,
        ),
    ],
)
def test_normal_forms_in_disguise(kind, first, second, supercritical_sign, c):
    (point,) = table(disguised(first, second), {"mu": span(-0.05, 0.07, 4), "c": c}, equilibria=BOX)
    assert point.kind == kind
    assert (point.mu, point.x, point.y) == pytest.approx((0, 1, -2), abs=1e-9)
    assert point.coefficient == pytest.approx(c, rel=1e-7)
    expected = {0: "none", 1: "supercritical", -1: "subcritical"}[np.sign(c) * supercritical_sign]
    assert point.criticality == expected


def test_a_neutral_saddle_is_no_bifurcation():
    assert not len(table(typed(x="2*x", y="b*y"), {"b": span(0.3, 0.7, 5)}))


def test_the_strong_resonances_and_the_fold_flip_of_henon():
    """With x' = y, y' = a - b x - y², det = b and trace = -2 y: all is known in closed form."""
    rows = table(typed(x="y", y="a - b*x - y^2"), {"a": span(-1.5, 4, 5), "b": span(-1.3, 1.4, 5)})
    points = {row.kind: (row.a, row.b) for row in rows[rows.curve == -1]}
    expected = {f"resonance_1_{k}": (a, 1) for k, a in ((1, -1), (2, 3), (3, 1.25), (4, 0))}
    assert points.keys() >= expected.keys()
    for kind, place in (expected | {"fold_flip": (0, -1)}).items():
        assert points[kind] == pytest.approx(place, abs=1e-8)
    circle = of(rows, "neimark_sacker")
    assert (circle.a.min(), circle.a.max()) == pytest.approx((-1, 3), abs=1e-8)
    assert "chenciner" not in points  # area is preserved, so the coefficient is 0 all along


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("cusp", typed(x="x + a + b*x - x^3")),
        ("generalised_flip", typed(x="-(1 + a)*x + b*x^3 + x^5")),
        (
            "chenciner",
            typed(
                x="(1 + a + b*(x^2 + y^2))*(cos(1)*x - sin(1)*y)",
                y="(1 + a + b*(x^2 + y^2))*(sin(1)*x + cos(1)*y)",
            ),
        ),
    ],
)
def test_degenerate_points(kind, model):
    rows = table(model, {"a": span(-0.1, 0.13, 5), "b": span(-0.2, 0.3, 5)})
    (point,) = rows[rows.curve == -1]
    assert point.kind == kind
    assert (point.a, point.b) == pytest.approx((0, 0), abs=1e-8)


def test_henon_flips_of_the_two_cycle_as_a_curve():
    rows = table(
        "henon", {"a": span(0.1, 1.6, 5), "b": span(-0.2, 0.4, 5)}, bifurcations={"max_period": 2}
    )
    second = rows[rows.period == 2]
    assert set(second.kind) == {"flip"} and len(set(second.curve)) == 1
    np.testing.assert_allclose(second.a, (1 - second.b) ** 2 + (1 + second.b) ** 2 / 4, atol=1e-9)


def test_a_crossing_of_branches_as_a_curve():
    rows = table(
        typed(x="1 + (a + b^2)*(x - 1) - (x - 1)^2"),
        {"a": span(0.5, 1.5, 5), "b": span(-0.5, 0.5, 5)},
    )
    assert set(rows.kind) == {"transcritical"} and len(set(rows.curve)) == 1
    np.testing.assert_allclose(rows.a + rows.b**2, 1, atol=1e-9)
