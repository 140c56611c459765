"""Iterating orbits, watching for trouble, and looking for near returns."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.kernels.elementary import larger, smaller
from jaxhost.kernels.lanes import Driver
from jaxhost.kernels.loops import Body
from jaxhost.kernels.system import System


class Orbit(NamedTuple):
    """The current state, and the extremes of every state so far."""

    state: Any
    low: Any
    high: Any


class Parameters(NamedTuple):
    parameters: Any


def begin(system: System, start: np.ndarray) -> Orbit:
    # A start of exactly 0 is no underflow, so it does not count as a low.
    return Orbit(system.pack(start), np.where(start == 0, np.inf, start), start)


def extremes(carry: Any, values: list[Array]) -> dict[str, list[Array]]:
    """The carry's `low` and `high`, widened to hold the values. NaN is passed over."""
    return {
        "low": [smaller(x, low) for x, low in zip(values, carry.low)],
        "high": [larger(x, high) for x, high in zip(values, carry.high)],
    }


def lifting(system: System) -> Callable[[Any, Array, Array], Any] | None:
    def tidy(carry: Any, start: Array, end: Array) -> Any:
        return carry._replace(state=system.lift(carry.state)[0])

    return tidy if system.lifts else None


def advancing(system: System, fixed: Parameters, clock: Array) -> Body:
    bound = system.bind(fixed.parameters)

    def step(orbit: Orbit, time: Array) -> Orbit:
        state = bound.advance(orbit.state)
        return Orbit(state, **extremes(orbit, bound.values(state)))

    return Body(step, lifting(system))


def advance(
    driver: Driver, system: System, orbit: Orbit, parameters: np.ndarray, steps: int
) -> Orbit:
    return driver.run(advancing, system, orbit, Parameters(parameters), steps)


def scale_of(orbit: Orbit) -> np.ndarray:
    """The size against which each state's changes are judged: the largest that it has been."""
    size = np.maximum(-orbit.low, orbit.high)
    size = np.maximum(size, 1e-15 * size.max(0))  # a state that was negligible from the start
    return np.where((size > 0) & (size < np.inf), size, 1.0)


class Return(NamedTuple):
    """An orbit, and its closest return so far to where the search began."""

    state: Any
    low: Any
    high: Any
    distance: Any
    lag: Any


class Anchor(NamedTuple):
    parameters: Any
    point: Any
    weight: Any


def returning(system: System, fixed: Anchor, clock: Array) -> Body:
    bound = system.bind(fixed.parameters)
    close_enough = 1e-6 if system.level == "float32" else 1e-12

    def step(carry: Return, time: Array) -> Return:
        state = bound.advance(carry.state)
        values = bound.values(state)
        gaps = (jnp.abs(x - p) * w for x, p, w in zip(values, fixed.point, fixed.weight))
        distance = reduce(larger, gaps)
        # A multiple of the period must not displace the period itself.
        better = (distance < 0.25 * carry.distance) & (carry.distance > close_enough)
        return Return(
            state,
            **extremes(carry, values),
            distance=jnp.where(better, distance, carry.distance),
            lag=jnp.where(better, (time + 1).astype(distance.dtype), carry.lag),
        )

    return Body(step, lifting(system))


def seek_return(
    driver: Driver,
    system: System,
    orbit: Orbit,
    parameters: np.ndarray,
    steps: int,
    persists: np.ndarray | bool = False,
) -> Return:
    """A population that `persists` must return in relative terms, since all troughs look alike."""
    lanes = parameters.shape[-1]
    values = system.values(orbit.state) if system.wide else system.mantissas(orbit.state)
    size = np.where(persists, np.maximum(values, max(system.smallest, 1e-300)), scale_of(orbit))
    carry = Return(*orbit, np.full(lanes, np.inf), np.ones(lanes))
    return driver.run(
        returning, system, carry, Anchor(parameters, values, 1 / size), steps, brief=True
    )
