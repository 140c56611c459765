"""Every bifurcation in a window of one or two parameters, in rounds of independent parts.

The first round finds the equilibria on a lattice. Each later one follows the paths that the
round before it led to. What a part is depends on the earlier results alone, never on how many
threads there are, so neither do the tables.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxhost.dynamics.bifurcations import description, paths, seeds, tables
from jaxhost.dynamics.bifurcations.conditions import Singularity
from jaxhost.dynamics.bifurcations.cycles import Cycles, Family, joined
from jaxhost.dynamics.bifurcations.description import Branches, Points
from jaxhost.dynamics.bifurcations.parts import (
    Arrays,
    Findings,
    Following,
    Key,
    Orbits,
    Part,
    Setting,
)
from jaxhost.dynamics.bifurcations.plane import Chart, Plane
from jaxhost.dynamics.bifurcations.seeds import Sites
from jaxhost.dynamics.bifurcations.tolerances import SEEDING, Resolution, resolution

# From parameters with a column for each cell, to equilibria (slot, state, cell) padded with NaN.
Finder = Callable[[np.ndarray], np.ndarray]

# These make a part last about a second, so that progress shows and little is lost to a stop.
_FACES_IN_A_PART = 2**13  # sets of species, over all its cells
_SITES_IN_A_PART = 2**12  # times the longest period
_STATES_IN_A_PART = 2**10  # of a cycle, over all its sets of species and lines


@dataclass(frozen=True, kw_only=True)
class Survey:
    plane: Plane
    start: np.ndarray
    box: np.ndarray  # (2, state): equilibria outside it are not wanted
    max_period: int
    earlier: Sequence[Sequence[Arrays]]  # the results of the rounds so far

    @cached_property
    def _resolution(self) -> Resolution:
        return resolution(self.plane.map.dimension, len(self.plane.sweeps))

    @cached_property
    def _lattice(self) -> Sites:
        return seeds.lattice(self._resolution, len(self.plane.sweeps), self.start)

    def count_parts(self) -> int:
        """The size of the next round, or 0 at the end."""
        return len(self._makers() if self.earlier else self._lattice_parts())

    def part(self, index: int) -> Part:
        """One part of a round after the first. It needs NumPy alone, and can be pickled."""
        return self._makers()[index]()

    def _lattice_parts(self) -> list[np.ndarray]:
        """The cells of each part of the first round."""
        cells, faces = len(self._lattice.line), 2 ** int(self.plane.populations.sum())
        return np.array_split(np.arange(cells), min(cells, -(-cells * faces // _FACES_IN_A_PART)))

    def equilibria(self, index: int, find: Finder) -> Arrays:
        """One part of the first round."""
        cells = self._lattice_parts()[index]
        points = find(self.plane.parameters(self._lattice.fractions[cells])).transpose(2, 0, 1)
        cell, slot = np.nonzero(np.isfinite(points).all(2))
        return {"cells": cells[cell], "states": points[cell, slot]}

    @cached_property
    def _equilibria(self) -> tuple[np.ndarray, Sites]:
        cells, states = (
            np.concatenate([part[name] for part in self.earlier[0]]) for name in ("cells", "states")
        )
        return cells, self._lattice.at(cells)._replace(states=states)

    @cached_property
    def _setting(self) -> Setting:
        return Setting(
            chart=Chart.around(self.plane, self._equilibria[1].states, self.start),
            resolution=self._resolution,
            max_period=self.max_period,
            box=self.box,
        )

    @cached_property
    def _findings(self) -> list[list[Findings]]:
        return [[Findings.read(part) for part in parts] for parts in self.earlier[1:]]

    def _makers(self) -> list[Callable[[], Part]]:
        """What makes each part of the next round. Only the one that is wanted need be made."""
        if len(self.earlier) > SEEDING.most_rounds:
            return []
        if self._findings:
            sorts: dict[Key, list[Cycles]] = {}
            for key, cycles in (item for part in self._findings[-1] for item in part.seeds.items()):
                sorts.setdefault(key, []).append(cycles)
            # The costliest come first, so that the threads finish together.
            keys = sorted(sorts, reverse=True)
            return [part for key in keys for part in self._followings(key, joined(sorts[key]))]
        equilibria, family = self._equilibria[1], Family(chart=self._setting.chart, period=1)
        cycles = family.through(equilibria.states[:, None], equilibria.fractions, equilibria.line)
        first = Key(period=1, singularity=Singularity.NONE)
        return [*self._orbits(), *self._followings(first, cycles)]

    def _orbits(self) -> Iterator[Callable[[], Part]]:
        if not seeds.sought_periods(self.plane, self.max_period):
            return
        cells, equilibria = self._equilibria
        lattice = seeds.for_orbits(self._resolution, self._lattice)
        sites = len(lattice) + int(np.isin(cells, lattice).sum())
        count = min(len(lattice), -(-sites * self.max_period // (4 * _SITES_IN_A_PART)))
        for chosen in (lattice[first::count] for first in range(count)):
            yield partial(
                Orbits,
                setting=self._setting,
                lattice=self._lattice.at(chosen),
                equilibria=equilibria.at(np.isin(cells, chosen)),
            )

    def _followings(self, key: Key, cycles: Cycles) -> Iterator[Callable[[], Part]]:
        """No path joins two labels, so parts with different labels never repeat each other."""
        labels = paths.labels(cycles)
        distinct = np.unique(labels)
        count = -(-len(distinct) * key.period * self.plane.map.dimension // _STATES_IN_A_PART)

        def following(chosen: np.ndarray) -> Part:
            known = [self._setting.condition(key).family.none()]
            for part in (part for parts in self._findings for part in parts if key in part.paths):
                known.append(part.paths[key].at(np.isin(paths.labels(part.paths[key]), chosen)))
            own = cycles.at(np.isin(labels, chosen))
            return Following(setting=self._setting, key=key, seeds=own, known=paths.chained(known))

        for first in range(min(count, len(distinct))):
            yield partial(following, distinct[first::count])

    def tables(self) -> "Tables":
        setting, parts = self._setting, [part for parts in self._findings for part in parts]
        first = Family(chart=setting.chart, period=1)
        points = [description.no_points(first)]
        branches = [description.branches(first, first.none(), np.empty(0))]
        with np.errstate(all="ignore"):
            for key in sorted({key for part in parts for key in part.paths}):
                of_key = [part for part in parts if key in part.paths]
                found = _merged(setting.condition(key).family, key, of_key)
                points.append(found.points)
                branches += [found.branches] if found.branches else []
            return Tables(
                points=tables.ordered_points(setting.chart, points),
                branches=tables.ordered_branches(branches),
            )


class Tables(NamedTuple):
    points: Points
    branches: Branches  # none over two parameters


class _Merged(NamedTuple):
    points: Points
    branches: Branches | None


def _merged(family: Family, key: Key, parts: list[Findings]) -> _Merged:
    """The rows of one sort of path. One that stalled may have been followed farther later."""
    offsets = np.cumsum([0, *(paths.starts(part.paths[key]).sum() for part in parts)])
    rows = [
        part.points._replace(curve=np.where(part.points.curve < 0, -1, part.points.curve + offset))
        for part, offset in zip(parts, offsets)
    ]
    points = Points(*map(np.concatenate, zip(*rows)))
    if key.singularity == Singularity.NONE and family.axes == 2:
        return _Merged(points=points, branches=None)
    followed = paths.chained([part.paths[key] for part in parts])
    kept = paths.distinct_numbers(family, followed, family.none())
    if key.singularity != Singularity.NONE:
        return _Merged(points=points.at(np.isin(points.curve, [-1, *kept])), branches=None)
    chosen, radii = np.isin(followed.path, kept), np.concatenate([part.radii for part in parts])
    branches = description.branches(family, followed.at(chosen), radii[chosen])
    return _Merged(points=points, branches=branches)
