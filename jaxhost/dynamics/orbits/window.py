"""The measured part of a run: statistics and tangent growth, in four quarters."""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.dynamics.orbits.iteration import Orbit, Parameters, extremes
from jaxhost.kernels import elementary
from jaxhost.kernels.lanes import Driver
from jaxhost.kernels.loops import Body
from jaxhost.kernels.system import System

BUMP_AREA = 0.007029858406609657  # the integral of `bump` from 0 to 1
_LONGEST_SUM = 4096  # steps added up in the kernel's own precision


def bump(fraction: Any, xp: Any = np) -> Any:
    """The weight of a Birkhoff average, which converges faster than any power on a torus.

    Das, Saiki, Sander and Yorke (2017), Quantitative quasiperiodicity.
    """
    return xp.exp(-1 / xp.maximum(fraction * (1 - fraction), 1e-3))


def lengths(system: System, state: Any, xp: Any = np) -> list[Any]:
    """The length that counts as 1 for each component of a tangent.

    For a population it is the density. That leaves the exponents of a persisting population as
    they are, but spares a finite run the error (depth of its last trough)/steps.
    """
    mantissas = state[: system.map.dimension]
    return [xp.where(x > 0, x, 1) if system.map.positive else xp.ones_like(x) for x in mantissas]


def generic_direction(size: int) -> np.ndarray:
    """Irrational components, so that no symmetry of a map makes it an eigenvector."""
    return 0.5 + np.arange(1, size + 1) * 0.7548776662466927 % 1


class Tangent(NamedTuple):
    state: Any
    low: Any
    high: Any
    total: Any
    vector: Any
    growth: Any
    weighted: Any
    lost: Any  # 1 if the vector vanished or overflowed


def stretching(system: System, fixed: Parameters, clock: Array) -> Body:
    bound = system.bind(fixed.parameters)
    seed = generic_direction(system.map.dimension).tolist()

    def step(carry: Tangent, time: Array) -> Tangent:
        state, vector = bound.push(carry.state, carry.vector)
        values = bound.values(state)
        total = list(map(add, carry.total, values))
        return carry._replace(state=state, vector=vector, total=total, **extremes(carry, values))

    def renormalise(carry: Tangent, start: Array, end: Array) -> Tangent:
        state, vector = system.lift(carry.state, carry.vector)
        unit = lengths(system, state, jnp)
        shrink = 1 / jnp.sqrt(reduce(add, (jnp.square(v / u) for v, u in zip(vector, unit))))
        usable = (shrink > 0) & (shrink < jnp.inf)
        growth = jnp.where(usable, -elementary.log(shrink), 0)
        weight = bump((clock[0] + (start + end) / 2) / clock[1], jnp).astype(shrink.dtype)
        return carry._replace(
            state=state,
            vector=[jnp.where(usable, v * shrink, s * u) for v, s, u in zip(vector, seed, unit)],
            growth=carry.growth + growth,
            weighted=carry.weighted + weight * growth,
            # A start on a critical point says nothing of the attractor.
            lost=jnp.where(usable | (clock[0] + start == 0), carry.lost, 1),
        )

    return Body(step, renormalise)


class Window(NamedTuple):
    """Fields with a leading axis of 4 are per quarter."""

    state: np.ndarray
    middle: np.ndarray  # the state after two quarters
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    logs: np.ndarray  # ln |state| at the five ends of the quarters
    growth: np.ndarray
    weighted: np.ndarray  # the exponent as a weighted average
    lost: np.ndarray
    overall_low: np.ndarray  # since the start of the run
    overall_high: np.ndarray

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.overall_low, self.overall_high)


def quarter_ends(steps: int) -> list[int]:
    inner = (steps * k // 4 for k in range(4))
    return [*(end - end % 16 if steps > 256 else end for end in inner), steps]


def observe(
    driver: Driver,
    system: System,
    orbit: Orbit,
    parameters: np.ndarray,
    warm_up: int,
    steps: int,
    *,
    invaders: bool = True,
) -> Window:
    """Let a tangent align for `warm_up` steps, then measure `steps`.

    Without `invaders` the tangent has no component along the species that are missing.
    """
    size, fixed = system.map.dimension, Parameters(parameters)
    zeros, lanes = np.zeros_like(orbit.low), parameters.shape[-1]
    direction = generic_direction(size)[:, None] * (invaders | (orbit.state[:size] != 0))
    vector = direction / np.linalg.norm(direction, axis=0) * np.array(lengths(system, orbit.state))
    carry = Tangent(*orbit, zeros, vector, zeros[0], zeros[0], zeros[0])
    carry = driver.run(stretching, system, carry, fixed, warm_up, (0, np.inf))
    before, carry = carry, carry._replace(lost=zeros[0])
    low, high, growth = np.empty((4, size, lanes)), np.empty((4, size, lanes)), np.zeros((4, lanes))
    total, weighted, states, ends = zeros, zeros[0], [carry.state], quarter_ends(steps)
    for quarter in range(4):
        carry = carry._replace(low=zeros + np.inf, high=zeros - np.inf)
        for time in range(ends[quarter], ends[quarter + 1], _LONGEST_SUM):
            count = min(_LONGEST_SUM, ends[quarter + 1] - time)
            carry = carry._replace(total=zeros, growth=zeros[0], weighted=zeros[0])
            carry = driver.run(stretching, system, carry, fixed, count, (time, steps))
            total, weighted = total + carry.total, weighted + carry.weighted
            growth[quarter] += carry.growth
        low[quarter], high[quarter] = carry.low, carry.high
        states.append(carry.state)
    overall = np.minimum(before.low, low.min(0)), np.maximum(before.high, high.max(0))
    for values in low, high, total:  # lifted mantissas say nothing of the true size
        values[np.abs(values) < system.lifted_below] = 0
    return Window(
        state=states[4],
        middle=states[2],
        low=low,
        high=high,
        mean=np.clip(total / steps, low.min(0), high.max(0)),
        logs=np.array([system.logs(state) for state in states]),
        growth=growth,
        weighted=weighted / (BUMP_AREA * steps),
        lost=carry.lost > 0,
        overall_low=overall[0],
        overall_high=overall[1],
    )
