"""Consecutive states of orbits."""

from collections.abc import Iterator

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.dynamics.orbits import iteration as orbits
from jaxhost.dynamics.orbits.fate import Fate
from jaxhost.kernels.lanes import Driver
from jaxhost.kernels.system import Level, System


def recorded(
    driver: Driver, system: System, state: np.ndarray, parameters: np.ndarray, count: int
) -> np.ndarray:
    """Shape (state, count, lanes). Densities below the floating-point range read 0."""
    return system.values(np.moveaxis(driver.record(system, state, parameters, count), 1, 0))


def sample(
    driver: Driver,
    map: Map,
    start: np.ndarray,
    parameters: np.ndarray,
    skip: int,
    count: int,
    precision: Level = "float64",
) -> np.ndarray:
    """`count` states from step `skip` on. They are NaN once an orbit has left the map's domain."""
    result, lanes = np.empty((map.dimension, count, start.shape[1])), np.arange(start.shape[1])
    with np.errstate(all="ignore"):
        for system in System(map, precision), System(map, "wide"):
            orbit = orbits.begin(system, start[:, lanes])
            orbit = orbits.advance(driver, system, orbit, parameters[:, lanes], skip)
            states = recorded(driver, system, orbit.state, parameters[:, lanes], count)
            low, high = np.minimum(orbit.low, states[:, 1:].min(1, initial=np.inf)), states.max(1)
            left = ~(np.abs(states) < 1e300).all(0)
            if map.positive:
                left |= (states < 0).any(0) | (orbit.low < 0).any(0)
            result[..., lanes] = np.where(np.logical_or.accumulate(left, axis=0), np.nan, states)
            underflowed = (low < system.smallest) & (np.maximum(high, orbit.high) > 0)
            lanes = lanes[(underflowed.any(0) | left[-1]) & map.positive]
            if not len(lanes):
                break
    return result


def resumed(
    map: Map, fate: Fate, chosen: np.ndarray, precision: Level = "float64"
) -> Iterator[tuple[System, np.ndarray, np.ndarray]]:
    """The chosen orbits, on their attractors, in groups: the system, the lanes and the state."""
    for wide in (False, True):
        lanes = np.flatnonzero(chosen & (fate.wide == wide))
        if len(lanes):
            system = System(Map(map.outputs, True), "wide") if wide else System(map, precision)
            yield system, lanes, system.pack(fate.mantissas[:, lanes], fate.exponents[:, lanes])
