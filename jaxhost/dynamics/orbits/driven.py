"""Judge the orbits of a map that never repeats: one with noise, or with time but no period.

There is no cycle to give the exponent of a population that grows or dwindles, so the tangent is
measured in the model's own units. Only a population that keeps returning from deep troughs is
measured against its density, as in any other map.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.orbits import evidence, measurement
from jaxhost.dynamics.orbits.evidence import SURVIVAL, Survival
from jaxhost.dynamics.orbits.iteration import Orbit, Return
from jaxhost.dynamics.orbits.verdict import Fate
from jaxhost.dynamics.orbits.window import Window, observe
from jaxhost.kernels.lanes import Batch
from jaxhost.kernels.system import System


@dataclass(frozen=True, kw_only=True)
class TroughThresholds:
    """Depths, as shares of the peak, from which a second run against the density is worth it."""

    forced: float = 1e-4  # the climb out of a deeper one could pass for chaos
    noisy: float = 1e-20  # a shallower one adds no more to the exponent than chance does
    underflowing: float = 1e-100  # a density at which the slopes near the end of the float range


TROUGHS = TroughThresholds()


def _in_troughs(system: System, window: Window) -> tuple[Array, Array]:
    """For each state, whether to measure it against its density; and whether any is to be."""
    survives = evidence.survival(window)[0] == Survival.SURVIVES
    depth = TROUGHS.noisy if system.map.is_noisy else TROUGHS.forced
    # Against an earlier quarter's peak, so that steady growth is no trough.
    crashes = (window.low[1:] < depth * window.high[:-1]).any(0)
    deep = crashes | (window.low.min(0) < TROUGHS.underflowing)
    needed = (survives & deep).any() & system.map.positive
    return survives & needed, needed


def judging(
    system: System, orbit: Orbit, window: Window, near: Return, relative: Array, steps: Array
) -> Fate:
    fate = measurement.judging(system, orbit.state, window, near, steps)[0]
    sure = ~window.orbit.state.doubt
    # Good and bad years can hide a decline from a test on four quarters, however far it has gone.
    logs = window.logs
    gone = (logs[4] < logs[2]) & (logs[2] < logs[0]) & sure
    gone &= window.high[3] < SURVIVAL.gone * window.orbit.high
    survives = jnp.where(
        gone & (fate.survives == Survival.UNKNOWN), Survival.DIES.value, fate.survives
    )
    exponent = window.growth.quarters.sum() / steps
    vanished = (survives == Survival.DIES).all()
    return fate._replace(
        evidence=fate.evidence._replace(
            vanished=vanished,
            log_radius=jnp.where(vanished & (window.orbit.high == 0).all(), exponent, 0),
            chaotic=fate.evidence.chaotic & (not system.map.is_noisy),
            quasiperiodic=jnp.array(False),
            stochastic=sure if system.map.is_noisy else None,
        ),
        lyapunov=exponent,
        survives=survives,
        relative=relative,
    )


def measure(
    batch: Batch,
    system: System,
    orbit: Orbit,
    parameters: Array,
    window: Window,
    near: Return,
    warm_up: int,
    steps: int,
) -> Fate:
    """`window` was observed from `orbit`, with the tangent in the model's units."""
    driver = batch.driver
    relative, in_troughs = driver.run(_in_troughs, system, window)

    def again(part: Batch, system: System, invaders: bool = True) -> Window:
        its_orbit, own, units = part.take((orbit, parameters, relative))
        return observe(
            part, system, its_orbit, own, warm_up, steps, invaders=invaders, relative=units
        )

    if deep := batch.where(in_troughs):
        window = window._replace(growth=deep.put(window.growth, again(deep, system).growth))
    if steep := batch.where(window.growth.lost):
        careful = again(steep, replace(system, stepwise=True))
        window = window._replace(growth=steep.put(window.growth, careful.growth))
    window = driver.run(_with_one_growth, None, window)
    # The class belongs to the species present; only the exponent counts invaders.
    if not system.map.is_noisy and (lacking := batch.where(window.lacks_species)):
        alone = again(lacking, system, invaders=False)
        window = window._replace(inner=lacking.put(window.inner, alone.growth))
    return driver.run(judging, system, orbit, window, near, relative, steps)


def _with_one_growth(_: None, window: Window) -> Window:
    """As a stage, since `put` may overwrite an array, so that the two must be copies."""
    return window._replace(inner=window.growth)
