"""Sort a cell's equilibria, and give each its multipliers and type."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.equilibria.stability import Type, classify
from jaxhost.dynamics.matrices.basic import first_of, for_rows, picked
from jaxhost.dynamics.matrices.eigenvalues import Eigenvalues, eigenvalues
from jaxhost.kernels.loops import Count, choose, entry, most, repeat, when, with_entry
from jaxhost.kernels.stepping import Stepper, bind
from jaxhost.kernels.system import System, plain


class Equilibrium(NamedTuple):
    point: Array
    error: Array  # relative
    multipliers: Eigenvalues
    radius: Array
    type: Array
    jacobian: Array | None


class Listing(NamedTuple):
    slots: Equilibrium  # sorted by state, and padded with NaN
    number: Array  # of all that were found
    # Whether one in the slots is stable with no species, with some, and with all.
    regions: Array


class Room(NamedTuple):
    system: System
    slots: int
    jacobians: bool


def _described(room: Room, stepper: Stepper, point: Array, error: Array) -> Equilibrium:
    if room.system.map.positive:
        jacobian = stepper.linearise(plain(point))[1]
    else:
        jacobian = stepper.linearise_exactly(point)[1]
    multipliers = eigenvalues(jacobian)
    return Equilibrium(
        point=point,
        error=error,
        multipliers=multipliers,
        radius=multipliers.moduli[0],
        type=classify(multipliers, error),
        jacobian=jacobian if room.jacobians else None,
    )


def _regions(room: Room, one: Equilibrium) -> Array:
    present = (one.point > 0)[: room.system.map.visible]
    stable = (one.type == Type.STABLE_NODE) | (one.type == Type.STABLE_FOCUS)
    return stable & jnp.stack([~present.any(), present.any() & ~present.all(), present.all()])


def all_regions(room: Room, points: Array, errors: Array, parameters: Array) -> Array:
    """For a cell with more roots than slots. They go unsorted, since there may be thousands."""
    stepper = bind(room.system, parameters)

    def include(row: Array, regions: Array) -> Array:
        point, error = entry(points, row), entry(errors, row)
        return when(
            ~jnp.isnan(point[0]),
            lambda known: known | _regions(room, _described(room, stepper, point, error)),
            regions,
        )

    return repeat(len(points), include, jnp.zeros(3, bool))


def listing(room: Room, points: Array, errors: Array, parameters: Array) -> Listing:
    """`points` has a row for each root, in any order, among rows of NaN."""
    system, size = room.system, room.system.map.dimension
    stepper, found = bind(system, parameters), ~jnp.isnan(points[:, 0])
    number = found.sum(dtype=float)

    def narrowed(state: Count, tied: Array) -> Array:
        values = entry(points, state, 1)
        return tied & (values == jnp.where(tied, values, jnp.inf).min())

    def list_next(
        slot: Array, now: tuple[Array, Equilibrium, Array]
    ) -> tuple[Array, Equilibrium, Array]:
        left, listed, regions = now
        chosen = first_of(for_rows(size, size, narrowed, left))
        least = _described(room, stepper, picked(chosen, points), picked(chosen, errors))
        one = choose(slot < number, least, empty)
        listed = jax.tree.map(lambda rows, value: with_entry(rows, slot, value), listed, one)
        return left & ~chosen, listed, regions | _regions(room, one)

    unknown = jnp.full(size, jnp.nan, float)
    empty = Equilibrium(
        point=unknown,
        error=unknown[0],
        multipliers=Eigenvalues(real=unknown, imag=unknown),
        radius=unknown[0],
        type=jnp.asarray(Type.NONE.value, jnp.int8),
        jacobian=jnp.full((size, size), jnp.nan, float) if room.jacobians else None,
    )
    blank = jax.tree.map(lambda part: jnp.broadcast_to(part, (room.slots, *part.shape)), empty)
    filled = jnp.minimum(most(number), room.slots)
    _, listed, regions = repeat(filled, list_next, (found, blank, jnp.zeros(3, bool)))
    return Listing(slots=listed, number=number.astype(jnp.int32), regions=regions)
