"""The same functions in float64, for further orbits that only need to be typical.

Each raises an error where digits may be lost, and that step is then taken in mpmath.
"""

import math
import operator
from collections.abc import Callable

from jaxhost.checker.maps.functions import FUNCTIONS, Table

_CANCELLED = 1e-5  # a sum under this share of its terms has lost too many digits
_LEAST_EXPONENT = -400.0  # products of such a power with a density are still normal floats
RANGE = 1e-100, 1e100  # of the states, likewise


def _add(a: float, b: float) -> float:
    total = a + b
    if abs(total) < _CANCELLED * abs(a):
        raise FloatingPointError
    return total


def _subtract(a: float, b: float) -> float:
    return _add(a, -b)


def _exp(a: float) -> float:
    if a < _LEAST_EXPONENT:
        raise FloatingPointError
    return math.exp(a)


def _log(a: float) -> float:
    if abs(a - 1) < _CANCELLED:
        raise FloatingPointError
    return math.log(a)


_BY_NAME: dict[str, Callable[..., float]] = {
    **{"+": _add, "-": _subtract, "*": operator.mul, "/": operator.truediv, "neg": operator.neg},
    **{"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne},
    **{"^": math.pow, "exp": _exp, "log": _log, "abs": abs, "min": min, "round": round},
    **{name: getattr(math, name) for name in ("sqrt", "floor", "sin", "cos", "tanh", "atan")},
    "where": lambda condition, a, b: a if condition else b,
}
IN_FLOATS: Table = {FUNCTIONS[name]: compute for name, compute in _BY_NAME.items()}
