"""Group the fates of many starts into distinct attractors.

Two orbits are on one cycle if one's point lies on the other's path. Aperiodic orbits are on one
attractor if their ranges and means agree, or else if their paths interleave.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.dynamics.orbits.fate import Attractor, Fate, Schedule
from jaxhost.dynamics.orbits.trajectory import recorded, resumed
from jaxhost.kernels.lanes import Driver, take
from jaxhost.kernels.system import shifted

ESCAPES = (Attractor.DIVERGED, Attractor.INVALID)
_PATH = 2048
_PATHS_AT_ONCE = 512


class Orbits(NamedTuple):
    driver: Driver
    map: Map
    schedule: Schedule
    fate: Fate
    parameters: np.ndarray

    def paths(self, lanes: np.ndarray, count: int) -> np.ndarray:
        """Shape (state, count, lanes): each orbit on its attractor."""
        fate, result = take(self.fate, lanes), np.empty((self.map.dimension, count, len(lanes)))
        for system, part, state in resumed(self.map, fate, np.ones(len(lanes), bool)):
            result[..., part] = recorded(
                self.driver, system, state, self.parameters[:, lanes[part]], count
            )
        return np.where(fate.survives[:, None] == 0, 0, result) if self.map.positive else result


def has_attractor(fate: Fate) -> np.ndarray:
    return ~np.isin(fate.attractor, (*ESCAPES, Attractor.UNRESOLVED))


def _unlikeness(map: Map, first: Fate, second: Fate) -> np.ndarray:
    statistics = np.array([(fate.mean, fate.low, fate.high) for fate in (first, second)])
    if map.positive:
        statistics *= np.array([fate.survives != 0 for fate in (first, second)])[:, None]
    extent, size = (statistics[:, 2] - statistics[:, 1]).max(0), np.abs(statistics).max((0, 1))
    loose = np.where(first.attractor == Attractor.CHAOTIC, 0.1, 0.01)
    tolerance = (
        np.where(first.period > 0, 0, loose) * extent
        + 1e-7 * size
        + (1e-300 if map.positive else 1e-9)
    )
    gap = (np.abs(statistics[0] - statistics[1]) / tolerance).max((0, 1))
    return np.where((first.period == second.period) & has_attractor(second), gap, np.inf)


def _on_same_cycle(orbits: Orbits, leaders: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Needed since, say, two patches in phase and out of phase have the same means and ranges."""
    fate, result = orbits.fate, orbits.fate.period[members] < 2
    for period in np.unique(fate.period[members[~result]]):
        chosen = np.flatnonzero(fate.period[members] == period)
        lanes, which = np.unique(leaders[chosen], return_inverse=True)
        point = shifted(fate.mantissas[:, members[chosen]], fate.exponents[:, members[chosen]])
        tolerance = 1e-6 * np.maximum(fate.high, -fate.low)[:, members[chosen]] + 1e-12 * (
            not orbits.map.positive
        )
        for state in np.moveaxis(orbits.paths(lanes, period), 1, 0):
            result[chosen] |= (np.abs(state.take(which, axis=1) - point) <= tolerance).all(0)
    return result


def gaps(orbits: Orbits, leaders: np.ndarray, members: np.ndarray) -> np.ndarray:
    """How unlike each member is to its leader. Under 1, they are on one attractor."""
    with np.errstate(all="ignore"):
        gap = _unlikeness(orbits.map, take(orbits.fate, leaders), take(orbits.fate, members))
        near = np.flatnonzero(gap < 1)
        gap[near[~_on_same_cycle(orbits, leaders[near], members[near])]] = np.inf
    return np.nan_to_num(gap, nan=np.inf)


def group(orbits: Orbits, samples: int, limit: int) -> np.ndarray:
    """For each orbit, the first orbit of its cell on the same attractor.

    That is -1 if it has no attractor, and -2 if its cell already has `limit` others.
    """
    fate = orbits.fate
    leader = np.where(has_attractor(fate), -2, -1)
    with np.errstate(all="ignore"):
        for _ in range(limit):
            waiting = np.flatnonzero(leader == -2)
            if not len(waiting):
                break
            _, first, which = np.unique(waiting // samples, return_index=True, return_inverse=True)
            leaders = waiting[first][which]
            alike = gaps(orbits, leaders, waiting) < 1
            alike[first] = True
            leader[waiting[alike]] = leaders[alike]
        _merge_interleaved(orbits, leader, samples)
    return leader


def _merge_interleaved(orbits: Orbits, leader: np.ndarray, samples: int) -> None:
    """Finite samples of one intermittent attractor can differ widely in their means."""
    aperiodic = np.flatnonzero((leader == np.arange(len(leader))) & (orbits.fate.period == 0))
    _, first, counts = np.unique(aperiodic // samples, return_index=True, return_counts=True)
    cells = [aperiodic[at : at + count] for at, count in zip(first, counts) if count > 1]
    for at in range(0, len(cells), _PATHS_AT_ONCE // 4):
        batch = cells[at : at + _PATHS_AT_ONCE // 4]
        lanes = np.concatenate(batch)
        length = min(_PATH, orbits.schedule.steps)
        paths = dict(zip(lanes, orbits.paths(lanes, length).T))
        for leaders in batch:
            cell = leader[leaders[0] // samples * samples :][:samples]
            for one, other in combinations(leaders, 2):
                if leader[one] != leader[other] and _interleave(paths[one], paths[other]):
                    low, high = sorted((leader[one], leader[other]))
                    cell[cell == high] = low


def _interleave(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a good part of one path is as near the other as that is to itself."""
    from scipy.spatial import KDTree

    if not np.isfinite([first, second]).all():
        return False
    extent = np.maximum(np.ptp(np.vstack([first, second]), axis=0), 1e-300)
    tree = KDTree(first / extent)
    own = tree.query(first[::7] / extent, k=2)[0][:, 1]
    return bool(np.quantile(tree.query(second[::7] / extent)[0], 0.25) < 2 * np.median(own))
