"""Show a run's progress on stderr."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from jaxhost.engine.observer import Observer
from jaxhost.errors import printable

_LOG_EVERY = 10  # seconds between lines when stderr is no terminal


class _Stderr(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True  # Rich would end the process, and the scan with it


class _Shown(Observer):
    def __init__(self, console: Console) -> None:
        self.console, self.logged = console, monotonic()
        columns = (
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            "left",
        )
        live = console.is_terminal or console.is_jupyter
        self.bar = Progress(
            *columns, console=console, transient=True, disable=not live, redirect_stdout=False
        )
        self.task = self.bar.add_task("", start=False)

    def note(self, message: str) -> None:
        encoding = self.console.encoding
        text = printable(message).encode(encoding, "backslashreplace").decode(encoding)
        with suppress(OSError):  # a log that cannot be written must not stop the scan
            self.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def begin(self, total: int, done: int, stage: str = "") -> None:
        self.bar.reset(self.task, total=total, completed=done, description=stage)
        self.bar.start()

    def advance(self, amount: float) -> None:
        self.bar.advance(self.task, amount)
        task = self.bar.tasks[0]
        if self.bar.disable and monotonic() > self.logged + _LOG_EVERY and task.time_remaining:
            self.logged = monotonic()
            stage = f"{task.description}: " if task.description else ""
            left = readable_time(task.time_remaining)
            self.note(f"{stage}{task.percentage:.0f}% done, {left} left")


def readable_time(seconds: float) -> str:
    for unit, length in ("days", 86400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.1f} seconds"


@contextmanager
def observing(shown: bool) -> Iterator[Observer]:
    if not shown:
        yield Observer()
        return
    observer = _Shown(_Stderr(stderr=True))
    try:
        yield observer
    finally:
        if not observer.bar.disable:
            observer.bar.stop()
