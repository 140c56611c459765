"""The type of an equilibrium, from its multipliers."""

from enum import IntEnum

import numpy as np


class Type(IntEnum):
    NONE = 0
    STABLE_NODE = 1
    STABLE_FOCUS = 2
    SADDLE = 3
    UNSTABLE_NODE = 4
    UNSTABLE_FOCUS = 5
    NON_HYPERBOLIC = 6
    NOT_DIFFERENTIABLE = 7


def unit_tolerance(errors: np.ndarray) -> np.ndarray:
    """How near 1 a modulus must be to count as 1, given the point's own relative error."""
    return 1e-10 + 30 * np.minimum(errors, 1e-7)


def classify(multipliers: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`multipliers` has shape (d, lanes), by falling modulus."""
    sizes = np.abs(multipliers)
    # Rounding splits a double real multiplier by the square root of its error.
    turning = (np.abs(multipliers.imag) > 1e-7 * sizes).any(0)
    kinds = {
        Type.NOT_DIFFERENTIABLE: ~np.isfinite(sizes).all(0),
        Type.NON_HYPERBOLIC: (np.abs(sizes - 1) <= unit_tolerance(errors)).any(0),
        Type.STABLE_FOCUS: (sizes[0] < 1) & turning,
        Type.STABLE_NODE: sizes[0] < 1,
        Type.UNSTABLE_FOCUS: (sizes[-1] > 1) & turning,
        Type.UNSTABLE_NODE: sizes[-1] > 1,
    }
    return np.select(list(kinds.values()), list(kinds), Type.SADDLE)
