import numpy as np
import pytest
from support import ROOT, typed, words

import jaxhost


def path(result, prefix, slot):
    return np.array([result[f"{prefix}_{name}"][slot] for name in "xy"]).T


def finite(points):
    return points[np.isfinite(points).all(1)]


def distance(points, to):
    """From each point to the nearest segment of a path that NaN breaks into pieces."""
    starts, chords = to[:-1] @ [1, 1j], np.diff(to, axis=0) @ [1, 1j]
    keep = np.abs(chords) > 0
    relative = ((points @ [1, 1j])[:, None] - starts[keep]) / chords[keep]
    return (np.abs(relative - np.clip(relative.real, 0, 1)) * np.abs(chords[keep])).min(1)


def length(points):
    return np.nansum(np.hypot(*np.diff(points, axis=0).T))


def allee(points, r=1.2, m=1.4, B=0.1, q=0.6):
    x, y = points.T
    return np.array([x * x / (B + x) * np.exp(r * (1 - x) - q * y), -m * x * np.expm1(-y)]).T


@pytest.fixture(scope="module")
def figure_11():
    return jaxhost.scan(
        "beddington_allee", measure="portrait", portrait={"box": {"x": [0, 1.2], "y": [0, 2]}}
    )


def test_isoclines_are_where_a_state_does_not_change(figure_11):
    for index in range(2):
        points = finite(path(figure_11, "isocline", index))
        assert (points > 0.01).all(1).sum() > 200
        np.testing.assert_allclose(allee(points)[:, index], points[:, index], atol=1e-9)


def test_the_allee_threshold_is_a_long_invariant_curve(figure_11):
    assert words(figure_11.equilibrium_type)[1] == "saddle"
    manifold = path(figure_11, "stable_manifold", 1)
    assert length(manifold) > 1.4
    assert distance(allee(finite(manifold)), manifold).max() < 1e-5
    # It parts extinction from survival.
    for shift, survives in (-2e-3, False), (2e-3, True):
        points = finite(manifold)[:150:10] * [1 + shift, 1]
        for _ in range(500):
            points = allee(points)
        assert ((points[:, 0] > 0.1) == survives).all()


def test_the_unstable_manifold_runs_to_the_coexistence_point(figure_11):
    manifold = path(figure_11, "unstable_manifold", 3)
    assert distance(allee(finite(manifold)), manifold).max() < 1e-4
    assert finite(manifold)[-1] == pytest.approx([0.793732, 0.214769], abs=1e-5)


def test_henon_manifolds_are_invariant():
    result = jaxhost.scan(
        "henon", measure="portrait", portrait={"box": {"x": [-2, 2], "y": [-2, 2]}}
    )
    for prefix, inverse in ("stable_manifold", False), ("unstable_manifold", True):
        manifold = path(result, prefix, 1)
        x, y = finite(manifold).T
        moved = (
            [y / 0.3, x - 1 + 1.4 * (y / 0.3) ** 2] if inverse else [1 - 1.4 * x * x + y, 0.3 * x]
        )
        assert length(manifold) > 4
        assert np.quantile(distance(np.array(moved).T, manifold), 0.98) < 1e-3


def test_the_centre_manifold_at_the_fold():
    parameters = {"r": {"at": "fold", "near": 1.35}, "B": 0.5, "q": 1.1, "m": 2}
    result = jaxhost.scan(
        "beddington_allee",
        parameters,
        measure="portrait",
        portrait={"box": {"x": [0, 1], "y": [0, 0.03]}},
    )
    theta = 0.4076554380
    assert result.equilibrium_count == 2
    assert result.equilibrium_x[1] == pytest.approx(theta, abs=1e-9)
    assert 2 * result.centre_map[1, 2] == pytest.approx(-1.9582275, abs=1e-7)
    assert list(result.centre_manifold[1]) == [0, 0, 0, 0]
    assert words(result.centre_verdict)[1] == "semi_stable_from_right"
    assert result.equilibrium_multiplier_real[1, 1] == pytest.approx(2 * theta)
    manifold = path(result, "stable_manifold", 1)
    assert finite(manifold)[:, 0].max() > 1  # round a sharp bend, to the edge
    assert distance(allee(finite(manifold), 1.3513123636, 2, 0.5, 1.1), manifold).max() < 1e-4


@pytest.mark.parametrize(
    ("first", "manifold", "reduced", "verdict"),
    [
        ("x + x*y", [0, 0, 2, 0], [0, 1, 0, 2], "unstable"),
        ("x - x*y", [0, 0, 2, 0], [0, 1, 0, -2], "stable"),
        ("-x + x*y", [0, 0, 2, 0], [0, -1, 0, 2], "stable"),
        ("x + x^2", [0, 0, 2, -8], [0, 1, 1, 0], "semi_stable_from_left"),
    ],
)
def test_centre_manifolds_worked_by_hand(first, manifold, reduced, verdict):
    box = {"box": {"x": [-0.3, 0.3], "y": [-0.3, 0.3]}}
    result = jaxhost.scan(
        typed(x=first, y="y/2 + x^2"), measure="portrait", portrait=box, equilibria=box
    )
    assert result.equilibrium_count == 1
    np.testing.assert_allclose(result.centre_manifold[0], manifold, atol=1e-6)
    np.testing.assert_allclose(result.centre_map[0], reduced, atol=1e-6)
    assert words(result.centre_verdict)[0] == verdict


def test_the_map_on_the_stable_manifold_worked_by_hand():
    """On x = g y², invariance asks for g/4 = g + 1, and then y goes to y/2 + g y³."""
    box = {"box": {"x": [-0.3, 0.3], "y": [-0.3, 0.3]}}
    result = jaxhost.scan(
        typed(x="x + x^2 + y^2", y="y/2 + x*y"), measure="portrait", portrait=box, equilibria=box
    )
    np.testing.assert_allclose(result.transverse_manifold[0], [0, 0, -4 / 3, 0], atol=1e-6)
    np.testing.assert_allclose(result.transverse_map[0], [0, 0.5, 0, -4 / 3], atol=1e-6)


def test_figure_7_has_its_panel():
    result = jaxhost.run(ROOT / "scans/beddington_allee/figures_6_and_7.toml")
    assert result.transverse_map[1, 1] == pytest.approx(2 * 0.4076554380)  # m theta
    assert jaxhost.plot.figure(result).axes[2].get_ylabel() == "reduced map, Q(v)"


def test_a_saddle_cycle_has_invariant_manifolds():
    box = {"x": [-2, 2], "y": [-0.6, 0.6]}
    options = {"box": box, "max_period": 4, "capacity": 1}
    with pytest.warns(UserWarning, match="more saddle cycles"):  # the 4-cycle
        result = jaxhost.scan("henon", measure="portrait", portrait=options)
    assert list(result.saddle_period) == [2]
    points = finite(path(result, "saddle_point", 0))
    assert points[:, 0] == pytest.approx(np.sort(np.roots([1.4**2, -1.4 * 0.7, 0.7**2 - 1.4])))
    assert np.prod(result.saddle_multiplier.values) == pytest.approx(0.3**2)
    for prefix, inverse in ("saddle_stable_manifold", False), ("saddle_unstable_manifold", True):
        manifold = path(result, prefix, 0)
        x, y = finite(manifold).T
        moved = (
            [y / 0.3, x - 1 + 1.4 * (y / 0.3) ** 2] if inverse else [1 - 1.4 * x * x + y, 0.3 * x]
        )
        assert length(manifold) > 3 and distance(points, manifold).max() < 1e-9
        assert np.quantile(distance(np.array(moved).T, manifold), 0.9) < 1e-3


def test_manifolds_go_on_across_the_seams_of_circles():
    model = typed(x="mod(x + y + 0.9*sin(x), 2*pi)", y="mod(y + 0.9*sin(x), 2*pi)")
    result = jaxhost.scan(model, measure="portrait")
    np.testing.assert_allclose(result.portrait_box_x, [0, 2 * np.pi])
    for prefix, inverse in ("stable_manifold", False), ("unstable_manifold", True):
        manifold = path(result, prefix, 0)
        x, y = finite(manifold).T
        assert min(x.min(), y.min()) > -1e-9 and max(x.max(), y.max()) < 2 * np.pi + 1e-9
        assert np.nanmax(np.hypot(*np.diff(manifold, axis=0).T)) < 0.5
        assert length(manifold) > 2 * 2 * np.pi  # each branch goes round at least once
        kick = y + 0.9 * np.sin(x)
        moved = [x - y, y - 0.9 * np.sin(x - y)] if inverse else [x + kick, kick]
        assert np.quantile(distance(np.array(moved).T % (2 * np.pi), manifold), 0.98) < 5e-3
