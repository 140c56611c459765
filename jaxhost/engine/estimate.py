"""Estimate a scan's time from a random sample of its cells."""

import math
import time

import numpy as np

from jaxhost.engine.hardware import Hardware
from jaxhost.engine.plan import Plan


def seconds(plan: Plan, hardware: Hardware) -> float:
    """Time on this machine, without compiling, writing, or tracing bifurcations."""
    tiling = plan.layout.tiling
    count = max(1, math.prod(tiling.tile) // 2)
    random = np.random.default_rng(0)
    positions = tuple(random.integers(size, size=count) for size in tiling.grid)
    for _ in range(2):  # the first pass compiles
        began = time.perf_counter()
        plan.cells(hardware.drivers[0], positions, count)
    on_gpu = hardware.drivers[0].shape == "gpu"
    workers = len({driver.device for driver in hardware.drivers} if on_gpu else hardware.drivers)
    return (time.perf_counter() - began) * plan.scan.cells / count / min(workers, len(tiling))
