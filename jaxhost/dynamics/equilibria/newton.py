"""Newton's method for an equilibrium, from one start.

A population model is solved among the species present, in the form ln(next/current) = 0. That
form has no root at zero to hide a tiny one, and no preferred scale.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.algebra.map import TRACE_DENSITY, Map
from jaxhost.algebra.operations import Trait
from jaxhost.dynamics.matrices.basic import identity, solve
from jaxhost.dynamics.space import Space, generic_direction
from jaxhost.kernels.floats import larger, rough_log, smaller
from jaxhost.kernels.loops import any_lane, as_long_as, choose
from jaxhost.kernels.stepping import Stepper


@dataclass(frozen=True, kw_only=True)
class NewtonThresholds:
    """Residuals and steps are relative to the space's magnitudes."""

    rounding: float = 1e-15  # of one evaluation of a map
    exact: float = 4e-15  # a residual that no step can improve
    still: float = 1e-14  # a step that changes only the last digits
    # At each review, a shorter step counts as convergence. After the first, a start is given up
    # unless its step or its residual is hopeful. At the last, a double root's residual will do.
    reviews: tuple[int, int, int] = (8, 20, 52)
    converged: float = 1e-11
    hopeful_step: float = 1.0
    hopeful_residual: float = 1e-3
    last_residual: float = 1e-12
    # Where the map underflows or is undefined, a step is taken half back. A start that lies there
    # is most likely too far out, and shrinks.
    lost_residual: float = 500.0
    population_retreat: float = 0.1
    retreat: float = 0.3
    # The most that a population grows or falls in a step, and that any other state moves.
    most_growth: float = 1e4
    most_fall: float = 0.03
    longest_step: float = 1e3
    longest_turn: float = 0.25  # on a circle, where a longer step lands anywhere
    # A longer step means a flat piece of a piecewise map, on which the map itself shows the way.
    flat_step: float = 1e12


NEWTON = NewtonThresholds()


class Face(NamedTuple):
    """The equations to solve."""

    present: Array  # the states that are unknown; the others are 0
    least: Array  # for each, the size under which its errors are absolute


class Iterate(NamedTuple):
    point: Array
    foothold: Array  # the last point from which a step could be taken, or NaN
    residual: Array
    move: Array  # the last step's length
    soft: Array  # the response to a generic residual: large along a near-singular direction
    going: Array
    solved: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.move, NEWTON.rounding * jnp.abs(self.soft).max())


def is_piecewise(map: Map) -> bool:
    return any(Trait.PIECEWISE in op.traits for op in map.operations)


def converge(
    stepper: Stepper, space: Space[Array], face: Face, start: Array, wanted: Array
) -> Iterate:
    size, present = len(start), face.present
    probe = jnp.where(present, generic_direction(size), 0)
    first, second, last = NEWTON.reviews

    def step(turn: Array, now: Iterate) -> Iterate:
        point = jnp.where(present, now.point, TRACE_DENSITY)
        image, jacobian = stepper.linearise_exactly(point)
        unit = space.magnitude(point, face.least)
        if space.populations:
            per = 1 / image
            residual = rough_log(point * per)
        else:
            per = 1 / unit
            residual = space.difference(point, image) * per
        residual = jnp.where(present, residual, 0)
        slope = jnp.where(present[None] & present[:, None], jacobian * unit * per[:, None], 0)
        move, soft = solve(slope - identity(size), jnp.stack([residual, probe], 1)).columns.T
        error, length = jnp.abs(residual).max(), jnp.abs(move).max()
        new, lost = _moved(stepper.map, space, point, unit, move, residual)
        retreat = NEWTON.population_retreat if space.populations else NEWTON.retreat
        back = point + space.difference(now.foothold, point) / 2
        new = jnp.where(lost, jnp.where(jnp.isnan(back), retreat * point, back), new)
        count = turn + 1
        reviewed = (count == first) | (count == second) | (count == last)
        solved = (error < NEWTON.exact) | (length < NEWTON.still)
        solved |= reviewed & (length < NEWTON.converged)
        solved |= (count == last) & (error < NEWTON.last_residual)
        hopeful = (length < NEWTON.hopeful_step) | (error < NEWTON.hopeful_residual)
        after = Iterate(
            point=jnp.where((error < NEWTON.exact) | ~present, now.point, new),
            foothold=jnp.where(lost, now.foothold, point),
            residual=error,
            move=length,
            soft=soft,
            going=~solved & ((count != second) | hopeful),
            solved=solved,
        )
        return choose(now.going, after, now)

    zero = jnp.zeros(())
    begun = Iterate(
        point=start,
        foothold=start * jnp.nan,
        residual=zero,
        move=zero,
        soft=start,
        going=wanted,
        solved=jnp.array(False),
    )
    return as_long_as(lambda turn, now: any_lane(now.going) & (turn < last), step, begun)


def _moved(
    map: Map, space: Space[Array], point: Array, unit: Array, move: Array, residual: Array
) -> tuple[Array, Array]:
    """The point after a damped step, and whether no step can be taken."""
    error, length = jnp.abs(residual).max(), jnp.abs(move).max()
    if is_piecewise(map):
        flat = ~(length < NEWTON.flat_step)
        move, length = jnp.where(flat, -residual / 2, move), jnp.where(flat, error / 2, length)
    lost = ~(length < jnp.inf) | (error > NEWTON.lost_residual)
    if space.populations:
        factor = smaller(NEWTON.most_growth, larger(NEWTON.most_fall, 1 + move))
        return point * factor, lost
    damping = smaller(1.0, NEWTON.longest_step / length)
    for index in space.arcs:
        damping = smaller(NEWTON.longest_turn / jnp.abs(move[index]), damping)
    return space.wrapped(point + damping * move * unit), lost
