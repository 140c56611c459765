"""Bifurcations and portraits where a boundary point has infinite or undefined slopes."""

import numpy as np
import pytest
from bifurcation_tables import of, rows_of, survey, table
from support import span, typed, words

import jaxhost

RATIO = typed(True, x="x*exp(r*(1 - x) - 2*y/(x + y))", y="m*x*(1 - exp(-2*y/(x + y)))")
BIRTHS = "b*F*M/(F + M)*exp(-F - M)"
SEXES = typed(True, F=f"0.8*F + {BIRTHS}", M=f"0.1*M + {BIRTHS}")
INTERFERENCE = typed(True, H="r*H/(1 + 0.05*H)*exp(-0.8*P^k)", P="H*(1 - exp(-0.8*P^k))")
REMOVABLE = typed(True, H="H*exp(r*(1 - H))*(1 - exp(-P))/P", P="m*P*H")


def tables(model, parameters, max_period=1):
    result = survey(model, parameters, max_period)
    return rows_of(result, "bifurcation_"), rows_of(result, "branch_")


@pytest.mark.parametrize(
    ("k", "coefficient", "criticality"),
    [(2, 0.5, "subcritical"), (3, -0.5, "supercritical"), (1.5, np.inf, "subcritical")],
)
def test_a_power_of_the_invader_has_its_true_derivatives(k, coefficient, criticality):
    model = typed(True, x="x*(r - 0.5*x) + x^k/(1 + x^k)")
    (point,) = of(table(model, {"r": span(0.6, 1.3, 3), "k": k}), "transcritical")
    assert (point.r, point.coefficient) == pytest.approx((1, coefficient))
    assert point.criticality == criticality


def test_under_ratio_dependence_the_origin_is_not_judged_by_one_direction():
    points, branches = tables(RATIO, {"m": span(0.1, 0.7, 3), "r": 0.5})
    origin = branches[branches.x == 0]
    assert len(origin) and "yes" not in origin.attracting  # it repels along y = 0
    assert not (points.x == 0).any()
    (invasion,) = of(points, "transcritical")  # a rare parasitoid grows by 2 m
    assert (invasion.m, invasion.x) == pytest.approx((0.5, 1))


def test_two_sexes_have_no_bifurcation_where_one_sex_ratio_would_grow():
    """At an equilibrium 0.2 F = 0.9 M, and so b exp(-F - M) = 1.1."""
    points, branches = tables(SEXES, {"b": span(0.5, 2, 3)})
    assert not len(points)  # the pairs leave an origin that has no multipliers
    origin = branches[branches.F == 0]
    assert "no" not in origin.attracting[origin.b < 1.1]
    assert "yes" not in origin.attracting[origin.b > 1.1]
    pairs = branches[branches.F > 0]
    np.testing.assert_allclose(pairs.F + pairs.M, np.log(pairs.b / 1.1), atol=1e-9)
    assert (pairs.b.min(), pairs.b.max()) == pytest.approx((1.1, 2), abs=1e-5)


def test_an_interfering_parasitoid_always_invades():
    points, branches = tables(INTERFERENCE, {"r": span(0.5, 2, 3), "k": 0.8})
    (invasion,) = of(points, "transcritical")
    assert (invasion.r, invasion.H, invasion.P) == pytest.approx((1, 0, 0))
    hosts = branches[(branches.H > 0) & (branches.P == 0)]
    assert set(hosts.attracting) == {"no"} and set(hosts.radius) == {np.inf}
    origin = branches[branches.H == 0]
    np.testing.assert_allclose(origin.radius, origin.r)


def test_gompertz_growth_flips_and_is_never_rare():
    points, branches = tables(
        typed(True, x="x*exp(a - b*log(x))"), {"a": 1, "b": span(0.5, 2.5, 3)}
    )
    (flip,) = points
    assert flip.kind == "flip" and (flip.b, flip.x) == pytest.approx((2, np.exp(0.5)))
    assert flip.criticality == "degenerate"  # the map is linear in log x
    origin = branches[branches.x == 0]
    assert "yes" not in origin.attracting and (origin.b < 1 + 1e-6).all()


def test_a_removable_zero_over_zero():
    # At coexistence H = 1/m, and r (1 - H) = P/2 to first order. So a = -m H / (2 r) along P.
    (point,) = table(REMOVABLE, {"m": span(0.5, 1.3, 3), "r": 0.5})
    assert (point.kind, point.criticality) == ("transcritical", "supercritical")
    assert (point.m, point.H, point.coefficient) == pytest.approx((1, 1, -(0.5**0.5)))


def test_a_term_that_overflows_leaves_the_branch_whole():
    model = typed(True, x="0.9*x + 3*x/(1 + exp(x)) + c")
    points, branches = tables(model, {"c": span(50, 100, 3)})
    assert not len(points) and set(branches.curve) == {0}
    np.testing.assert_allclose(
        [branches.x / branches.c, branches.radius], [[10], [0.9]] * np.ones(len(branches))
    )
    assert (branches.c.min(), branches.c.max()) == (50, 100)


@pytest.mark.parametrize(
    ("model", "parameters", "rough"),
    [
        (RATIO, {"r": 0.5, "m": 0.3}, [0]),
        (SEXES, {"b": 0.9}, [0]),
        (INTERFERENCE, {"r": 2, "k": 0.8}, [2]),
    ],
)
def test_a_point_without_a_jacobian_has_no_manifolds(model, parameters, rough):
    result = jaxhost.scan(model, parameters, measure="portrait", threads=1)
    first = result.states.split()[0]
    for name in "stable_manifold", "unstable_manifold":
        assert np.isnan(result[f"{name}_{first}"][rough]).all()
    assert set(words(result.centre_verdict)) == {"none"}
    assert np.isfinite(result[f"isocline_{first}"]).any()
