"""Compute tiles on a Dask cluster. Workers get a description and return compressed tiles."""

import asyncio
import concurrent.futures
import functools
import itertools
import math
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from jaxhost._version import __version__
from jaxhost.engine import hardware, shipping
from jaxhost.engine.placement import only_on
from jaxhost.engine.plan import Plan
from jaxhost.errors import InputError, RunError, quoted
from jaxhost.kernels.lanes import Driver
from jaxhost.store.pieces import Piece

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
_DOWNLOADS_AT_ONCE = 4  # hides the latency of a long link, without swamping a narrow one
_SLOW_SECONDS = 8  # a download this long is worth a word to the user
_TILES_PER_THREAD = 2
_turn = itertools.count()


@contextmanager
def connected(address: str) -> Iterator["Client"]:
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
    plan = shipping.unpacked(payload)
    return plan, hardware.choose(device).drivers


def compute_piece(payload: bytes, device: str | None, index: int) -> Piece:
    """Runs on a worker, whose kernels are compiled once and kept by the map's fingerprint."""
    try:
        with only_on(device):
            plan, drivers = _unpacked(payload, device)
            return plan.piece(drivers[next(_turn) % len(drivers)], index)
    except Exception as error:
        if missing := shipping.missing_module(error):
            raise missing from None
        raise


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


class _Downloads:
    """Fetches finished tiles beside the main loop, and with no time limit.

    A slow link and a dead worker look alike from here. Dask can tell them apart, and computes a
    lost tile again, so waiting is right in both cases.
    """

    def __init__(self, client: "Client", notify: Callable[[str], None]) -> None:
        self.loop, self.notify = client.loop.asyncio_loop, notify
        self.active: dict[Future, concurrent.futures.Future[Piece | str]] = {}
        self.quiet_since, self.has_told = time.monotonic(), False

    def arrived(self, running: Iterable["Future"]) -> dict["Future", Piece | str]:
        async def fetch(future: "Future") -> Piece | str:
            return await future

        under_way = sum(future.done() for future in self.active)  # not those lost again
        ready = (future for future in running if future.done() and future not in self.active)
        for future in itertools.islice(ready, max(_DOWNLOADS_AT_ONCE - under_way, 0)):
            self.active[future] = asyncio.run_coroutine_threadsafe(fetch(future), self.loop)
        whole = [future for future, download in self.active.items() if download.done()]
        if whole or not under_way:
            self.quiet_since = time.monotonic()
        elif time.monotonic() > self.quiet_since + _SLOW_SECONDS and not self.has_told:
            self.has_told = True
            self.notify("Tiles are arriving slowly. With fewer datasets in `store` they shrink.")
        return {future: self.active.pop(future).result() for future in whole}

    def cancel(self) -> None:
        for download in self.active.values():
            download.cancel()


def on_cluster(
    client: "Client",
    plan: Plan,
    indices: Iterable[int],
    device: str | None,
    notify: Callable[[str], None],
) -> Generator[Piece]:
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError, FuturesCancelledError

    task, waiting, name = _portable_task(), iter(indices), f"jaxhost-{uuid.uuid4().hex}"
    running: set[Future] = set()
    downloads = _Downloads(client, notify)
    try:
        for found in client.run(task, __version__, on_error="ignore").values():
            if found != __version__:
                raise _mismatch(found)
        # As a task's result, the plan is sent once and outlives the worker that holds it.
        payload = client.submit(bytes, shipping.packed(plan), key=f"{name}-plan")
        threads, counted = 1, -math.inf
        while True:
            if client.status != "running":
                raise ConnectionError("the connection to the scheduler was lost.")
            if time.monotonic() > counted + 1:  # workers come and go
                had_workers, threads = threads > 0, sum(client.nthreads().values())
                counted = time.monotonic()
                if had_workers and not threads:
                    notify("The scheduler has no workers. Waiting for them.")
            room = _TILES_PER_THREAD * max(threads, 1) - len(running)
            for index in itertools.islice(waiting, max(room, 0)):
                running.add(
                    client.submit(task, __version__, payload, device, index, key=(name, index))
                )
            if not running:
                return
            if not (arrived := downloads.arrived(running)):
                time.sleep(0.002)
            for future, piece in arrived.items():
                if isinstance(piece, str):
                    raise _mismatch(piece)
                running.remove(future)
                yield piece
    except (
        OSError,
        concurrent.futures.CancelledError,
        KilledWorker,
        FutureCancelledError,
        FuturesCancelledError,
    ) as error:
        raise RunError(
            f"The cluster failed: {error} Finished tiles are kept: check the scheduler and the "
            "workers' memory, then run the same command to continue."
        ) from error
    finally:
        downloads.cancel()
        for future in running:
            future.release()
