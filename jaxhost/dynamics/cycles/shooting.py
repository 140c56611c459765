"""Newton's method for a cycle, on all of its points at once (multiple shooting).

No point is ever iterated further than one step, so a very unstable cycle has a wide basin and
keeps its digits. Populations are solved in logarithms, and a species that is missing from a point
of the start stays missing there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.matrices.basic import identity, product, solve
from jaxhost.dynamics.space import Space, generic_direction
from jaxhost.kernels.floats import larger, rough_log, smaller
from jaxhost.kernels.loops import any_lane, as_long_as, choose, entry, repeat, with_entry
from jaxhost.kernels.stepping import Stepper
from jaxhost.kernels.system import plain


@dataclass(frozen=True, kw_only=True)
class ShootingThresholds:
    """Residuals and steps are relative to the space's magnitudes."""

    rounding: float = 1e-15  # of one evaluation of a map
    exact: float = 4e-15  # a residual that no step can improve, for each unit of slope
    converged: float = 1e-11  # the step after this one would be lost in rounding
    closed: float = 1e-6  # a larger residual is no cycle, however steep the map is
    # A start is given up after so many steps unless its residual is under the hope beside it.
    # The last number lets a triple root converge, at 2/3 a step.
    reviews: tuple[tuple[int, float], ...] = ((12, 1e-2), (20, 1e-5), (60, 0.0))
    # The longest step: in e-folds of a population, in magnitudes, and in turns of a circle.
    longest_growth: float = 3.0
    longest_step: float = 0.5
    longest_turn: float = 0.25


SHOOTING = ShootingThresholds()
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True, kw_only=True)
class Loop:
    """The equations of the cycles of one period, in one lane."""

    stepper: Stepper
    space: Space[Array]
    sizes: Array  # the states' usual sizes
    period: Array  # the same in all lanes

    def magnitude(self, point: Array) -> Array:
        return self.space.magnitude(point, self.sizes)


class Shot(NamedTuple):
    points: Array  # (step, state); the rows past the period are spare
    error: Array  # relative; infinite or NaN on a continuum
    going: Array
    solved: Array


class _Link(NamedTuple):
    """From one point to the next."""

    slope: Array
    forcing: Array  # two columns: the residual, and a generic one that stands for rounding
    residual: Array  # NaN if a species appears that the next point lacks
    exact: Array


def _link(loop: Loop, points: Array, step: Array) -> _Link:
    space, size = loop.space, points.shape[1]
    here, there = entry(points, step), entry(points, jnp.where(step + 1 < loop.period, step + 1, 0))
    state, jacobian = loop.stepper.linearise(plain(here))
    image, present = state.mantissa, space.present(there)
    if space.populations:
        per = 1 / jnp.where(image > 0, image, there)
        residual = jnp.where(image > 0, -rough_log(there * per), image * per - 1)
    else:
        per = 1 / loop.magnitude(there)
        residual = space.difference(image, there) * per
    residual = jnp.where(present, residual, jnp.where(image == 0, 0, jnp.nan))
    moving = present[:, None] & space.present(here)
    slope = jnp.where(moving, jacobian * loop.magnitude(here) * per[:, None], 0)
    # Equal errors at each step would cancel at a flip.
    phase = _GOLDEN * (step + 1)
    probe = jnp.where(present, generic_direction(size) * (0.5 + phase - jnp.floor(phase)), 0)
    return _Link(
        slope=slope,
        forcing=jnp.stack([residual, probe], 1),
        residual=jnp.abs(residual).max(),
        exact=(jnp.abs(residual) <= SHOOTING.exact * (1 + jnp.abs(slope).sum(1))).all(),
    )


def _moved(loop: Loop, point: Array, move: Array) -> Array:
    space = loop.space
    longest = SHOOTING.longest_growth if space.populations else SHOOTING.longest_step
    limits = [SHOOTING.longest_turn if i in space.arcs else longest for i in range(len(point))]
    limit = jnp.array(limits, float)
    return space.moved(point, smaller(limit, larger(-limit, move)), loop.sizes)


def converge(loop: Loop, start: Array, wanted: Array) -> Shot:
    longest, size = start.shape
    eye, zero = identity(size), jnp.zeros(())

    def improve(turn: Array, now: Shot) -> Shot:
        def chain(step: Array, so_far: tuple[_Link, Array, Array]) -> tuple[_Link, Array, Array]:
            whole, slopes, forcings = so_far
            link = _link(loop, now.points, step)
            whole = _Link(
                slope=product(link.slope, whole.slope),
                forcing=product(link.slope, whole.forcing) + link.forcing,
                residual=jnp.maximum(whole.residual, link.residual),
                exact=whole.exact & link.exact,
            )
            slopes = with_entry(slopes, step, link.slope)
            return whole, slopes, with_entry(forcings, step, link.forcing)

        none = _Link(slope=eye, forcing=jnp.zeros((size, 2)), residual=zero, exact=jnp.array(True))
        blank = jnp.zeros((longest, size, size)), jnp.zeros((longest, size, 2))
        whole, slopes, forcings = repeat(loop.period, chain, (none, *blank))

        def correct(step: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            moves, lengths, points = so_far
            points = with_entry(points, step, _moved(loop, entry(now.points, step), moves[:, 0]))
            following = product(entry(slopes, step), moves) + entry(forcings, step)
            return following, jnp.maximum(lengths, jnp.abs(moves).max(0)), points

        first = solve(eye - whole.slope, whole.forcing).columns
        _, (length, softness), points = repeat(
            loop.period, correct, (first, jnp.zeros(2), now.points)
        )
        converged = length < SHOOTING.converged
        solved = (whole.exact | converged) & (whole.residual < SHOOTING.closed)
        going = ~solved & (length < jnp.inf)
        for count, hope in SHOOTING.reviews:
            going &= (turn + 1 < count) | (whole.residual < hope)
        after = Shot(
            points=jnp.where(going | converged, points, now.points),
            error=jnp.maximum(length, SHOOTING.rounding * softness),
            going=going,
            solved=solved,
        )
        return choose(now.going, after, now)

    begun = Shot(points=start, error=zero, going=wanted, solved=jnp.array(False))
    return as_long_as(lambda _, now: any_lane(now.going), improve, begun)
