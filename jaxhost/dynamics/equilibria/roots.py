"""The distinct equilibria that a lane has found among one set of species."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.equilibria.newton import Face
from jaxhost.dynamics.matrices.basic import identity, places, product, solve, times
from jaxhost.dynamics.space import Space, space_of
from jaxhost.kernels.loops import entry, most, repeat, when, with_entry
from jaxhost.kernels.stepping import Stepper, bind
from jaxhost.kernels.system import System, plain


@dataclass(frozen=True, kw_only=True)
class RootThresholds:
    """All are relative to the space's magnitudes."""

    largest_error: float = 1e-3  # a point known no better is on a continuum, or no root at all
    # Roots merge if they are within this, plus so many times their errors.
    same: float = 1e-9
    errors_apart: float = 30.0
    # The map must return a root to this. It leaves room for a slope of 1e9, and none for a pole.
    fixed: float = 1e-6
    zero: float = 1e-13  # of `Face.least`: a real number that is 0 but for rounding
    box_slack: float = 1e-12  # a root on the edge of the box is inside it
    blurred: float = 1e-9  # a larger error is that of a double root
    # A double root is moved to where det(J - 1) = 0, if both its equations then hold to this.
    centred: float = 1e-7
    difference: float = 1e-7  # for the determinant's slope, which sets the speed, not the accuracy
    centrings: int = 6


ROOTS = RootThresholds()


class Roots(NamedTuple):
    """In slots, in the order of finding. Empty slots are NaN."""

    points: Array  # (slot, state)
    errors: Array
    soft: Array  # the direction in which each is least determined
    generations: Array  # 0 if found from a first start, and one more than the root that led to it
    number: Array
    crowded: Array  # another was found, and there was no slot for it
    continuum: Array


def no_roots(slots: int, size: int) -> Roots:
    points, zeros = jnp.full((slots, size), jnp.nan, float), jnp.zeros(slots)
    return Roots(
        points=points,
        errors=zeros,
        soft=points,
        generations=zeros,
        number=jnp.zeros(()),
        crowded=jnp.array(False),
        continuum=jnp.array(False),
    )


def is_known(roots: Roots, space: Space[Array], face: Face, point: Array, error: Array) -> Array:
    size, own = space.magnitude(point, face.least), space.magnitude(point, 0.0)

    def compare(slot: Array, known: Array) -> Array:
        blur = ROOTS.errors_apart * (error + entry(roots.errors, slot))
        gap = jnp.abs(space.difference(entry(roots.points, slot), point))
        return known | (gap <= ROOTS.same * own + blur * size).all()

    return repeat(most(roots.number), compare, jnp.array(False))


def is_fixed(stepper: Stepper, space: Space[Array], face: Face, point: Array) -> Array:
    """By the map itself. A missing species must stay missing."""
    gap = space.difference(stepper.linearise(plain(point))[0].mantissa, point)
    return (jnp.abs(gap) <= ROOTS.fixed * space.magnitude(point, face.least)).all()


def added(roots: Roots, point: Array, error: Array, soft: Array, generation: Array) -> Roots:
    slots = len(roots.errors)
    here = places(slots) == roots.number
    return roots._replace(
        points=jnp.where(here[:, None], point, roots.points),
        errors=jnp.where(here, error, roots.errors),
        soft=jnp.where(here[:, None], soft, roots.soft),
        generations=jnp.where(here, generation, roots.generations),
        number=jnp.minimum(roots.number + 1, slots),
        crowded=roots.crowded | (roots.number == slots),
    )


def centring(system: System, roots: Roots, parameters: Array, face: Face) -> Roots:
    """Exactly at a fold the root is good to half its digits, unless det(J - 1) = 0 is used too."""
    stepper, space = bind(system, parameters), space_of(system.map, parameters)
    size = system.map.dimension
    eye, moving = identity(size), face.present[None] & face.present[:, None]

    def centred(start: Array, error: Array) -> Array:
        unit = space.unit(start, space.magnitude(start, face.least) + 1e3 * face.least)

        def equations(shift: Array) -> tuple[Array, Array, Array]:
            point = start + shift * unit
            image, jacobian = stepper.linearise(plain(point))
            slope = jacobian * unit / unit[:, None] - eye
            singular = solve(slope, eye[:, :1]).determinant
            return space.difference(image.mantissa, point) / unit, slope, singular

        def improve(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = now[0]
            residual, slope, singular = equations(shift)

            def probed(k: Array, gradient: Array) -> Array:
                beside = equations(shift + ROOTS.difference * entry(eye, k))[2]
                return with_entry(gradient, k, (beside - singular) / ROOTS.difference)

            gradient = repeat(size, probed, jnp.zeros(size))
            normal = product(slope.T, slope) + gradient[:, None] * gradient
            pull = jnp.where(face.present, times(slope.T, residual) + gradient * singular, 0)
            step = solve(jnp.where(moving, normal, eye), pull[:, None]).columns[:, 0]
            return shift - step, jnp.maximum(jnp.abs(residual).max(), jnp.abs(singular))

        shift, left = repeat(ROOTS.centrings, improve, (jnp.zeros(size), jnp.zeros(())))
        near = jnp.abs(shift).max() < jnp.minimum(ROOTS.errors_apart * error, 1e2 * ROOTS.centred)
        return jnp.where(near & (left < ROOTS.centred), space.wrapped(start + shift * unit), start)

    def in_slot(slot: Array, points: Array) -> Array:
        error = entry(roots.errors, slot)
        point = when(
            error > ROOTS.blurred, lambda start: centred(start, error), entry(points, slot)
        )
        return with_entry(points, slot, point)

    return roots._replace(points=repeat(most(roots.number), in_slot, roots.points))
