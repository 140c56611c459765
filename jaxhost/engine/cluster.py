"""Compute tiles on a Dask cluster. Workers get a description and return compressed tiles."""

import functools
import itertools
import math
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from jaxhost._version import __version__
from jaxhost.engine import hardware
from jaxhost.engine.plan import Plan
from jaxhost.errors import InputError, RunError, quoted
from jaxhost.kernels.lanes import Driver
from jaxhost.store.pieces import Piece

_CONNECT_SECONDS = 10
_TILES_PER_THREAD = 2
_turn = itertools.count()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install jaxhost with its `cluster` extra."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {quoted(address)} ({error}). Check that it is "
            "running, and give the address that it printed, such as tcp://HOST:8786."
        ) from None
    try:
        yield client
    finally:
        client.close(timeout=2)


@functools.lru_cache(maxsize=4)
def _unpacked(payload: bytes, device: str | None) -> tuple[Plan, tuple[Driver, ...]]:
    import cloudpickle

    plan = cloudpickle.loads(payload)
    return plan, hardware.choose(plan.scan.map.dimension, device).drivers


def compute_piece(payload: bytes, device: str | None, index: int) -> Piece:
    """Runs on a worker, whose kernels are compiled once and kept by the map's fingerprint."""
    plan, drivers = _unpacked(payload, device)
    return plan.piece(drivers[next(_turn) % len(drivers)], index)


def _portable_task() -> Callable[..., Any]:
    # Nested, so that it is pickled whole and runs on a worker with any jaxhost, or with none.
    def task(wanted: str, *job: Any) -> Any:
        try:
            from jaxhost import __version__ as found
        except ImportError:
            found = "none"
        if found != wanted or not job:
            return found
        from jaxhost.engine.cluster import compute_piece

        return compute_piece(*job)

    return task


def _mismatch(found: str) -> InputError:
    has = "no jaxhost" if found == "none" else f"jaxhost version {found}"
    return InputError(
        f"A worker has {has}, and this is version {__version__}. Install the same version on "
        "every worker and restart it; finished tiles are kept."
    )


def on_cluster(
    client: Any,
    plan: Plan,
    indices: Iterable[int],
    device: str | None,
    notify: Callable[[str], None],
) -> Generator[Piece]:
    import cloudpickle
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError, FuturesCancelledError

    task, waiting, name = _portable_task(), iter(indices), f"jaxhost-{uuid.uuid4().hex}"
    running: set[Any] = set()
    try:
        for found in client.run(task, __version__, on_error="ignore").values():
            if found != __version__:
                raise _mismatch(found)
        if not client.nthreads():
            notify("The scheduler has no workers yet. Waiting for them.")
        # As a task's result, the plan is sent once and outlives the worker that holds it.
        payload = client.submit(bytes, cloudpickle.dumps(plan), key=f"{name}-plan")
        threads, counted = 1, -math.inf
        while True:
            if client.status != "running":
                raise ConnectionError("the connection to the scheduler was lost.")
            if time.monotonic() > counted + 1:  # workers come and go
                threads, counted = max(1, sum(client.nthreads().values())), time.monotonic()
            for index in itertools.islice(
                waiting, max(_TILES_PER_THREAD * threads - len(running), 0)
            ):
                running.add(
                    client.submit(task, __version__, payload, device, index, key=(name, index))
                )
            if not running:
                return
            if not (finished := [future for future in running if future.done()]):
                time.sleep(0.005)
            for future in finished:
                try:
                    piece = future.result(timeout=5)
                except TimeoutError:  # its worker has just died, so it is being computed again
                    continue
                if isinstance(piece, str):
                    raise _mismatch(piece)
                running.remove(future)
                yield piece
    except (
        OSError,
        CancelledError,
        KilledWorker,
        FutureCancelledError,
        FuturesCancelledError,
    ) as error:
        raise RunError(
            f"The cluster failed: {error} Finished tiles are kept: check the scheduler and the "
            "workers' memory, then run the same command to continue."
        ) from error
    finally:
        for future in running:
            future.release()
