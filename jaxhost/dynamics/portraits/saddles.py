"""The saddle cycles in a view, and the directions of their manifolds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhost.dynamics.bifurcations import description, matrices, seeds
from jaxhost.dynamics.bifurcations.cycles import NO_LINE, Cycles, Family
from jaxhost.dynamics.bifurcations.normal_forms import Local
from jaxhost.dynamics.bifurcations.plane import Chart
from jaxhost.dynamics.bifurcations.tolerances import DETECTING, SEEDING, SOLVING
from jaxhost.dynamics.portraits.view import View

_STARTS = 40  # each way across the box; their orbits are searched for near returns


class Saddle(NamedTuple):
    states: np.ndarray  # (period, 2), from the point whose first state is least
    unstable: float  # the multipliers, once round the cycle
    stable: float
    unstable_directions: np.ndarray  # (period, 2): the eigenvector at each point
    stable_directions: np.ndarray


def saddle_cycles(view: View, max_period: int) -> Iterator[Saddle]:
    """Those of period 2 and more with a point in the box, the shortest first."""
    plane = view.plane
    line = np.append(0, (np.arange(_STARTS) + seeds.OFFSET) / _STARTS)  # an axis may hold cycles
    starts = view.states(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2))
    chart = Chart.around(plane, starts, view.size)
    sites = seeds.Sites(
        fractions=np.empty((len(starts), 0)), line=np.full(len(starts), NO_LINE), states=starts
    )
    orbits = seeds.orbits(chart, sites, 0, SEEDING.returns + max_period)
    for period in range(2, max_period + 1):
        family = Family(chart=chart, period=period)
        cycles = description.least_first(family, seeds.near_returns(family, sites, orbits))
        cycles = cycles.at(view.allows(view.points(family.states(cycles)), SOLVING.edge).sum(1) > 0)
        cycles = cycles.at(np.lexsort(family.states(cycles)[:, 0].T[::-1]))
        while cycles.lanes:
            if saddle := _saddle(family, cycles.at(slice(1))):
                yield saddle
            moves = family.coordinates(cycles.unknowns - cycles.unknowns[0])
            apart = np.abs(family.shortest(moves, cycles)).max((1, 2)) > DETECTING.on_circle
            cycles = cycles.at(apart | (cycles.present != cycles.present[0]).any((1, 2)))


def _saddle(family: Family, cycle: Cycles) -> Saddle | None:
    steps = np.arange(family.period)
    turn = family.turn(family.rotated(cycle.at(0 * steps), steps))
    matrix = matrices.product(turn.slopes)
    unstable, stable = matrices.eigenvalues(matrix)[0]
    if not abs(stable) + DETECTING.on_circle < 1 < abs(unstable) - DETECTING.on_circle:
        return None
    near = Local(
        map=family.plane.map,
        states=turn.states,
        parameters=turn.parameters,
        scale=turn.scales[:, 0],
        matrix=matrix,
    )
    return Saddle(
        states=family.chart.tidied(turn.states[0]),
        unstable=unstable.real,
        stable=stable.real,
        unstable_directions=near.null_vectors(unstable.real)[0],
        stable_directions=near.null_vectors(stable.real)[0],
    )
