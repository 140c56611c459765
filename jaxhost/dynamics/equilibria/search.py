"""Find every equilibrium, by Newton's method from many starts. This module schedules the stages.

A population model is solved on each face of its orthant (each set of species present), from the
smallest faces up. A lane is one face of one cell.

No search can prove that it has found them all. A root with a very small basin can be missed.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhost.algebra.map import Map
from jaxhost.dynamics.equilibria.faces import Common, face_of, searching
from jaxhost.dynamics.equilibria.listing import Listing, Room, all_regions, listing
from jaxhost.dynamics.equilibria.roots import Roots, centring
from jaxhost.dynamics.equilibria.starts import Hints, Search, common_starts, scouting
from jaxhost.kernels.lanes import Batch, Driver, Record, Shared
from jaxhost.kernels.system import System

# Slots for a face's roots. Most maps need few, and a search that runs out starts again with more.
_FEWEST_SLOTS, _MORE_SLOTS, _LEAST_LIMIT = 4, 4, 16


class Level(NamedTuple):
    """Faces that can be searched at once."""

    species: int  # in the largest of them
    present: np.ndarray  # (state, face)
    parents: np.ndarray  # (species, face): its place in the level before, without that one, or -1


class Found(NamedTuple):
    points: Array  # (row, state): a cell's roots in no order, among rows of NaN
    errors: Array
    incomplete: Array  # there are more than these, perhaps a continuum


@lru_cache(maxsize=16)
def _levels(map: Map) -> list[Level]:
    size = map.dimension
    groups = [[tuple(range(size))]]
    if map.positive:
        groups = [list(filter(map.can_persist, combinations(range(size), k))) for k in range(size)]
        groups = [*groups, [tuple(range(size))]]
        groups[:2] = [groups[0] + groups[1]]
    levels = []
    earlier: dict[tuple[int, ...], int] = {}
    for faces in filter(None, groups):
        without = [[tuple(i for i in face if i != gone) for face in faces] for gone in range(size)]
        levels.append(
            Level(
                species=len(faces[-1]),
                present=np.array([[state in face for face in faces] for state in range(size)]),
                parents=np.array([[earlier.get(face, -1) for face in row] for row in without]),
            )
        )
        earlier = {face: place for place, face in enumerate(faces) if face}
    return levels


def _spread_over_faces(
    xp: ModuleType,
    sizes: tuple[int, int],
    present: Array,
    parents: Array,
    smaller: Array,
) -> tuple[Array, Array, Array]:
    """Each lane's cell, species and parents' roots. Lanes run through each face's cells."""
    cells, size = sizes
    lane = xp.minimum(xp.arange(size), cells * present.shape[1] - 1)
    face = lane // cells
    cell, parent = lane - face * cells, xp.take(parents, face, axis=1)
    roots = xp.take(smaller, parent * cells + cell, axis=-1, mode="clip").swapaxes(1, 2)
    return cell, xp.take(present, face, axis=1), xp.where(parent[:, None] >= 0, roots, np.nan)


def _by_cell(
    xp: ModuleType, sizes: tuple[int, int, tuple[int, ...]], levels: list[Roots]
) -> tuple[Found, Array]:
    """Also gives the cells in which a face ran out of slots."""
    cells, size, faces = sizes

    def rows(parts: list[Array]) -> Array:
        split = [
            x[..., : count * cells].reshape(*x.shape[:-1], count, cells)
            for x, count in zip(parts, faces)
        ]
        joined = xp.concatenate([xp.moveaxis(x, -2, 0) for x in split])
        return xp.take(joined, xp.arange(size), axis=-1, mode="clip") if size > cells else joined

    crowded = rows([roots.crowded for roots in levels]).any(0)
    points = rows([roots.points for roots in levels])
    return Found(
        points=points.reshape(-1, *points.shape[2:]),
        errors=rows([roots.errors for roots in levels]).reshape(-1, size),
        incomplete=crowded | rows([roots.continuum for roots in levels]).any(0),
    ), crowded


def _with_seeds(xp: ModuleType, _: None, hints: Hints, seeds: list[Array]) -> Hints:
    return hints._replace(seeds=xp.concatenate([hints.seeds, *seeds]))


def _of_states(xp: ModuleType, states: tuple[int, ...], points: Record) -> Record:
    """These states, which lie along the axis before the lanes."""
    return jax.tree.map(lambda part: xp.take(part, np.array(states), axis=-2), points)


def with_states(driver: Driver, states: tuple[int, ...], found: Found) -> Found:
    """The same roots, with hidden states taken out or put back."""
    return found._replace(points=driver.arrange(_of_states, states, found.points))


def at_rest(map: Map, search: Search) -> Search:
    """The search for `map.at_rest`."""
    return replace(search, low=search.low[: map.visible], high=search.high[: map.visible])


def _centring(
    system: System, roots: Roots, parameters: Array, hints: Hints, present: Array
) -> Roots:
    return centring(system, roots, parameters, face_of(hints, present))


def search_faces(
    batch: Batch, map: Map, search: Search, start: Array, parameters: Array, seeds: list[Array]
) -> Found:
    """Each of the `seeds` holds further starts, one in each row."""
    driver, system = batch.driver, System(map, "float64")
    if map.at_rest is not map:
        start, seeds = driver.arrange(_of_states, map.sources[: map.visible], (start, seeds))
        found = search_faces(batch, map.at_rest, at_rest(map, search), start, parameters, seeds)
        return with_states(driver, map.sources, found)
    hints = driver.arrange(
        _with_seeds, None, driver.run(scouting, system, start, parameters), seeds
    )
    slots, limit = _FEWEST_SLOTS, max(2 * search.capacity, _LEAST_LIMIT)
    faces = tuple(level.present.shape[1] for level in _levels(map))
    while True:
        levels = _search_levels(batch, system, search, slots, parameters, hints)
        found, crowded = driver.arrange(_by_cell, (batch.count, batch.size, faces), levels)
        if slots == limit or not batch.where(crowded):
            return found
        slots = min(_MORE_SLOTS * slots, limit)


def _search_levels(
    batch: Batch, system: System, search: Search, slots: int, parameters: Array, hints: Hints
) -> list[Roots]:
    driver, map, found = batch.driver, system.map, []
    smaller: Array | np.ndarray = driver.upload(
        np.full((slots if map.positive else 0, map.dimension, 1), np.nan)
    )
    costs = np.cumsum([level.present.shape[1] * level.species for level in _levels(map)])
    for level, cost in zip(_levels(map), costs):
        lanes = driver.batch(batch.count * level.present.shape[1])
        tables = driver.upload((level.present, level.parents))
        cell, present, parents = driver.arrange(
            _spread_over_faces, (batch.count, lanes.size), *tables, smaller
        )
        plain, relative = common_starts(map, search, level.species)
        common = Common(
            plain=Shared(plain),
            relative=Shared(relative),
            box=Shared(search.box(map.dimension)),
            scattered=2 * max(2, level.species) * search.effort,
        )
        own = (*driver.gather((parameters, hints), cell), present)
        roots, blurred = driver.run(searching, (system, slots), *own, parents, common)
        if doubled := lanes.where(blurred):
            roots = doubled.put(roots, driver.run(_centring, system, *doubled.take((roots, *own))))
        found.append(roots)
        smaller = roots.points if map.positive else smaller
        driver.report(cost / costs[-1])
    return found


def listed(
    batch: Batch, map: Map, found: Found, parameters: Array, slots: int, jacobians: bool = False
) -> Listing:
    room = Room(system=System(map, "float64"), slots=slots, jacobians=jacobians)
    return batch.driver.run(listing, room, found.points, found.errors, parameters)


def stable_regions(
    batch: Batch, map: Map, found: Found, parameters: Array, known: Listing
) -> Array:
    """The listing's `regions`, with the roots that have no slot too. It uses up the old ones."""
    slots = len(known.slots.point)
    crowded = batch.where(known.number, slots + 1, np.inf)
    if not crowded:
        return known.regions
    room = Room(system=System(map, "float64"), slots=slots, jacobians=False)
    roots = crowded.take((found.points, found.errors, parameters))
    return crowded.put(known.regions, batch.driver.run(all_regions, room, *roots))


class Equilibria(NamedTuple):
    """On the host."""

    points: np.ndarray  # (slot, state, cell), sorted by state and padded with NaN
    errors: np.ndarray  # relative uncertainty
    number: np.ndarray
    incomplete: np.ndarray  # there are more than were counted, perhaps a continuum


def fetched(batch: Batch, found: Found) -> Equilibria:
    points, errors, incomplete = (batch.fetch(part) for part in found)
    number = np.isfinite(points[:, 0]).sum(0)
    order = np.lexsort(np.moveaxis(points, 1, 0)[::-1], axis=0)[: number.max()]
    return Equilibria(
        points=np.take_along_axis(points, order[:, None], 0),
        errors=np.take_along_axis(errors, order, 0),
        number=number,
        incomplete=incomplete,
    )


def find(
    driver: Driver, map: Map, parameters: np.ndarray, search: Search, start: np.ndarray
) -> Equilibria:
    """For parameters on the host, one column for each cell, and one start for them all."""
    batch = driver.fitted(map).batch(parameters.shape[1])
    starts = np.broadcast_to(start[:, None], (map.dimension, batch.count))
    return fetched(
        batch, search_faces(batch, map, search, batch.send(starts), batch.send(parameters), [])
    )
