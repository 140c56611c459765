"""The long-run growth rate of a rare species, on the attractor that the others reach without it.

It is the Lyapunov exponent across the face on which that species is missing: Metz, Nisbet and
Geritz (1992), How should we define 'fitness' for general ecological scenarios?
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.algebra.map import Map
from jaxhost.dynamics.orbits.evidence import Survival
from jaxhost.dynamics.orbits.fate import Schedule, follow
from jaxhost.dynamics.orbits.verdict import Fate, Status
from jaxhost.dynamics.orbits.window import bump
from jaxhost.dynamics.space import generic_direction
from jaxhost.kernels.floats import LN2
from jaxhost.kernels.lanes import Batch, Shared, hot
from jaxhost.kernels.loops import choose, most, repeat
from jaxhost.kernels.stepping import bind
from jaxhost.kernels.system import FLOOR, State, System
from jaxhost.kernels.wide import Wide, normal, to_float


@dataclass(frozen=True, kw_only=True)
class InvasionThresholds:
    # The residents start this share off their start, which may be an unstable point, or lie where
    # two patches are exactly alike.
    nudge: float = 1e-9
    laps: int = 32  # of a cycle at least, over which the mix of several life stages is averaged


INVASION = InvasionThresholds()


class _Course(NamedTuple):
    warm_up: Array  # steps in which the life stages reach their stable mix
    steps: Array
    weighted: Array  # whether to average under a bump


class _Invader(NamedTuple):
    state: State  # of the residents
    stages: Wide  # the invader's, with a sum of 1
    growth: Array  # in e-folds, weighted
    weights: Array
    barren: Array  # it left no offspring at all
    defined: Array


def _without(map: Map, start: Array, missing: Array) -> Array:
    nudges = 1 + INVASION.nudge * generic_direction(map.visible)[list(map.sources)]
    return jnp.where(missing, 0, start * nudges)


def _arriving(
    setting: tuple[System, Schedule], fate: Fate, missing: Array
) -> tuple[_Invader, _Course]:
    system, schedule = setting
    period = fate.period.astype(float)
    count = missing.sum(dtype=float)
    # One number's growth round a cycle is exact after a lap.
    one_lap = (period > 0) & (count == 1)
    irregular = fate.evidence.chaotic | (not system.map.repeats)
    course = _Course(
        warm_up=jnp.where(one_lap, 0.0, schedule.warm_up),
        steps=jnp.where(one_lap, period, jnp.maximum(schedule.steps, INVASION.laps * period)),
        weighted=~one_lap & ~irregular,
    )
    # A resident that is dying out is no part of the attractor.
    dying = (fate.survives == Survival.DIES) & ~missing
    state = system.pack(jnp.where(dying, 0, fate.mantissa), fate.exponent)
    invader = _Invader(
        state=state._replace(clock=fate.clock),
        stages=normal(jnp.where(missing, 1 / count, 0.0)),
        growth=jnp.zeros(()),
        weights=jnp.zeros(()),
        barren=jnp.array(False),
        defined=fate.evidence.status == Status.SETTLED,
    )
    return invader, course


@hot
def _growing(
    system: System,
    invader: _Invader,
    parameters: Array,
    course: _Course,
    missing: Array,
    first: Array,
    count: Array,
) -> _Invader:
    stepper, end = bind(system, parameters), course.warm_up + course.steps

    def step(turn: Array, now: _Invader) -> _Invader:
        state, moved = stepper.push_wide(now.state, now.stages)
        moved = normal(jnp.where(missing, moved.mantissa, 0), moved.exponent)
        top = moved.exponent.max()
        total = to_float(Wide(jnp.abs(moved.mantissa), moved.exponent - top)).sum()
        barren = now.barren | (top < FLOOR)
        time = first + turn - course.warm_up
        weight = jnp.where(course.weighted, bump((time + 0.5) / course.steps), 1)
        weight = jnp.where(time < 0, 0, weight)
        leaked = (missing & (state.mantissa != 0)).any()
        new = _Invader(
            state=state,
            stages=choose(barren, now.stages, normal(moved.mantissa / total, moved.exponent - top)),
            growth=now.growth + weight * (jnp.log(total) + LN2 * top),
            weights=now.weights + weight,
            barren=barren,
            defined=now.defined & ~leaked & ~jnp.isnan(total),
        )
        return choose(first + turn < end, new, now)

    return repeat(jnp.minimum(count, most(end) - first), step, invader)


def _rate(_: None, invader: _Invader) -> Array:
    rate = jnp.where(invader.barren, -jnp.inf, invader.growth / invader.weights)
    return jnp.where(invader.defined, rate, jnp.nan)


def invasion_rate(
    batch: Batch,
    map: Map,
    schedule: Schedule,
    stages: tuple[int, ...],
    start: Array,
    parameters: Array,
) -> Array:
    """Per step. NaN where the species' `stages` do not stay missing, or the residents escape."""
    driver, system = batch.driver, System(map, "wide")
    missing = Shared(np.isin(np.arange(map.dimension), stages))
    residents = driver.run(_without, map, start, missing)
    fate = follow(batch, map, replace(schedule, precision="wide"), residents, parameters)
    invader, course = driver.run(_arriving, (system, schedule), fate, missing)
    longest = schedule.warm_up + max(schedule.steps, INVASION.laps * schedule.max_period)
    for first, count in batch.calls(longest, map.dimension):
        invader = driver.run(_growing, system, invader, parameters, course, missing, first, count)
    return driver.run(_rate, None, invader)
