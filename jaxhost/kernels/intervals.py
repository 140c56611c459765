"""The graph's operations on intervals, rounded outwards.

A result holds the exact value at every point of its operands where there is one, and every limit
of such values. No rounding mode can be set, so each bound is moved out by more than it can err:
by a share of itself, which also covers a fused or reordered operation, and by `TINY`, which covers
a result that is flushed to zero. A bound never crosses 0 where the sign is certain, so that the
root of a density stays defined.

Bounds are never NaN. A condition is an interval too: 0, 1, or both.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhost.algebra.graph import Arithmetic
from jaxhost.algebra.operations import Op
from jaxhost.kernels.floats import larger, smaller
from jaxhost.kernels.loops import choose

ROUNDING = 2.0**-50  # eight times the error of a sum, a product, a quotient or a square root
TINY = 1e-280  # more than the last digit of any number whose margin underflows
_HUGE = 1e300  # a value that overflows is at least this
_ELEMENTARY = 2.0**-46  # over ten times the error of either back end's other functions
_OF_LOG1P = 2.0**-41  # XLA's errs by over a hundred ulps near -0.4
_PER_EXPONENT = 2.0**-50  # an exponential errs by up to an ulp more for each unit of its argument
_LARGEST_EXPONENT = 800.0  # beyond it an exponential is 0 or infinite
_LARGEST_ANGLE = 1e8  # beyond it nothing is assumed of the phase
_LARGEST_WHOLE = 2.0**50  # sums of whole numbers under this are exact


class Interval(NamedTuple):
    low: Array
    high: Array
    partial: Array  # at some points there may be no value, or a pole
    void: Array  # at no point is there a value; the bounds then mean nothing, and it is `partial`

    @property
    def magnitude(self) -> Array:
        return larger(-self.low, self.high)

    def holds(self, value: Array | float) -> Array:
        return (self.low <= value) & (value <= self.high)


def between(low: Array, high: Array) -> Interval:
    no = jnp.zeros(jnp.shape(low), bool)
    return Interval(low=low, high=high, partial=no, void=no)


@jax.jit
def exactly(value: Array) -> Interval:
    """A finite number. If it is subnormal, a kernel would read it as 0, so its bits are asked."""
    fraction = lax.bitcast_convert_type(value, jnp.uint64) << np.uint64(12)
    lost = (jnp.abs(value) < TINY) & (fraction != 0)
    return between(jnp.where(lost, -TINY, value), jnp.where(lost, TINY, value))


def _constant(value: float) -> Interval:
    low = high = value
    if math.isnan(value):
        low, high = -math.inf, math.inf
    elif math.isinf(value):
        low, high = min(value, _HUGE), max(value, -_HUGE)
    elif 0 < abs(value) < TINY:
        low, high = -TINY, TINY
    undefined = jnp.asarray(math.isnan(value))
    return Interval(jnp.asarray(np.float64(low)), jnp.asarray(np.float64(high)), *[undefined] * 2)


def _from(low: Array, high: Array, *operands: Interval) -> Interval:
    return Interval(
        low=low,
        high=high,
        partial=reduce(jnp.logical_or, (one.partial for one in operands)),
        void=reduce(jnp.logical_or, (one.void for one in operands)),
    )


def _down(value: Array, share: Array | float, not_negative: Array | bool = False) -> Array:
    value = smaller(value, _HUGE)
    bound = value - (jnp.abs(value) * share + TINY)
    return jnp.where(not_negative & (bound < 0), 0.0, bound)


def _up(value: Array, share: Array | float, not_positive: Array | bool = False) -> Array:
    value = larger(value, -_HUGE)
    bound = value + (jnp.abs(value) * share + TINY)
    return jnp.where(not_positive & (bound > 0), 0.0, bound)


def _unbounded_if(unknown: Array, a: Interval) -> Interval:
    low, high = jnp.where(unknown, -jnp.inf, a.low), jnp.where(unknown, jnp.inf, a.high)
    return a._replace(low=low, high=high, partial=a.partial | unknown)


def _within(a: Interval, low: float, high: float = math.inf) -> Interval:
    """The part of an operand that lies in a function's domain."""
    return Interval(
        low=smaller(larger(a.low, low), high),
        high=larger(smaller(a.high, high), low),
        partial=a.partial | (a.low < low) | (a.high > high),
        void=a.void | (a.high < low) | (a.low > high),
    )


def _neg(a: Interval) -> Interval:
    return a._replace(low=-a.high, high=-a.low)


def _abs(a: Interval) -> Interval:
    return a._replace(low=larger(larger(a.low, -a.high), 0.0), high=a.magnitude)


@jax.jit
def _add(a: Interval, b: Interval) -> Interval:
    low = _down(a.low + b.low, ROUNDING, a.low >= -b.low)
    return _from(low, _up(a.high + b.high, ROUNDING, a.high <= -b.high), a, b)


def _sub(a: Interval, b: Interval) -> Interval:
    return _add(a, _neg(b))


@jax.jit
def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    # An infinite bound is not attained, so 0 times it is 0.
    corners = [jnp.where(jnp.isnan(corner), 0.0, corner) for corner in corners]
    a_plus, a_minus, b_plus, b_minus = a.low >= 0, a.high <= 0, b.low >= 0, b.high <= 0
    zero = (a_plus & a_minus) | (b_plus & b_minus)
    plus = zero | (a_plus & b_plus) | (a_minus & b_minus)
    minus = zero | (a_plus & b_minus) | (a_minus & b_plus)
    low, high = reduce(smaller, corners), reduce(larger, corners)
    return _from(_down(low, ROUNDING, plus), _up(high, ROUNDING, minus), a, b)


def _mul(a: Interval, b: Interval) -> Interval:
    return _product(_abs(a), _abs(a)) if a is b else _product(a, b)


@jax.jit
def _reciprocal(a: Interval) -> Interval:
    low = _down(jnp.where(a.high == 0, -jnp.inf, 1 / a.high), ROUNDING, a.low >= 0)
    high = _up(jnp.where(a.low == 0, jnp.inf, 1 / a.low), ROUNDING, a.high <= 0)
    both_signs = ((a.low < 0) & (a.high > 0)) | (a.magnitude == 0)
    result = a._replace(low=low, high=high, partial=a.partial | a.holds(0))
    return _unbounded_if(both_signs, result)


def _div(a: Interval, b: Interval) -> Interval:
    return _unbounded_if(b.magnitude == 0, _product(a, _reciprocal(b)))


def _exponential_error(x: Array) -> Array:
    return _ELEMENTARY + _PER_EXPONENT * smaller(jnp.abs(x), _LARGEST_EXPONENT)


def _rising(
    function: Callable[[Array], Array],
    error: Callable[[Array], Array | float] = lambda _: _ELEMENTARY,
    root: float = 0.0,
) -> Callable[[Interval], Interval]:
    """An increasing function that is 0 at `root`."""

    @jax.jit
    def enclosed(a: Interval) -> Interval:
        return a._replace(
            low=_down(function(a.low), error(a.low), a.low >= root),
            high=_up(function(a.high), error(a.high), a.high <= root),
        )

    return enclosed


_exp = _rising(lax.exp, _exponential_error, root=-math.inf)
_rising_cosh = _rising(lax.cosh, _exponential_error, root=-math.inf)
_rising_sqrt = _rising(lax.sqrt, lambda _: ROUNDING)
_rising_log = _rising(lax.log, root=1.0)
_rising_log1p = _rising(lax.log1p, lambda _: _OF_LOG1P)
_rising_asin = _rising(lax.asin)
_rising_tan = _rising(lax.tan, root=math.nan)  # it has many
_rising_acos = _rising(lambda x: -lax.acos(x), root=1.0)


def _logarithm(rising: Callable[[Interval], Interval], pole: float, a: Interval) -> Interval:
    return rising(_within(a, pole))._replace(partial=a.partial | (a.low <= pole))


def _may_pass(a: Interval, phase: float, period: float) -> Array:
    """Whether the interval may hold `phase` plus a whole number of periods."""
    first, last = ((end - phase) * (1 / period) for end in (a.low, a.high))
    slack = _ELEMENTARY * (1 + a.magnitude)
    return (jnp.floor(last + slack) >= first - slack) | (a.magnitude > _LARGEST_ANGLE)


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    @jax.jit
    def enclosed(a: Interval) -> Interval:
        first, last = function(a.low), function(a.high)
        # Reducing the angle errs in absolute terms, but a small angle is not reduced.
        slack = ROUNDING * smaller(a.magnitude, 1.0)
        low = larger(_down(smaller(first, last) - slack, _ELEMENTARY), -1.0)
        high = smaller(_up(larger(first, last) + slack, _ELEMENTARY), 1.0)
        return a._replace(
            low=jnp.where(_may_pass(a, crest + math.pi, math.tau), -1.0, low),
            high=jnp.where(_may_pass(a, crest, math.tau), 1.0, high),
        )

    return enclosed


def _tan(a: Interval) -> Interval:
    return _unbounded_if(_may_pass(a, math.pi / 2, math.pi), _rising_tan(a))


def _is_whole(a: Interval) -> Array:
    return (a.low == a.high) & (jnp.floor(a.low) == a.low) & (a.magnitude < _LARGEST_WHOLE)


@jax.jit
def _pow(base: Interval, power: Interval) -> Interval:
    """A negative base has a value only where the power is a whole number."""
    whole, may_be_whole = _is_whole(power), jnp.floor(power.high) >= power.low
    even = whole & (2 * jnp.floor(power.low / 2) == power.low)
    sizes = choose(may_be_whole, _abs(base), _within(base, 0.0))
    size = _exp(_product(power, _rising_log(sizes)))
    negative = may_be_whole & ~even & (base.low < 0)
    only_negative = negative & whole & (base.high < 0)
    pole = base.holds(0) & (power.low <= 0) & ~(whole & (power.low == 0))
    # In floating point, NaN**0 and 1**NaN are 1, and log(0) has every power.
    rescued = (base.partial & power.holds(0)) | (power.partial & base.holds(1))
    rescued |= base.partial & (base.low == -jnp.inf)
    result = Interval(
        low=jnp.where(negative, -size.high, size.low),
        high=jnp.where(only_negative, -size.low, size.high),
        partial=size.partial | pole | ((base.low < 0) & ~whole),
        void=size.void & ~rescued,
    )
    return _unbounded_if(rescued, result)


def _floor(a: Interval) -> Interval:
    return a._replace(low=jnp.floor(a.low), high=jnp.floor(a.high))


def _mod(a: Interval, b: Interval) -> Interval:
    rest = _sub(a, _product(b, _floor(_div(a, b))))
    least, most = smaller(b.low, 0.0), larger(b.high, 0.0)
    return rest._replace(low=larger(rest.low, least), high=smaller(rest.high, most))


def _min(a: Interval, b: Interval) -> Interval:
    return _from(smaller(a.low, b.low), smaller(a.high, b.high), a, b)


def _max(a: Interval, b: Interval) -> Interval:
    return _from(larger(a.low, b.low), larger(a.high, b.high), a, b)


def _condition(always: Array, sometimes: Array, a: Interval, b: Interval) -> Interval:
    """A comparison with something that has no value is false, as it is with NaN."""
    always, sometimes = always & ~a.partial & ~b.partial, sometimes & ~a.void & ~b.void
    one, zero = np.float64(1), np.float64(0)
    return between(jnp.where(always, one, zero), jnp.where(sometimes, one, zero))


def _eq(a: Interval, b: Interval) -> Interval:
    always = (a.high <= b.low) & (b.high <= a.low)
    return _condition(always, (a.low <= b.high) & (b.low <= a.high), a, b)


def _not(a: Interval) -> Interval:
    return between(1 - a.high, 1 - a.low)


@jax.jit
def _select(condition: Interval, a: Interval, b: Interval) -> Interval:
    never_a, never_b = (condition.high == 0) | a.void, (condition.low == 1) | b.void
    return Interval(
        low=jnp.where(never_a, b.low, jnp.where(never_b, a.low, smaller(a.low, b.low))),
        high=jnp.where(never_a, b.high, jnp.where(never_b, a.high, larger(a.high, b.high))),
        partial=(a.partial & (condition.high == 1)) | (b.partial & (condition.low == 0)),
        void=never_a & never_b,
    )


INTERVALS: Arithmetic = {
    Op.CONST: _constant,
    Op.CALL: lambda opaque, *operands: _unbounded_if(jnp.array(True), _constant(0.0)),
    Op.ADD: _add,
    Op.SUB: _sub,
    Op.MUL: _mul,
    Op.DIV: _div,
    Op.NEG: _neg,
    Op.POW: _pow,
    Op.SQRT: lambda a: _rising_sqrt(_within(a, 0.0)),
    Op.EXP: _exp,
    Op.EXPM1: _rising(lax.expm1, _exponential_error),
    Op.LOG: lambda a: _logarithm(_rising_log, 0.0, a),
    Op.LOG1P: lambda a: _logarithm(_rising_log1p, -1.0, a),
    Op.SIN: _wave(lax.sin, math.pi / 2),
    Op.COS: _wave(lax.cos, 0.0),
    Op.TAN: _tan,
    Op.SINH: _rising(lax.sinh, _exponential_error),
    Op.COSH: lambda a: _rising_cosh(_abs(a)),
    Op.TANH: _rising(lax.tanh),
    Op.ASIN: lambda a: _rising_asin(_within(a, -1.0, 1.0)),
    Op.ACOS: lambda a: _neg(_rising_acos(_within(a, -1.0, 1.0))),
    Op.ATAN: _rising(lax.atan),
    Op.ERF: _rising(lax.erf),
    Op.ABS: _abs,
    Op.MIN: _min,
    Op.MAX: _max,
    Op.FLOOR: _floor,
    Op.MOD: _mod,
    Op.SELECT: _select,
    Op.LT: lambda a, b: _condition(a.high < b.low, a.low < b.high, a, b),
    Op.LE: lambda a, b: _condition(a.high <= b.low, a.low <= b.high, a, b),
    Op.EQ: _eq,
    Op.NE: lambda a, b: _not(_eq(a, b)),
    Op.AND: _min,
    Op.OR: _max,
    Op.NOT: _not,
}


def _add_keeping_whole(a: Interval, b: Interval) -> Interval:
    total = a.low + b.low
    return choose(_is_whole(a) & _is_whole(b), _from(total, total, a, b), _add(a, b))


# For what is computed once. With a whole n, x**(n - 1) must keep its value at a negative x.
OF_PARAMETERS: Arithmetic = {
    **INTERVALS,
    Op.ADD: _add_keeping_whole,
    Op.SUB: lambda a, b: _add_keeping_whole(a, _neg(b)),
}
