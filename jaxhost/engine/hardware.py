"""Choose the devices, the threads and the back end."""

import platform
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import jax

from jaxhost.engine.limits import usable_cores
from jaxhost.errors import InputError, quoted
from jaxhost.kernels.lanes import Driver
from jaxhost.kernels.llvm.driver import Core
from jaxhost.kernels.xla.driver import Vmapped
from jaxhost.spec.values import whole

_CPU_TILE = 2**16  # cells; a larger tile leaves the cache, and a smaller one waits for Python
_LARGEST_GPU_TILE = 2**20
_BYTES_PER_LANE = 4096  # a planar orbit's records, their repacked copies and XLA's own buffers


@dataclass(frozen=True)
class Hardware:
    drivers: tuple[Driver, ...]  # one for each thread
    description: str
    tile_cells: int

    @property
    def on_cores(self) -> bool:
        """Whether tiles are sized for the cores of a CPU, and not for a GPU."""
        return self.tile_cells <= _CPU_TILE


def describe(device: jax.Device) -> str:
    if device.platform != "cpu":
        return f"gpu ({device.device_kind})"
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"cpu ({name})"


def gpu_tile(memory: int) -> int:
    """Cells of a planar map in a tile. Two tiles are in flight on a device."""
    fitting = max(memory // (2 * _BYTES_PER_LANE), 1024)
    return min(_LARGEST_GPU_TILE, 1 << (fitting.bit_length() - 1))


def parse_device(device: str | None) -> tuple[str | None, list[int]]:
    """The kind is cpu, gpu, xla, or None for whichever JAX prefers."""
    match = re.fullmatch(
        r"(auto|cpu|gpu|cuda|xla)(?::(\d{1,4}(?:,\d{1,4})*))?", str(device or "auto").lower()
    )
    if not match:
        raise InputError(
            f"device: {quoted(device)} is not known. Use auto, cpu, gpu, gpu:0,1 or xla."
        )
    kind = {"auto": None, "cuda": "gpu"}.get(match[1], match[1])
    return kind, [int(number) for number in match[2].split(",")] if match[2] else []


def _devices(device: str | None) -> list[jax.Device]:
    kind, numbers = parse_device(device)
    try:
        found = jax.local_devices(backend="cpu" if kind == "xla" else kind)
    except RuntimeError:
        raise InputError(
            "device: JAX finds no GPU. Install jaxhost's cuda12 or cuda13 extra, or use the cpu."
        ) from None
    if numbers and max(numbers) >= len(found):
        raise InputError(
            f"device: there is no number {max(numbers)}. Choose 0 to {len(found) - 1}."
        )
    return [found[number] for number in numbers] or found


def choose(device: str | None = None, threads: int | None = None) -> Hardware:
    devices = _devices(device)
    on_cpu = devices[0].platform == "cpu"
    # A second thread for each GPU compresses one tile while the other is computed.
    default = max(usable_cores(), len(devices)) if on_cpu else 2 * len(devices)
    count = default if threads is None else whole(threads, "threads", 1, 4096)
    chosen = [devices[index % len(devices)] for index in range(count)]
    drivers: list[Driver] = [Vmapped(device=one, as_gpu=not on_cpu) for one in chosen]
    if on_cpu and parse_device(device)[0] != "xla":
        drivers = [Core(device=one) for one in chosen]
    cells = _CPU_TILE
    if not on_cpu:
        cells = gpu_tile(
            min((one.memory_stats() or {}).get("bytes_limit", 2**32) for one in devices)
        )
    return Hardware(drivers=tuple(drivers), description=describe(devices[0]), tile_cells=cells)


def of_cluster(device: str | None) -> Hardware:
    """For a client: tiles that suit the workers, and its own CPU for the little that it does."""
    cells = _LARGEST_GPU_TILE if parse_device(device)[0] == "gpu" else _CPU_TILE
    return replace(choose("cpu", 1), description="Dask cluster", tile_cells=cells)
