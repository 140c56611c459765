"""All Lyapunov exponents, by repeated QR factorisation (Benettin et al. 1980).

The factorisation uses plane rotations, which stay accurate when the rows of the Jacobian differ
by hundreds of orders of magnitude, and need no library call in the loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.algebra.map import Map
from jaxhost.dynamics import linear
from jaxhost.dynamics.orbits import cycles, evidence
from jaxhost.dynamics.orbits.fate import Attractor, Fate, Schedule
from jaxhost.dynamics.orbits.trajectory import resumed
from jaxhost.dynamics.orbits.window import BUMP_AREA, bump, generic_direction, lengths
from jaxhost.kernels import elementary
from jaxhost.kernels.elementary import LN2
from jaxhost.kernels.lanes import Driver
from jaxhost.kernels.loops import Body
from jaxhost.kernels.system import System

_LAPS = 8


class Frame(NamedTuple):
    state: Any
    basis: Any
    growth: Any


class Setting(NamedTuple):
    parameters: Any
    steps: Any
    weighted: Any
    relative: Any  # for each state, 1 to measure its changes against its own size


def _rotation(a: Array, b: Array) -> tuple[Array, Array]:
    size = elementary.larger(jnp.abs(a), jnp.abs(b))
    a, b = jnp.where(size == 0, 1, a / size), jnp.where(size == 0, 0, b / size)
    norm = jnp.sqrt(a * a + b * b)
    return a / norm, b / norm


def factorising(system: System, fixed: Setting, clock: Array) -> Body:
    bound, size = system.bind(fixed.parameters), system.map.dimension

    def units(state: list[Array]) -> list[Array]:
        return [jnp.where(r > 0, u, 1) for r, u in zip(fixed.relative, lengths(system, state, jnp))]

    def step(frame: Frame, time: Array) -> Frame:
        state, jacobian = bound.linearise(frame.state, frames=fixed.relative)
        before, after = (jnp.stack(units(x))[:, None] for x in (frame.state, state))
        product = cycles.times(jacobian, frame.basis * before) / after
        # Each row holds a row of J Q, then a row of the identity that collects the rotations.
        identity = jnp.broadcast_to(jnp.eye(size)[..., None], product.shape)
        rows = list(jnp.concatenate([product, identity], axis=1))
        for k in range(size):
            for i in range(k + 1, size):
                cos, sin = _rotation(rows[k][k], rows[i][k])
                rows[k], rows[i] = cos * rows[k] + sin * rows[i], cos * rows[i] - sin * rows[k]
        weight = jnp.where(fixed.weighted > 0, bump((time + 0.5) / clock[1], jnp) / BUMP_AREA, 1)
        stretch = [elementary.log(jnp.abs(rows[k][k])) for k in range(size)]
        new = Frame(
            state,
            jnp.stack([row[size:] for row in rows], axis=1),
            [g + jnp.where(s == -jnp.inf, s, weight * s) for g, s in zip(frame.growth, stretch)],
        )
        return jax.tree.map(lambda a, b: jnp.where(time < fixed.steps, a, b), new, frame)

    return Body(step)


def _by_factorisation(
    driver: Driver, system: System, state: np.ndarray, setting: Setting, warm_up: np.ndarray
) -> np.ndarray:
    size, lanes = system.map.dimension, state.shape[-1]
    columns = np.random.default_rng(0).normal(size=(size, size))
    columns[:, 0] = generic_direction(size)
    basis = np.broadcast_to(np.linalg.qr(columns)[0][..., None], (size, size, lanes))
    frame, clock = Frame(state, basis, np.zeros((size, lanes))), (0, setting.steps.max())
    aligned = driver.run(
        factorising, system, frame, setting._replace(steps=warm_up), warm_up, clock
    )
    end = driver.run(
        factorising, system, aligned._replace(growth=frame.growth), setting, setting.steps, clock
    )
    return -np.sort(-end.growth / setting.steps, axis=0)


def cycle_matrix(
    driver: Driver, system: System, state: np.ndarray, parameters: np.ndarray, period: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers of cycles, divided by 2**doublings, and the doublings."""
    ones = np.ones((system.map.dimension, len(period)))
    guess = cycles.Guess(state, parameters, period, ones, period)
    lap = cycles.go_round(driver, system, guess)
    return linear.eigenvalues(cycles.linear_problem(system, guess, lap)[0]), lap.doublings


def spectrum(
    driver: Driver, map: Map, schedule: Schedule, fate: Fate, parameters: np.ndarray
) -> np.ndarray:
    """Shape (exponent, lanes), largest first."""
    result = np.full(fate.mean.shape, np.nan)
    with np.errstate(all="ignore"):
        for system, lanes, state in resumed(
            map, fate, (fate.period == 0) & ~np.isnan(fate.lyapunov)
        ):
            ones = np.ones(len(lanes))
            calm = evidence.is_regular(fate.lyapunov[lanes], schedule.steps)
            relative = fate.survives[:, lanes] == 1
            setting = Setting(parameters[:, lanes], schedule.steps * ones, calm, relative)
            result[:, lanes] = _by_factorisation(
                driver, system, state, setting, schedule.warm_up * ones
            )
        for system, lanes, state in resumed(map, fate, fate.period > 0):
            period = fate.period[lanes].astype(float)
            result[:, lanes] = _of_cycles(driver, system, state, parameters[:, lanes], period)
    return result


def _of_cycles(
    driver: Driver, system: System, state: np.ndarray, parameters: np.ndarray, period: np.ndarray
) -> np.ndarray:
    multipliers, doublings = cycle_matrix(driver, system, state, parameters, period)
    sizes = np.abs(multipliers)
    exponents = (np.log(sizes) + LN2 * doublings) / period
    # In a product of many Jacobians the smallest multipliers drown in rounding. Those come from
    # the factorisation instead, shifted so that the sum, which it gets exactly, is right.
    drowned = (sizes < 1e-7 * sizes[0]) & (period > 1)
    lanes = np.flatnonzero(drowned.any(0))
    if len(lanes):
        steps, drowned = _LAPS * period[lanes], drowned[:, lanes]
        setting = Setting(parameters[:, lanes], steps, 0 * steps, np.ones(drowned.shape))
        factorised = _by_factorisation(driver, system, state[:, lanes], setting, steps)
        excess = np.where(drowned, 0, factorised - exponents[:, lanes]).sum(0) / drowned.sum(0)
        exponents[:, lanes] = np.where(
            drowned, factorised + np.nan_to_num(excess), exponents[:, lanes]
        )
    return exponents


def kaplan_yorke(exponents: np.ndarray, fate: Fate, steps: int) -> np.ndarray:
    """The dimension at which the partial sums of the exponents reach 0."""
    exponents = exponents.copy()
    # The exponent along an invariant circle is exactly 0; its sign in a finite run is chance.
    exponents[0, fate.attractor == Attractor.QUASIPERIODIC] = 0
    doubtful = (fate.attractor == Attractor.UNRESOLVED) & evidence.is_regular(exponents[0], steps)
    exponents[0, doubtful] = np.nan
    with np.errstate(all="ignore"):
        sums = np.cumsum(exponents, axis=0)
        whole, size = (sums >= 0).sum(0), len(exponents)
        before = np.take_along_axis(sums, np.maximum(whole - 1, 0)[None], 0)[0]
        following = np.take_along_axis(exponents, np.minimum(whole, size - 1)[None], 0)[0]
        dimension = whole + np.where((whole > 0) & (whole < size), before / -following, 0)
    return np.where(np.isnan(exponents).any(0), np.nan, np.where(fate.period > 0, 0, dimension))
