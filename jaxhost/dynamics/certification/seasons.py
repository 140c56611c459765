"""Enclose the map over one period by stepping intervals through its seasons.

Plain intervals would widen severalfold at each step. So the orbit of the box's middle is enclosed
too, and the rest of the box is held to it by the mean value theorem, with the slopes so far.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.algebra.graph import Node
from jaxhost.algebra.intervals import equations_of
from jaxhost.algebra.map import Map
from jaxhost.algebra.operations import Op
from jaxhost.dynamics.certification.krawczyk import Box, Enclosures, Step
from jaxhost.dynamics.matrices.basic import identity
from jaxhost.kernels.floats import larger, smaller
from jaxhost.kernels.intervals import INTERVALS, OF_PARAMETERS, TINY, Interval, between
from jaxhost.kernels.loops import entry, repeat

_add, _sub, _mul = (INTERVALS[op] for op in (Op.ADD, Op.SUB, Op.MUL))


def is_stepped(map: Map) -> bool:
    return equations_of(map).seasons is not None


def enclosures_of(map: Map, parameters: Array) -> Enclosures:
    return (_Seasonal if is_stepped(map) else Enclosures)(map, parameters)


def _part(whole: Interval, index: object) -> Interval:
    return jax.tree.map(lambda array: array[index], whole)


def _product(a: Interval, b: Interval) -> Interval:
    terms = (_mul(_part(a, np.s_[:, k, None]), _part(b, np.s_[k, None])) for k in range(len(b.low)))
    return reduce(_add, terms)


def _mean_value(value: Interval, slopes: Interval, over: Interval, point: Array) -> Interval:
    """Of a function that has this value at the point, and these slopes on the way from it."""
    moves = _part(_sub(over, between(point, point)), np.s_[:, None])
    return _add(value, _part(_product(slopes, moves), np.s_[:, 0]))


def _narrowed(interval: Interval, other: Interval, holds: Array) -> Interval:
    holds &= ~other.void
    return interval._replace(
        low=jnp.where(holds, larger(other.low, interval.low), interval.low),
        high=jnp.where(holds, smaller(other.high, interval.high), interval.high),
    )


def _compounded(so_far: Interval, rate: Interval) -> Interval:
    """A rate with a pole, as in x*(a + b/x), can bring back a state that has fallen to 0."""
    product, unknown = _mul(so_far, rate), rate.partial & so_far.holds(0)
    return product._replace(
        low=jnp.where(unknown, -jnp.inf, product.low),
        high=jnp.where(unknown, jnp.inf, product.high),
    )


class _Year(NamedTuple):
    """So far."""

    whole: Step
    middle: Interval  # holds the orbit of the box's middle, while the whole is continuous


class _Seasonal(Enclosures):
    # A rare species may multiply by 1e200 in a year, and the map is linear only under that.
    finest_at_zero = 1e-250

    def any_piece(self) -> Box:
        """None is assumed, since each season has its own."""
        return Box(low=jnp.zeros(1), high=jnp.zeros(1))

    def _in_season(self, season: Array) -> dict[Node, Interval]:
        table, leaves = self.equations.seasons, []
        assert table is not None
        for row in table:
            unknown, lost = ~np.isfinite(row), (row != 0) & (np.abs(row) < TINY)
            reach = np.where(unknown, np.inf, TINY)
            low, high = (np.where(unknown | lost, end, row) for end in (-reach, reach))
            leaf = between(entry(jnp.asarray(low), season), entry(jnp.asarray(high), season))
            leaves.append(leaf._replace(partial=leaf.high == jnp.inf))
        return self._program.force(self._bound, leaves, OF_PARAMETERS)

    def _over(self, box: Box, assumed: Box) -> Step:
        first, centre = between(box.low, self._open_at_zero(box.high)), box.middle
        free = [*map(between, *super().any_piece())]

        def step(season: Array, now: _Year) -> _Year:
            bound, states = self._in_season(season), now.whole.images
            states = states._replace(high=self._open_at_zero(states.high))
            one = self._step(bound, [*(_part(states, row) for row in range(self.size)), *free])
            continuous = now.whole.continuous & one.continuous
            inside = _narrowed(states, now.middle, continuous)
            point = Box(low=inside.low, high=inside.high).middle
            continuous &= jnp.isfinite(point).all()
            value = self._images(bound, point, one.pieces)
            slopes = _product(one.slopes, now.whole.slopes)
            middle = _mean_value(value, one.slopes, inside, point)
            images = _narrowed(
                one.images, _mean_value(value, one.slopes, states, point), continuous
            )
            whole = now.whole._replace(
                images=_narrowed(images, _mean_value(middle, slopes, first, centre), continuous),
                slopes=slopes,
                per_capita=[
                    None if rate is None or so_far is None else _compounded(so_far, rate)
                    for rate, so_far in zip(one.per_capita, now.whole.per_capita)
                ],
                continuous=continuous,
            )
            return _Year(whole=whole, middle=middle)

        eye, unit = identity(self.size), between(jnp.ones(()), jnp.ones(()))
        none = Step(
            images=first,
            slopes=between(eye, eye),
            per_capita=[None if rate is None else unit for rate in self.equations.per_capita],
            pieces=assumed,
            empty=jnp.array(False),
            continuous=jnp.array(True),
        )
        return repeat(
            self.map.period, step, _Year(whole=none, middle=between(centre, centre))
        ).whole

    def _at(self, point: Array, pieces: Box) -> Interval:
        return self._over(Box(low=point, high=point), pieces).images
