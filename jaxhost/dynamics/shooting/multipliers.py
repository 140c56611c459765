"""The multipliers of a closed orbit: the eigenvalues of its Jacobians' product, or monodromy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.matrices.basic import for_rows, identity, product
from jaxhost.dynamics.matrices.eigenvalues import Eigenvalues, eigenvalues
from jaxhost.dynamics.matrices.products import eigenvalues_of_product
from jaxhost.dynamics.shooting.chain import Chain
from jaxhost.kernels.loops import Count, entry


class Multipliers(NamedTuple):
    values: Eigenvalues  # with seasons, those beyond the range of floats are infinite or 0
    exist: Array  # they depend on no slope that is infinite or has no value


def monodromy(chain: Chain, points: Array) -> Array:
    """From time 0. An infinite slope times an exact 0 counts as 0."""

    def chained(step: Count, whole: Array) -> Array:
        jacobian = chain.linearise(entry(points, step), step)[1]
        if chain.is_single:
            return jacobian
        left, right = jacobian[:, :, None], whole[None]
        return jnp.where((left == 0) | (right == 0), 0, left * right).sum(1)

    return chain.each(chained, identity(points.shape[1]))


def _slope(chain: Chain, points: Array, step: Count) -> Array:
    """Without the effect of missing species on the others, which nothing feeds back."""
    here, there = entry(points, step), entry(points, chain.after(step))
    jacobian = chain.linearise(here, step)[1]
    if not chain.space.populations:
        return jacobian
    one_way = chain.space.present(there)[:, None] & ~chain.space.present(here)
    return jnp.where(one_way, 0, jacobian)


def _in_loops(links: Array) -> Array:
    """The links from one state to another from which some path leads back."""
    size = len(links)

    def through(state: Count, reach: Array) -> Array:
        return reach | (entry(reach, state, 1)[:, None] & entry(reach, state))

    return for_rows(size, size, through, links | (identity(size) == 1)).T


def _of_matrix(matrix: Array) -> Multipliers:
    values = eigenvalues(matrix)
    return Multipliers(values=values, exist=jnp.isfinite(values.moduli).all())


def multipliers(chain: Chain, points: Array) -> Multipliers:
    """A slope that lies on no loop among the states has no part in them, whatever its size."""
    size = points.shape[1]
    if chain.is_single:
        slope = _slope(chain, points, 0)
        return _of_matrix(jnp.where(_in_loops(slope != 0), slope, 0))

    def gather(step: Count, links: Array) -> Array:
        return links | (_slope(chain, points, step) != 0)

    matters = jnp.ones((size, size), bool)
    if size > 1:
        matters = _in_loops(chain.each(gather, ~matters))

    def factor(step: Count) -> Array:
        return jnp.where(matters, _slope(chain, points, step), 0)

    if chain.map.period > 1:
        values = eigenvalues_of_product(factor, chain.length, size)
        return Multipliers(values=values, exist=~jnp.isnan(values.real).any())
    whole = chain.each(lambda step, whole: product(factor(step), whole), identity(size))
    return _of_matrix(whole)
