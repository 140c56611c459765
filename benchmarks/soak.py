"""Kill `jaxhost run` and fail its writes at seeded moments, then resume and compare the datasets.

    python benchmarks/soak.py [--scans 120] [--seed 0]

Each scan meets up to three faults in turn, and then runs to its end. Every run is the real command
in a process of its own, forked from one that has imported JAX but never started it. Linux only.
"""

import argparse
import errno
import faulthandler
import os
import random
import resource
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import h5py

from jaxhost.cli import main as command
from jaxhost.engine import requests
from jaxhost.store.layout import Tiling

SCAN = """model = "beddington"
parameters.r = { from = 1.0, to = 2.6, points = 12 }
parameters.m = { from = 0.5, to = 4.0, points = 16 }
run = { transient = 500, steps = 200, measure = ["attractor", "bifurcations"] }
"""
TILE_CELLS = 16  # far fewer than usual, so that a quick scan has twelve pieces
OLD_RESULT = b"the result that --overwrite replaces"
# For each stage, what is in the names of the files that it touches, and a fault's latest place
# among the times that it opens, renames or removes one. Assembly ends with removing the pieces.
STAGES = {"computing": (".piece", 20), "table": (".part", 8), "assembly": ("result.h5", 4)}
# SIGKILL and SIGTERM come up to 3 ms after their place. The limit on file size is the kernel's,
# and cuts a write short as a full disk does. The I/O error is raised in place of the call.
KINDS = ("SIGKILL", "SIGKILL", "SIGTERM", "size limit", "I/O error")
STATUS = {"SIGKILL": -signal.SIGKILL, "SIGTERM": 143, "size limit": 1, "I/O error": 1}


class Fault(NamedTuple):
    stage: str
    kind: str
    place: int
    share: float  # of the longest delay, or of a typical file's size


def arm(fault: Fault) -> None:
    seen = 0

    def watch(event: str, arguments: tuple) -> None:
        nonlocal seen
        if event not in ("open", "os.rename", "os.remove"):
            return
        name = os.path.basename(str(arguments[0]))
        if STAGES[fault.stage][0] in name and name.endswith(".tmp"):
            seen += 1
            if seen == fault.place:
                strike(fault)

    sys.addaudithook(watch)


def strike(fault: Fault) -> None:
    if fault.kind == "I/O error":
        raise OSError(errno.EIO, os.strerror(errno.EIO))
    if fault.kind == "size limit":
        size = int(fault.share * (60_000 if fault.stage == "assembly" else 300))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
        return
    if fault.share < 0.25:  # exactly between two calls
        os.kill(os.getpid(), getattr(signal, fault.kind))
    else:
        delay = 0.004 * (fault.share - 0.25)
        threading.Timer(delay, os.kill, (os.getpid(), getattr(signal, fault.kind))).start()


def run(arguments: list[str], fault: Fault | None = None) -> tuple[int, str]:
    """The exit status and stderr of `jaxhost run`."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        status = 70
        try:
            os.dup2(writer, 2)
            sys.stderr = os.fdopen(2, "w", buffering=1)
            faulthandler.enable()  # a crash then says where it was
            if fault:
                arm(fault)
            sys.argv[1:] = "run", *arguments
            command()
        except SystemExit as ended:
            status = ended.code
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
    os.close(writer)
    with open(reader) as messages:
        text = messages.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), text


def datasets(path: Path) -> dict[str, bytes]:
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: (
                found.update({name: item[()].tobytes()}) if isinstance(item, h5py.Dataset) else None
            )
        )
    return found


def kept_work(out: Path) -> set[tuple[str, int]]:
    files = [*out.parent.glob("*.partial/*.piece"), *out.parent.glob("*.partial/*.part")]
    return {(path.name, path.stat().st_mtime_ns) for path in files}


def soak(scan: Path, expected: dict[str, bytes], seed: int) -> list[Fault]:
    """One scan from nothing to its result. Returns the faults that stopped a run."""
    chance, struck = random.Random(seed), []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.h5")
        arguments = [str(scan), "-o", str(out)]
        if chance.random() < 0.5:
            out.write_bytes(OLD_RESULT)
            arguments.append("--overwrite")
        stages = sorted(chance.choices(list(STAGES), k=3), key=list(STAGES).index)
        for stage in stages:
            place = chance.randint(1, STAGES[stage][1])
            fault = Fault(stage, chance.choice(KINDS), place, chance.random())
            before = kept_work(out)
            status, text = run([*arguments, "--threads", str(chance.randint(1, 3))], fault)
            where = f"seed {seed}, {fault}: status {status}\n{text}"
            # SIGTERM may also come after the run, once its handler is gone.
            assert status in (0, STATUS[fault.kind], -signal.SIGTERM), where
            assert "Traceback" not in text and (status <= 0 or "same command" in text), where
            struck += [fault] * (status != 0)
            if out.exists() and out.read_bytes() != OLD_RESULT:
                assert datasets(out) == expected, where
                break
            assert status != 0 and out.exists() == ("--overwrite" in arguments), where
            assert before <= kept_work(out), where
        if status != 0:
            status, text = run(arguments)
        assert status == 0 and datasets(out) == expected, f"seed {seed}\n{text}"
        assert os.listdir(folder) == ["out.h5"], f"seed {seed}"
    return struck


def with_small_tiles(*arguments, make_plan=requests.make_plan):
    plan = make_plan(*arguments)
    return plan.with_tiling(Tiling.of_at_most(plan.layout.tiling.grid, TILE_CELLS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scans", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0, help="of the first scan")
    options = parser.parse_args()
    requests.make_plan, began, counts = with_small_tiles, time.monotonic(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        scan, whole = Path(folder, "scan.toml"), Path(folder, "whole.h5")
        scan.write_text(SCAN)
        status, text = run([str(scan), "-o", str(whole)])
        assert status == 0, text
        expected = datasets(whole)
        for seed in range(options.seed, options.seed + options.scans):
            counts.update((fault.stage, fault.kind) for fault in soak(scan, expected, seed))
    print("| stage |", " | ".join(STATUS), "|\n| --- |" + " ---: |" * len(STATUS))
    for stage in STAGES:
        print(f"| {stage} |", " | ".join(str(counts[stage, kind]) for kind in STATUS), "|")
    print(
        f"{counts.total()} faults in {options.scans} scans, each resumed to identical datasets, "
        f"in {time.monotonic() - began:.0f} s."
    )


if __name__ == "__main__":
    main()
