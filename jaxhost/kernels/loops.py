"""The shapes in which a kernel's step is looped, on a CPU and on a GPU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxhost.kernels.system import System

STRIP = 128  # lanes that a CPU iterates together: their rows stay in the first-level cache
RECORDED = 128  # steps in one call of the recorder


class Body(NamedTuple):
    step: Callable[[Any, Array], Any]  # (carry, steps taken so far) -> carry
    tidy: Callable[[Any, Array, Array], Any] | None = None  # (carry, first step, end) -> carry


Kernel = Callable[[System, Any, Array], Body]
Layout = tuple[type, tuple[tuple[int, ...], ...]]


def unpacked(layout: Layout, rows: Any, shaped: Callable[[Any, tuple[int, ...]], Any]) -> Any:
    kind, shapes = layout
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return kind(*(shaped(rows[end - math.prod(s) : end], s) for s, end in zip(shapes, ends)))


def _for_kernel(rows: Array, shape: tuple[int, ...]) -> Any:
    """A vector is a list of rows, which runs fastest. A matrix stays whole, to compile quickly."""
    if len(shape) > 1:
        return rows.reshape(*shape, -1)
    each = [lax.index_in_dim(rows, index, keepdims=False) for index in range(len(rows))]
    return each if shape else each[0]


def block_length(system: System) -> int:
    """The steps between two calls of `Body.tidy`."""
    return 8 if system.level == "float32" else 16


def loop(
    kernel: Kernel, system: System, layouts: tuple[Layout, Layout], shape: str, stride: int
) -> Callable[..., Array]:
    """The function to compile. A call takes up to `stride` steps."""
    length, moving = block_length(system), sum(map(math.prod, layouts[0][1]))

    # Two operands, both always used: XLA 0.10 aborts on an unused one in a loop compiled whole.
    def iterate(rows: Array, numbers: Array) -> Array:
        carry = unpacked(layouts[0], rows[:moving], _for_kernel)
        body = kernel(system, unpacked(layouts[1], rows[moving:], _for_kernel), numbers[2:])
        end, first = numbers[0].astype(int), numbers[1].astype(int)
        if shape == "gpu":
            trips = length, stride // length, 1 if system.wide else 2
            carry = _fixed_trips(body, carry, first, end, *trips)
        else:
            carry = _counted_trips(body, carry, first, jnp.minimum(end, first + stride), length)
        return jnp.concatenate([x.reshape(-1, rows.shape[1]) for x in jax.tree.leaves(carry)])

    def whole(rows: Array, counts: Array, times: Array) -> Array:
        new = iterate(rows, jnp.concatenate([counts.max(keepdims=True), times]))
        return lax.dynamic_update_slice(rows, new, (0, 0))

    def in_strips(rows: Array, counts: Array, times: Array) -> Array:
        def strip(index: Array, result: Array) -> Array:
            part = lax.dynamic_slice_in_dim(rows, index * STRIP, STRIP, 1)
            numbers = jnp.concatenate([lax.dynamic_slice_in_dim(counts, index, 1), times])
            new = jax.jit(iterate)(part, numbers)
            if "call" not in system.map.operations:
                # Compiles the loop as one function instead of scheduling each operation in it.
                new = set_xla_metadata(new, xla_cpu_small_call="true", inlineable="false")
            return lax.dynamic_update_slice_in_dim(result, new, index * STRIP, 1)

        blank = lax.empty((moving, rows.shape[1]), rows.dtype)
        return lax.fori_loop(0, jnp.sum(counts >= 0), strip, blank)

    return whole if shape == "gpu" else in_strips


def _counted_trips(body: Body, carry: Any, first: Array, end: Array, length: int) -> Any:
    def steps(start: Array, stop: Array, carry: Any) -> Any:
        return lax.fori_loop(start, stop, lambda time, carry: body.step(carry, time), carry)

    if (tidy := body.tidy) is None:
        return steps(first, end, carry)

    def block(index: Array, carry: Any) -> Any:
        start = first + index * length
        stop = jnp.minimum(start + length, end)
        return tidy(steps(start, stop, carry), start, stop)

    return lax.fori_loop(0, lax.div(end - first + (length - 1), length), block, carry)


def _fixed_trips(
    body: Body, carry: Any, first: Array, end: Array, length: int, blocks: int, unroll: int
) -> Any:
    """On a GPU each test of a loop's condition waits for the device, so spare steps are masked."""

    def when(condition: Array, new: Any, old: Any) -> Any:
        return jax.tree.map(partial(jnp.where, condition), new, old)

    def block(index: Array, carry: Any) -> Any:
        start = first + index * length

        def step(offset: Array, carry: Any) -> Any:
            return when(start + offset < end, body.step(carry, start + offset), carry)

        carry = lax.fori_loop(0, length, step, carry, unroll=unroll)
        if body.tidy is None:
            return carry
        return when(start < end, body.tidy(carry, start, jnp.minimum(start + length, end)), carry)

    return lax.fori_loop(0, blocks, block, carry)


def recorder(system: System) -> Callable[..., tuple[Array, Array]]:
    def record(state: Array, parameters: Array) -> tuple[Array, Array]:
        bound = system.bind(list(parameters))
        last, seen = lax.scan(
            lambda now, _: (bound.advance(now), now), list(state), length=RECORDED
        )
        return jnp.stack(last), jnp.stack(seen, axis=1)

    return record
