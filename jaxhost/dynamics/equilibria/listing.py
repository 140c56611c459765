"""Sort a cell's equilibria, and give each its multipliers and type."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.equilibria.stability import Type, classify
from jaxhost.dynamics.matrices.basic import first_of, for_rows, picked
from jaxhost.dynamics.matrices.eigenvalues import Eigenvalues, eigenvalues
from jaxhost.kernels.loops import Count, choose, entry, most, repeat, with_entry
from jaxhost.kernels.stepping import bind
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
    # Whether one of those is stable with no species, with some, and with all.
    regions: Array


class Room(NamedTuple):
    system: System
    slots: int
    jacobians: bool


def listing(room: Room, points: Array, errors: Array, parameters: Array) -> Listing:
    """`points` has a row for each root, in any order, among rows of NaN."""
    system, size = room.system, room.system.map.dimension
    stepper, found = bind(system, parameters), ~jnp.isnan(points[:, 0])
    number = found.sum(dtype=float)

    def described(point: Array, error: Array) -> Equilibrium:
        if system.map.positive:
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

    def narrowed(state: Count, tied: Array) -> Array:
        values = entry(points, state, 1)
        return tied & (values == jnp.where(tied, values, jnp.inf).min())

    def list_next(
        slot: Array, now: tuple[Array, Equilibrium, Array]
    ) -> tuple[Array, Equilibrium, Array]:
        left, listed, regions = now
        chosen = first_of(for_rows(size, size, narrowed, left))
        one = choose(
            slot < number, described(picked(chosen, points), picked(chosen, errors)), empty
        )
        present = (one.point > 0)[: system.map.visible]
        stable = (one.type == Type.STABLE_NODE) | (one.type == Type.STABLE_FOCUS)
        kinds = jnp.stack([~present.any(), present.any() & ~present.all(), present.all()])

        def stored(rows: Array, value: Array) -> Array:
            return with_entry(rows, slot, jnp.where(slot < room.slots, value, entry(rows, slot)))

        return left & ~chosen, jax.tree.map(stored, listed, one), regions | (kinds & stable)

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
    _, listed, regions = repeat(most(number), list_next, (found, blank, jnp.zeros(3, bool)))
    return Listing(slots=listed, number=number.astype(jnp.int32), regions=regions)
