"""The whole numbers at which a map that rounds is at rest.

They lie in clusters around the roots of the map without its rounding, and a point may have no basin
but itself. So they are tried one by one, outwards from each seed and from each root.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxhost.dynamics.equilibria.roots import Roots, added, is_known
from jaxhost.dynamics.equilibria.starts import spread_step
from jaxhost.dynamics.shooting.chain import Chain, followed
from jaxhost.kernels.loops import any_lane, as_long_as, entry, most, when

_REACH = 3  # units either way, in each state
_MOST_TRIED = 2048  # around one point: for up to three states, several times as many as there are


def with_whole_numbers(
    chain: Chain, roots: Roots, seeds: Array, present: Array, in_box: Callable[[Array], Array]
) -> Roots:
    """Among the species `present`."""
    size, width, space = len(present), 2 * _REACH + 1, chain.space
    count, zero = min(4 * width**size, _MOST_TRIED), jnp.zeros(())

    def around(centre: Array, roots: Roots) -> Roots:
        def tried(turn: Array, roots: Roots) -> Roots:
            cube = 0.5 + turn * spread_step(size)
            point = jnp.floor(centre + 0.5) + jnp.floor(width * (cube - jnp.floor(cube))) - _REACH
            point = jnp.where(present, point, 0)
            year, end = followed(chain, point, chain.map.period)
            fits = (space.present(point) == present) & ~space.outside(point)
            rests = (fits & (end == point)).all() & in_box(point)
            is_new = rests & ~is_known(roots, chain, year, zero)
            return when(is_new, lambda old: added(old, year, zero, 0 * year, zero), roots)

        wanted = any_lane(jnp.isfinite(centre).all() & ~roots.crowded)
        return as_long_as(lambda turn, _: wanted & (turn < count), tried, roots)

    def each(number: Array, roots: Roots) -> Roots:
        centre = lax.cond(
            number < len(seeds),
            lambda: entry(seeds, number),
            lambda: entry(roots.points, number - len(seeds))[0],
        )
        return around(centre, roots)

    return as_long_as(lambda number, roots: number < len(seeds) + most(roots.number), each, roots)
