"""The distinct cycles of one lane, and the search for those of one period."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhost.dynamics.cycles.shooting import Loop, Shot, converge
from jaxhost.dynamics.cycles.starts import Faces, Ground, Known, irrationals, sequence
from jaxhost.dynamics.equilibria.listing import Listing
from jaxhost.dynamics.equilibria.roots import ROOTS
from jaxhost.dynamics.equilibria.stability import classify
from jaxhost.dynamics.matrices.basic import first_of, for_rows, identity, picked, places, product
from jaxhost.dynamics.matrices.eigenvalues import Eigenvalues, eigenvalues
from jaxhost.dynamics.space import space_of
from jaxhost.kernels.lanes import hot
from jaxhost.kernels.loops import Count, any_lane, as_long_as, entry, most, repeat, when, with_entry
from jaxhost.kernels.stepping import bind
from jaxhost.kernels.system import System, plain

# A search goes on until it has made this many times the attempts that its last find took.
_PATIENCE = 5
_VIEWS = 2  # generic functions of a point, whose extremes over a cycle tell it from any other


@dataclass(frozen=True, kw_only=True)
class Room:
    system: System
    longest: int  # period
    stored: int  # points of each cycle


class Cycle(NamedTuple):
    period: Array  # 0 in an empty slot
    points: Array  # (step, state), from the least one; NaN past the period
    multipliers: Eigenvalues
    radius: Array
    type: Array
    error: Array  # relative
    signature: Array  # the same from whichever point the cycle is entered


class Census(NamedTuple):
    slots: Cycle  # in the order of finding
    number: Array
    crowded: Array  # another was found, and there was no slot for it
    uncounted: Array  # some cannot be told apart, as on a continuum


def opening(room: Room, equilibria: Listing, incomplete: Array) -> Census:
    """The cycles of period 1."""
    listed = equilibria.slots
    slots, number = len(listed.error), equilibria.number.astype(float)
    is_first = places(room.stored)[:, None] == 0
    cycles = Cycle(
        period=jnp.where(places(slots) < number, 1.0, 0.0).astype(float),
        points=jnp.where(is_first, listed.point[:, None], jnp.nan),
        multipliers=listed.multipliers,
        radius=listed.radius,
        type=listed.type,
        error=listed.error,
        signature=jnp.zeros((slots, 2 * _VIEWS)),
    )
    return Census(
        slots=cycles,
        number=jnp.minimum(number, slots),
        crowded=number > slots,
        uncounted=incomplete,
    )


def _blur(error: Array) -> Array:
    bounded = jnp.where(error < ROOTS.largest_error, error, ROOTS.largest_error)
    return ROOTS.same + ROOTS.errors_apart * bounded


def _is_shorter(loop: Loop, shot: Shot) -> Array:
    """Whether it is a shorter cycle, gone round several times."""
    first = shot.points[0]
    near = _blur(shot.error) * loop.magnitude(first)

    def returns(step: Array, found: Array) -> Array:
        length = step + 1
        gap = loop.space.difference(entry(shot.points, length), first)
        divides = lax.div(loop.period, length) * length == loop.period
        return found | (divides & (jnp.abs(gap) <= near).all())

    return repeat(lax.div(loop.period, 2), returns, jnp.array(False))


def _views(loop: Loop, point: Array) -> Array:
    """They change by no more than the point's relative error."""
    space, size = loop.space, len(point)
    weights = (0.5 + irrationals(_VIEWS * size).reshape(_VIEWS, size)) / size
    if space.populations:
        features = space.chart(point)
    else:
        features = jnp.where(point < 0, -1, 1) * jnp.log1p(jnp.abs(point) / loop.sizes)
    columns = [jnp.broadcast_to(feature, (_VIEWS,)) for feature in features]
    for index, arc in space.arcs.items():
        angle = 2 * jnp.pi * point[index] / arc.length
        columns[index] = jnp.sin(angle + 2 * jnp.pi * irrationals(_VIEWS)) / (2 * jnp.pi)
    return (jnp.stack(columns, 1) * weights).sum(1)


def _signature(loop: Loop, points: Array) -> Array:
    def widen(step: Array, extremes: Array) -> Array:
        views = _views(loop, entry(points, step))
        return jnp.maximum(extremes, jnp.concatenate([views, -views]))

    return repeat(loop.period, widen, jnp.full(2 * _VIEWS, -jnp.inf, float))


def _described(room: Room, loop: Loop, shot: Shot, signature: Array) -> Cycle:
    size, steps = shot.points.shape[1], places(room.longest)

    def chained(step: Array, matrix: Array) -> Array:
        return product(loop.stepper.linearise(plain(entry(shot.points, step)))[1], matrix)

    def narrowed(state: Count, tied: Array) -> Array:
        values = entry(shot.points, state, 1)
        return tied & (values == jnp.where(tied, values, jnp.inf).min())

    least = picked(first_of(for_rows(size, size, narrowed, steps < loop.period)), steps)

    def turned(step: Array, points: Array) -> Array:
        source = jnp.where(least + step < loop.period, least + step, least + step - loop.period)
        return with_entry(points, step, picked(steps == source, shot.points))

    blank = jnp.full((room.stored, size), jnp.nan, float)
    multipliers = eigenvalues(repeat(loop.period, chained, identity(size)))
    return Cycle(
        period=loop.period.astype(float),
        points=repeat(jnp.minimum(loop.period, room.stored), turned, blank),
        multipliers=multipliers,
        radius=multipliers.moduli[0],
        type=classify(multipliers, loop.period * shot.error),
        error=shot.error,
        signature=signature,
    )


def _is_known(census: Census, period: Array, shot: Shot, signature: Array) -> Array:
    cycles = census.slots

    def compare(slot: Array, known: Array) -> Array:
        gap = jnp.abs(entry(cycles.signature, slot) - signature).max()
        near = gap <= _blur(shot.error + entry(cycles.error, slot))
        return known | (near & (entry(cycles.period, slot) == period))

    return repeat(most(census.number), compare, jnp.array(False))


def _with(census: Census, cycle: Cycle, new: Array) -> Census:
    slots = len(census.slots.period)
    here = new & (places(slots) == census.number)

    def stored(rows: Array, row: Array) -> Array:
        return jnp.where(jnp.expand_dims(here, range(1, rows.ndim)), row, rows)

    return census._replace(
        slots=jax.tree.map(stored, census.slots, cycle),
        number=jnp.minimum(census.number + jnp.where(new, 1, 0), slots),
        crowded=census.crowded | (new & (census.number == slots)),
    )


class _Attempt(NamedTuple):
    made: Array  # how many, with this one; the same in all lanes
    ground: Ground
    shot: Shot
    signature: Array
    new: Array
    uncounted: Array  # in any attempt so far


class _Progress(NamedTuple):
    census: Census
    last: _Attempt
    allowed: Array  # attempts


@hot
def searching(
    room: Room,
    parameters: Array,
    census: Census,
    ground: Ground,
    box: Array,
    faces: Faces,
    period: Array,
    attempts: Array,
) -> Census:
    """Add the cycles whose least period is `period`, and which lie wholly in the box."""
    space = space_of(room.system.map, parameters)
    loop = Loop(
        stepper=bind(room.system, parameters), space=space, sizes=ground.sizes, period=period
    )

    def in_box(points: Array) -> Array:
        slack, spare = ROOTS.box_slack * jnp.abs(points), places(room.longest) >= period
        return (((points + slack >= box[0]) & (points - slack <= box[1])).all(1) | spare).all()

    def until_new(now: _Progress) -> _Progress:
        """The census is only read in here. Carrying it through each attempt would copy it."""
        census, first = now.census, most(now.last.made)
        known = Known(
            periods=census.slots.period, points=census.slots.points[:, 0], number=census.number
        )

        def is_wanted(last: _Attempt) -> Array:
            return (last.made < now.allowed) & ~census.crowded

        def attempt(turn: Array, last: _Attempt) -> _Attempt:
            start, ground = sequence(
                loop, last.ground, box, faces, known, room.longest, first + turn
            )
            shot = converge(loop, start, is_wanted(last))
            signature = _signature(loop, shot.points)
            found = shot.solved & in_box(shot.points) & ~_is_shorter(loop, shot)
            unseen = when(found, lambda _: ~_is_known(census, period, shot, signature), found)
            sharp = shot.error < ROOTS.largest_error
            return _Attempt(
                made=last.made + 1,
                ground=ground,
                shot=shot,
                signature=signature,
                new=unseen & sharp,
                uncounted=last.uncounted | (unseen & ~sharp),
            )

        last = as_long_as(
            lambda _, last: any_lane(is_wanted(last)) & ~any_lane(last.new), attempt, now.last
        )
        cycle = _described(room, loop, last.shot, last.signature)
        return _Progress(
            census=_with(census, cycle, last.new),
            last=last._replace(new=jnp.array(False)),
            allowed=jnp.where(last.new, attempts + _PATIENCE * last.made, now.allowed),
        )

    no, zero = jnp.array(False), jnp.zeros(())
    points = jnp.zeros((room.longest, len(ground.sizes)))
    none = _Attempt(
        made=zero,
        ground=ground,
        shot=Shot(points=points, error=zero, going=no, solved=no),
        signature=jnp.zeros(2 * _VIEWS),
        new=no,
        uncounted=census.uncounted,
    )
    ended = as_long_as(
        lambda _, now: any_lane((now.last.made < now.allowed) & ~now.census.crowded),
        lambda _, now: until_new(now),
        _Progress(census=census, last=none, allowed=attempts),
    )
    return ended.census._replace(uncounted=ended.last.uncounted)
