"""The equations that define each bifurcation.

The unknowns are the states of the species present, in units of their usual size, and then the
swept parameters, scaled to run from 0 to 1.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxhost.algebra import graph
from jaxhost.algebra.derivatives import jacobian
from jaxhost.algebra.graph import Program
from jaxhost.algebra.map import Map
from jaxhost.dynamics import linear
from jaxhost.dynamics.bifurcations.normal_forms import Local


class Kind(IntEnum):
    FOLD = 0
    FLIP = 1
    NEIMARK_SACKER = 2
    TRANSCRITICAL = 3
    PITCHFORK = 4
    CUSP = 5
    GENERALISED_FLIP = 6
    CHENCINER = 7
    FOLD_FLIP = 8
    RESONANCE_1_1 = 9
    RESONANCE_1_2 = 10
    RESONANCE_1_3 = 11
    RESONANCE_1_4 = 12


class Sweep(NamedTuple):
    parameter: int
    low: float
    high: float
    log: bool

    def value(self, fraction: np.ndarray) -> np.ndarray:
        if self.log:
            return self.low * (self.high / self.low) ** fraction
        return self.low * (1 - fraction) + self.high * fraction


@dataclass(frozen=True)
class Plane:
    """A map with one or two parameters free."""

    map: Map
    fixed: np.ndarray
    sweeps: tuple[Sweep, ...]

    def parameters(self, fractions: np.ndarray) -> np.ndarray:
        result = np.repeat(self.fixed[:, None], fractions.shape[1], axis=1)
        for sweep, fraction in zip(self.sweeps, fractions):
            result[sweep.parameter] = sweep.value(fraction)
        return result


@lru_cache(maxsize=16)
def _by_parameters(map: Map, indices: tuple[int, ...]) -> Program:
    return Program(jacobian(map.outputs, [graph.parameter(index) for index in indices]))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ijn,jkn->ikn", a, b)


def determinant(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) == 2:
        return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
    return np.linalg.det(np.moveaxis(matrix, -1, 0))


class Turn(NamedTuple):
    """Once round a cycle: its states, the state after it, and the derivatives of that."""

    states: np.ndarray  # (period, state, lanes)
    end: np.ndarray
    matrix: np.ndarray
    by_parameters: np.ndarray
    parameters: np.ndarray


@dataclass(frozen=True)
class Family:
    """The cycles of one period on one face. An equilibrium has period 1."""

    plane: Plane
    face: tuple[int, ...]
    period: int
    unit: np.ndarray  # for each species of the face, as a column

    @property
    def size(self) -> int:
        return len(self.face)

    @property
    def missing(self) -> list[int]:
        return [index for index in range(self.plane.map.dimension) if index not in self.face]

    @property
    def least(self) -> np.ndarray:
        """The smallest magnitude of each unknown for the purpose of taking differences."""
        sizes = [0.01 * max(abs(s.low), abs(s.high)) / (s.high - s.low) for s in self.plane.sweeps]
        return np.array([0.01] * self.size + [max(1.0, size) for size in sizes])[:, None]

    def turn(self, unknowns: np.ndarray, by_parameters: bool = False) -> Turn:
        map, lanes = self.plane.map, unknowns.shape[1]
        parameters = self.plane.parameters(unknowns[self.size :])
        point = np.zeros((map.dimension, lanes))
        point[list(self.face)] = unknowns[: self.size] * self.unit
        indices = tuple(sweep.parameter for sweep in self.plane.sweeps)
        matrix, drift = (
            linear.identity(map.dimension, lanes),
            np.zeros((map.dimension, len(indices), lanes)),
        )
        states = []
        for _ in range(self.period):
            states.append(point)
            point, slope = map.linearise(point, parameters)
            matrix = _product(slope, matrix)
            if by_parameters:
                direct = map.with_limits(_by_parameters(map, indices), states[-1], parameters)
                drift = _product(slope, drift) + direct.reshape(drift.shape)
        return Turn(np.array(states), point, matrix, drift, parameters)

    def block(self, matrix: np.ndarray, species: tuple[int, ...] | list[int]) -> np.ndarray:
        return matrix[list(species)][:, list(species)]

    def closure(self, turn: Turn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far from closing each state is, the slope of that, and what it is divided by.

        A population's is per head, so that meeting the boundary does not look like a fold.
        """
        face = list(self.face)
        start, end, matrix = turn.states[0][face], turn.end[face], self.block(turn.matrix, face)
        eye = np.eye(self.size)[..., None]
        if self.plane.map.positive:
            return (
                end / start - 1,
                (matrix - eye * (end / start)) * self.unit[None] / start[:, None],
                start,
            )
        return (
            (end - start) / self.unit,
            (matrix - eye) * self.unit[None] / self.unit[:, None],
            self.unit,
        )

    def multipliers(self, turn: Turn) -> np.ndarray:
        return linear.eigenvalues(self.block(turn.matrix, self.face))

    def local(self, turn: Turn, invaders: bool = False) -> Local:
        """The map near each cycle: within its face, unless the `invaders` are wanted too."""
        matrix = np.nan_to_num(np.moveaxis(turn.matrix, -1, 0))
        if not invaders:
            matrix[:, self.missing] = matrix[:, :, self.missing] = 0
        return Local(self.plane.map, turn.states[0], turn.parameters, self.period, matrix)

    def separation(self, turn: Turn) -> np.ndarray:
        """How far a cycle is from having a shorter period."""
        face = list(self.face)
        shorter = [lag for lag in range(1, self.period) if self.period % lag == 0]
        gaps = [
            np.abs(turn.states - np.roll(turn.states, lag, 0))[:, face] / self.unit
            for lag in shorter
        ]
        return np.min([np.ones(turn.end.shape[1]), *(gap.max((0, 1)) for gap in gaps)], axis=0)

    def signature(self, unknowns: np.ndarray) -> np.ndarray:
        """The same for every phase of a cycle."""
        states = self.turn(unknowns).states[:, list(self.face)] / self.unit
        return np.concatenate([states.mean(0), states.max(0), unknowns[self.size :]])


def critical_pair(multipliers: np.ndarray) -> np.ndarray:
    """The mean of the two multipliers whose product is nearest 1: cos θ, or beyond ±1."""
    pairs = np.array([(a * b - 1, (a + b) / 2) for a, b in combinations(multipliers, 2)])
    nearest = np.nan_to_num(np.abs(pairs[:, 0]), nan=np.inf).argmin(0)
    return np.take_along_axis(pairs[:, 1], nearest[None], 0)[0].real


@dataclass(frozen=True)
class Condition:
    """`PITCHFORK` stands for any crossing of two branches, which is told apart afterwards."""

    family: Family
    kind: Kind

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        family = self.family
        turn = family.turn(unknowns, by_parameters=self.kind == Kind.PITCHFORK)
        gap, slope, divisor = family.closure(turn)
        eye = np.eye(len(turn.matrix))[..., None]
        match self.kind:
            case Kind.FLIP:
                tests = [determinant(family.block(turn.matrix + eye, family.face))]
            case Kind.TRANSCRITICAL:
                tests = [determinant(family.block(turn.matrix - eye, family.missing))]
            case Kind.NEIMARK_SACKER:
                pairs = combinations(family.multipliers(turn), 2)
                tests = [np.prod([a * b - 1 for a, b in pairs], axis=0).real]
            case _:
                tests = [determinant(slope)]
        if self.kind == Kind.PITCHFORK:
            # Branches cross where no parameter can move the residual out of the slope's range.
            drift = turn.by_parameters[list(family.face)] / divisor[:, None]
            for column in range(family.size):
                for index, sweep in enumerate(family.plane.sweeps):
                    swapped = slope.copy()
                    swapped[:, column] = drift[:, index] * max(abs(sweep.low), abs(sweep.high))
                    tests.append(determinant(swapped))
        return np.concatenate([gap, tests])

    def margin(self, unknowns: np.ndarray) -> np.ndarray:
        """Positive where a solution is what it claims to be, and inside the window."""
        family, turn = self.family, self.family.turn(unknowns)
        fractions = unknowns[family.size :]
        margins = [*fractions, *(1 - fractions), family.separation(turn) - 1e-3]
        if family.plane.map.positive:
            margins += [*(unknowns[: family.size] - 1e-9)]
            margins.append(
                np.where(
                    (turn.states[:, list(family.face)] >= 0).all((0, 1)),
                    1,
                    np.minimum(margins[-1], -1e-9),
                )
            )
            margins.append(np.where((turn.end[family.missing] == 0).all(0), 1, -1))
        if self.kind == Kind.NEIMARK_SACKER:  # real multipliers with product 1: a neutral saddle
            margins.append(1 - np.abs(critical_pair(family.multipliers(turn))))
        return np.min(margins, axis=0)


def conditions_of(family: Family) -> list[Condition]:
    kinds = [Kind.PITCHFORK, Kind.FOLD, Kind.FLIP] if family.face else []
    if family.period == 1:
        kinds += [Kind.NEIMARK_SACKER] * (family.size > 1) + [Kind.TRANSCRITICAL] * bool(
            family.missing
        )
    return [Condition(family, kind) for kind in kinds]
