"""A map in one arithmetic: float32, float64, or float64 with a wide exponent.

A state is a stack of rows: first a mantissa for each state variable, which in plain floats is the
value itself. With `lifts`, and in the wide arithmetic, binary exponents follow. The wide
arithmetic ends with a row that is 1 once a population has been lost to rounding. Tangents and
Jacobians refer to the mantissas, so they are ordinary floats in every arithmetic.

Lifting is the cheap answer to the commonest underflow, one species dwindling among others that
thrive. The map is linear in that species, so it can be scaled up by a power of two now and then.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxhost.algebra import graph
from jaxhost.algebra.derivatives import directional
from jaxhost.algebra.graph import Node, Program
from jaxhost.algebra.map import NEGLIGIBLE, TRACE_DENSITY, Map
from jaxhost.kernels.elementary import JAX, LN2, larger
from jaxhost.kernels.wide import WIDE, Wide, normal, to_float

Level = Literal["float32", "float64", "wide"]
Rows = list[Any]

# Binary exponents in the wide arithmetic. A living population never goes under the floor. A
# missing one is far smaller still, which gives limits such as x/x at 0.
FLOOR = -(2.0**30)
_MISSING, _STILL_MISSING = -(2.0**42), -(2.0**34)


class Band(NamedTuple):
    """Binary exponents that govern lifting in one precision."""

    underflow: int  # under this a mantissa is not trusted
    low: int  # a mantissa is kept between low and high
    high: int
    linear: int  # above this the map may not be linear in it


_BANDS = {"float32": Band(-120, -84, -54, -36), "float64": Band(-990, -800, -700, -400)}


@dataclass(frozen=True)
class System:
    map: Map
    level: Level
    lifts: bool = False

    @property
    def wide(self) -> bool:
        return self.level == "wide"

    @property
    def dtype(self) -> type:
        return np.float32 if self.level == "float32" else np.float64

    @property
    def smallest(self) -> float:
        """Under this, a population is too near underflow for this arithmetic to be trusted."""
        return 0.0 if self.wide else 2.0 ** _BANDS[self.level].underflow

    @property
    def lifted_below(self) -> float:
        """A mantissa under this may stand for a far smaller value."""
        return 2.0 ** _BANDS[self.level].high if self.lifts else 0.0

    def pack(self, values: np.ndarray, exponents: Any = 0.0) -> np.ndarray:
        """The state for values * 2**exponents."""
        if not self.wide:
            return np.concatenate([values, np.zeros_like(values)]) if self.lifts else values
        mantissas, shift = np.frexp(values)
        exponents = np.where(values == 0, 0.0, exponents + shift - 1.0)
        return np.concatenate([2 * mantissas, exponents, np.zeros_like(values[:1])])

    def mantissas(self, state: np.ndarray) -> np.ndarray:
        return state[: self.map.dimension]

    def exponents(self, state: np.ndarray) -> Any:
        size = self.map.dimension
        return state[size : 2 * size] if self.wide or self.lifts else 0.0

    def values(self, state: np.ndarray) -> np.ndarray:
        return shifted(self.mantissas(state), self.exponents(state))

    def logs(self, state: np.ndarray) -> np.ndarray:
        return np.log(np.abs(self.mantissas(state))) + LN2 * self.exponents(state)

    def rounded_away(self, state: np.ndarray) -> np.ndarray:
        return state[-1] > 0 if self.wide else np.zeros(state.shape[-1], bool)

    def bind(self, parameters: Rows) -> "Floats":
        """The map's step functions for use inside a kernel."""
        return (Wides if self.wide else Floats)(self.map, parameters)

    def lift(self, state: Rows, tangent: Rows | None = None) -> tuple[Rows, Rows]:
        """Inside a kernel, bring mantissas back into the band. NaN marks a lane that cannot be."""
        if not self.lifts:
            return state, tangent or []
        band, size = _BANDS[self.level], self.map.dimension
        mantissas, exponents, tangent = state[:size], state[size:], list(tangent or [])
        span = 2 * (band.high - band.low) // 3
        rare = sum(((x > 0) & (x < 2.0**band.linear)).astype(x.dtype) for x in mantissas)
        for i in (i for i, smooth in enumerate(self.map.smooth_at_zero) if smooth):
            x, e = state[i], state[size + i]
            up, down = (x > 0) & (x < 2.0**band.low), (e < 0) & (x > 2.0 ** (band.low + span))
            factor = jnp.where(up, 2.0**span, jnp.where(down, 2.0**-span, jnp.ones_like(x)))
            spoilt = (e < 0) & ((x >= 2.0**band.high * 2.0**span) | (rare > 1))
            mantissas[i] = jnp.where(spoilt, jnp.nan, x * factor)
            exponents[i] = jnp.where(up, e - span, jnp.where(down, e + span, e))
            if tangent:
                tangent[i] *= factor
        return mantissas + exponents, tangent


def shifted(values: np.ndarray, exponents: Any) -> np.ndarray:
    if not np.any(exponents):
        return values
    return np.ldexp(values, np.clip(exponents, -4000, 4000).astype(np.int32))


@lru_cache(maxsize=64)
def _pushed(map: Map) -> Program:
    size = map.dimension
    direction = {leaf: graph.state(size + index) for index, leaf in enumerate(map.leaves)}
    return Program([*map.outputs, *directional(map.outputs, direction, coarse=True)])


class Floats:
    arithmetic = JAX

    def __init__(self, map: Map, parameters: Rows) -> None:
        self.map, self.size = map, map.dimension
        # Done before the loop; XLA drops the parts that a kernel does not use.
        everything = Program([*map.linearised.outputs, *_pushed(map).outputs])
        self.bound = everything.bind(parameters, self.arithmetic)

    def _outputs(self, program: Program, point: Rows) -> Rows:
        values = program.values(self.bound, point, self.arithmetic)
        like = point[0]
        return [
            jnp.broadcast_to(jnp.asarray(values[n], like.dtype), like.shape)
            for n in program.outputs
        ]

    def _traces(self, state: Rows) -> Rows:
        trace = TRACE_DENSITY if state[0].dtype == jnp.float64 else 1e-18
        return [jnp.where(x == 0, trace, x) for x in state]

    def values(self, state: Rows) -> Rows:
        return state[: self.size]

    def advance(self, state: Rows) -> Rows:
        return self._outputs(self.map.program, state) + state[self.size :]

    def push(self, state: Rows, tangent: Rows) -> tuple[Rows, Rows]:
        point = state[: self.size]
        if self.map.positive and self.map.has_branches:
            moved = self._outputs(_pushed(self.map), [*self._traces(point), *tangent])
            return self.advance(state), moved[self.size :]
        rows = self._outputs(_pushed(self.map), [*point, *tangent])
        return rows[: self.size] + state[self.size :], rows[self.size :]

    def linearise_exactly(self, state: Rows) -> tuple[Rows, list[Rows]]:
        rows = self._outputs(self.map.linearised, state)
        return rows[: self.size], self._square(rows[self.size :])

    def linearise(self, state: Rows, frames: Rows | None = None) -> tuple[Rows, list[Rows]]:
        """The next state and the Jacobian, as limits from above where a population is missing."""
        if not self.map.positive:
            return self.linearise_exactly(state)
        smooth = all(self.map.smooth_at_zero)
        noise = reduce(or_, (x == 0 for x in state)) * (
            1e20 * TRACE_DENSITY if smooth else NEGLIGIBLE
        )
        rows = self._outputs(self.map.linearised, self._traces(state))
        rows = [jnp.where(jnp.abs(limit) < noise, 0, limit) for limit in rows]
        if not smooth:  # a root of the trace density is not negligible
            count = self.size if self.map.has_branches else len(rows)
            for index, exact in enumerate(self._outputs(self.map.linearised, state)[:count]):
                rows[index] = jnp.where(jnp.isfinite(exact), exact, rows[index])
        return rows[: self.size], self._square(rows[self.size :])

    def _square(self, entries: Rows) -> list[Rows]:
        return [entries[row * self.size : (row + 1) * self.size] for row in range(self.size)]


class Wides(Floats):
    arithmetic = WIDE

    def __init__(self, map: Map, parameters: Rows) -> None:
        super().__init__(map, [normal(parameter) for parameter in parameters])
        self.risky = _may_round_to_zero(map)

    def _numbers(self, state: Rows) -> list[Wide]:
        return [Wide(m, e) for m, e in zip(state[: self.size], state[self.size :])]

    def values(self, state: Rows) -> Rows:
        return [to_float(x) for x in self._numbers(state)]

    def _step(self, program: Program, state: Rows, tangent: Rows) -> tuple[Rows, list[Wide]]:
        """The next state, and the program's further outputs."""
        now = self._numbers(state)
        absent = [x.mantissa == 0 for x in now]
        point = [
            Wide(jnp.where(gone, 1, x.mantissa), jnp.where(gone, _MISSING, x.exponent))
            for x, gone in zip(now, absent)
        ]
        point += [normal(v, x.exponent) for v, x in zip(tangent, now)]
        values = program.values(self.bound, point, WIDE)
        cancelled = reduce(or_, (values[node].mantissa == 0 for node in self.risky), False)
        mantissas, exponents, doubt = [], [], state[-1]
        for node, gone in zip(self.map.outputs, absent):
            m, e = normal(*(jnp.broadcast_to(part, doubt.shape) for part in values[node]))
            zero = (m == 0) | (reduce(or_, absent) & (e < _STILL_MISSING))
            doubt = jnp.where((m == 0) & ~gone & cancelled, 1, doubt)
            mantissas.append(jnp.where(zero, 0, jnp.where(e < FLOOR, m / jnp.abs(m), m)))
            exponents.append(jnp.where(zero, 0, larger(FLOOR, e)))
        return [*mantissas, *exponents, doubt], [values[n] for n in program.outputs[self.size :]]

    def advance(self, state: Rows) -> Rows:
        return self._step(self.map.program, state, [])[0]

    def push(self, state: Rows, tangent: Rows) -> tuple[Rows, Rows]:
        new, moved = self._step(_pushed(self.map), state, tangent)
        frames = new[self.size :]
        return new, [to_float(Wide(v.mantissa, v.exponent - e)) for v, e in zip(moved, frames)]

    def linearise(self, state: Rows, frames: Rows | None = None) -> tuple[Rows, list[Rows]]:
        """Where `frames` is 0, the Jacobian refers to the state itself, not to its mantissa."""
        new, entries = self._step(self.map.linearised, state, [])
        old_frames, new_frames = (
            [e * f for e, f in zip(rows[self.size :], frames or [1] * self.size)]
            for rows in (state, new)
        )
        return new, [
            [
                to_float(Wide(entry.mantissa, entry.exponent + before - after))
                for entry, before in zip(row, old_frames)
            ]
            for row, after in zip(self._square(entries), new_frames)
        ]


def _may_round_to_zero(map: Map) -> list[Node]:
    """Operations whose zero may be false, because a small term can vanish on the way to them.

    The zero of 1 - x, or of x - x*x, is not in doubt: products lose nothing.
    """
    exact = {"state", "mul", "div", "neg", "abs"}
    absorbing: set[Node] = set()
    risky = []
    for node in map.program.moving:
        inherited = any(arg in absorbing for arg in node.args)
        if inherited or node.op not in exact:
            absorbing.add(node)
        if node.op == "call" or (inherited and node.op in ("add", "sub", "log")):
            risky.append(node)
    return risky
