"""Find bifurcation points with no guess: from the equilibria and cycles on a lattice."""

from collections.abc import Iterator

import numpy as np

from jaxhost.dynamics import newton
from jaxhost.dynamics.bifurcations.conditions import Condition, Family, Plane
from jaxhost.dynamics.equilibria import search as equilibria
from jaxhost.dynamics.orbits.trajectory import sample
from jaxhost.dynamics.orbits.window import generic_direction
from jaxhost.kernels.lanes import Driver

_LATTICE = {1: 513, 2: 65}  # points along each axis, by the number of axes
_SAMPLES = {1: 24, 2: 3}  # states of each orbit that are tried as cycles
_TRANSIENT = 500


def families(
    driver: Driver, plane: Plane, search: equilibria.Search, start: np.ndarray, max_period: int
) -> Iterator[tuple[Family, np.ndarray]]:
    """Each family that occurs on the lattice, with the unknowns of its members."""
    map, axes = plane.map, len(plane.sweeps)
    line = np.linspace(0, 1, _LATTICE[axes])
    lattice = np.array(np.meshgrid(*[line] * axes, indexing="ij")).reshape(axes, -1)
    found = equilibria.find(driver, map, plane.parameters(lattice), search)
    slots, cells = np.nonzero(np.isfinite(found.points[:, 0]))
    points = found.points[slots, :, cells].T
    present = (points > 0) | (not map.positive)
    for pattern in np.unique(np.column_stack([present, np.ones(map.dimension, bool)]), axis=1).T:
        face, members = np.flatnonzero(pattern), (present == pattern[:, None]).all(0)
        sizes = np.abs(points[:, members] if members.any() else start[:, None])
        unit = (
            np.quantile(sizes[face], 0.9, axis=1, keepdims=True) if len(face) else np.empty((0, 1))
        )
        unit = np.where(unit > 1e-12 * (not map.positive), unit, 1.0)
        states, where = points[:, members], lattice[:, cells[members]]
        yield (
            Family(plane, tuple(face.tolist()), 1, unit),
            np.concatenate([states[face] / unit, where]),
        )
        if max_period > 1 and len(face):
            # Cycles lie among the orbits from the user's start and from beside each equilibrium.
            states[face] += (
                0.01
                * generic_direction(len(face))[:, None]
                * (states[face] if map.positive else unit)
            )
            states = np.column_stack(
                [states, np.repeat((start * pattern)[:, None], lattice.shape[1], 1)]
            )
            where = np.column_stack([where, lattice])
            orbit = sample(driver, map, states, plane.parameters(where), _TRANSIENT, _SAMPLES[axes])
            guesses = np.concatenate(
                [orbit[face].reshape(len(face), -1) / unit, np.tile(where, _SAMPLES[axes])]
            )
            guesses = distinct(guesses[:, np.isfinite(guesses).all(0)], tolerance=1e-4)
            for period in range(2, max_period + 1):
                family = Family(plane, tuple(face.tolist()), period, unit)
                yield family, _cycles(family, guesses)


def distinct(
    unknowns: np.ndarray, keys: np.ndarray | None = None, tolerance: float = 1e-7
) -> np.ndarray:
    """Thin out repeats. Two that straddle a rounding boundary may both remain."""
    rounded = np.round((unknowns if keys is None else keys) / tolerance)
    return unknowns[:, np.sort(np.unique(rounded, axis=1, return_index=True)[1])]


def _cycles(family: Family, guesses: np.ndarray) -> np.ndarray:
    size = family.size

    def equations(states: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        return family.closure(family.turn(np.concatenate([states, guesses[size:, lanes]])))[0]

    states, solved = newton.solve(equations, guesses[:size], 15, reach=2)
    unknowns = np.concatenate([states, guesses[size:]])[:, solved]
    unknowns = unknowns[:, family.separation(family.turn(unknowns)) > 1e-4]
    return distinct(unknowns, family.signature(unknowns))


def points_near(condition: Condition, members: np.ndarray) -> np.ndarray:
    """The bifurcation points within a few lattice steps of the members, along each axis."""
    family = condition.family
    size, axes = family.size, len(family.plane.sweeps)
    reach = np.array([np.inf] * size + [3 / _LATTICE[axes]])[:, None]
    found = []
    for axis in range(axes):
        free = [*range(size), size + axis]

        def equations(values: np.ndarray, lanes: np.ndarray, free: list[int] = free) -> np.ndarray:
            unknowns = members[:, lanes]
            unknowns[free] = values
            return condition.residual(unknowns)

        unknowns = members.copy()
        unknowns[free], solved = newton.solve(
            equations, members[free], 25, reach=reach, least=family.least[free]
        )
        found.append(unknowns[:, solved])
    points = np.concatenate(found, axis=1)
    points = points[:, condition.margin(points) > -1e-12]
    return distinct(points, family.signature(points))
