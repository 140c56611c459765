"""One step of a map in a lane: the next state alone, with a tangent, or with the Jacobian."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import lru_cache, reduce
from operator import or_

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.algebra import graph
from jaxhost.algebra.derivatives import directional
from jaxhost.algebra.graph import CONDITIONS, Arithmetic, Node, Program
from jaxhost.algebra.map import NEGLIGIBLE, TRACE_DENSITY, Map
from jaxhost.algebra.operations import Op, Trait
from jaxhost.kernels.floats import FLOATS, larger
from jaxhost.kernels.fusing import fusing, settled
from jaxhost.kernels.loops import entry, most
from jaxhost.kernels.noise import Key, drawn
from jaxhost.kernels.system import FLOOR, State, System, phase_of
from jaxhost.kernels.wide import WIDE, Wide, normal, to_float

# Binary exponents in the wide arithmetic. A missing population is taken to be far smaller than any
# living one, which gives limits such as x/x at 0. What comes of it is missing too.
_MISSING, _STILL_MISSING = -(2.0**42), -(2.0**34)
_SINGLE_TRACE_DENSITY = 1e-18  # float32 must still hold its square
# In a smooth map the trace density leaves terms of its own order, times the parameters.
_SMOOTH_NEGLIGIBLE = 1e20 * TRACE_DENSITY

Turns = Callable[[Array], "Stepper"]  # the stepper for each turn of a loop


def bind(system: System, parameters: Array, replicate: Array | int = 0) -> "Stepper":
    """Call it before a loop: what depends on the parameters alone is computed here.

    A noisy map's seed, which all lanes share, follows its parameters.
    """
    if system.map.forcing:
        return _ForcedStepper(system, parameters, replicate)
    return _unforced(system, parameters)


def _unforced(system: System, parameters: Array) -> "Stepper":
    if system.wide:
        return _WideStepper(system, [normal(x) for x in jnp.unstack(parameters)], WIDE)
    arithmetic: Arithmetic = {**FLOATS, Op.CONST: system.dtype}
    return Stepper(system, jnp.unstack(parameters.astype(system.dtype)), arithmetic)


@lru_cache(maxsize=64)
def _pushed(map: Map) -> Program:
    """The next state, then the next tangent. The tangent's entries follow the states as leaves."""
    size = map.dimension
    direction = {leaf: graph.state(size + index) for index, leaf in enumerate(map.leaves)}
    return Program([*map.outputs, *directional(map.outputs, direction, coarse=True)])


@lru_cache(maxsize=64)
def _tangent_part(map: Map) -> Program:
    """What is left of `_pushed` once the map itself has been evaluated."""
    part, done = copy(_pushed(map)), set(map.program.moving)
    part.moving = [node for node in part.moving if node not in done]
    return part


@lru_cache(maxsize=64)
def _everything(map: Map) -> Program:
    return Program([*map.linearised.outputs, *_pushed(map).outputs])


class Stepper:
    def __init__(
        self, system: System, parameters: Sequence[Array | Wide], arithmetic: Arithmetic
    ) -> None:
        self.map, self.size, self.dtype = system.map, system.map.dimension, system.dtype
        self.arithmetic = arithmetic
        self.bound = _everything(self.map).bind(parameters, arithmetic)

    def _outputs(self, program: Program, *vectors: Array) -> list[Array]:
        point = [x for vector in vectors for x in jnp.unstack(vector)]
        values = program.values(self.bound, point, self.arithmetic)
        return [values[node] for node in program.outputs]

    def _image_and_matrix(self, rows: list[Array]) -> tuple[Array, Array]:
        size = self.size
        return jnp.stack(rows[:size]), jnp.stack(rows[size:]).reshape(size, size)

    def _traces(self, point: Array) -> Array:
        trace = TRACE_DENSITY if point.dtype == jnp.float64 else _SINGLE_TRACE_DENSITY
        return jnp.where(point == 0, trace, point)

    def in_lockstep(self, first: State, forecast: Array | None = None) -> Turns:
        """For a loop from `first` in lanes that share one time, and so need its forcing once."""
        return lambda turn: self

    def seen(self, state: State) -> Array:
        """The values at the least cost. A lifted variable shows its mantissa."""
        return state.mantissa

    def advance(self, state: State) -> State:
        return state._replace(mantissa=jnp.stack(self._outputs(self.map.program, state.mantissa)))

    def push(
        self, state: State, tangent: Array, relative: Array | None = None
    ) -> tuple[State, Array]:
        at_limit = self.map.positive and self.map.has_branches
        point = jnp.unstack(self._traces(state.mantissa) if at_limit else state.mantissa)
        own = self.map.program.values(self.bound, point, self.arithmetic)
        program, leaves = _tangent_part(self.map), [*point, *jnp.unstack(tangent)]
        values = program.values(own, leaves, fusing(self.arithmetic))
        rows = [settled(values[node]) for node in program.outputs]
        new = (
            self.advance(state)
            if at_limit
            else state._replace(mantissa=jnp.stack(rows[: self.size]))
        )
        return new, jnp.stack(rows[self.size :])

    def push_wide(self, state: State, tangent: Wide) -> tuple[State, Wide]:
        """For a tangent of the variables themselves, of any size."""
        raise NotImplementedError("Only the wide arithmetic can.")

    def linearise_exactly(self, point: Array) -> tuple[Array, Array]:
        return self._image_and_matrix(self._outputs(self.map.linearised, point))

    def linearise(self, state: State, relative: Array | None = None) -> tuple[State, Array]:
        """The next state and the Jacobian, as limits from above at a zero where they need it."""
        point, smooth = state.mantissa, all(self.map.smooth_at_zero)
        if smooth and not self.map.positive:
            image, jacobian = self.linearise_exactly(point)
            return state._replace(mantissa=image), jacobian
        noise = jnp.where((point == 0).any(), _SMOOTH_NEGLIGIBLE if smooth else NEGLIGIBLE, 0)
        image, jacobian = (
            jnp.where(jnp.abs(limit) < noise, 0, limit)
            for limit in self.linearise_exactly(self._traces(point))
        )
        if smooth:  # however fast the trace density grows
            image = jnp.where((point == 0) & self.map.stays_missing, 0, image)
        else:  # a root of the trace density is not negligible
            exact, slopes = self.linearise_exactly(point)
            image = jnp.where(jnp.isfinite(exact) | (not self.map.positive), exact, image)
            if not (self.map.positive and self.map.has_branches):
                jacobian = jnp.where(jnp.isfinite(slopes), slopes, jacobian)
        return state._replace(mantissa=image), jacobian


class _WideStepper(Stepper):
    def seen(self, state: State) -> Array:
        return to_float(Wide(state.mantissa, state.exponent))

    def _step(self, program: Program, state: State, *tangent: Wide) -> tuple[State, list[Wide]]:
        """The next state, and the program's further outputs."""
        absent = state.mantissa == 0
        limit = Wide(
            jnp.where(absent, 1, state.mantissa), jnp.where(absent, _MISSING, state.exponent)
        )
        point = [x for vector in (limit, *tangent) for x in map(Wide, *map(jnp.unstack, vector))]
        values = program.values(self.bound, point, WIDE)
        risky = _may_round_to_zero(self.map)
        cancelled = reduce(or_, (values[node].mantissa == 0 for node in risky), False)
        mantissa, exponent = normal(*_stacked([values[node] for node in self.map.outputs]))
        zero = (mantissa == 0) | (absent.any() & (exponent < _STILL_MISSING))
        floored = jnp.where(exponent < FLOOR, mantissa / jnp.abs(mantissa), mantissa)
        new = State(
            mantissa=jnp.where(zero, 0, floored),
            exponent=jnp.where(zero, 0, larger(FLOOR, exponent)),
            doubt=state.doubt | (((mantissa == 0) & ~absent).any() & cancelled),
        )
        return new, [values[node] for node in program.outputs[self.size :]]

    def advance(self, state: State) -> State:
        return self._step(self.map.program, state)[0]

    def push_wide(self, state: State, tangent: Wide) -> tuple[State, Wide]:
        new, entries = self._step(_pushed(self.map), state, tangent)
        return new, _stacked(entries)

    def push(
        self, state: State, tangent: Array, relative: Array | None = None
    ) -> tuple[State, Array]:
        """Where `relative` is false, the tangent refers to the variable, not to its mantissa."""

        def exponents(state: State) -> Array:
            return state.exponent if relative is None else jnp.where(relative, state.exponent, 0)

        new, moved = self.push_wide(state, normal(tangent, exponents(state)))
        return new, to_float(Wide(moved.mantissa, moved.exponent - exponents(new)))

    def linearise(self, state: State, relative: Array | None = None) -> tuple[State, Array]:
        """Where `relative` is false, the Jacobian refers to the variable, not to its mantissa."""
        new, entries = self._step(self.map.linearised, state)
        mantissas, exponents = (part.reshape(self.size, self.size) for part in _stacked(entries))
        before, after = state.exponent, new.exponent
        if relative is not None:
            before, after = jnp.where(relative, before, 0), jnp.where(relative, after, 0)
        return new, to_float(Wide(mantissas, exponents + before[None] - after[:, None]))


@lru_cache(maxsize=64)
def common_nodes(map: Map) -> list[Node]:
    """What a step needs that follows from the time and the draws, and from no parameter."""
    program = _everything(map)
    own: set[Node] = set()
    for node in (*program.fixed, *program.forced):
        if node.op is Op.PARAMETER or not own.isdisjoint(node.args):
            own.add(node)
    users = [*program.moving, *(node for node in program.forced if node in own)]
    needed = {*program.outputs, *(arg for node in users for arg in node.args)}
    return [node for node in program.forced if node in needed and node not in own]


def _forcing_at(map: Map, time: Array, key: Key | None) -> list[Array]:
    """A value for each of `Forcing.leaves`."""
    assert map.forcing
    period, noise = map.forcing.period, map.forcing.noise
    draws = [drawn(kind, key, time, index) for index, kind in enumerate(noise)] if key else []
    return [phase_of(time, period) if period else time, *draws]


def common_forcing(map: Map, time: Array, seed: Array) -> list[Array]:
    """The values of the `common_nodes` in the first replicate, as floats."""
    program, leaves = Program(common_nodes(map)), _forcing_at(map, time, Key(seed, 0))
    arithmetic: Arithmetic = {**FLOATS, Op.CONST: np.float64}
    values = program.force(program.bind((), arithmetic), leaves, arithmetic)
    return [values[node].astype(float) for node in program.outputs]


class _ForcedStepper(Stepper):
    """Gives an ordinary stepper each step's time and draws, and moves the clock on."""

    def __init__(self, system: System, parameters: Array, replicate: Array | int) -> None:
        self.map, self.system = system.map, system
        self.inner = _unforced(system, parameters)
        # In float32 a late time, and an angle made from it, would have no digits left.
        self.exact = _unforced(system.exact, parameters)
        self.key = Key(most(parameters[-1]), replicate) if self.map.is_noisy else None
        self.time: Array | None = None  # of all lanes, in place of their own clocks
        self.known: dict[Node, Array] = {}

    def in_lockstep(self, first: State, forecast: Array | None = None) -> Turns:
        assert first.clock is not None
        begun = most(first.clock)

        def at(turn: Array) -> Stepper:
            stepper = copy(self)
            stepper.time = (begun + turn).astype(float)
            if forecast is not None:
                row = zip(common_nodes(self.map), jnp.unstack(entry(forecast, turn, 1)))
                stepper.known = {node: x != 0 if node.op in CONDITIONS else x for node, x in row}
            return stepper

        return at

    def _now(self, state: State) -> Array:
        time = state.clock if self.time is None else self.time
        assert time is not None
        return time

    def _at(self, state: State) -> Stepper:
        program = copy(_everything(self.map))
        forced, leaves = program.forced, _forcing_at(self.map, self._now(state), self.key)
        program.forced = [node for node in forced if node not in self.known]
        values = program.force(
            self.exact.bound | self.known,
            [normal(x) for x in leaves] if self.system.wide else leaves,
            self.exact.arithmetic,
        )
        stepper = copy(self.inner)
        stepper.bound = dict(stepper.bound)
        for node in forced:
            narrows = self.system.level == "float32" and node.op not in CONDITIONS
            stepper.bound[node] = values[node].astype(jnp.float32) if narrows else values[node]
        return stepper

    def _ticked(self, old: State, new: State) -> State:
        return new._replace(clock=self._now(old) + 1)

    def seen(self, state: State) -> Array:
        return self.inner.seen(state)

    def advance(self, state: State) -> State:
        return self._ticked(state, self._at(state).advance(state))

    def push(
        self, state: State, tangent: Array, relative: Array | None = None
    ) -> tuple[State, Array]:
        new, moved = self._at(state).push(state, tangent, relative)
        return self._ticked(state, new), moved

    def push_wide(self, state: State, tangent: Wide) -> tuple[State, Wide]:
        new, moved = self._at(state).push_wide(state, tangent)
        return self._ticked(state, new), moved

    def linearise(self, state: State, relative: Array | None = None) -> tuple[State, Array]:
        new, jacobian = self._at(state).linearise(state, relative)
        return self._ticked(state, new), jacobian


def _stacked(numbers: list[Wide]) -> Wide:
    return Wide(*map(jnp.stack, zip(*numbers)))


def _may_round_to_zero(map: Map) -> list[Node]:
    """Operations whose zero may be false, because a small term can vanish on the way to them.

    The zero of 1 - x, or of x - x*x, is not in doubt: products lose nothing.
    """
    absorbing: set[Node] = set()
    risky = []
    for node in map.program.moving:
        inherited = any(arg in absorbing for arg in node.args)
        if inherited or Trait.KEEPS_ZEROS not in node.op.traits:
            absorbing.add(node)
        if node.op == Op.CALL or (inherited and node.op in (Op.ADD, Op.SUB, Op.LOG)):
            risky.append(node)
    return risky
