"""The search among one set of species, in one lane. A model that is no population has one face.

Newton's method runs from the common starts, the orbit's seeds, and the roots of the smaller faces.
Each new root then seeds a search around itself, between it and the others, and along its softest
direction, where a partner born in a fold lies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhost.dynamics.equilibria.newton import Face, Iterate, converge, is_piecewise
from jaxhost.dynamics.equilibria.roots import ROOTS, Roots, added, is_fixed, is_known, no_roots
from jaxhost.dynamics.equilibria.starts import STARTS, Hints, spread_step
from jaxhost.dynamics.matrices.basic import identity
from jaxhost.dynamics.space import Space, generic_direction, space_of
from jaxhost.kernels.lanes import Shared, hot
from jaxhost.kernels.loops import (
    any_lane,
    as_long_as,
    choose,
    entry,
    most,
    repeat,
    when,
    with_entry,
)
from jaxhost.kernels.stepping import Stepper, bind
from jaxhost.kernels.system import System, plain


@dataclass(frozen=True, kw_only=True)
class FaceThresholds:
    generations: int = 6  # of roots found from roots; a map with endless roots must stop somewhere
    neighbours: int = 6  # earlier roots, between which and a new one a third often parts the basins
    # Either way, beyond a near partner, so that Newton's method comes back to it. The shorter move
    # is for a narrow feature of the map.
    soft_moves: tuple[float, ...] = (0.2, -0.2, 0.02, -0.02)
    scatter: float = 2.5  # e-folds of a population: the gaps that the first starts leave
    probes: tuple[float, float] = (1e-3, 0.7)  # densities at which a face is seen to leak
    # A start that is already a root, with a singular Jacobian, lies on a continuum, unless it is
    # under this share of the usual size: near a degenerate root at 0 every point looks fixed.
    off_origin: float = 0.1


FACES = FaceThresholds()


class Common(NamedTuple):
    """The same in every lane."""

    plain: Array | Shared  # see `common_starts`
    relative: Array | Shared
    box: Array | Shared
    scattered: Array | int  # starts around each root


class _Start(NamedTuple):
    point: Array  # NaN if there is none
    generation: Array


def face_of(hints: Hints, present: Array) -> Face:
    return Face(present=present, least=STARTS.least_share * hints.sizes)


def _first_starts(
    space: Space[Array], hints: Hints, present: Array, parents: Array, common: Common
) -> Array:
    """`parents` holds, for each slot and each species, a root of the face without that species."""
    size = len(present)
    relative = jnp.asarray(common.relative) * hints.sizes
    if space.populations:
        invading = identity(size) == 1
        invaded = [jnp.where(invading, density, parents) for density in STARTS.invaders]
        further = [start.reshape(-1, size) for start in invaded if size > 1]
    else:
        relative, further = jnp.where((hints.sizes != 1).any(), relative, jnp.nan), []
    return jnp.concatenate([jnp.asarray(common.plain), relative, *further, hints.seeds])


def _around(
    space: Space[Array], face: Face, roots: Roots, number: Array, scattered: Array
) -> _Start:
    each = FACES.neighbours + len(FACES.soft_moves) + scattered
    slot = lax.div(number, each)
    turn = number - slot * each - FACES.neighbours
    point, soft, generation = (
        entry(x, slot) for x in (roots.points, roots.soft, roots.generations)
    )
    neighbour = turn + FACES.neighbours
    between = point + space.difference(entry(roots.points, neighbour), point) / 2
    cube = 0.5 + (generation * scattered + turn + 1 - len(FACES.soft_moves)) * spread_step(
        len(point)
    )
    along = entry(jnp.array(FACES.soft_moves), turn) * soft / jnp.abs(soft).max()
    move = jnp.where(
        turn < len(FACES.soft_moves), along, FACES.scatter * (2 * (cube - jnp.floor(cube)) - 1)
    )
    moved = space.moved(point, move, face.least * (0.5 / STARTS.least_share))
    start = jnp.where(turn < 0, jnp.where(neighbour < slot, between, jnp.nan), moved)
    fertile = (generation < FACES.generations - 1) & (slot < roots.number)
    return _Start(point=jnp.where(fertile, start, jnp.nan), generation=generation + 1)


def _probed(stepper: Stepper, present: Array) -> tuple[Array, Array]:
    """Whether the origin is fixed, and whether the missing species are seen to stay missing."""
    densities = jnp.array([0.0, *FACES.probes])

    def probe(index: Array, stays: Array) -> Array:
        point = jnp.where(present, entry(densities, index) * generic_direction(len(present)), 0)
        image = stepper.linearise(plain(point))[0].mantissa
        return with_entry(stays, index, ((image == 0) | (present & (index > 0))).all())

    stays = repeat(len(densities), probe, jnp.zeros(len(densities), bool))
    return stays[0], stays[1:].all()


@hot
def searching(
    setting: tuple[System, int],
    parameters: Array,
    hints: Hints,
    present: Array,
    parents: Array,
    common: Common,
) -> tuple[Roots, Array]:
    """The face's roots, and whether any of them is blurred."""
    system, slots = setting
    stepper, space = bind(system, parameters), space_of(system.map, parameters)
    face, size = face_of(hints, present), len(present)
    first = _first_starts(space, hints, present, parents, common)
    scattered, (low, high) = jnp.asarray(common.scattered), jnp.asarray(common.box)
    origin_fixed, closed = _probed(stepper, present)
    # A piecewise map may leak on one piece and not on another. Each root is checked in the end.
    worthwhile = present.any() & (closed | is_piecewise(system.map))

    def in_box(point: Array) -> Array:
        slack = ROOTS.box_slack * jnp.abs(point)
        return ((point + slack >= low) & (point - slack <= high)).all()

    def kept(roots: Roots, start: _Start, end: Iterate, seeded: Array) -> Roots:
        point = end.point
        if not space.populations:
            point = jnp.where(jnp.abs(point) < ROOTS.zero * face.least, 0, point)
        good = end.solved & (end.error < ROOTS.largest_error)
        stayed = end.solved & ~good & (end.point == start.point).all() & ~seeded
        far = (jnp.abs(point) > FACES.off_origin * jnp.minimum(hints.sizes, 1)).any()
        roots = roots._replace(continuum=roots.continuum | (stayed & far))
        new = good & in_box(point) & ~is_known(roots, space, face, point, end.error)

        def if_fixed(roots: Roots) -> Roots:
            more = added(roots, point, end.error, end.soft, start.generation)
            return choose(is_fixed(stepper, space, face, point), more, roots)

        return when(new, if_fixed, roots)

    def attempt(number: Array, roots: Roots) -> Roots:
        start = lax.cond(
            number < len(first),
            lambda: _Start(point=entry(first, number), generation=jnp.zeros(())),
            lambda: _around(space, face, roots, number - len(first), scattered),
        )
        usable = jnp.isfinite(start.point).all() & (space.present(start.point) | ~present).all()
        start = start._replace(point=space.wrapped(jnp.where(present, start.point, 0)))
        seeded = (number >= len(first) - len(hints.seeds)) & (number < len(first))
        exact = seeded & (space.present(entry(first, number)) == present).all() & present.any()
        wanted = usable & (worthwhile | exact)
        return lax.cond(
            any_lane(wanted),
            lambda: kept(roots, start, converge(stepper, space, face, start.point, wanted), seeded),
            lambda: roots,
        )

    # The origin is tried exactly, since a degenerate root is most often put there.
    roots, zero = no_roots(slots, size), jnp.zeros(size)
    has_origin = origin_fixed & in_box(zero) & (space.present(zero) == present).all()
    barren = jnp.asarray(float(FACES.generations))
    roots = choose(has_origin, added(roots, space.wrapped(zero), zero[0], zero, barren), roots)
    each = FACES.neighbours + len(FACES.soft_moves) + scattered
    roots = as_long_as(
        lambda number, roots: number < len(first) + each * most(roots.number), attempt, roots
    )
    return roots, (roots.errors > ROOTS.blurred).any()
