"""One Newton iteration towards an equilibrium, and a store of the distinct roots found."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.algebra.map import TRACE_DENSITY, Map
from jaxhost.dynamics import linear
from jaxhost.dynamics.orbits.window import generic_direction
from jaxhost.kernels import elementary
from jaxhost.kernels.elementary import larger, smaller
from jaxhost.kernels.loops import Body
from jaxhost.kernels.system import System

ROUNDING = 1e-15
Layer = tuple[np.ndarray, np.ndarray]  # cells, none twice, and one point for each


class Iterate(NamedTuple):
    point: Any
    residual: Any
    move: Any  # the last step's length
    soft: Any  # the response to a generic residual: large along a near-singular direction


class Problem(NamedTuple):
    parameters: Any
    present: Any


def _unit(point: Any, positive: bool) -> Any:
    return point if positive else abs(point) + 1e-3


def _largest(rows: Iterable[Array]) -> Array:
    return reduce(jnp.maximum, map(jnp.abs, rows))


def solving(system: System, fixed: Problem, clock: Array) -> Body:
    bound, size, positive = system.bind(fixed.parameters), system.map.dimension, system.map.positive
    present = [flag > 0 for flag in fixed.present]
    probe = [r * p for r, p in zip(generic_direction(size).tolist(), fixed.present)]

    def step(carry: Iterate, time: Array) -> Iterate:
        point = [jnp.where(p, x, TRACE_DENSITY) for p, x in zip(present, carry.point)]
        image, jacobian = bound.linearise_exactly(point)
        unit = [_unit(x, positive) for x in point]
        if positive:
            per = [1 / f for f in image]
            residual = [elementary.rough_log(x * w) for x, w in zip(point, per)]
        else:
            per = [1 / u for u in unit]
            residual = [(x - f) * w for x, f, w in zip(point, image, per)]
        residual = [jnp.where(p, g, 0) for p, g in zip(present, residual)]
        slope = [
            [
                jnp.where(present[i] & present[j], jacobian[i][j] * unit[j] * per[i], 0)
                - float(i == j)
                for j in range(size)
            ]
            for i in range(size)
        ]
        move, soft = (linear.solve(slope, right, jnp) for right in (residual, probe))
        error, length = _largest(residual), _largest(move)
        done, lost = error < 4 * ROUNDING, ~(length < jnp.inf) | (error > 500)
        # Where the map underflows or is undefined, the point is most likely too far out.
        if positive:
            new = [
                x * jnp.where(lost, 0.1, smaller(1e4, larger(0.03, 1 + s)))
                for x, s in zip(point, move)
            ]
        else:
            damping = smaller(1.0, 1e3 / length)
            new = [
                jnp.where(lost, 0.3 * x, x + damping * s * u) for x, s, u in zip(point, move, unit)
            ]
        kept = [jnp.where(done | ~p, old, x) for p, old, x in zip(present, carry.point, new)]
        return Iterate(kept, error, length, soft)

    return Body(step)


class Roots:
    """The distinct roots of each cell, in slots. Empty slots are NaN."""

    def __init__(self, map: Map, cells: int, limit: int) -> None:
        self.positive, self.limit = map.positive, limit
        self.points = np.empty((0, map.dimension, cells))
        self.errors = np.empty((0, cells))
        self.count = np.zeros(cells, int)
        self.overflow = np.zeros(cells, bool)

    def is_new(self, cells: np.ndarray, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
        new, unit = np.ones(len(cells), bool), _unit(points, self.positive)
        for known, known_errors in zip(self.points, self.errors):
            tolerance = 1e-9 + 30 * (errors + known_errors.take(cells))
            new &= ~(np.abs(known.take(cells, axis=1) - points) <= tolerance * unit).all(0)
        return new

    def add(
        self, cells: np.ndarray, points: np.ndarray, errors: np.ndarray, good: Any
    ) -> np.ndarray:
        """Returns the positions of the points that were new."""
        new = np.flatnonzero(good & self.is_new(cells, points, errors))
        full = self.count[cells[new]] >= self.limit
        self.overflow[cells[new[full]]] = True
        new = new[~full]
        at = cells[new]
        slots = self.count[at]
        if len(new) and slots.max() == len(self.points):
            self.points = np.concatenate(
                [self.points, np.full((1, *self.points.shape[1:]), np.nan)]
            )
            self.errors = np.concatenate([self.errors, np.zeros((1, len(self.count)))])
        for state, row in enumerate(points):
            self.points[slots, state, at] = row[new]
        self.errors[slots, at] = errors[new]
        self.count[at] += 1
        return new

    def layers(self) -> Iterator[Layer]:
        for slot, points in enumerate(self.points):
            cells = np.flatnonzero(self.count > slot)
            yield cells, points.take(cells, axis=1)
