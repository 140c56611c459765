"""Time and peak memory of `run`, `info` and `plot` as the grid grows, and the writer's top rate."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workloads import WORKLOADS

SCAN = """model = "ricker"
parameters = {{ r = {{ from = 0.5, to = 2.6, points = {side} }} }}
start = {{ x = {{ from = 0.1, to = 3, points = {side} }} }}
run = {{ transient = 200, steps = 50 }}
"""


def timed(*arguments):
    began = time.perf_counter()
    line = [sys.executable, "-m", "jaxhost", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(line)}")
    return f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss / 1024:.0f} MiB"


def writer_rate(folder):
    """Million cells a second that one process can store and assemble, if tiles cost nothing."""
    from jaxhost.engine.execution import Observer
    from jaxhost.engine.requests import prepare
    from jaxhost.measures import validate

    workload = WORKLOADS["B"]  # chaos compresses worst
    scan = validate({"model": workload.model, "parameters": workload.parameters(4096)})
    execution = prepare(scan, "cpu", 1, None, Observer())
    piece = execution.plan.piece(execution.hardware.drivers[0], 0)
    execution._pieces = lambda indices, meter: (piece._replace(tile=index) for index in indices)
    began = time.perf_counter()
    execution.into_file(folder / "writer.h5", overwrite=True)
    seconds = time.perf_counter() - began
    return scan.cells / seconds / 1e6, (folder / "writer.h5").stat().st_size / seconds / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--powers", type=int, nargs="+", default=[6, 7, 8], help="of ten, in cells")
    powers = parser.parse_args().powers
    print("| cells | run | info | plot | file, MB |\n| --- | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as name:
        scan, out = Path(name) / "scan.toml", Path(name) / "out.h5"
        for power in [4, *powers]:  # the first only compiles
            scan.write_text(SCAN.format(side=round(10 ** (power / 2))))
            columns = (
                timed("run", scan, "-o", out, "--overwrite"),
                timed("info", out),
                timed("plot", out),
            )
            if power in powers:
                print(
                    f"| 1e{power} | {' | '.join(columns)} | {out.stat().st_size / 1e6:.0f} |",
                    flush=True,
                )
        print(
            "\nThe writer alone: {:.1f} million cells, or {:.0f} MB, a second.".format(
                *writer_rate(Path(name))
            )
        )


if __name__ == "__main__":
    main()
