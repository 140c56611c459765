"""`jaxhost run`: the process-wide settings and signal handling that a library must not impose."""

import gc
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxhost.cli.caching import keeping_kernels
from jaxhost.errors import printable


@contextmanager
def _stopping_on_signals(out: Path) -> Iterator[None]:
    def stop(number: int, frame: Any) -> None:
        # Whatever is on disk is whole, so there is nothing to wait for, not even a compilation.
        show_cursor = "\x1b[?25h" if sys.stderr.isatty() else ""
        message = (
            f"Interrupted. Finished work is kept in {out}.partial; run the same command again "
            "to continue."
        )
        with suppress(OSError):
            os.write(2, f"{show_cursor}\n{printable(message)}\n".encode())
        os._exit(128 + number)

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run(
    path: Path,
    out: Path,
    settings: Mapping[str, Any],
    overwrite: bool,
    dry_run: bool,
    device: str | None,
    threads: int | None,
    scheduler: str | None,
) -> None:
    if scheduler:
        os.environ["JAX_PLATFORMS"] = "cpu"  # leave a GPU's memory to the workers
    with ExitStack() as stack:
        stack.enter_context(_stopping_on_signals(out))
        stack.enter_context(keeping_kernels())
        gc.disable()  # all that importing JAX makes lasts, so searching it for garbage is wasted
        from jaxhost.engine import cluster, estimate, progress, requests
        from jaxhost.measures.summary import overflow_warnings
        from jaxhost.store import hdf5

        gc.freeze()
        gc.enable()
        scan = requests.read_scan(path, settings)
        requests.check_not_source(path, out)
        client = stack.enter_context(cluster.connected(scheduler)) if scheduler else None
        observer = stack.enter_context(progress.observing(shown=True))
        execution = requests.prepare(scan, device, threads, client, observer)
        if dry_run:
            print(printable(execution.summary), flush=True)
            execution.check_disk(out)
            seconds = estimate.seconds(execution.plan, execution.hardware)
            where = "one core of this machine" if client else "this machine"
            print(
                f"Estimated time on {where}: {progress.readable_time(seconds)}, plus compiling "
                "and writing."
            )
            return
        execution.into_file(out, overwrite)
        with hdf5.reading(out) as file:
            for message in overflow_warnings(file):
                observer.note(f"Warning: {message}")
