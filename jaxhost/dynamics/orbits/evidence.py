"""What a finite window says about an orbit that is not known to be on a cycle.

The thresholds are on total growth over the window, so a longer run resolves weaker effects.
"""

import numpy as np

from jaxhost.dynamics.orbits.window import Window
from jaxhost.kernels.elementary import LN2
from jaxhost.kernels.system import FLOOR

UNKNOWN, DIES, SURVIVES = -1, 0, 1
_RARE = 1e-6  # of the largest density that the species has had
_GONE = 1e-25
_CHAOTIC_GROWTH = 10.0  # e-folds; shear and slow passages on a torus give a few
_NEUTRAL_GROWTH = 1.0
_STEADY_RANGE = 0.02
_FEWEST_STEPS = 100


def _is_trend(changes: np.ndarray, t_value: float) -> np.ndarray:
    error = changes.std(0, ddof=1) / np.sqrt(len(changes))
    return np.abs(changes.mean(0)) > t_value * error


def survival(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Each species' fate, and whether the cell is still waiting for a rare one to come back."""
    change = np.diff(window.logs, axis=0)
    common = window.high > _RARE * window.overall_high
    falling = (change < 0).all(0)
    # One-sided t-tests at about 3%. The second leaves out a first quarter that holds the crash.
    dying = falling & (_is_trend(change, 3) | _is_trend(change[1:], 4))
    rising = (change[1:] > 0).all(0) & _is_trend(change[1:], 4)
    fading = falling & (np.diff(window.high, axis=0) < 0).all(0) & (change.sum(0) < -0.1) & dying
    steady = (window.high.max(0) < 1e3 * window.low.min(0)) & ~falling
    rebounding = (change[3] > 0) & (common[2] | (common[1] & (change[2] > 0)))
    fate = np.full(change.shape[1:], UNKNOWN, np.int8)
    fate[(common[3] & ~fading) | steady | rebounding | rising] = SURVIVES
    waiting = (rising & ~common[1:].any(0) & ~steady).any(0)
    bottomed = (window.logs[4] < 0.999 * LN2 * FLOOR) & ~rising
    # An intermittent species can fall for a while by chance, but seldom so far or so evenly.
    decisive = (window.logs[4] < np.log(_GONE * window.overall_high)) | _is_trend(change, 8)
    fate[((dying & decisive & ~common[3]) | bottomed) & ~waiting] = DIES
    fate[(window.logs[3:] == -np.inf).all(0) & (window.high[3] == 0)] = DIES
    return fate, waiting


def is_regular(exponent: np.ndarray, steps: int) -> np.ndarray:
    """Where a weighted average estimates the exponent better than a plain one."""
    return (np.abs(exponent) * steps < _CHAOTIC_GROWTH) & (steps >= _FEWEST_STEPS)


def looks_chaotic(window: Window, steps: int) -> np.ndarray:
    growth, spread = window.growth, window.high - window.low
    escaping = (spread[1:] > 1.5 * spread[:-1]).all(0).any(0) & (spread[3] > 100 * spread[0]).any(0)
    sustained = (growth[:2].sum(0) > 0) & (growth[2:].sum(0) > 0.4 * _CHAOTIC_GROWTH)
    enough = (growth.sum(0) > _CHAOTIC_GROWTH) & (steps >= _FEWEST_STEPS)
    return enough & sustained & ~escaping & ~window.lost


def looks_quasiperiodic(window: Window, steps: int, counted: np.ndarray) -> np.ndarray:
    """No growth of tangents, and the same range in both halves for each `counted` state."""
    low, high = window.low, window.high
    extent = high[1:].max(0) - low[1:].min(0)
    drift = np.abs(high[:2].max(0) - high[2:].max(0)) + np.abs(low[:2].min(0) - low[2:].min(0))
    # With no transient, the first quarter holds the approach.
    drift = np.minimum(drift, 2 * (np.ptp(high[1:], axis=0) + np.ptp(low[1:], axis=0)))
    moving = counted & (extent > 1e-9 * np.maximum(np.abs(high).max(0), np.abs(low).max(0)))
    steady = (~moving | (drift <= _STEADY_RANGE * extent)).all(0) & moving.any(0)
    neutral = np.abs(window.weighted) * steps < _NEUTRAL_GROWTH
    return steady & neutral & (steps >= _FEWEST_STEPS) & ~window.lost


def may_be_settling(window: Window, steps: int) -> np.ndarray:
    """A hint of contraction, which makes it worth looking for a weakly stable cycle."""
    shrinking = (np.diff(window.high - window.low, axis=0) < 0).all((0, 1))
    return shrinking | (window.weighted * steps < -0.01)
