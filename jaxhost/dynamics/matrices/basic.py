"""Products, linear systems and sorting."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.kernels.loops import Carry, Count, entry, repeat

_WRITTEN_OUT = 4  # up to this many rows, a matrix stays in registers and loops over it are unrolled


def places(size: int) -> Array:
    return jnp.arange(size, dtype=float)


def identity(size: int) -> Array:
    return jnp.where(places(size)[:, None] == places(size), 1.0, 0.0).astype(float)


def for_rows(size: int, count: Count, step: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    """`repeat`, in an algorithm on matrices of this size."""
    if size > _WRITTEN_OUT or not isinstance(count, int):
        return repeat(count, step, carry)
    for index in range(count):
        carry = step(index, carry)
    return carry


def product(a: Array, b: Array) -> Array:
    if len(b) > _WRITTEN_OUT:
        return (a[:, :, None] * b[None]).sum(1)
    return reduce(add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(1)


def first_of(flags: Array) -> Array:
    """Only the first flag that is set."""
    index = places(len(flags))
    return index == jnp.where(flags, index, jnp.inf).min()


def picked(chosen: Array, rows: Array) -> Array:
    """The one row that is flagged."""
    return jnp.where(jnp.expand_dims(chosen, range(1, rows.ndim)), rows, 0).sum(0)


def ranks(keys: Array, ties: Array | None = None) -> Array:
    """Each entry's place when they are sorted by falling key, and then by falling `ties`."""
    index = places(len(keys))
    before = index[None] < index[:, None]
    for values in (keys,) if ties is None else (ties, keys):
        before = (values[None] > values[:, None]) | ((values[None] == values[:, None]) & before)
    return before.sum(1, dtype=float)


def in_order(values: Array, ranks: Array) -> Array:
    return jnp.where(ranks[None] == places(len(values))[:, None], values[None], 0).sum(1)


class Solution(NamedTuple):
    columns: Array  # one for each right-hand side
    determinant: Array


def solve(matrix: Array, columns: Array) -> Solution:
    """Gauss-Jordan elimination with partial pivoting. A singular matrix gives NaN or infinities."""
    size = len(matrix)
    if size == 1:
        return Solution(columns=columns / matrix, determinant=matrix[0, 0])
    if size == 2:
        (a, b), (c, d) = map(jnp.unstack, jnp.unstack(matrix))
        determinant, (top, bottom) = a * d - b * c, jnp.unstack(columns)
        solved = jnp.stack([top * d - b * bottom, a * bottom - c * top]) * (1 / determinant)
        return Solution(columns=solved, determinant=determinant)
    index = places(size)

    def eliminate(k: Count, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, determinant = now
        column, here = entry(left, k, 1), index == k
        sizes = jnp.where(index >= k, jnp.abs(column), -1)
        largest = first_of(sizes == sizes.max())
        pivot = picked(largest, column)
        factors = jnp.where(largest, entry(column, k), column)

        def reduced(rows: Array) -> Array:
            leading = picked(largest, rows) / pivot
            swapped = jnp.where(largest[:, None], entry(rows, k), rows)
            return jnp.where(here[:, None], leading, swapped - factors[:, None] * leading)

        signed = determinant * jnp.where(entry(largest, k), pivot, -pivot)
        return reduced(left), reduced(right), jnp.where(determinant == 0, 0, signed)

    _, solved, determinant = for_rows(size, size, eliminate, (matrix, columns, jnp.ones(())))
    return Solution(columns=solved, determinant=determinant)
