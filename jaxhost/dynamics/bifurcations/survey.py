"""Every bifurcation in a window of one or two parameters."""

from collections.abc import Iterator

import numpy as np

from jaxhost.dynamics.bifurcations import seeds
from jaxhost.dynamics.bifurcations.conditions import Condition, Kind, Plane, conditions_of
from jaxhost.dynamics.bifurcations.continuation import trace
from jaxhost.dynamics.bifurcations.description import Points, describe, special_points
from jaxhost.dynamics.equilibria.search import Search
from jaxhost.dynamics.geometry import nearest_on_path
from jaxhost.kernels.lanes import Driver, take

_ON_CURVE = 2e-3


def survey(
    driver: Driver, plane: Plane, search: Search, start: np.ndarray, max_period: int
) -> Points:
    """Curves come first, each in order. Single points follow, sorted by the first parameter."""
    curves: list[Points] = []
    axes, empty = len(plane.sweeps), np.empty(0)
    swept, state = np.empty((axes, 0)), np.empty((len(start), 0))
    singles = [Points(empty, empty, empty, swept, state, empty, empty, empty)]
    with np.errstate(all="ignore"):
        for condition, points in _seeds(driver, plane, search, start, max_period):
            if axes == 1:
                singles += [describe(condition, point[:, None]) for point in points.T]
            while axes == 2 and points.shape[1]:
                driver.check_stop()
                curve = trace(condition, points[:, points.shape[1] // 2])
                if curve.shape[1] > 1:
                    curves.append(describe(condition, curve, len(curves)))
                    singles += special_points(condition, curve)
                signature = condition.family.signature
                distance = nearest_on_path(signature(curve).T, signature(points).T).distance
                distance[points.shape[1] // 2] = 0
                points = points[:, distance > _ON_CURVE]
    return _joined([*curves, _without_repeats(_joined(singles), plane)])


def _seeds(
    driver: Driver, plane: Plane, search: Search, start: np.ndarray, max_period: int
) -> Iterator[tuple[Condition, np.ndarray]]:
    for family, members in seeds.families(driver, plane, search, start, max_period):
        crossings = members[:, :0]
        for condition in conditions_of(family) if members.shape[1] else ():
            points = seeds.points_near(condition, members)
            if condition.kind == Kind.PITCHFORK:
                crossings = points
            if condition.kind == Kind.FOLD:  # where branches cross, the fold's equations hold too
                signatures, apart = family.signature(points).T, np.ones(points.shape[1], bool)
                for crossing in family.signature(crossings).T:
                    apart &= np.abs(signatures - crossing).max(1) > 1e-3
                points = points[:, apart]
            yield condition, points


def _joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(columns, axis=-1) for columns in zip(*parts)))


def _without_repeats(points: Points, plane: Plane) -> Points:
    """Two curves meet at most points of codimension two."""
    points = take(points, np.argsort(points.swept[0], kind="stable"))
    widths = np.array([[sweep.high - sweep.low] for sweep in plane.sweeps])
    sizes = np.abs(points.state).max(1, keepdims=True, initial=1e-12)
    keys = np.vstack(
        [points.kind, points.period, 10 * points.swept / widths, points.state / sizes]
    ).T
    new = [i for i, key in enumerate(keys) if not (np.abs(keys[:i] - key).max(1) < 1e-5).any()]
    return take(points, np.array(new, int))
