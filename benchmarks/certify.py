"""What `equilibria.certify` proves on the headline plane, and its time against the plain search's.

Usage: python benchmarks/certify.py [points on each axis]
"""

import sys
import time

import xarray as xr
from workloads import WORKLOADS

import jaxhost

BOX = {"x": [0, 10], "y": [0, 20]}  # every equilibrium has x < 1 and y < 6
REPEATS = 3


def timed(points: int, certify: bool) -> tuple[float, xr.Dataset]:
    workload, begun = WORKLOADS["A"], time.perf_counter()
    result = jaxhost.scan(
        workload.model,
        workload.parameters(points),
        measure="equilibria",
        equilibria={"box": BOX, "certify": True} if certify else {},
        device="cpu",
        threads=1,
    )
    return time.perf_counter() - begun, result


def main(points: int) -> None:
    best, results = {}, {}
    for certify, name in (False, "plain search, with no box"), (True, "with the proof"):
        first, results[certify] = timed(points, certify)
        best[certify] = min(timed(points, certify)[0] for _ in range(REPEATS))
        print(f"{name}: {best[certify]:.2f} s on one thread ({first:.2f} s at the first call)")
    complete = results[True].equilibrium_complete
    added = results[True].equilibrium_count - results[False].equilibrium_count
    print(f"ratio of the times: {best[True] / best[False]:.1f}")
    print(f"certified: {int(complete.sum()):,} of {complete.size:,} cells")
    print(f"equilibria that the plain search missed: {int(added.sum())}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 256)
