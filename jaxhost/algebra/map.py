"""A map ready for computing: a plain description that can be hashed and sent to a worker."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from jaxhost.algebra.absence import Persistence, known_values, smooth_at_zero
from jaxhost.algebra.circles import Circle, circle_of
from jaxhost.algebra.derivatives import jacobian
from jaxhost.algebra.forcing import TIME, Forcing
from jaxhost.algebra.graph import Node, Program, const, intern, ordered, state, substitute
from jaxhost.algebra.operations import Op

# A missing population is given this density where the map's formula needs a limit.
TRACE_DENSITY = 1e-150
NEGLIGIBLE = 1e-60

Row = tuple[Op, tuple[int, ...], object]


class Map:
    steps = 1  # of the model, in one of this map

    def __init__(
        self,
        outputs: Sequence[Node],
        positive: bool,
        forcing: Forcing | None = None,
        sources: Sequence[int] = (),
    ) -> None:
        """With delays, hidden states follow the model's own, and hold their earlier values.

        `sources` then says, for every state, which of the model's it is or was.
        """
        self.outputs, self.positive, self.forcing = tuple(outputs), positive, forcing
        self.dimension = len(outputs)
        self.sources = tuple(sources or range(self.dimension))
        self.visible = len(set(self.sources))
        self.leaves = [state(index) for index in range(self.dimension)]
        nodes = ordered(outputs)
        number = {node: index for index, node in enumerate(nodes)}
        self._table = [(n.op, tuple(number[arg] for arg in n.args), n.value) for n in nodes]
        self._rows = [number[node] for node in outputs]
        self.operations = _operations(nodes, outputs)
        description = repr((self._table, self._rows, positive))
        if forcing or self.has_delays:
            description += repr((forcing, self.sources))
        self.fingerprint = hashlib.sha256(description.encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Map) and other.fingerprint == self.fingerprint

    def __reduce__(self) -> tuple[Callable[..., Map], tuple[object, ...]]:
        return _from_table, (self._table, self._rows, self.positive, self.forcing, self.sources)

    @property
    def has_delays(self) -> bool:
        return self.visible < self.dimension

    @property
    def is_noisy(self) -> bool:
        return self.forcing is not None and bool(self.forcing.noise)

    @property
    def repeats(self) -> bool:
        """Whether the same rules come round again, without which there is no cycle."""
        return self.forcing is None or (self.forcing.period is not None and not self.is_noisy)

    @property
    def period(self) -> int:
        """For a map that `repeats`, the steps after which it does. Otherwise 1."""
        return self.forcing.period if self.forcing and self.forcing.period and self.repeats else 1

    @cached_property
    def autonomous(self) -> Map:
        """The map over one period, from time 0. A map with no forcing is its own."""
        if self.forcing is None:
            return self
        assert self.repeats
        point = self.leaves
        for step in range(self.period):
            point = substitute(self.outputs, {TIME: const(step), **dict(zip(self.leaves, point))})
        return _OverPeriod(Map(point, self.positive, None, self.sources), self.period)

    @cached_property
    def at_rest(self) -> Map:
        """The map with its delays taken out, if that has the same equilibria. Otherwise itself."""
        hidden = zip(self.outputs[self.visible :], self.sources[self.visible :])
        only_shifts = all(n.op is Op.STATE and self.sources[n.value] == i for n, i in hidden)
        if not (self.has_delays and only_shifts):
            return self
        present = {leaf: state(source) for leaf, source in zip(self.leaves, self.sources)}
        return Map(substitute(self.outputs[: self.visible], present), self.positive, self.forcing)

    @property
    def has_branches(self) -> bool:
        """Whether the slope at exactly 0 may differ from the slope just above it."""
        return not self.operations.isdisjoint({Op.SELECT, Op.MIN, Op.MAX, Op.CALL})

    @cached_property
    def smooth_at_zero(self) -> tuple[bool, ...]:
        """For each state, whether no root, power, logarithm or division can vanish with it."""
        return smooth_at_zero(self.program.moving, self.dimension)

    @cached_property
    def stays_missing(self) -> np.ndarray:
        """For each state, whether it is certain to stay 0 once it is."""
        return known_values(self.outputs, np.eye(self.dimension, dtype=bool)).diagonal() == 0

    @cached_property
    def circles(self) -> dict[int, Circle]:
        """The states that wrap, by index."""
        if self.operations.isdisjoint({Op.MOD, Op.FLOOR}):
            return {}
        found: dict[int, Circle] = {}
        for index, (output, source) in enumerate(zip(self.outputs, self.sources)):
            circle = circle_of(output)
            if circle and not (circle.low.is_forced or circle.length.is_forced):
                found[index] = circle
            elif source in found:
                found[index] = found[source]._replace(unwrapped=output)
        return found

    @cached_property
    def _persistence(self) -> Persistence:
        return Persistence(self.outputs)

    def can_persist(self, species: Sequence[int]) -> bool:
        """False if one of them is certain to vanish when the others are missing."""
        return self._persistence.is_possible(species)

    @cached_property
    def program(self) -> Program:
        return Program(self.outputs)

    @cached_property
    def linearised(self) -> Program:
        """The next state, then the Jacobian row by row."""
        return Program([*self.outputs, *jacobian(self.outputs, self.leaves)])

    def image(self, point: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.with_limits(self.program, point, parameters)

    def linearise(self, point: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next state, of shape (d, ...), and the Jacobian, of shape (d, d, ...)."""
        rows = self.with_limits(self.linearised, point, parameters)
        size = self.dimension
        return rows[:size], rows[size:].reshape(size, size, *rows.shape[1:])

    def with_limits(
        self, program: Program, point: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """Evaluate on the host, taking the limit from above where a population is missing."""
        exact = program.on_host(point, parameters)
        if not self.positive or (np.isfinite(exact).all() and not self.has_branches):
            return exact
        limit = program.on_host(np.where(point == 0, TRACE_DENSITY, point), parameters)
        limit[np.abs(limit) < NEGLIGIBLE] = 0
        wanted = self.has_branches | ~np.isfinite(exact)
        return np.where(wanted & (point == 0).any(0), limit, exact)


class _OverPeriod(Map):
    """Many steps as one. They can multiply a trace density until it is no longer negligible.

    So no state counts as smooth, and the map is evaluated at exactly 0 wherever it can be.
    """

    def __init__(self, composed: Map, steps: int) -> None:
        super().__init__(composed.outputs, composed.positive, None, composed.sources)
        self.steps, self.smooth_at_zero = steps, (False,) * self.dimension
        self.fingerprint = hashlib.sha256(f"{self.fingerprint} {steps}".encode()).hexdigest()

    def __reduce__(self) -> tuple[Callable[..., Map], tuple[object, ...]]:
        return _OverPeriod, (Map(self.outputs, self.positive, None, self.sources), self.steps)


def _operations(nodes: list[Node], outputs: Sequence[Node]) -> set[Op]:
    """What acts on the states. A guard counts as the form that it guards, not as a branch."""
    reached, found = set(outputs), set()
    for node in reversed(nodes):
        if node in reached and node.is_guard:
            reached.add(node.args[-1])
        elif node in reached and node.states:
            reached.update(node.args)
            found.add(node.op)
    return found


def _from_table(
    table: list[Row], rows: list[int], positive: bool, forcing: Forcing | None, sources: list[int]
) -> Map:
    nodes: list[Node] = []
    for op, args, value in table:
        nodes.append(intern(op, tuple(nodes[index] for index in args), value))
    return Map([nodes[index] for index in rows], positive, forcing, sources)
