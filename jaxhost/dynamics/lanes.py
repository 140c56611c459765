"""The one driver that owns every compiled loop.

An algorithm is a `Kernel`: given what stays fixed, it returns a `Body` that takes one step. Both
the carry and the fixed data are NamedTuples. On the host their fields are arrays whose last axis
is the lanes (one lane for each orbit); inside a kernel each field is a nested list of rows.
Lanes never interact, so an answer does not depend on how they are packed.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxhost.dynamics.system import System

_STRIP = 128  # lanes that a CPU iterates together: their rows stay in the first-level cache
_STEPS_PER_CALL = 4096  # bounds the wait after Ctrl-C
_RECORDED = 128
_KEPT_KERNELS = 256
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # `loop` asks for what this pass does, and XLA aborts if it is done twice.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}

Carry = TypeVar("Carry", bound=tuple)


class Body(NamedTuple):
    step: Callable[[Any, Array], Any]  # (carry, steps taken so far) -> carry
    tidy: Callable[[Any, Array, Array], Any] | None = None  # (carry, first step, end) -> carry
    blocks: int = 4  # how many blocks one launch takes on a GPU


Kernel = Callable[[System, Any, Array], Body]
Layout = tuple[type, tuple[tuple[int, ...], ...]]


@dataclass(frozen=True)
class Driver:
    device: Any
    shape: Literal["cpu", "gpu"] = "cpu"
    batch: int = 8192  # lanes in one call
    stop: threading.Event = field(default_factory=threading.Event, compare=False)

    def run(
        self,
        kernel: Kernel,
        system: System,
        carry: Carry,
        fixed: tuple,
        steps: int | np.ndarray,
        clock: Sequence[float] = (0, 0),
    ) -> Carry:
        """Take `steps` steps. If that is an array, a lane may be given more, and must ignore them.

        `clock` holds two numbers for the kernel that are the same in every lane.
        """
        lanes = carry[0].shape[-1]
        if lanes == 0 or not np.any(steps):
            return carry
        layouts = _layout(carry), _layout(fixed)
        fields = [part.reshape(math.prod(part.shape[:-1]), lanes) for part in (*carry, *fixed)]
        rows = _aligned(sum(map(len, fields)), self.batch, system.dtype)
        result = np.empty((sum(map(math.prod, layouts[0][1])), lanes))
        wanted, counts = np.broadcast_to(steps, lanes), np.zeros(self.batch // _STRIP)
        with jax.enable_x64(True), jax.default_device(self.device):
            build = partial(loop, kernel, system, layouts, self.shape)
            example = rows, counts, np.zeros(3)
            call, stride = self._compiled((kernel, system, layouts), build, example)
            for first in range(0, lanes, self.batch):
                part = slice(first, min(first + self.batch, lanes))
                used = part.stop - first
                np.concatenate([field[:, part] for field in fields], out=rows[:, :used])
                rows[:, used : used + -used % _STRIP] = rows[:, used - 1 : used]
                longest = np.maximum.reduceat(wanted[part], np.arange(0, used, _STRIP))
                counts[:], counts[: len(longest)] = -1, longest
                batch: Any = rows
                for done in range(0, max(int(longest.max()), 1), stride):
                    self.check_stop()
                    if done and self.shape == "cpu":
                        rows[: len(result)], batch = batch, rows
                    elif done and done % _STEPS_PER_CALL == 0:
                        batch.block_until_ready()
                    batch = call(batch, counts, np.array([done, *clock], float))
                result[:, part] = np.asarray(batch)[: len(result), :used]
        return _unpacked(layouts[0], result, lambda r, shape: r.reshape(*shape, lanes))

    def record(
        self, system: System, state: np.ndarray, parameters: np.ndarray, count: int
    ) -> np.ndarray:
        """`count` consecutive states, the given one first, with shape (count, rows, lanes)."""
        lanes, width = state.shape[-1], _STRIP if self.shape == "cpu" else self.batch // 8
        history = np.empty((count, len(state), lanes))
        with jax.enable_x64(True), jax.default_device(self.device):
            for first in range(0, lanes, width):
                chosen = np.minimum(np.arange(first, first + width), lanes - 1)
                now: Any = state[:, chosen].astype(system.dtype)
                still: Any = parameters[:, chosen].astype(system.dtype)
                build = partial(recorder, system)
                call, stride = self._compiled((recorder, system, len(still)), build, (now, still))
                for done in range(0, count, stride):
                    self.check_stop()
                    now, seen = call(now, still)
                    target = history[done : done + stride, :, first : first + width]
                    target[:] = np.asarray(seen)[: len(target), :, : target.shape[-1]]
        return history

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise CancelledError

    def _compiled(self, name: tuple, build: Callable[[], Any], example: tuple) -> tuple[Any, int]:
        with _cache_lock:
            key = (self.device, self.shape, self.batch, *name)
            lock, slot = _cache.setdefault(key, (threading.Lock(), []))
            _cache.move_to_end(key)
            if len(_cache) > _KEPT_KERNELS:
                _cache.popitem(last=False)
        with lock:
            if not slot:
                function, stride = build()
                options = _CPU_OPTIONS if self.device.platform == "cpu" else {}
                with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                    lowered = jax.jit(function).lower(*example)
                slot.append((lowered.compile(options), stride[0]))
        return slot[0]


_cache: OrderedDict[tuple, tuple[threading.Lock, list[tuple[Any, int]]]] = OrderedDict()
_cache_lock = threading.Lock()


def _aligned(rows: int, lanes: int, dtype: type) -> np.ndarray:
    """An empty array that XLA can read without copying it."""
    size = rows * lanes * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(rows, lanes)


def _layout(parts: tuple) -> Layout:
    return type(parts), tuple(part.shape[:-1] for part in parts)


def _unpacked(layout: Layout, rows: Any, shaped: Callable[[Any, tuple[int, ...]], Any]) -> Any:
    kind, shapes = layout
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return kind(*(shaped(rows[end - math.prod(s) : end], s) for s, end in zip(shapes, ends)))


def _nested(rows: list[Array], shape: tuple[int, ...]) -> Any:
    if not shape:
        return rows[0]
    size = math.prod(shape[1:])
    return [_nested(rows[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])]


def loop(
    kernel: Kernel, system: System, layouts: tuple[Layout, Layout], shape: str
) -> tuple[Callable[..., Array], list[int]]:
    """The function to compile, and a list that holds its steps per call once it is traced."""
    stride = [_STEPS_PER_CALL]
    length = 8 if system.level == "float32" else 16  # of a block: the steps between two `tidy`s

    moving = sum(map(math.prod, layouts[0][1]))

    # Two operands, both always used: XLA 0.10 aborts on an unused one in a loop compiled whole.
    def iterate(rows: Array, numbers: Array) -> Array:
        each = [lax.index_in_dim(rows, i, keepdims=False) for i in range(len(rows))]
        carry = _unpacked(layouts[0], each[:moving], _nested)
        body = kernel(system, _unpacked(layouts[1], each[moving:], _nested), numbers[2:])
        end, first = numbers[0].astype(int), numbers[1].astype(int)
        if shape == "gpu":
            stride[0] = body.blocks * length
            carry = _fixed_trips(body, carry, first, end, length, unroll=1 if system.wide else 2)
        else:
            carry = _counted_trips(
                body, carry, first, jnp.minimum(end, first + _STEPS_PER_CALL), length
            )
        return jnp.stack(jax.tree.leaves(carry))

    def whole(rows: Array, counts: Array, times: Array) -> Array:
        new = iterate(rows, jnp.concatenate([counts.max(keepdims=True), times]))
        return lax.dynamic_update_slice(rows, new, (0, 0))

    def in_strips(rows: Array, counts: Array, times: Array) -> Array:
        def strip(index: Array, result: Array) -> Array:
            part = lax.dynamic_slice_in_dim(rows, index * _STRIP, _STRIP, 1)
            numbers = jnp.concatenate([lax.dynamic_slice_in_dim(counts, index, 1), times])
            new = jax.jit(iterate)(part, numbers)
            if "call" not in system.map.operations:
                # Compiles the loop as one function instead of scheduling each operation in it.
                new = set_xla_metadata(new, xla_cpu_small_call="true", inlineable="false")
            return lax.dynamic_update_slice_in_dim(result, new, index * _STRIP, 1)

        blank = lax.empty((moving, rows.shape[1]), rows.dtype)
        return lax.fori_loop(0, jnp.sum(counts >= 0), strip, blank)

    return (whole if shape == "gpu" else in_strips), stride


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


def _fixed_trips(body: Body, carry: Any, first: Array, end: Array, length: int, unroll: int) -> Any:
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

    return lax.fori_loop(0, body.blocks, block, carry)


def recorder(system: System) -> tuple[Callable[..., tuple[Array, Array]], list[int]]:
    def record(state: Array, parameters: Array) -> tuple[Array, Array]:
        bound = system.bind(list(parameters))
        last, seen = lax.scan(
            lambda now, _: (bound.advance(now), now), list(state), length=_RECORDED
        )
        return jnp.stack(last), jnp.stack(seen, axis=1)

    return record, [_RECORDED]


def take(parts: Carry, lanes: np.ndarray) -> Carry:
    """Repack: the chosen lanes of every field."""
    index = np.flatnonzero(lanes) if lanes.dtype == bool else lanes
    return type(parts)(*(part.take(index, axis=-1) for part in parts))


def put(parts: tuple, lanes: np.ndarray, new: tuple) -> None:
    for part, value in zip(parts, new, strict=True):
        values = np.broadcast_to(value, (*part.shape[:-1], len(lanes)))
        for row in np.ndindex(part.shape[:-1]):  # several times faster than part[..., lanes]
            part[row][lanes] = values[row]
