"""Follow a bifurcation curve over two parameters, by pseudo-arclength continuation."""

from collections.abc import Callable

import numpy as np

from jaxhost.dynamics import newton
from jaxhost.dynamics.bifurcations.conditions import Condition

_LONGEST_STEP = 0.008  # of the window
_SHORTEST_STEP = 1e-7
_SHARPEST_TURN = 0.12  # radians
_MOST_POINTS = 4000
_ONE_LANE = np.zeros(1, int)


def _slope(condition: Condition, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    residual, slope = newton.linearised(
        lambda unknowns, _: condition.residual(unknowns),
        point[:, None],
        _ONE_LANE,
        condition.family.least,
    )
    return residual[:, 0], slope[..., 0]


def _corrected(
    condition: Condition, guess: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The point of the curve in the plane through `guess` normal to `across`, and its tangent."""
    point = guess
    for _ in range(8):
        residual, slope = _slope(condition, point)
        if not np.isfinite(slope).all():
            return None
        rights = np.zeros((len(residual) + 1, 2))
        rights[:-1, 0], rights[-1, 1] = -residual, 1
        step, tangent = np.linalg.lstsq(np.vstack([slope, across]), rights)[0].T
        point = point + step
        if (np.abs(step) < 1e-9 * np.maximum(np.abs(point), condition.family.least[:, 0])).all():
            return (
                (point, tangent / np.linalg.norm(tangent))
                if np.abs(residual).max() < 1e-4
                else None
            )
    return None


def crossing(
    condition: Condition,
    first: np.ndarray,
    second: np.ndarray,
    test: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The point between two on the curve where `test` changes sign."""
    from scipy.optimize import brentq

    chord = second - first

    def point_at(fraction: float) -> np.ndarray:
        found = _corrected(condition, first + fraction * chord, chord / np.linalg.norm(chord))
        return found[0] if found else first + fraction * chord

    try:
        return point_at(
            brentq(lambda at: test(point_at(at)[:, None])[0], 0, 1, xtol=1e-11, disp=False)
        )
    except ValueError:  # the sign change was rounding, at one end
        return first


def trace(condition: Condition, seed: np.ndarray) -> np.ndarray:
    """The whole curve through `seed`, in order, with shape (unknowns, points)."""
    slope = _slope(condition, seed)[1]
    if not np.isfinite(slope).all():
        return seed[:, None]
    tangent = np.linalg.svd(slope)[2][-1]
    forward, closed = _onwards(condition, seed, tangent)
    backward = [] if closed else _onwards(condition, seed, -tangent)[0]
    return np.array([*backward[::-1], seed, *forward]).T


def _onwards(
    condition: Condition, seed: np.ndarray, tangent: np.ndarray
) -> tuple[list[np.ndarray], bool]:
    family, point, length = condition.family, seed, _LONGEST_STEP / 8
    points: list[np.ndarray] = []
    heading = tangent
    while length > _SHORTEST_STEP and len(points) < _MOST_POINTS:
        found = _corrected(condition, point + length * tangent, tangent)
        strayed = found and np.linalg.norm(found[0] - point) > 1.1 * length
        if not found or strayed or found[1] @ tangent < np.cos(_SHARPEST_TURN):
            length /= 2
            continue
        new, tangent = found
        if not condition.margin(new[:, None])[0] >= -1e-12:
            end = crossing(condition, point, new, lambda at: condition.margin(at) + 1e-14)
            on_curve = np.abs(condition.residual(end[:, None])).max() < 1e-8
            return points + [end] * bool(on_curve and np.abs(end - point).max() > 1e-9), False
        if (
            len(points) > 8
            and np.linalg.norm(new - seed) < 0.6 * length
            and tangent @ heading > 0.9
        ):
            return [*points, seed], True
        points.append(point := new)
        if np.abs(point).max() > 1e6:  # the equilibrium is leaving for infinity
            break
        # Steps may be long where only the state moves, but must not jump a cycle's collapse.
        pace = max(np.abs(tangent[family.size :]).max(), 0.2 / max(1, np.abs(point).max()))
        room = (
            family.separation(family.turn(point[:, None]))[0] / 4 if family.period > 1 else np.inf
        )
        length = min(1.5 * length, _LONGEST_STEP / pace, room)
    return points, False
