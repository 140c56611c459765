"""The pair of multipliers exp(±iθ) that is critical on a Neimark-Sacker curve.

Its angle is kept as the versine, 1 - cos θ. Where a map is a small step h of a flow, that is
about h², which the cosine would lose to rounding. It runs on smoothly past 0 and 2, where the pair
turns real.
"""

import numpy as np

from jaxhost.dynamics.bifurcations.kinds import STRONG_RESONANCES

_TINY = np.finfo(float).tiny


def all_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two members of every pair of each lane's multipliers."""
    first, second = np.triu_indices(values.shape[1], 1)
    return values[:, first], values[:, second]


def versine_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For two multipliers whose product is 1."""
    return ((1 - first) * (1 - second)).real / 2


def on_circle(versine: np.ndarray) -> np.ndarray:
    """The upper multiplier."""
    return np.exp(2j * np.arcsin(np.sqrt(np.clip(versine / 2, 0, 1))))


def critical_pair(values: np.ndarray, versine: np.ndarray) -> np.ndarray:
    """Which two multipliers have a product near 1 and about this angle: (lanes, 2)."""
    first, second = all_pairs(values)
    found, wanted = (1 - first) * (1 - second) / 2, versine[:, None]
    # The division makes this grow as the angles' difference, so that it weighs as the product does.
    turned = np.abs(found - wanted) / (np.sqrt(np.abs(found) + np.abs(wanted)) + _TINY)
    misfit = np.abs(first * second - 1) + turned
    best = np.where(np.isnan(misfit), np.inf, misfit).argmin(1)
    return np.column_stack(np.triu_indices(values.shape[1], 1))[best]


def at_strong_resonance(versine: np.ndarray, tempo: np.ndarray, within: float) -> np.ndarray:
    """Beside 1:1 the versine is the square of an angle, and so of the tempo."""
    strong = np.array(list(STRONG_RESONANCES.values()))
    slack = within * np.where(strong == 0, tempo[:, None] ** 2, 1)
    return (np.abs(versine[:, None] - strong) < slack).any(1)
