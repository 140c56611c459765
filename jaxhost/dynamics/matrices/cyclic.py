"""The linear system x[k + 1] = slopes[k] x[k] + forcings[k], in which x[length] is x[0].

Each x has a column for each of the forcing's. Rows past the length come back as 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.matrices.basic import identity, product, solve
from jaxhost.dynamics.matrices.reflections import triangularised
from jaxhost.kernels.loops import Count, entry, repeat, with_entry


def of_one(slope: Array, forcing: Array) -> Array:
    return solve(identity(len(slope)) - slope, forcing).columns


def by_products(slopes: Array, forcings: Array, length: Count) -> Array:
    """The quick way, for a short chain. Rounding grows as the product of the slopes does."""

    def onward(step: Array, x: Array) -> Array:
        return product(entry(slopes, step), x) + entry(forcings, step)

    def condense(step: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(entry(slopes, step), so_far[0]), onward(step, so_far[1])

    def expand(step: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        x, rows = so_far
        return onward(step, x), with_entry(rows, step, x)

    whole = repeat(length, condense, (identity(slopes.shape[1]), jnp.zeros(forcings.shape[1:])))
    return repeat(length, expand, (of_one(*whole), jnp.zeros(forcings.shape)))[1]


def by_reflections(slopes: Array, forcings: Array, length: Count) -> Array:
    """Stable however large the product is: each x in turn is eliminated by an orthogonal change.

    What is left is one relation, `first` x[0] + `last` x[k] = `right`, which moves along the chain.
    """
    size = slopes.shape[1]
    eye, zero = identity(size), jnp.zeros((size, size))
    Blocks = list[Array]

    def eliminate(turn: Array, now: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        (first, last, right), rules = now
        step = turn + 1
        pairs = (first, zero), (zero, eye), (right, entry(forcings, step))
        upper, blocks = triangularised(
            jnp.concatenate([last, -entry(slopes, step)]), [jnp.concatenate(x) for x in pairs]
        )
        inverse = solve(upper[:size], eye).columns
        rule = [product(inverse, block[:size]) for block in blocks]
        rules = [with_entry(rows, step, row) for rows, row in zip(rules, rule)]
        return [block[size:] for block in blocks], rules

    blank = [jnp.zeros(slopes.shape), jnp.zeros(slopes.shape), jnp.zeros(forcings.shape)]
    (first, last, right), rules = repeat(
        length - 1, eliminate, ([-slopes[0], eye, forcings[0]], blank)
    )
    start = solve(first + last, right).columns

    def substitute(turn: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        later, rows = now
        step = length - 1 - turn
        on_start, on_later, constant = (entry(part, step) for part in rules)
        x = constant - product(on_start, start) - product(on_later, later)
        return x, with_entry(rows, step, x)

    rows = with_entry(jnp.zeros(forcings.shape), 0, start)
    return repeat(length - 1, substitute, (start, rows))[1]
