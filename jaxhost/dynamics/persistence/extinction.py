"""When each species first falls under its threshold, in one replicate of a run."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.algebra.map import Map
from jaxhost.dynamics.orbits.iteration import Orbit, beginning
from jaxhost.dynamics.orbits.retirement import RETIREMENT
from jaxhost.kernels.lanes import Batch, Shared, hot
from jaxhost.kernels.loops import in_blocks
from jaxhost.kernels.noise import Key, drawn
from jaxhost.kernels.stepping import bind
from jaxhost.kernels.system import System


@dataclass(frozen=True, kw_only=True)
class ReplicateThresholds:
    # Without noise, starts differ by up to this share: some ten thousand values of each state.
    last_digits: float = 1e-12


REPLICATES = ReplicateThresholds()
_FIRST_REVIEW = 256  # steps; replicates that have lost every species are dropped ever more rarely
_GOING, _DONE, _UNSURE = range(3)


class _Watch(NamedTuple):
    orbit: Orbit
    fell: Array  # for each species, the step at which it did; infinity if it has not; or NaN


def replicated(map: Map, start: Array, replicate: Array, seed: Array) -> Array:
    """The replicate's start. The first has the scan's own, and with noise they all do."""
    if map.is_noisy:
        return start
    key = Key(seed=seed, replicate=replicate)
    shifts = [2 * drawn("uniform", key, 0, index) - 1 for index in range(map.visible)]
    shares = REPLICATES.last_digits * jnp.stack([shifts[source] for source in map.sources])
    return jnp.where(replicate == 0, start, start + start * shares)


def _opening(system: System, start: Array, thresholds: Array) -> _Watch:
    fell = jnp.where(start[: system.map.visible] < thresholds, 0.0, jnp.inf)
    return _Watch(orbit=beginning(system, start), fell=fell)


def _can_go_on(system: System, orbit: Orbit, values: Array) -> Array:
    """Not from NaN or a negative density, nor from near the ends of this arithmetic's range."""
    if system.wide:
        return (values >= 0).all()
    never_present = (values == 0) & (orbit.high == 0)
    return (((values >= system.smallest) & (values < RETIREMENT.diverged)) | never_present).all()


@hot
def _watching(
    system: System,
    watch: _Watch,
    parameters: Array,
    replicate: Array,
    thresholds: Array,
    first: Array,
    count: Array,
) -> _Watch:
    stepper = bind(system, parameters, replicate)
    at = stepper.in_lockstep(watch.orbit.state)

    def step(turn: Array, now: _Watch) -> _Watch:
        state = at(turn).advance(now.orbit.state)
        values = stepper.seen(state)
        falls = (values[: system.map.visible] < thresholds) & (now.fell == jnp.inf)
        fell = jnp.where(falls, first + turn + 1.0, now.fell)
        orbit = now.orbit.at(state, values)
        fell = jnp.where((fell == jnp.inf) & ~_can_go_on(system, orbit, values), jnp.nan, fell)
        return _Watch(orbit=orbit, fell=fell)

    def lift(first: Array, end: Array, now: _Watch) -> _Watch:
        return now._replace(orbit=now.orbit._replace(state=system.lift(now.orbit.state)[0]))

    return in_blocks(count, system.block, step, watch, lift if system.lifts else None)


def _reviewing(system: System, watch: _Watch) -> Array:
    """Whether the replicate goes on, is done, or must start again in wide numbers."""
    status = jnp.where((watch.fell == jnp.inf).any(), _GOING, _DONE)
    if system.wide:
        return status.astype(jnp.int8)
    failed_lift = (jnp.isnan(watch.orbit.state.mantissa) & (watch.orbit.state.exponent < 0)).any()
    return jnp.where(jnp.isnan(watch.fell).any() | failed_lift, _UNSURE, status).astype(jnp.int8)


def _followed(
    batch: Batch,
    system: System,
    start: Array,
    parameters: Array,
    replicate: Array,
    thresholds: Shared,
    steps: int,
) -> tuple[Array, Array]:
    """The steps at which the species fell, and each replicate's last status."""
    driver, time = batch.driver, 0
    batch = driver.batch(batch.count)
    watch = driver.run(_opening, system, start, thresholds)
    fell, statuses = watch.fell, driver.run(_reviewing, system, watch)
    while batch and time < steps:
        length = min(max(time, _FIRST_REVIEW), steps - time)
        for done, count in batch.calls(length, system.map.dimension):
            arguments = parameters, replicate, thresholds, time + done, count
            watch = driver.run(_watching, system, watch, *arguments)
            driver.report((time + done + count) / steps)
        time, status = time + length, driver.run(_reviewing, system, watch)
        fell, statuses = batch.write((fell, statuses), (watch.fell, status))
        if batch := batch.where(status, _GOING):
            watch, parameters, replicate = batch.take((watch, parameters, replicate))
    return fell, statuses


def falls(
    batch: Batch,
    map: Map,
    start: Array,
    parameters: Array,
    replicate: Array,
    thresholds: Shared,
    steps: int,
) -> Array:
    """For each species, the first step at which it is under its threshold.

    It is infinity if there is none, and NaN if the orbit left the map's domain before.
    """
    lanes = start, parameters, replicate
    fell, status = _followed(batch, System(map, "float64", lifts=True), *lanes, thresholds, steps)
    if unsure := batch.where(status, _UNSURE):
        wide, _ = _followed(unsure, System(map, "wide"), *unsure.take(lanes), thresholds, steps)
        fell = unsure.put(fell, wide)
    return fell
