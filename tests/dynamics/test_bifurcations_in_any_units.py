"""Maps that are a small step h of a flow have the flow's bifurcations, whatever h is."""

import numpy as np
import pytest
from bifurcation_tables import of, rows_of, survey, table
from support import span, typed

# Rosenzweig and MacArthur's model, with the prey in units of u, the predator of v and K of w.
PREDATION = typed(
    True,
    x="x*exp(h*(1 - x/u/(K/w) - y/v/(1 + x/u)))",
    y="y*exp(h*(x/u/(1 + x/u) - d))",
)
USUAL = {"u": 1, "v": 1, "w": 1, "d": 0.5}
# Bogdanov and Takens' normal form, by Euler's method.
TAKENS = typed(x="x + h*y", y="y + h*(a + b*x + x^2 + s*x*y)")
CUBIC = typed(x="x + h*(a + b*x + c*x^2 - x^3)")
STEPS = [1e-2, 3e-5, 1e-6]


def onset(h, d=0.5):
    """Where the determinant is 1: the trace of the flow's Jacobian is -h times its own."""
    x = d / (1 - d)
    g = d + h * d * (1 - d)
    return x * (1 + g) / g


@pytest.mark.parametrize("h", STEPS)
@pytest.mark.parametrize("units", [{}, {"u": 1e9, "v": 1e-14, "w": 1e-11}])
def test_enrichment_brings_the_predator_and_then_cycles(h, units):
    given = USUAL | units
    u, v, w = (given[name] for name in "uvw")
    result = survey(
        PREDATION, given | {"K": span(0.5 * w, 5 * w, 3), "h": h}, start={"x": u, "y": v}
    )
    rows = rows_of(result, "bifurcation_")
    assert list(rows.kind) == ["transcritical", "neimark_sacker"]
    assert rows.K / w == pytest.approx([1, (6 + h) / (2 + h)], abs=2e-8)
    assert set(rows.criticality) == {"supercritical"} and set(rows.attracting) == {"yes"}
    branches = rows_of(result, "branch_")
    stable = branches[branches.attracting == "yes"]
    assert stable.K.max() == pytest.approx(rows.K[1], rel=1e-6)
    assert stable.K[stable.y == 0].max() / w == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("h", STEPS[1:])
def test_both_as_curves(h):
    rows = table(PREDATION, USUAL | {"K": span(0.5, 5, 3), "d": span(0.3, 0.6, 3), "h": h})
    assert set(rows.kind) == {"transcritical", "neimark_sacker"} and set(rows.curve) == {0, 1}
    assert set(rows.criticality) == {"supercritical"}
    cycles, invasion = of(rows, "neimark_sacker"), of(rows, "transcritical")
    np.testing.assert_allclose(cycles.K, onset(h, cycles.d), rtol=2e-8)
    np.testing.assert_allclose(invasion.K, invasion.d / (1 - invasion.d), rtol=2e-8)
    assert (np.ptp(cycles.d), invasion.d.max()) == pytest.approx((0.3, 0.6))


def test_the_step_may_be_an_axis():
    rows = table(PREDATION, USUAL | {"K": span(2, 4, 3), "h": span(1e-6, 1, 3) | {"scale": "log"}})
    assert set(rows.curve) == {0} and set(rows.criticality) == {"supercritical"}
    np.testing.assert_allclose(rows.K, (6 + rows.h) / (2 + rows.h), rtol=2e-8)
    assert (rows.h.min(), rows.h.max()) == pytest.approx((1e-6, 1))


@pytest.mark.parametrize("h", STEPS[1:])
@pytest.mark.parametrize(("s", "criticality"), [(-1, "supercritical"), (1, "subcritical")])
def test_a_bogdanov_takens_point(h, s, criticality):
    rows = table(TAKENS, {"a": span(-0.3, 0.4, 3), "b": span(-1, 0.7, 3), "s": s, "h": h})
    (point,) = rows[rows.curve == -1]
    assert point.kind == "resonance_1_1" and point.attracting == "yes"
    assert (point.a, point.b) == pytest.approx((0, 0), abs=1e-6)
    folds, cycles = of(rows, "fold"), of(rows, "neimark_sacker")
    assert len(set(rows.curve)) == 3
    np.testing.assert_allclose(folds.a, folds.b**2 / 4, atol=1e-8)
    np.testing.assert_allclose(s * cycles.x, h * (cycles.b + 2 * cycles.x), atol=1e-8)
    assert (cycles.b.min(), cycles.b.max()) == pytest.approx((-1, 0), abs=1e-6)
    assert set(cycles.criticality[cycles.b < -0.01]) == {criticality}
    # The fold's other multiplier is 1 + h s x.
    clear = folds[np.abs(folds.x) > 1e-3]
    assert list(clear.attracting == "yes") == list(s * clear.x < 0)
    assert np.isfinite(clear.coefficient).all()


@pytest.mark.parametrize("h", STEPS[1:])
def test_folds_crossings_and_a_cusp(h):
    def found(**parameters):
        return table(CUBIC, {"a": 0, "c": 0, "b": span(-1, 1.3, 3), "h": h} | parameters)

    (point,) = found()
    assert (point.kind, point.criticality) == ("pitchfork", "supercritical")
    assert (point.b, point.coefficient / h) == pytest.approx((0, -1), abs=1e-7)
    rows = found(c=1)
    assert list(rows.kind) == ["fold", "transcritical"]
    assert [*rows.b, *rows.coefficient / h] == pytest.approx([-0.25, 0, -0.5, 1], abs=1e-7)
    # Branches that only come near each other do not cross.
    assert list(found(c=1, a=1e-6).kind) == ["fold"] * 3
    rows = found(a=span(-0.5, 0.4, 3))
    (point,) = rows[rows.curve == -1]
    assert point.kind == "cusp" and (point.a, point.b) == pytest.approx((0, 0), abs=1e-7)


def test_a_slow_continuum_is_told_from_a_slow_crossing():
    model = typed(True, x="x*exp(h*(1 - x - a*y))", y="y*exp(h*(1 - y - c*x))")
    window = {"a": span(0.3, 1.9, 3), "h": 1e-6}
    assert "continuum" in table(model, window | {"c": 1}).kind
    (point,) = table(model, window | {"c": 0.9})
    assert (point.kind, point.criticality) == ("transcritical", "supercritical")
