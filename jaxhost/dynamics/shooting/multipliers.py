"""The multipliers of a closed orbit: the eigenvalues of its Jacobians' product, or monodromy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.matrices.basic import for_rows, identity, in_order, places, product
from jaxhost.dynamics.matrices.eigenvalues import Eigenvalues, eigenvalues
from jaxhost.dynamics.matrices.products import eigenvalues_of_product
from jaxhost.dynamics.rarity import fastest_growth
from jaxhost.dynamics.shooting.chain import Chain
from jaxhost.kernels.loops import Count, choose, entry


class Multipliers(NamedTuple):
    values: Eigenvalues  # with seasons, those beyond the range of floats are infinite or 0
    exist: Array  # they depend on no slope that is infinite or has no value
    rough: Array  # they do, and it is a slope by a missing species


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


def multipliers(chain: Chain, points: Array, follows_rare: bool) -> Multipliers:
    """A slope that lies on no loop among the states has no part in them, whatever its size.

    Where they are `rough`, they are right only with `follows_rare`, which is slow to compile.
    """
    size = points.shape[1]
    only = _slope(chain, points, 0) if chain.is_single else None

    def slope_at(step: Count) -> tuple[Array, Array]:
        """And the states that are missing there."""
        slope = _slope(chain, points, step) if only is None else only
        return slope, ~chain.space.present(entry(points, step))

    def gather(step: Count, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, missing = slope_at(step)
        return so_far[0] | (slope != 0), so_far[1] | (missing & ~jnp.isfinite(slope))

    matters, rough = jnp.ones((size, size), bool), jnp.array(False)
    may_be_rough = chain.map.hazards.may_lack_jacobian
    if chain.map.period > 1 or chain.map.hazards.radicands or may_be_rough:
        links, lacking = chain.each(gather, (~matters, ~matters))
        matters = _in_loops(links)
        rough = (matters & lacking).any() & may_be_rough

    def factor(step: Count) -> Array:
        slope, missing = slope_at(step)
        return jnp.where(matters & ~(rough & missing), slope, 0)

    def chained(step: Count, whole: Array) -> Array:
        return factor(step) if chain.is_single else product(factor(step), whole)

    if chain.map.period > 1:
        values = eigenvalues_of_product(factor, chain.length, size)
        exist = ~jnp.isnan(values.real).any()
    else:
        values = eigenvalues(chain.each(chained, identity(size)))
        exist = jnp.isfinite(values.moduli).all()
    if follows_rare:
        values = choose(rough, _with_rare_growth(chain, points[0], values, rough), values)
    return Multipliers(values=values, exist=exist & ~rough, rough=rough)


def _with_rare_growth(chain: Chain, point: Array, own: Eigenvalues, wanted: Array) -> Eigenvalues:
    """Those of the species present, and the factor by which the fastest rare population grows.

    The other missing species have none, and come last as NaN.
    """
    steps, index = jnp.asarray(chain.length, float), places(len(point))
    growth = jnp.exp(steps * fastest_growth(chain.stepper, chain.state(point, 0), steps, wanted))
    present = chain.space.present(point).sum(dtype=float)
    place = (own.moduli > growth).sum(dtype=float)
    real, imag = (in_order(part, jnp.where(index < place, index, index + 1)) for part in own)
    known = (index <= present) & ~jnp.isnan(own.real).any()
    real = jnp.where(index == place, growth, real)
    return Eigenvalues(real=jnp.where(known, real, jnp.nan), imag=jnp.where(known, imag, 0))
