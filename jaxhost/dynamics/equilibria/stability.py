"""The type of an equilibrium, from its multipliers."""

from dataclasses import dataclass
from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.shooting.multipliers import Multipliers
from jaxhost.dynamics.space import Points, numpy_for


class Type(IntEnum):
    NONE = 0
    STABLE_NODE = 1
    STABLE_FOCUS = 2
    SADDLE = 3
    UNSTABLE_NODE = 4
    UNSTABLE_FOCUS = 5
    NON_HYPERBOLIC = 6
    NOT_DIFFERENTIABLE = 7


@dataclass(frozen=True, kw_only=True)
class StabilityThresholds:
    unit: float = 1e-10  # a modulus this near 1 counts as 1: bifurcations are located to that
    rough_unit: float = 1e-5  # the same for a rare population's growth, a mean over a finite run
    error_growth: float = 30.0  # how far a multiplier moves with its point, as a generous factor
    largest_error: float = 1e-7  # even a double root is known to half its digits
    # Rounding splits a double real multiplier by the square root of its error.
    least_turn: float = 1e-7


STABILITY = StabilityThresholds()


def unit_tolerance(errors: Points) -> Points:
    """How near 1 a modulus must be to count as 1, given the point's own relative error."""
    bounded = numpy_for(errors).minimum(errors, STABILITY.largest_error)
    return STABILITY.unit + STABILITY.error_growth * bounded


def is_stable(kind: Points, radius: Points) -> Points:
    """Without a Jacobian, the radius comes from the growth of rare populations, or is NaN."""
    dwindles = (kind == Type.NOT_DIFFERENTIABLE.value) & (radius < 1 - STABILITY.rough_unit)
    return (kind == Type.STABLE_NODE.value) | (kind == Type.STABLE_FOCUS.value) | dwindles


def classify(multipliers: Multipliers, error: Array) -> Array:
    """The first rule that holds gives the type."""
    sizes = multipliers.values.moduli
    imag = jnp.abs(multipliers.values.imag)
    turning = ((imag > STABILITY.least_turn * sizes) | (imag == jnp.inf)).any()
    rules = [
        (~multipliers.exist, Type.NOT_DIFFERENTIABLE),
        ((jnp.abs(sizes - 1) <= unit_tolerance(error)).any(), Type.NON_HYPERBOLIC),
        ((sizes[0] < 1) & turning, Type.STABLE_FOCUS),
        (sizes[0] < 1, Type.STABLE_NODE),
        ((sizes[-1] > 1) & turning, Type.UNSTABLE_FOCUS),
        (sizes[-1] > 1, Type.UNSTABLE_NODE),
    ]
    result = jnp.asarray(Type.SADDLE.value, jnp.int8)
    for holds, kind in reversed(rules):
        result = jnp.where(holds, kind.value, result)
    return result
