"""Arithmetic on mpmath's raw floats, with a precision that rises wherever digits would be lost.

A trough can be millions of digits deep, and 1 - exp(-y) needs them all. Nearly all are zeros, so
they are not stored: a sum of terms that differ greatly in size stays the pair (head, tail), as in
exp(-y) = (1, -y). If the heads cancel later, the tail is left whole. Products of two tails are
dropped, which errs by 2^-56 of a tail. Exponents have no limit, so nothing overflows.
"""

import math
from typing import Any, TypeAlias

from mpmath.libmp import (
    MPZ,
    finf,
    fnan,
    fninf,
    fone,
    from_float,
    fzero,
    mpf_add,
    mpf_div,
    mpf_exp,
    mpf_log,
    mpf_mul,
    mpf_neg,
    mpf_pow_int,
    mpf_shift,
    to_float,
    to_int,
)

# A float is (sign, mantissa, exponent, bits), with a mantissa of 0 for 0, infinity and NaN.
Float: TypeAlias = tuple[int, int, int, int]
Number: TypeAlias = tuple[Any, ...]  # a float, or (a float, a far smaller number)

ZERO, ONE, INFINITY, NAN = fzero, fone, finf, fnan
PRECISION = 208  # bits: 96 are left after two cancellations of `SPLIT` bits
SPLIT = 56  # bits between the sizes of two terms, beyond which the smaller is kept apart
DEEPEST = 2**62  # bits below 1. Nothing climbs back from there, so densities sink no further
LEAST = mpf_shift(fone, -DEEPEST)
BOTTOM = -1e18  # a logarithm under this belongs to a density that has sunk so far
_NOISE = PRECISION - 10  # a sum that cancels by more bits holds only rounding, and is 0
_LONGEST_POWER = 20  # bits of a whole exponent that is worked out by multiplying
_LARGEST_FLOAT = 1024  # bits
_LN2 = math.log(2)


def number(value: float) -> Float:
    """As mpmath's `from_float`, in a third of the time."""
    if not 0 < abs(value) < math.inf:
        return from_float(float(value))
    top, bottom = float(value).as_integer_ratio()
    zeros = (top & -top).bit_length() - 1
    mantissa = MPZ(abs(top) >> zeros)
    return int(top < 0), mantissa, zeros + 1 - bottom.bit_length(), mantissa.bit_length()


def as_float(a: Number) -> float:
    sign, mantissa, exponent, bits = head = a if len(a) == 4 else a[0]
    if mantissa and exponent + bits < _LARGEST_FLOAT:
        return math.ldexp(-mantissa if sign else mantissa, int(exponent))
    return to_float(head)


def flat(a: Number) -> Float:
    """Rounded to one float."""
    return a if len(a) == 4 else mpf_add(a[0], flat(a[1]), PRECISION, "n")


def size(a: Float) -> int:
    """The binary logarithm, rounded up, of a float that is finite and not 0."""
    return a[2] + a[3]


def log_size(a: Float) -> float:
    """ln abs(a), for any exponent."""
    if a[1]:
        return math.log(a[1] / (1 << a[3])) + _LN2 * (a[2] + a[3])
    return -math.inf if a == fzero else abs(to_float(a))


def shifted(a: Float, bits: int) -> Float:
    return mpf_shift(a, bits)


def add(a: Number, b: Number) -> Number:
    a_head, b_head = a if len(a) == 4 else a[0], b if len(b) == 4 else b[0]
    if not (a_head[1] and b_head[1]):
        if a_head == fzero:
            return b
        return a if b_head == fzero else mpf_add(a_head, b_head, PRECISION)
    a_size = a_head[2] + a_head[3]
    lead = a_size - b_head[2] - b_head[3]
    if lead > SPLIT:
        return (a, b) if a is a_head else (a_head, add(a[1], b))
    if lead < -SPLIT:
        return (b, a) if b is b_head else (b_head, add(b[1], a))
    head = mpf_add(a_head, b_head, PRECISION, "n")
    if head[2] + head[3] < a_size - _NOISE:
        head = fzero
    if a is a_head:
        return head if b is b_head else add(head, b[1])
    return add(head, a[1] if b is b_head else add(a[1], b[1]))


def negative(a: Number) -> Number:
    if len(a) == 2:
        return negative(a[0]), negative(a[1])
    return (1 - a[0], a[1], a[2], a[3]) if a[1] else mpf_neg(a)


def subtract(a: Number, b: Number) -> Number:
    return add(a, negative(b))


def multiply(a: Number, b: Number) -> Number:
    if len(a) == 4:
        if len(b) == 4:
            return mpf_mul(a, b, PRECISION, "n")
        a, b = b, a
    if len(b) == 4:
        head = mpf_mul(a[0], b, PRECISION, "n")
        return (head, multiply(a[1], b)) if head[1] else head
    tail = add(multiply(a[1], b[0]), multiply(b[1], a[0]))
    return add(mpf_mul(a[0], b[0], PRECISION, "n"), tail)


def divide(a: Number, b: Number) -> Number:
    if len(b) == 2:
        return multiply(divide(a, b[0]), (fone, negative(divide(b[1], b[0]))))
    if b == fzero:
        return multiply(a, finf)
    if len(a) == 4:
        return mpf_div(a, b, PRECISION, "n")
    head = mpf_div(a[0], b, PRECISION, "n")
    return (head, divide(a[1], b)) if head[1] else head


def exp(a: Number) -> Number:
    head = a if len(a) == 4 else a[0]
    if head[1] and size(head) < -SPLIT:
        return fone, a
    if head[1] and size(head) >= DEEPEST.bit_length():
        return LEAST if head[0] else finf
    value = mpf_exp(head, PRECISION, "n")
    return value if a is head else multiply(value, exp(a[1]))


def log(a: Number) -> Number:
    if len(a) == 2:
        return add(log(a[0]), divide(a[1], a[0]))
    if a[0]:
        return fnan
    return fninf if a == fzero else mpf_log(a, PRECISION, "n")


def power(a: Number, b: Number) -> Number:
    if b == fzero or a == fone:
        return fone
    if len(b) == 2 or not b[1] or b[2] < 0 or size(b) > _LONGEST_POWER:
        return exp(multiply(b, log(a)))
    if len(a) == 2:
        return multiply(power(a[0], b), exp(multiply(b, divide(a[1], a[0]))))
    if a == fzero:
        return finf if b[0] else fzero
    return mpf_pow_int(a, to_int(b), PRECISION, "n")
