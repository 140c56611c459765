"""What interval arithmetic says of the equilibria in one box.

With A(X) an enclosure of I - J over the box X, a point c of X, and any matrix Y, every equilibrium
in X lies in c + Y (f(c) - c) + (I - Y A(X)) (X - c). This is Krawczyk's operator. It holds across
kinks, whose slopes are enclosed on both sides, but not across jumps, poles or gaps in the domain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhost.algebra.graph import Node, Program, ordered
from jaxhost.algebra.intervals import equations_of
from jaxhost.algebra.map import TRACE_DENSITY, Map
from jaxhost.algebra.operations import Op
from jaxhost.dynamics.matrices.basic import identity, product, solve, times
from jaxhost.kernels.floats import larger, smaller
from jaxhost.kernels.intervals import (
    INTERVALS,
    OF_PARAMETERS,
    ROUNDING,
    TINY,
    Interval,
    between,
    exactly,
)


class Box(NamedTuple):
    low: Array
    high: Array

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def middle(self) -> Array:
        """Halving is exact, so this has the same bits wherever a compiler repeats it."""
        return smaller(larger(0.5 * self.low + 0.5 * self.high, self.low), self.high)

    @property
    def is_empty(self) -> Array:
        return (self.low > self.high).any()

    def meet(self, other: "Box") -> "Box":
        """NaN in the other box cuts nothing off."""
        return Box(low=larger(other.low, self.low), high=smaller(other.high, self.high))

    def is_inside(self, other: "Box") -> Array:
        return ((self.low >= other.low) & (self.high <= other.high)).all(-1)


class Ranges(NamedTuple):
    """Over a box."""

    empty: Array  # it holds no equilibrium
    images: Box
    pieces: Box  # those that it meets, of the ones assumed
    slopes: Box
    absent: Array  # the states that are 0 at any equilibrium in it
    continuous: Array


class Operator(NamedTuple):
    """An equilibrium x has |x - centre - step| <= noise + contraction |x - centre|.

    Where that is not known, `noise` is NaN.
    """

    centre: Array
    step: Array
    noise: Array
    contraction: Array
    steepness: Array  # bounds |I - J|
    least_residual: Array  # bounds |f(centre) - centre| from below


def _stacked(intervals: list[Interval]) -> Interval:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *intervals)


class Enclosures:
    """A map's equations at one set of parameters."""

    def __init__(self, map: Map, parameters: Array) -> None:
        self.map, self.size, self.equations = map, map.dimension, equations_of(map)
        images, rules, slopes, per_capita, arcs = self.equations
        pieces = [node for leaf, rule in rules.items() for node in (rule, leaf)]
        ends = [end for arc in arcs.values() for end in arc]
        self._program = Program([*pieces, *images, *slopes, *filter(None, per_capita), *ends])
        self._bound = self._program.bind([*(exactly(x) for x in parameters)], OF_PARAMETERS)
        # Of a sum of `size` products, and the few operations around it.
        self.rounding = (self.size + 2) * ROUNDING

    def any_piece(self) -> Box:
        """There is a spare one, since no array may be empty."""
        reach = jnp.array([*(jnp.inf for _ in self.equations.rules), 0.0], float)
        return Box(low=-reach, high=reach)

    def on_circles(self, box: Box) -> Box:
        """The part of a box that the states which wrap can reach."""
        low, high = list(box.low), list(box.high)
        for index, (first, last) in self.equations.arcs.items():
            low[index] = larger(low[index], self._bound[first].low)
            high[index] = smaller(high[index], self._bound[last].high)
        return Box(low=jnp.stack(low), high=jnp.stack(high))

    def _leaves(self, box: Box, pieces: Box) -> list[Interval]:
        # A missing population stands for the limit from above, which a point would not enclose.
        high = jnp.where(box.high == 0, TRACE_DENSITY, box.high) if self.map.positive else box.high
        return [*map(between, box.low, high), *map(between, pieces.low, pieces.high)]

    def ranges(self, box: Box, assumed: Box) -> Ranges:
        equations, size = self.equations, self.size
        leaves, values, empty = self._leaves(box, assumed), dict(self._bound), jnp.array(False)
        for node in ordered(self._program.outputs, values):
            if node in equations.rules:
                rule, given = values[equations.rules[node]], leaves[node.value]
                low, high = larger(rule.low, given.low), smaller(rule.high, given.high)
                # A floor that has no value is on no piece, yet the map may do without it.
                clash = (low > high) | rule.void
                empty |= clash & ~rule.partial
                leaves[node.value] = rule._replace(
                    low=jnp.where(clash, given.low, low), high=jnp.where(clash, given.high, high)
                )
            values[node] = _value(node, values, leaves)
        images = _stacked([values[node] for node in equations.images])
        slopes, pieces = _stacked([values[n] for n in equations.slopes]), _stacked(leaves[size:])
        cannot_stay = [
            jnp.array(False) if rate is None else ~values[rate].holds(1) & ~values[rate].void
            for rate in equations.per_capita
        ]
        return Ranges(
            empty=empty | images.void.any(),
            images=Box(low=images.low, high=images.high),
            pieces=Box(low=pieces.low, high=pieces.high),
            slopes=Box(low=slopes.low.reshape(size, size), high=slopes.high.reshape(size, size)),
            absent=jnp.stack(cannot_stay),
            continuous=~images.partial.any()
            & ~slopes.void.any()
            & (pieces.low == pieces.high).all(),
        )

    def operator(self, ranges: Ranges, point: Array) -> Operator:
        """About a point of the box, once the absent states are set to 0 and left out."""
        absent, eye, rounding = ranges.absent, identity(self.size), self.rounding
        centre = jnp.where(absent, 0, point)
        program = Program(self.equations.images)
        leaves = self._leaves(Box(low=centre, high=centre), ranges.pieces)
        values = program.values(self._bound, leaves, INTERVALS)
        image = _stacked([values[node] for node in program.outputs])
        gap = INTERVALS[Op.SUB](image, between(centre, centre))
        residual, blur = (jnp.where(absent, 0, x) for x in _ball(gap.low, gap.high, rounding))
        blur = jnp.where(ranges.continuous, blur, jnp.nan)
        left_out = absent[:, None] | absent
        slope, spread = (jnp.where(left_out, 0, x) for x in _ball(*ranges.slopes, rounding))
        matrix = eye - slope
        spread += rounding * jnp.abs(matrix)
        inverse = solve(matrix, eye).columns
        contraction = jnp.abs(eye - product(inverse, matrix)) + product(jnp.abs(inverse), spread)
        return Operator(
            centre=centre,
            step=times(inverse, residual),
            noise=self.above(times(jnp.abs(inverse), blur)),
            contraction=self.above(contraction),
            steepness=self.above(jnp.abs(matrix) + spread),
            least_residual=jnp.abs(residual) - blur,
        )

    def above(self, bound: Array) -> Array:
        """More than the exact value of a sum of products that are not negative."""
        return bound * (1 + self.rounding) + TINY

    def around(self, centre: Array, reach: Array) -> Box:
        reach = self.above(reach + ROUNDING * jnp.abs(centre))
        return Box(low=centre - reach, high=centre + reach)


def _value(node: Node, values: dict[Node, Interval], leaves: list[Interval]) -> Interval:
    if node.op is Op.STATE:
        return leaves[node.value]
    return INTERVALS[node.op](*(values[arg] for arg in node.args))


def _ball(low: Array, high: Array, rounding: float) -> tuple[Array, Array]:
    """A middle, and a radius that also covers the rounding of products with that middle."""
    middle = 0.5 * low + 0.5 * high
    return middle, 0.5 * (high - low) + rounding * larger(-low, high) + TINY
