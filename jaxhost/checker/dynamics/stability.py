"""The type of an equilibrium or a cycle."""

from typing import NamedTuple

import numpy as np

from jaxhost.checker.dynamics.cycles import NEUTRAL, Cycle

_ON_THE_CIRCLE = 4e-6  # a modulus this near 1 may count as 1, if its point is known less well
_TURNING = 1e-7  # of its modulus: a multiplier with a smaller imaginary part is real


class Types(NamedTuple):
    found: str
    allowed: set[str]  # all that are within the multipliers' errors


def multipliers(cycle: Cycle) -> tuple[np.ndarray, np.ndarray] | None:
    """By falling modulus, and their errors. None where there is no Jacobian."""
    if cycle.outer is None:
        return None
    parts = [(part, np.exp(part.log_factor)) for part in (cycle.inner, cycle.outer)]
    values = np.concatenate([part.values * factor for part, factor in parts])
    errors = np.concatenate([part.error * factor for part, factor in parts])
    if not np.isfinite(values).all():
        return None
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], errors[order]


def _named(outside: int, count: int, is_turning: bool) -> str:
    if 0 < outside < count:
        return "saddle"
    return f"{'unstable' if outside else 'stable'}_{'focus' if is_turning else 'node'}"


def types_of(cycle: Cycle) -> Types:
    if (known := multipliers(cycle)) is None:
        return Types("not_differentiable", {"not_differentiable"})
    values, errors = known
    moduli, turn = np.abs(values), np.abs(values.imag) - _TURNING * np.abs(values)
    found = _named(int((moduli > 1).sum()), len(values), bool((turn > 0).any()))
    fewest, most = int((moduli - errors > 1).sum()), int((moduli + errors > 1).sum())
    # Rounding may split a multiple real multiplier into a pair, however small it is.
    is_multiple = (np.abs(values[:, None] - values) <= 2 * errors).sum() > len(values)
    turnings = {bool((turn > errors).any()), bool((turn > 0).any()) or is_multiple}
    allowed = {_named(k, len(values), one) for k in range(fewest, most + 1) for one in turnings}
    if (np.abs(moduli - 1) <= errors + _ON_THE_CIRCLE).any():
        allowed.add("non_hyperbolic")
    if (np.abs(moduli - 1) <= NEUTRAL / 100).any():
        found = "non_hyperbolic"
    if not cycle.is_smooth:
        allowed.add("not_differentiable")
    return Types(found, allowed)


def is_stable(cycle: Cycle) -> bool | None:
    """None if that is too near to call."""
    radius = cycle.log_radius
    if not cycle.is_smooth_within or np.isnan(radius.value):
        return None
    if radius.high < -_ON_THE_CIRCLE:
        return True
    return False if radius.value > -NEUTRAL / 100 and radius.low > -NEUTRAL else None
