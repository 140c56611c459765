"""Find every equilibrium, by Newton's method from many starts.

A population model is solved on each face of its orthant (each set of species present) in the form
ln(next/current) = 0. That form has no root at zero to hide a tiny one, and no preferred scale.
Roots on smaller faces seed the larger ones, and each new root seeds a search around itself and
along its softest direction, where a partner born in a fold lies.

No search can prove that it has found them all. A root with a very small basin can be missed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.dynamics import newton
from jaxhost.dynamics.equilibria.roots import ROUNDING, Iterate, Layer, Problem, Roots, solving
from jaxhost.dynamics.orbits.window import generic_direction
from jaxhost.kernels.lanes import Driver, take
from jaxhost.kernels.system import System

_LADDER = (1e-8, 1e-3, 0.3, 10.0, 1e4, 1e9)
_INVADERS = (1e-7, 0.1, 1e3)
_GENERATIONS = 6
_NEIGHBOURS = 6
_ROUNDS = (8, 12, 32)  # iterations; lanes that are done or lost drop out between them
_LANES_AT_ONCE = 2**15


@dataclass(frozen=True)
class Search:
    capacity: int
    effort: int = 1
    low: tuple[float, ...] = ()  # a box for every state; infinite where it is open
    high: tuple[float, ...] = ()


class Equilibria(NamedTuple):
    points: np.ndarray  # (slot, state, cell), sorted by state and padded with NaN
    errors: np.ndarray  # relative uncertainty
    number: np.ndarray
    incomplete: np.ndarray  # there are more than were counted, perhaps a continuum


def find(driver: Driver, map: Map, parameters: np.ndarray, search: Search) -> Equilibria:
    size, cells = map.dimension, parameters.shape[1]
    low = np.array(search.low or [-np.inf] * size)[:, None]
    high = np.array(search.high or [np.inf] * size)[:, None]
    sizes = range(size + 1) if map.positive else [size]
    found: dict[tuple[int, ...], Roots] = {}
    with np.errstate(all="ignore"):
        for face in (face for k in sizes for face in combinations(range(size), k)):
            finder = _Face(driver, map, parameters, search, face, (low, high))
            found[face] = finder.solve(found)
    points = np.concatenate([roots.points for roots in found.values()])
    errors = np.concatenate([roots.errors for roots in found.values()])
    count = sum((roots.count for roots in found.values()), np.zeros(cells, int))
    _centre_double_roots(map, parameters, points, errors)
    order = np.lexsort(np.moveaxis(points, 1, 0)[::-1], axis=0)[: count.max()]
    return Equilibria(
        np.take_along_axis(points, order[:, None], 0),
        np.take_along_axis(errors, order, 0),
        count,
        np.any([roots.overflow for roots in found.values()], axis=0),
    )


def _centre_double_roots(
    map: Map, parameters: np.ndarray, points: np.ndarray, errors: np.ndarray
) -> None:
    """Exactly at a fold the root is good to half its digits, unless det(J - 1) = 0 is used too."""
    slots, cells = np.nonzero(errors > 1e-9)
    if not len(cells):
        return
    start = points[slots, :, cells].T
    unit = np.where(start == 0, 1, start) if map.positive else np.abs(start) + 1

    def equations(shift: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        moved = start[:, lanes] + shift * unit[:, lanes]
        image, slope = map.linearise(moved, parameters[:, cells[lanes]])
        singular = np.linalg.det(np.moveaxis(slope, -1, 0) - np.eye(len(moved)))
        return np.vstack([(image - moved) / unit[:, lanes], singular])

    shift, solved = newton.solve(equations, 0 * start, 6, reach=1e-5, least=1.0)
    solved &= np.abs(shift).max(0) < 30 * errors[slots, cells]
    better = np.where((start == 0) & map.positive, 0, start + shift * unit)
    points[slots[solved], :, cells[solved]] = better[:, solved].T


def _spread(count: int, size: int, skip: int = 0) -> np.ndarray:
    """Evenly spread points in the unit cube, shape (count, size): Roberts' R sequence."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    return (
        0.5 + np.outer(np.arange(skip + 1, skip + count + 1), root ** -np.arange(1.0, size + 1))
    ) % 1


class _Face:
    """The search among one set of species. A model that is no population has one face."""

    def __init__(
        self,
        driver: Driver,
        map: Map,
        parameters: np.ndarray,
        search: Search,
        face: tuple[int, ...],
        box: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.driver, self.map, self.parameters, self.face = driver, map, parameters, face
        self.effort, (self.low, self.high) = search.effort, box
        self.present = np.isin(np.arange(map.dimension), face)[:, None] * 1.0
        self.roots = Roots(map, parameters.shape[1], max(2 * search.capacity, 16))

    def solve(self, smaller_faces: dict[tuple[int, ...], Roots]) -> Roots:
        cells = self.closed_cells()
        if not (self.face and self.map.positive):
            # Exactly, since a degenerate root is most often put at the origin.
            origin = np.zeros((self.map.dimension, len(cells)))
            fixed = (self.map.image(origin, self.parameters.take(cells, axis=1)) == 0).all(0)
            self.keep(cells, origin, origin[0], fixed)
        if self.face and len(cells):
            starts = self.first_starts(cells, smaller_faces)
            for generation in range(_GENERATIONS):
                new = [root for group in _grouped(starts) for root in self.converge(group)]
                if not new:
                    break
                starts = self.starts_around(new, generation)
        return self.roots

    def closed_cells(self) -> np.ndarray:
        """Where the species left out stay out, and the others need not vanish."""
        size = self.map.dimension
        if len(self.face) == size:
            return np.arange(self.parameters.shape[1])
        if not self.map.can_persist(self.face):
            return np.empty(0, int)
        closed = np.ones(self.parameters.shape[1], bool)
        for density in (1e-3, 0.7)[: 1 + bool(self.face)]:
            point = density * generic_direction(size)[:, None] * self.present
            image = self.map.image(point, self.parameters)
            closed &= (image[self.present[:, 0] == 0] == 0).all(0)
        return np.flatnonzero(closed)

    def first_starts(
        self, cells: np.ndarray, smaller_faces: dict[tuple[int, ...], Roots]
    ) -> Iterator[Layer]:
        size = self.map.dimension
        if self.map.positive:
            common = [rung * generic_direction(size) for rung in _LADDER]
            extra = 8 * len(self.face) * (self.effort - 1 + (len(self.face) > 2))
            common += list(10 ** (6 * _spread(extra, size) - 3.5))
        else:
            unit = 2 * _spread(12 * size * self.effort, size) - 1
            common = list(unit * np.resize([1, 4, 1, 30, 4, 1e5], len(unit))[:, None])
        boxed = np.isfinite(self.high[:, 0])
        if boxed.any():
            unit = _spread(16 * size * self.effort, size)
            inside = self.low[:, 0] + unit * (self.high - self.low)[:, 0]
            common += list(np.where(boxed, inside, 10 ** (6 * unit - 3.5)))
        for point in common:
            yield cells, np.broadcast_to(point[:, None] * self.present, (size, len(cells)))
        closed = np.isin(np.arange(self.parameters.shape[1]), cells)
        for invader in self.face if self.map.positive and len(self.face) > 1 else ():
            for at, points in smaller_faces[tuple(i for i in self.face if i != invader)].layers():
                for density in _INVADERS:
                    start = points.compress(closed[at], axis=1)
                    start[invader] = density
                    yield at[closed[at]], start

    def starts_around(self, new: list[tuple[np.ndarray, ...]], generation: int) -> Iterator[Layer]:
        size = self.map.dimension
        count = 2 * max(2, len(self.face)) * self.effort
        for cells, points, soft in new:
            # Between two roots there is often a third, which parts their basins.
            earlier = np.ones(len(cells), bool)
            for others in self.roots.points[:_NEIGHBOURS].take(cells, axis=2):
                earlier &= (others != points).any(0)
                yield cells[earlier], ((others + points) / 2).compress(earlier, axis=1)
            direction = soft / np.abs(soft).max(0)
            scatter = 2 * _spread(count, size, generation * count)[..., None] - 1
            for move in (0.2 * direction, -0.2 * direction, *(2.5 * scatter)):
                if self.map.positive:
                    yield cells, points * np.exp(move)
                else:
                    yield cells, points + move * (np.abs(points) + 0.5)

    def converge(self, layers: list[Layer]) -> Iterator[tuple[np.ndarray, ...]]:
        """Run Newton's method from each start. Yields the cells, points and `soft` of new roots."""
        ends = np.cumsum([len(at) for at, _ in layers])
        cells = np.concatenate([at for at, _ in layers])
        starts = np.concatenate([points for _, points in layers], axis=1)
        system, live = System(self.map, "float64"), np.arange(len(cells))
        carry = Iterate(starts, starts[0], starts[0], starts)
        for iterations in _ROUNDS:
            present = np.broadcast_to(self.present, carry.point.shape)
            problem = Problem(self.parameters.take(cells, axis=1), present)
            carry = self.driver.run(solving, system, carry, problem, iterations, brief=True)
            tolerance = 1e-12 if iterations == _ROUNDS[-1] else 4 * ROUNDING
            solved = (carry.residual < tolerance) | (carry.move < 1e-11)
            errors = np.maximum(carry.move, ROUNDING * np.abs(carry.soft).max(0))
            good = solved & (errors < 1e-3)
            # A start that is already a root, with a singular Jacobian, lies on a continuum.
            flat = np.flatnonzero(solved & ~good)
            point = carry.point.take(flat, axis=1)
            stayed = (point == starts.take(live[flat], axis=1)).all(0)
            self.roots.overflow[cells[flat[stayed & (np.abs(point).max(0) > 0.1)]]] = True
            bounds = np.searchsorted(live, ends)
            for part in map(slice, [0, *bounds], bounds):
                new = self.keep(cells[part], carry.point[:, part], errors[part], good[part])
                if len(new):
                    found = take(carry, part.start + new)
                    yield cells[part][new], found.point, found.soft
            hopeful = (iterations == _ROUNDS[0]) | (carry.move < 1) | (carry.residual < 1e-3)
            going = np.flatnonzero(~solved & hopeful)
            live, cells, carry = live[going], cells[going], take(carry, going)

    def keep(
        self, cells: np.ndarray, points: np.ndarray, errors: np.ndarray, good: Any = True
    ) -> np.ndarray:
        if not self.map.positive:
            points = np.where(np.abs(points) < 1e-16, 0, points)
        if np.isfinite(self.high).any():
            slack = 1e-12 * np.abs(points)
            good = good & ((points + slack >= self.low) & (points - slack <= self.high)).all(0)
        return self.roots.add(cells, points, errors, good)


def _grouped(layers: Iterable[Layer]) -> Iterator[list[Layer]]:
    """Enough layers at a time to fill the device, and few enough to bound memory."""
    group: list[Layer] = []
    for layer in layers:
        group.append(layer)
        if sum(len(cells) for cells, _ in group) >= _LANES_AT_ONCE:
            yield group
            group = []
    if group:
        yield group
