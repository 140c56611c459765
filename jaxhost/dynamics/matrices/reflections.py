"""Householder's reflections, which keep lengths and so do not magnify rounding."""

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.matrices.basic import for_rows, places, times
from jaxhost.kernels.loops import Count, entry


def reflection(vector: Array, first: Array) -> tuple[Array, Array]:
    """Householder's v and beta: 1 - beta v v' turns the vector onto the entry flagged `first`."""
    needed = (~first & (vector != 0)).any()
    v = vector / jnp.abs(vector).max()
    lead, norm = jnp.where(first, v, 0).sum(), jnp.sqrt((v * v).sum())
    v = v + jnp.where(first, jnp.where(lead < 0, -norm, norm), 0)
    return jnp.where(needed, v, 0), jnp.where(needed, 1 / (norm * (norm + jnp.abs(lead))), 0)


def triangularised(lead: Array, others: list[Array]) -> tuple[Array, list[Array]]:
    """Q' times each matrix, for the orthogonal Q that clears `lead` under its diagonal."""
    rows, columns = lead.shape
    index = places(rows)

    def clear(k: Count, blocks: list[Array]) -> list[Array]:
        v, beta = reflection(jnp.where(index >= k, entry(blocks[0], k, 1), 0), index == k)
        return [block - (beta * v)[:, None] * times(block.T, v) for block in blocks]

    upper, *rest = for_rows(rows, min(columns, rows - 1), clear, [lead, *others])
    return jnp.where(index[:, None] <= places(columns), upper, 0), rest
