"""Windows of cycles that are too thin to hold a site, such as the narrow end of an Arnold tongue.

No search at fixed parameters can find these. But an orbit beside one nearly repeats, and leads
into it once the parameter may move.
"""

from collections.abc import Iterator

import numpy as np

from jaxhost.algebra.limits import generic_direction
from jaxhost.dynamics.bifurcations import seeds
from jaxhost.dynamics.bifurcations.conditions import Condition, Singularity
from jaxhost.dynamics.bifurcations.cycles import Cycles, Family
from jaxhost.dynamics.bifurcations.plane import Chart
from jaxhost.dynamics.bifurcations.seeds import Sites
from jaxhost.dynamics.bifurcations.tolerances import SEEDING, Resolution


def beside(chart: Chart, equilibria: np.ndarray) -> np.ndarray:
    """Starts from which orbits leave the unstable ones."""
    nudge = SEEDING.beside_equilibrium * generic_direction(equilibria.shape[1])
    return chart.states(chart.coordinates(equilibria) + nudge, chart.plane.present(equilibria))


def thin_windows(
    chart: Chart, resolution: Resolution, sites: Sites, starts: np.ndarray, max_period: int
) -> Iterator[tuple[Family, Cycles]]:
    """Cycles near the sites, each of which has one of the `starts`."""
    orbits = _settled_orbits(chart, sites, starts, SEEDING.returns + max_period)
    for period in range(2, max_period + 1):
        family = Family(chart=chart, period=period)
        lanes = seeds.on_lines_of(resolution, period, sites.line)
        guesses = _near_returns(family, sites.at(lanes), orbits[lanes])
        condition = Condition(family=family, singularity=Singularity.NONE)
        yield family, condition.solve(guesses, reach=SEEDING.to_a_window, iterations=8).found


def _settled_orbits(chart: Chart, sites: Sites, starts: np.ndarray, count: int) -> np.ndarray:
    """Shape (lanes, count, state), with a point for each period of the map."""
    plane, points, seen = chart.plane, np.ascontiguousarray(starts.T), []
    parameters = plane.parameters(sites.fractions)
    transient = max(SEEDING.transient // plane.map.period, SEEDING.returns)
    for step in range(transient + count):
        if step >= transient:
            seen.append(points.T)
        points = plane.seasons.image(points, parameters)
    return np.stack(seen, axis=1)


def _near_returns(family: Family, sites: Sites, orbits: np.ndarray) -> Cycles:
    """The stretch of each orbit that comes nearest to repeating, if that is near."""
    plane, chart = family.plane, family.chart
    coordinates, present = chart.coordinates(orbits), plane.present(orbits)
    coordinates[~np.isfinite(orbits) | ((orbits < 0) & plane.populations)] = np.nan

    def misses(lag: int) -> np.ndarray:
        now, later = slice(SEEDING.returns), slice(lag, lag + SEEDING.returns)
        moves = (coordinates[:, later] - coordinates[:, now]) * chart.unit
        gaps = np.abs(plane.shortest(moves, sites.fractions) / chart.unit)
        return np.where(present[:, now] == present[:, later], gaps, np.inf).max(2)

    miss = misses(family.period)
    for lag in family.shorter_periods:  # it would only lead to the shorter cycle
        miss[misses(lag) < np.maximum(miss, SEEDING.same_cycle)] = np.inf
    miss[np.isnan(miss)] = np.inf
    lanes = np.flatnonzero(miss.min(1) < SEEDING.beside_a_window)
    steps = miss[lanes].argmin(1)[:, None] + np.arange(family.period)
    points, sites = orbits[lanes[:, None], steps], sites.at(lanes)
    parameters = np.repeat(plane.parameters(sites.fractions), family.period, axis=1)
    states = plane.seasons.visited(points.reshape(-1, family.dimension).T, parameters)
    states = states.transpose(2, 0, 1).reshape(len(lanes), family.steps, family.dimension)
    return family.through(states, sites.fractions, sites.line)
