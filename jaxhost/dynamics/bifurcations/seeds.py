"""Where branches are begun with no guess: at points of a lattice, and near the orbits there."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhost.dynamics.bifurcations import switching
from jaxhost.dynamics.bifurcations.conditions import Condition, Singularity
from jaxhost.dynamics.bifurcations.cycles import NO_LINE, Cycles, Family, joined, radius
from jaxhost.dynamics.bifurcations.plane import Chart, Plane
from jaxhost.dynamics.bifurcations.tolerances import DETECTING, SEEDING, Resolution

# Lines and seeds avoid round numbers, where a bifurcation is most often put.
OFFSET = (3 - 5**0.5) / 2
_NEAREST_RETURNS = 3  # of each orbit, for each period
# Further starts at each point, for cycles that no attractor is near, by the number of axes. Over
# two, a cycle that is found on one line is carried to the others along its curves.
_SCATTERED = {1: 4, 2: 1}
_SCATTERED_AT_ENDS = 256  # a cycle that is born just inside the window exists nowhere else
_WHOLE_STARTS = 6  # of the scattered starts, for every two that lack some states
_SAME_GUESS = 0.02  # guesses this near each other would lead to the same cycle
_GUESSED_POINTS = 2**15  # of cycles of one period, at most


class Sites(NamedTuple):
    """Points of the window, and for some uses a state at each."""

    fractions: np.ndarray  # (lanes, swept)
    line: np.ndarray  # the line that each is on
    states: np.ndarray  # (lanes, state)

    def at(self, lanes: np.ndarray | slice) -> "Sites":
        return Sites(*(field[lanes] for field in self))


def _spaced(count: int, inset: float) -> np.ndarray:
    return np.array([inset, *(np.arange(count) + OFFSET) / count, 1 - inset])


def lines(resolution: Resolution, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and the even numbers of the lines that cycles of this period are followed on.

    Longer cycles cost more and get fewer lines, but keep the two along the window's edges.
    """
    places = _spaced(resolution.lines, DETECTING.near_edge * (1 + OFFSET))
    stride = 1 if period == 1 else 2 if period <= 4 else 4 if period <= 16 else 8
    chosen = np.unique([*range(0, len(places), stride), len(places) - 1])
    return places[chosen], 2 * chosen


def lattice(resolution: Resolution, axes: int, start: np.ndarray) -> Sites:
    along = _spaced(resolution.seeds - 2, 0.0)
    if axes == 1:
        fractions, line = along[:, None], np.full(len(along), NO_LINE)
    else:
        places, numbers = lines(resolution, 1)
        first = np.column_stack([np.repeat(places, len(along)), np.tile(along, len(places))])
        fractions, line = np.vstack([first, first[:, ::-1]]), np.repeat(numbers, len(along))
        line = np.concatenate([line, line + 1])
    return Sites(fractions=fractions, line=line, states=np.tile(start, (len(line), 1)))


def for_orbits(resolution: Resolution, lattice: Sites) -> np.ndarray:
    """The points of the lattice at which cycles are sought: over two axes, every other one."""
    points = np.flatnonzero(on_lines_of(resolution, 2, lattice.line))
    return points[:: lattice.fractions.shape[1]]


def sought_periods(plane: Plane, max_period: int) -> range:
    """On a circle, equilibria may wind round it in every step, and are sought like cycles too."""
    return range(1 if plane.map.circles else 2, max_period + 1)


def on_lines_of(resolution: Resolution, period: int, line: np.ndarray) -> np.ndarray:
    return (line == NO_LINE) | np.isin(line - line % 2, lines(resolution, period)[1])


def _irregular(count: int, size: int) -> np.ndarray:
    """Points of the unit cube that no symmetry of a map relates, the same on every machine."""
    return np.random.default_rng(0).random((count, size))


def orbits(chart: Chart, sites: Sites, skip: int, count: int) -> np.ndarray:
    """Shape (lanes, count, state)."""
    map, parameters = chart.plane.map, chart.plane.parameters(sites.fractions)
    point, seen = np.ascontiguousarray(sites.states.T), []
    for step in range(skip + count):
        if step >= skip:
            seen.append(point.T)
        point = (
            map.program.on_host(point, parameters) if step < skip else map.image(point, parameters)
        )
    return np.stack(seen, axis=1)


def cycles_near_orbits(
    chart: Chart, resolution: Resolution, lattice: Sites, equilibria: Sites, max_period: int
) -> Iterator[tuple[Family, Cycles]]:
    """Cycles, solved from where orbits nearly repeat.

    The orbits begin at the user's start, beside each equilibrium, and at scattered points.
    """
    plane, size = chart.plane, len(chart.unit)
    present = plane.present(equilibria.states)
    nudge = SEEDING.beside_equilibrium * (0.5 + _irregular(1, size))
    beside = chart.states(chart.coordinates(equilibria.states) + nudge, present)
    beside_equilibria = equilibria._replace(states=beside).at(present.sum(1) > 0)
    starts = Sites(*map(np.concatenate, zip(lattice, beside_equilibria)))
    at_end = np.isin(starts.fractions, [0, 1]).all(1)
    counts = np.where(at_end, _SCATTERED_AT_ENDS, _SCATTERED[len(plane.sweeps)])
    scattered = starts.at(np.repeat(np.arange(len(counts)), counts))
    spread = np.where(plane.wraps, 2 * np.pi, 3.0) * (_irregular(len(scattered.line), size) - 0.5)
    centres = np.where(plane.populations, chart.coordinates(scattered.states) - 0.5, 0)
    present = _with_empty_stages(plane, plane.present(scattered.states))
    states = chart.states(centres + spread, present)
    scattered = scattered._replace(states=states)
    steps = SEEDING.returns + max_period
    sites = Sites(*map(np.concatenate, zip(starts, scattered)))
    seen = np.vstack(
        [orbits(chart, starts, SEEDING.transient, steps), orbits(chart, scattered, 0, steps)]
    )
    for period in sought_periods(plane, max_period):
        family, chosen = (
            Family(chart=chart, period=period),
            on_lines_of(resolution, period, sites.line),
        )
        yield family, near_returns(family, sites.at(chosen), seen[chosen])


def _with_empty_stages(plane: Plane, present: np.ndarray) -> np.ndarray:
    """Some starts lack one state and some have one alone, as a single cohort does."""
    alone = np.eye(present.shape[1], dtype=bool)
    patterns = np.vstack([alone, ~alone, np.ones((_WHOLE_STARTS * len(alone), len(alone)), bool)])
    drawn = (len(patterns) * _irregular(len(present), 1)[::-1, 0]).astype(int)
    fewer = present & (patterns[drawn] | ~plane.populations)
    return np.where(fewer.any(1, keepdims=True), fewer, present)


def near_returns(family: Family, sites: Sites, orbits: np.ndarray) -> Cycles:
    """The cycles that are solved from where the orbits come nearest to repeating.

    The least unstable come first.
    """
    plane, chart, period = family.plane, family.chart, family.period
    coordinates, present = chart.coordinates(orbits), plane.present(orbits)
    coordinates[~np.isfinite(orbits) | ((orbits < 0) & plane.populations)] = np.nan

    def misses(lag: int) -> np.ndarray:
        now, later = slice(SEEDING.returns), slice(lag, lag + SEEDING.returns)
        moves = (coordinates[:, later] - coordinates[:, now]) * chart.unit
        gaps = np.abs(plane.shortest(moves, sites.fractions) / chart.unit)
        return np.where(present[:, now] == present[:, later], gaps, np.inf).max(2)

    miss = misses(period)
    for lag in family.shorter_periods:  # it would only lead to the shorter cycle
        miss[misses(lag) < np.maximum(miss, SEEDING.same_cycle)] = np.inf
    miss[np.isnan(miss)] = np.inf
    step = np.argsort(miss, axis=1, kind="stable")[:, :_NEAREST_RETURNS]
    miss = np.take_along_axis(miss, step, 1)
    miss[miss[:, 0] < SEEDING.same_cycle, 1:] = np.inf  # the orbit is the cycle
    lane, rank = np.nonzero(miss < SEEDING.reach)
    best = np.argsort(miss[lane, rank], kind="stable")
    lane, window = lane[best], step[lane, rank][best, None] + np.arange(period)
    guesses = family.through(orbits[lane[:, None], window], sites.fractions[lane], sites.line[lane])
    guesses = _thinned(family, guesses, _SAME_GUESS).at(slice(_GUESSED_POINTS // period))
    cycles = switching.at_fixed_parameters(family, guesses)
    if family.axes:
        # A thin window of cycles lies between the points of the lattice. Orbits beside it nearly
        # repeat, and lead into it once the parameter may move.
        nearest = (rank[best] == 0) & (miss[lane, 0] < SEEDING.beside_a_window)
        close = nearest[guesses.path] & ~np.isin(guesses.path, cycles.path)
        condition = Condition(family=family, singularity=Singularity.NONE)
        moved = condition.solve(guesses.at(close), reach=SEEDING.to_a_window, iterations=8).found
        cycles = joined([cycles, moved.at(condition.holds(moved))])
    cycles = _thinned(family, cycles, SEEDING.same_cycle)
    return cycles.at(np.argsort(np.maximum(radius(family.turn(cycles)), 1), kind="stable"))


def _thinned(family: Family, cycles: Cycles, tolerance: float) -> Cycles:
    """Without most repeats, at whichever point they begin. The order stays."""
    coordinates = family.coordinates(cycles.unknowns)
    shapes = np.rint(np.hstack([coordinates.max(1), coordinates.mean(1)]) / tolerance)
    keys = np.hstack([shapes + 0.0, cycles.present.any(1), family.fractions(cycles.unknowns)])
    rows = keys.view(f"V{keys.shape[1] * keys.itemsize}")  # far quicker to sort than by columns
    return cycles.at(np.sort(np.unique(rows, return_index=True)[1]))
