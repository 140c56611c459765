"""Numbers with a wide exponent, for populations that leave the floating-point range.

A number is mantissa * 2**exponent, both float64, so it keeps 53 bits at 1e-1000000.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhost.algebra.graph import CIRCULAR, Arithmetic
from jaxhost.kernels import elementary
from jaxhost.kernels.elementary import binary_exponent, larger, power_of_two, smaller

_EXPONENT_OF_ZERO = -(2.0**60)
_LINEAR_BELOW = -100  # exponent under which f(x) = f'(0) x to every digit


class Wide(NamedTuple):
    mantissa: Any
    exponent: Any


@jax.jit
def normal(mantissa: Any, exponent: Any = 0.0) -> Wide:
    """The same number with a mantissa of magnitude 1 to 2, or 0."""
    # Not -1022 for 0: XLA merges two divisions in a row, and the product would underflow.
    shift = jnp.where(mantissa == 0, 0, smaller(1022.0, binary_exponent(mantissa)))
    return Wide(
        mantissa / power_of_two(shift),
        jnp.where(mantissa == 0, _EXPONENT_OF_ZERO, exponent + shift),
    )


@jax.jit
def to_float(x: Wide) -> Array:
    """Beyond the range this is 0, or a number near 1e308."""
    return x.mantissa * power_of_two(smaller(1023.0, larger(-1023.0, x.exponent)))


def _constant(value: float) -> Wide:
    mantissa, exponent = math.frexp(value)
    return Wide(2 * mantissa, exponent - 1.0 if value else _EXPONENT_OF_ZERO)


def _select(condition: Array, a: Wide, b: Wide) -> Wide:
    return Wide(*(jnp.where(condition, p, q) for p, q in zip(a, b)))


def _neg(a: Wide) -> Wide:
    return Wide(-a.mantissa, a.exponent)


def _abs(a: Wide) -> Wide:
    return Wide(jnp.abs(a.mantissa), a.exponent)


def _aligned(a: Wide, b: Wide) -> tuple[Array, Array, Array]:
    top = larger(a.exponent, b.exponent)
    left, right = (x.mantissa * power_of_two(larger(-1023.0, x.exponent - top)) for x in (a, b))
    return left, right, top


@jax.jit
def _add(a: Wide, b: Wide) -> Wide:
    left, right, top = _aligned(a, b)
    return normal(left + right, top)


def _mul(a: Wide, b: Wide) -> Wide:
    # Mantissas may drift from 1 to 2 here; the next sum or state restores them.
    return Wide(a.mantissa * b.mantissa, a.exponent + b.exponent)


def _comparison(op: str) -> Callable[[Wide, Wide], Array]:
    return jax.jit(lambda a, b: getattr(operator, op)(*_aligned(a, b)[:2]))


_lt = _comparison("lt")


def _exp_of_float(x: Array) -> Wide:
    k, even, odd = elementary.reduced_exp(smaller(2.0**45, larger(-(2.0**45), x)))
    return Wide(jnp.where(x == -jnp.inf, 0, even + odd) / (even - odd), k)


@jax.jit
def _exp(a: Wide) -> Wide:
    return _exp_of_float(to_float(a))


def _log_as_float(a: Wide) -> Array:
    inside = jnp.abs(a.exponent) < 500
    rest = jnp.where(inside, 0, a.exponent * elementary.LN2)
    return elementary.log(jnp.where(inside, to_float(a), a.mantissa)) + rest


def _through_zero(function: Callable[[Array], Array], slope: float = 1) -> Callable[[Wide], Wide]:
    @jax.jit
    def wide(a: Wide) -> Wide:
        linear = Wide(a.mantissa * slope, a.exponent)
        return _select(a.exponent < _LINEAR_BELOW, linear, normal(function(to_float(a))))

    return wide


def _in_floats(function: Callable[..., Array]) -> Callable[..., Wide]:
    return lambda *args: normal(function(*map(to_float, args)))


_small_expm1, _small_log1p = _through_zero(elementary.expm1), _through_zero(elementary.log1p)


@jax.jit
def _pow(base: Wide, power: Wide) -> Wide:
    p = to_float(power)
    size = _exp_of_float(jnp.where(p == 0, 0, p * _log_as_float(_abs(base))))
    return normal(size.mantissa * elementary.sign_of_power(base.mantissa, p), size.exponent)


def _sqrt(a: Wide) -> Wide:
    half = jnp.floor(a.exponent / 2)
    return Wide(jnp.sqrt(a.mantissa * (1 + (a.exponent - 2 * half))), half)


def _extreme(first: Callable[[Wide, Wide], Array]) -> Callable[[Wide, Wide], Wide]:
    return lambda a, b: _select(first(a, b) | jnp.isnan(a.mantissa), a, b)


WIDE: Arithmetic = {
    "const": _constant,
    "call": lambda opaque, *args: _in_floats(opaque)(*args),
    "add": _add,
    "sub": lambda a, b: _add(a, _neg(b)),
    "mul": _mul,
    "div": lambda a, b: Wide(a.mantissa / b.mantissa, a.exponent - b.exponent),
    "neg": _neg,
    "abs": _abs,
    "exp": _exp,
    "expm1": lambda a: _select(to_float(a) > 700, _exp(a), _small_expm1(a)),
    "log": lambda a: normal(_log_as_float(a)),
    "log1p": lambda a: _select(a.exponent > 500, normal(_log_as_float(a)), _small_log1p(a)),
    "pow": _pow,
    "sqrt": _sqrt,
    "min": _extreme(_lt),
    "max": _extreme(lambda a, b: _lt(b, a)),
    "select": _select,
    "erf": _through_zero(elementary.JAX["erf"], 2 / math.sqrt(math.pi)),
    **{op: _through_zero(elementary.JAX[op]) for op in CIRCULAR if "cos" not in op},
    **{op: _in_floats(elementary.JAX[op]) for op in ("cos", "cosh", "acos", "floor", "mod")},
    **{op: _comparison(op) for op in ("lt", "le", "eq", "ne")},
    **{op: elementary.JAX[op] for op in ("and", "or", "not")},
}
