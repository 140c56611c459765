"""Rotation numbers, as weighted Birkhoff averages of the angle turned in a step."""

import numpy as np

from jaxhost.algebra.graph import Program
from jaxhost.algebra.map import Map
from jaxhost.dynamics.orbits import iteration as orbits
from jaxhost.dynamics.orbits.fate import Attractor, Fate, Schedule
from jaxhost.dynamics.orbits.spectrum import cycle_matrix
from jaxhost.dynamics.orbits.trajectory import recorded, resumed
from jaxhost.dynamics.orbits.window import bump
from jaxhost.kernels.lanes import Driver

_LONGEST = 2**16  # steps averaged
_VALUES_AT_ONCE = 2**17


def rotation(
    driver: Driver, map: Map, schedule: Schedule, fate: Fate, parameters: np.ndarray
) -> np.ndarray:
    """Turns per step, from 0 to 1/2, or to 1 for a circle map. NaN where there is none."""
    result = np.full(len(fate.period), np.nan)
    kind, circle = fate.attractor, map.dimension == 1 and map.outputs[0].op == "mod"
    fixed = (kind == Attractor.FIXED_POINT) & (not circle)
    turning = (
        Attractor.FIXED_POINT,
        Attractor.PERIODIC,
        Attractor.QUASIPERIODIC,
        Attractor.UNRESOLVED,
    )
    chosen = np.isin(kind, turning) & ~fixed & ~np.isnan(fate.lyapunov)
    with np.errstate(all="ignore"):
        for system, lanes, state in resumed(map, fate, fixed):
            multipliers, _ = cycle_matrix(
                driver, system, state, parameters[:, lanes], np.ones(len(lanes))
            )
            result[lanes] = np.abs(np.angle(multipliers[0])) / (2 * np.pi)
        for on_cycle in (True, False):
            for system, lanes, state in resumed(
                map, fate, chosen & ((fate.period > 0) == on_cycle)
            ):
                orbit = orbits.Orbit(state, fate.low[:, lanes], fate.high[:, lanes])
                state = orbits.advance(
                    driver, system, orbit, parameters[:, lanes], schedule.warm_up
                ).state
                count = int(fate.period[lanes].max()) if on_cycle else min(schedule.steps, _LONGEST)
                width = 128 * max(1, _VALUES_AT_ONCE // (128 * count))
                for first in range(0, len(lanes), width):
                    part = lanes[first : first + width]
                    values = parameters[:, part]
                    states = recorded(
                        driver, system, state[:, first : first + width], values, count + 1
                    )
                    time = np.arange(count)[:, None] + 0.5
                    weights = 1.0 * (time < fate.period[part]) if on_cycle else bump(time / count)
                    weights = weights / weights.sum(0)
                    if circle:
                        result[part] = _of_circle_map(map, states, values, weights)
                    else:
                        result[part] = _in_the_plane(
                            states, weights, fate.survives[:, part], map.positive
                        )
    period = np.where(fate.period > 1 - circle, fate.period, np.nan)
    locked = np.round(result * period) / period % 1
    if not circle:
        locked[(fate.period == 2) & chosen] = 0.5
    return np.where(np.isnan(period), result, locked)


def _of_circle_map(
    map: Map, states: np.ndarray, parameters: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    lifted, modulus = Program(map.outputs[0].args).on_host(states[:, :-1], parameters[:, None])
    return _average((lifted - states[0, :-1]) / modulus, weights) % 1


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over time, the last axis but one."""
    return np.einsum("...tn,tn->...n", values, np.broadcast_to(weights, values.shape[-2:]))


def _in_the_plane(
    states: np.ndarray, weights: np.ndarray, survives: np.ndarray, positive: bool
) -> np.ndarray:
    if len(states) == 1:
        return np.full(states.shape[-1], np.nan)
    if positive:  # a population's circle hugs the axes, but is round in logarithms
        states = np.where(survives[:, None] == 0, 0, np.log(np.maximum(states, 1e-300)))
    centred = states - _average(states[:, :-1], weights)[:, None]
    if len(states) > 2:
        covariance = np.array([_average(row[:-1] * centred[:, :-1], weights) for row in centred])
        axes = np.linalg.eigh(np.nan_to_num(np.moveaxis(covariance, -1, 0)))[1][..., -2:]
        centred = sum(axis.T[:, None] * row for axis, row in zip(np.moveaxis(axes, 1, 0), centred))
    x, y = centred
    angle = np.arctan2(y, x) / (2 * np.pi)
    turn = np.diff(angle, axis=0)
    turn -= np.floor(turn)
    mean = _average(turn, weights)
    # About a centre inside a circle, the angle never strays a turn from steady rotation.
    lead = np.where(weights > 0, np.cumsum(turn - mean, axis=0), 0)
    spreads = [_average(a[:-1] * b[:-1], weights) for a, b in ((x, x), (y, y), (x, y))]
    encloses = spreads[0] * spreads[1] - spreads[2] ** 2 > 1e-12 * spreads[0] * spreads[1]
    return np.where(encloses & (np.ptp(lead, axis=0) < 1), np.minimum(mean, 1 - mean), np.nan)
