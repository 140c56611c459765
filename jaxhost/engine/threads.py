"""Compute tiles on this machine, one thread for each driver."""

import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import islice
from queue import SimpleQueue
from typing import TypeVar

from jaxhost.kernels.lanes import Driver

Result = TypeVar("Result")


def in_threads(
    task: Callable[[Driver, int], Result], indices: Iterable[int], drivers: Sequence[Driver]
) -> Generator[Result]:
    """Results as they finish. Few are in flight, and closing the generator stops the threads."""
    stop, idle, waiting = threading.Event(), SimpleQueue[Driver](), iter(indices)
    for driver in drivers:
        idle.put(replace(driver, stop=stop))

    def with_driver(index: int) -> Result:
        driver = idle.get()
        try:
            return task(driver, index)
        finally:
            idle.put(driver)

    running: set[Future[Result]] = set()
    pool = ThreadPoolExecutor(len(drivers), thread_name_prefix="jaxhost")
    try:
        while True:
            room = len(drivers) + 2 - len(running)
            running |= {pool.submit(with_driver, index) for index in islice(waiting, room)}
            if not running:
                return
            finished, running = wait(running, 0.2, FIRST_COMPLETED)
            for future in finished:
                yield future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
