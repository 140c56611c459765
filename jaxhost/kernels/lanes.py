"""The one driver that owns every compiled loop.

An algorithm is a `Kernel`: given what stays fixed, it returns a `Body` that takes one step. Both
the carry and the fixed data are NamedTuples. On the host their fields are arrays whose last axis
is the lanes (one lane for each orbit); inside a kernel a vector is a list of rows.
Lanes never interact, so an answer does not depend on how they are packed.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from jaxhost.kernels.loops import (
    RECORDED,
    STRIP,
    Kernel,
    Layout,
    block_length,
    loop,
    recorder,
    unpacked,
)
from jaxhost.kernels.system import System

_STEPS_PER_CALL = 4096  # bounds the wait after Ctrl-C
_KEPT_KERNELS = 256
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # `loops.loop` asks for what this pass does, and XLA aborts if it is done twice.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}

Carry = TypeVar("Carry", bound=tuple)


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
        *,
        brief: bool = False,
    ) -> Carry:
        """Take `steps` steps. If that is an array, a lane may be given more, and must ignore them.

        `clock` holds two numbers for the kernel that are the same in every lane. `brief` says
        that few steps are usual, so that a GPU's launches should be short.
        """
        lanes = carry[0].shape[-1]
        if lanes == 0 or not np.any(steps):
            return carry
        layouts = _layout(carry), _layout(fixed)
        fields = [part.reshape(math.prod(part.shape[:-1]), lanes) for part in (*carry, *fixed)]
        rows = _aligned(sum(map(len, fields)), self.batch, system.dtype)
        result = np.empty((sum(map(math.prod, layouts[0][1])), lanes))
        wanted, counts = np.broadcast_to(steps, lanes), np.zeros(self.batch // STRIP)
        with jax.enable_x64(True), jax.default_device(self.device):
            on_gpu = block_length(system) * (1 if brief else 4)
            stride = on_gpu if self.shape == "gpu" else _STEPS_PER_CALL
            build = partial(loop, kernel, system, layouts, self.shape, stride)
            example = rows, counts, np.zeros(3)
            call = self._compiled((kernel, system, layouts, stride), build, example)
            for first in range(0, lanes, self.batch):
                part = slice(first, min(first + self.batch, lanes))
                used = part.stop - first
                np.concatenate([field[:, part] for field in fields], out=rows[:, :used])
                rows[:, used : used + -used % STRIP] = rows[:, used - 1 : used]
                longest = np.maximum.reduceat(wanted[part], np.arange(0, used, STRIP))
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
        return unpacked(layouts[0], result, lambda r, shape: r.reshape(*shape, lanes))

    def record(
        self, system: System, state: np.ndarray, parameters: np.ndarray, count: int
    ) -> np.ndarray:
        """`count` consecutive states, the given one first, with shape (count, rows, lanes)."""
        lanes, width = state.shape[-1], STRIP if self.shape == "cpu" else self.batch // 8
        history = np.empty((count, len(state), lanes))
        with jax.enable_x64(True), jax.default_device(self.device):
            for first in range(0, lanes, width):
                chosen = np.minimum(np.arange(first, first + width), lanes - 1)
                now: Any = state[:, chosen].astype(system.dtype)
                still: Any = parameters[:, chosen].astype(system.dtype)
                build = partial(recorder, system)
                call = self._compiled((recorder, system, len(still)), build, (now, still))
                for done in range(0, count, RECORDED):
                    self.check_stop()
                    now, seen = call(now, still)
                    target = history[done : done + RECORDED, :, first : first + width]
                    target[:] = np.asarray(seen)[: len(target), :, : target.shape[-1]]
        return history

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise CancelledError

    def _compiled(self, name: tuple, build: Callable[[], Any], example: tuple) -> Any:
        with _cache_lock:
            key = (self.device, self.shape, self.batch, *name)
            lock, slot = _cache.setdefault(key, (threading.Lock(), []))
            _cache.move_to_end(key)
            if len(_cache) > _KEPT_KERNELS:
                _cache.popitem(last=False)
        with lock:
            if not slot:
                options = _CPU_OPTIONS if self.device.platform == "cpu" else {}
                with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                    lowered = jax.jit(build()).lower(*example)
                slot.append(lowered.compile(options))
        return slot[0]


_cache: OrderedDict[tuple, tuple[threading.Lock, list[Any]]] = OrderedDict()
_cache_lock = threading.Lock()


def _aligned(rows: int, lanes: int, dtype: type) -> np.ndarray:
    """An empty array that XLA can read without copying it."""
    size = rows * lanes * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(rows, lanes)


def _layout(parts: tuple) -> Layout:
    return type(parts), tuple(part.shape[:-1] for part in parts)


def take(parts: Carry, lanes: np.ndarray) -> Carry:
    """Repack: the chosen lanes of every field."""
    index = np.flatnonzero(lanes) if lanes.dtype == bool else lanes
    return type(parts)(*(part.take(index, axis=-1) for part in parts))


def put(parts: tuple, lanes: np.ndarray, new: tuple) -> None:
    """The reverse of `take`. A new value may be one number for all the lanes."""
    for part, value in zip(parts, new, strict=True) if len(lanes) else ():
        if part.ndim == 1 or len(lanes) < 500 or not np.ndim(value):
            part[..., lanes] = value
        else:
            for row in np.ndindex(part.shape[:-1]):  # several times faster for many lanes
                part[row][lanes] = value[row]
