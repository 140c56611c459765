"""Judge the orbits of a map that never repeats: one with noise, or with time but no period.

There is no cycle to give the exponent of a population that grows or dwindles, so the tangent is
measured in the model's own units. Only a population that keeps returning from deep troughs is
measured against its density, as in any other map.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.orbits import evidence, measurement, survival
from jaxhost.dynamics.orbits.evidence import SURVIVAL, Survival
from jaxhost.dynamics.orbits.iteration import Orbit, Return
from jaxhost.dynamics.orbits.verdict import Fate
from jaxhost.dynamics.orbits.window import Window, observe, regrow, with_one_growth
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
    """All but whether the populations vanish, which waits until their fates are settled."""
    fate = measurement.judging(system, orbit.state, window, near, steps)[0]
    sure = ~window.orbit.state.doubt
    # Good and bad years can hide a decline from a test on four quarters, however far it has gone.
    logs = window.logs
    gone = (logs[4] < logs[2]) & (logs[2] < logs[0]) & sure
    gone &= window.high[3] < SURVIVAL.gone * window.orbit.high
    survives = jnp.where(
        gone & (fate.survives == Survival.UNKNOWN), Survival.DIES.value, fate.survives
    )
    exponent = jnp.where(fate.lyapunov == -jnp.inf, -jnp.inf, window.growth.quarters.sum() / steps)
    at_origin = (window.orbit.high == 0).all() & system.map.positive
    return fate._replace(
        evidence=fate.evidence._replace(
            log_radius=jnp.where(at_origin, exponent, 0),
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
    lengths: tuple[int, int],
) -> Fate:
    """`window` was observed from `orbit`, with the tangent in the model's units."""
    driver = batch.driver
    relative, in_troughs = driver.run(_in_troughs, system, window)
    growth = window.growth
    if deep := batch.where(in_troughs):
        its_orbit, own, units = deep.take((orbit, parameters, relative))
        again = observe(deep, system, its_orbit, own, *lengths, relative=units)
        growth = deep.put(growth, again.growth)
    growth = regrow(batch, system, orbit, parameters, lengths, relative=relative, growth=growth)
    window = driver.run(with_one_growth, None, window._replace(growth=growth))
    # The class belongs to the species present; only the exponent counts invaders.
    if not system.map.is_noisy and (lacking := batch.where(window.lacks_species)):
        its_orbit, own, units = lacking.take((orbit, parameters, relative))
        alone = regrow(lacking, system, its_orbit, own, lengths, invaders=False, relative=units)
        window = window._replace(inner=lacking.put(window.inner, alone))
    fate = driver.run(judging, system, orbit, window, near, relative, lengths[1])
    return survival.settle(batch, system, orbit.state, parameters, window, fate, sum(lengths))
