"""Choose the devices, the threads and the loop shape."""

import platform
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxhost.engine.limits import usable_cores
from jaxhost.errors import InputError, quoted
from jaxhost.kernels.lanes import Driver
from jaxhost.spec.values import whole

_CPU_TILE = 2**16
_LARGEST_GPU_BATCH = 2**18


@dataclass(frozen=True)
class Hardware:
    drivers: tuple[Driver, ...]  # one for each thread
    description: str
    tile_cells: int


def describe(device: Any) -> str:
    if device.platform != "cpu":
        return f"gpu ({device.device_kind})"
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"cpu ({name})"


def gpu_batch(memory: int, dimension: int) -> int:
    """Lanes in one launch. A tile is four batches, and two tiles are in flight on a device."""
    lane_bytes = 8 * (2 * dimension**2 + 16 * dimension + 32)
    fitting = max(memory // (32 * lane_bytes), 1024)
    return min(_LARGEST_GPU_BATCH, 1 << (fitting.bit_length() - 1))


def parse_device(device: str | None) -> tuple[str | None, list[int]]:
    match = re.fullmatch(
        r"(auto|cpu|gpu|cuda)(?::(\d{1,4}(?:,\d{1,4})*))?", str(device or "auto").lower()
    )
    if not match:
        raise InputError(f"device: {quoted(device)} is not known. Use auto, cpu, gpu or gpu:0,1.")
    kind = {"auto": None, "cuda": "gpu"}.get(match[1], match[1])
    return kind, [int(number) for number in match[2].split(",")] if match[2] else []


def _devices(device: str | None) -> list[Any]:
    kind, numbers = parse_device(device)
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        raise InputError(
            "device: JAX finds no GPU. Install jaxhost's cuda12 or cuda13 extra, or use the cpu."
        ) from None
    if numbers and max(numbers) >= len(found):
        raise InputError(
            f"device: there is no number {max(numbers)}. Choose 0 to {len(found) - 1}."
        )
    return [found[number] for number in numbers] or found


@cache
def _inline_cpu() -> Any:
    """The CPU, through a client of our own that computes in the thread that calls it.

    JAX's client hands each call to another thread, which idles cores between short kernels, and
    its setting for that is the user's to keep.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError):
        return jax.local_devices(backend="cpu")[0]


def choose(dimension: int, device: str | None = None, threads: int | None = None) -> Hardware:
    devices = _devices(device)
    on_cpu = devices[0].platform == "cpu"
    if on_cpu and len(jax.local_devices(backend="cpu")) == 1:
        devices = [_inline_cpu()]
    # A second thread for each GPU packs and compresses one tile while the other is computed.
    default = max(usable_cores(), len(devices)) if on_cpu else 2 * len(devices)
    count = default if threads is None else whole(threads, "threads", 1, 4096)
    chosen = [devices[index % len(devices)] for index in range(count)]
    if on_cpu:
        return Hardware(tuple(map(Driver, chosen)), describe(devices[0]), _CPU_TILE)
    memory = min((one.memory_stats() or {}).get("bytes_limit", 2**32) for one in devices)
    batch = gpu_batch(memory, dimension)
    return Hardware(
        tuple(Driver(one, "gpu", batch) for one in chosen), describe(devices[0]), 4 * batch
    )


def of_cluster(device: str | None) -> Hardware:
    """For a client: tiles that suit the workers, and its own CPU for the little that it does."""
    cells = 4 * _LARGEST_GPU_BATCH if parse_device(device)[0] == "gpu" else _CPU_TILE
    return Hardware((Driver(jax.local_devices(backend="cpu")[0]),), "Dask cluster", cells)
