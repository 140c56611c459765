"""From a start to a point for each season."""

from dataclasses import dataclass
from enum import IntEnum

import jax.numpy as jnp
from jax import Array, lax

from jaxhost.dynamics.equilibria.roots import ROOTS
from jaxhost.dynamics.equilibria.starts import spread_step
from jaxhost.dynamics.matrices.basic import times
from jaxhost.dynamics.shooting.chain import Chain, followed
from jaxhost.dynamics.shooting.newton import NEWTON, displaced, link
from jaxhost.kernels.floats import larger
from jaxhost.kernels.loops import entry, repeat, with_entry


@dataclass(frozen=True, kw_only=True)
class YearThresholds:
    settling: int = 24  # steps, in whole years, that bring a start near what attracts it
    shake: float = 1.5  # e-folds of a population, or magnitudes: about the swing of a cycle


YEARS = YearThresholds()


class Way(IntEnum):
    """Attempts take these in turn."""

    HELD = 0  # the start as it is, which finds a year that follows the seasons however unstable
    FOLLOWED = 1  # its orbit
    SETTLED = 2  # its orbit, some years on
    SHAKEN = 3  # each season moved on its own, which finds the years within chaos


def is_chaotic_within(chain: Chain, start: Array, present: Array) -> Array:
    """Whether the orbit from here, in its second year, magnifies rounding beyond any use.

    The years that close near it are then too many to count, or cannot be told apart.
    """
    period = chain.map.period

    def next_year(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return followed(chain, now[1], period)

    points, end = repeat(2, next_year, (jnp.zeros((period, len(start))), start))

    def magnify(season: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, forcing = link(chain, points, season)
        error = times(slope, now[0]) + forcing[:, 1]
        return error, larger(jnp.abs(error).max(), now[1])

    _, largest = repeat(period - 1, magnify, (jnp.zeros(len(start)), jnp.zeros(())))
    stays = (jnp.isfinite(end) & ~chain.space.outside(end)).all()
    stays &= (chain.space.present(end) == present).all()
    # An orbit that lies exactly on an unstable year is no such sign.
    closes = chain.is_near(end, points[0], ROOTS.same)
    return stays & ~closes & (NEWTON.rounding * largest > ROOTS.largest_error)


def laid_out(chain: Chain, guess: Array, present: Array, attempt: Array) -> tuple[Array, Array]:
    """A year that begins with the species `present`, and whether it ends with no others.

    The map says who is missing in each later season, as a life stage may be.
    """
    space, (period, size) = chain.space, guess.shape
    way = attempt - len(Way) * lax.div(attempt, len(Way))
    follows = (way == Way.FOLLOWED.value) | (way == Way.SETTLED.value)
    settling = jnp.where(way == Way.SETTLED.value, period * -(-YEARS.settling // period), 0)
    shake = jnp.where(way == Way.SHAKEN.value, YEARS.shake, 0)

    def guessed(season: Array | int) -> Array:
        # The square keeps the seasons of one attempt, and those of the next, from any pattern.
        cube = (attempt * period + season + 1.0) ** 2 * spread_step(size)
        return displaced(chain, entry(guess, season), shake * (2 * (cube - jnp.floor(cube)) - 1))

    def extend(step: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        points, point = now
        season = step - period * lax.div(step, period)
        image, other = chain.image(point, season), guessed(chain.after(season))
        lost = ~jnp.isfinite(image).all() | space.outside(image).any()
        held = jnp.where(space.present(image) & space.present(other), other, image)
        return with_entry(points, season, point), jnp.where(follows & ~lost, image, held)

    start = jnp.where(present, guessed(0), 0)
    points, end = repeat(settling + period, extend, (jnp.zeros(guess.shape), start))
    return points, (space.present(points[0]) == present).all() & (present | (end == 0)).all()
