"""The graph's operations in JAX, with exp, log and pow written to vectorise on a CPU.

XLA's float64 `log`, `expm1` and `pow` are several times slower than these. Each function here is
good to a few units in the last place and ends in, or follows from, one division: XLA never
copies a division into the loops that use its result, as it does with cheaper operations.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhost.algebra.graph import CIRCULAR, Arithmetic

LN2 = math.log(2)
_INTEGER_SHIFT = 2.0**52  # adding it leaves a small integer in the low bits


def smaller(a: Any, b: Any) -> Any:
    """The minimum, or b if a is NaN: one instruction, unlike `jnp.minimum`."""
    return jnp.where(a < b, a, b)


def larger(a: Any, b: Any) -> Any:
    return jnp.where(a > b, a, b)


def power_of_two(k: Array) -> Array:
    """2**k for whole k from -1023 (which gives 0) to 1024 (infinity)."""
    bits = lax.bitcast_convert_type(k + (_INTEGER_SHIFT + 1023), jnp.uint64)
    return lax.bitcast_convert_type(bits << 52, jnp.float64)


def binary_exponent(x: Array) -> Array:
    """floor(log2 |x|), which is -1023 for 0 and 1024 for infinity and NaN."""
    field = (lax.bitcast_convert_type(x, jnp.uint64) >> 52) & 0x7FF
    shifted = lax.bitcast_convert_type(field | 0x4330000000000000, jnp.float64)
    return shifted - (_INTEGER_SHIFT + 1023)


def reduced_exp(x: Array) -> tuple[Array, Array, Array]:
    """k, even and odd with exp(x) = 2**k (even + odd)/(even - odd): the [6/6] Padé form."""
    k = lax.round(x * (1 / LN2), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * LN2  # errs by less than the rounding of x itself
    z = r * r
    even = 1 + z * (5 / 44 + z * (1 / 792 + z * (1 / 665280)))
    return k, even, r * (1 / 2 + z * (1 / 66 + z * (1 / 15840)))


def _float64_only(native: Callable[..., Array]) -> Callable[[Callable[..., Array]], Any]:
    def choose(own: Callable[..., Array]) -> Any:
        return jax.jit(lambda x: own(x) if x.dtype == jnp.float64 else native(x))

    return choose


def _scaled_exp(x: Array) -> tuple[Array, Array, Array]:
    k, even, odd = reduced_exp(smaller(710.0, larger(-709.2, x)))
    return power_of_two(k), even, odd


@_float64_only(jnp.exp)
def exp(x: Array) -> Array:
    scale, even, odd = _scaled_exp(x)
    return scale * (even + odd) / (even - odd)


@_float64_only(jnp.expm1)
def expm1(x: Array) -> Array:
    scale, even, odd = _scaled_exp(x)
    return (scale * (odd + odd) + (scale - 1) * (even - odd)) / (even - odd)


def _log(u: Array, x: Array | None) -> Array:
    """ln u, where u = 1 + x if x is given: the series of 2 atanh((m - 1)/(m + 1))."""
    k = smaller(binary_exponent(u * math.sqrt(2)), 1022.0)
    excess = u * power_of_two(-k) - 1
    if x is not None:
        excess = jnp.where(k == 0, x, excess)
    s = excess / (2 + excess)
    series: Any = 2 / 21
    for odd in range(19, 0, -2):
        series = series * (s * s) + 2 / odd
    special = jnp.where(u == 0, -jnp.inf, jnp.where(u < 0, jnp.nan, u))
    return jnp.where((u > 0) & (u < jnp.inf), k * LN2 + s * series, special)


@_float64_only(jnp.log)
def log(x: Array) -> Array:
    return _log(x, None)


@_float64_only(jnp.log1p)
def log1p(x: Array) -> Array:
    return _log(1 + x, x)


def rough_log(x: Array) -> Array:
    """ln x to 1%, and to every digit at x = 1. Under 0 it is NaN."""
    k = smaller(binary_exponent(x * math.sqrt(2)), 1022.0)
    m = jnp.where(x < 0, jnp.nan, x * power_of_two(-k))
    return (k * LN2 * (m + 1) + 2 * (m - 1)) / (m + 1)


def sign_of_power(base: Array, power: Array) -> Array:
    """base**power / |base|**power: NaN for a fractional power of a negative number."""
    parity = power - 2 * jnp.floor(power / 2)
    sign = jnp.where(parity == 0, 1.0, jnp.where(parity == 1, -1.0, jnp.nan))
    return jnp.where(base < 0, sign, 1.0).astype(jnp.result_type(base, power))


@jax.jit
def _pow(base: Array, power: Array) -> Array:
    base, power = jnp.broadcast_arrays(base, power)
    logarithm = jnp.where(power == 0, 0, power * log(jnp.abs(base)))
    return exp(logarithm) * sign_of_power(base, power)


JAX: Arithmetic = {
    "const": float,
    "call": lambda opaque, *args: opaque(*args),
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")},
    **{op: getattr(jnp, op) for op in (*CIRCULAR, "sqrt", "abs", "floor", "mod")},
    "div": operator.truediv,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "pow": _pow,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "erf": lax.erf,
    "and": jnp.logical_and,
    "or": jnp.logical_or,
    "not": jnp.logical_not,
    "select": jnp.where,
}
