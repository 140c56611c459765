"""Run NumPy work from several threads without their fighting for Python's lock.

Continuation is thousands of small NumPy calls, which hold that lock, so a second thread gains
nothing. One part at a time is therefore computed in this process. Once threads have queued for
long enough to repay it, they start further interpreters and hand their parts to those.

`multiprocessing` is not used, because it would run the user's script again in each of them.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic

from jaxhost.dynamics.bifurcations.parts import Arrays, Check, Part

_POLL = 0.02  # seconds between looks at whether to stop, or whether an interpreter is free
_PATIENCE = 0.4  # seconds of queueing, in all, that repay starting one
_IDLE = 5.0  # seconds after which those that have no work are closed

# It ends when its input does, so it never outlives this process by more than one part.
_SERVE = """
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
requests, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
sys.path[:] = pickle.load(requests)
import scipy.spatial, jaxhost.dynamics.bifurcations.parts
answer = {}
while True:
    pickle.dump(answer, answers)
    answers.flush()
    answer = pickle.load(requests)(lambda: None)
"""


class _Interpreter:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.answer = self.ask(sys.path)

    def ask(self, request: Part | list[str]) -> Future[Arrays | None]:
        """The answer is None if the interpreter failed, in whatever way."""
        answer: Future[Arrays | None] = Future()

        def exchange() -> None:
            assert self.process.stdin and self.process.stdout
            try:
                pickle.dump(request, self.process.stdin)
                self.process.stdin.flush()
                answer.set_result(pickle.load(self.process.stdout))
            except Exception:
                answer.set_result(None)

        threading.Thread(target=exchange, daemon=True).start()
        return answer

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.answer.result()
        for pipe in self.process.stdin, self.process.stdout:
            with suppress(OSError):
                assert pipe
                pipe.close()


@dataclass
class _Pool:
    here: threading.Lock = field(default_factory=threading.Lock)  # held while computing here
    guard: threading.Lock = field(default_factory=threading.Lock)  # of the fields below
    idle: list[_Interpreter] = field(default_factory=list)  # or still starting
    queued: int = 0  # threads that have no interpreter yet
    waited: float = 0.0  # seconds that they have queued since one was last started
    broken: bool = False  # another interpreter has failed, so none is tried again
    closer: threading.Timer | None = None

    def take(self, waited: float) -> _Interpreter | None:
        """One that is ready. If there is none, another may be started."""
        with self.guard:
            for ready in (one for one in self.idle if one.answer.done()):
                self.idle.remove(ready)
                return ready
            if len(self.idle) < self.queued:  # else enough are starting already
                self.waited += waited
            if self.waited > _PATIENCE and not self.broken:
                self.waited = 0.0
                try:
                    self.idle.append(_Interpreter())
                except (OSError, TypeError, ValueError):  # this Python is embedded in a program
                    self.broken = True
                self._close_later()
            return None

    def give_back(self, interpreter: _Interpreter) -> None:
        with self.guard:
            self.idle.append(interpreter)
            self._close_later()

    def _close_later(self) -> None:
        if self.closer:
            self.closer.cancel()
        self.closer = threading.Timer(_IDLE, self.close)
        self.closer.daemon = True
        self.closer.start()

    def close(self) -> None:
        with self.guard:
            while self.idle:
                self.idle.pop().close()

    def count(self, change: int) -> None:
        with self.guard:
            self.queued += change


_pools: dict[int, _Pool] = {}  # by process, since a forked child must not share the pipes


def _pool() -> _Pool:
    return _pools.setdefault(os.getpid(), _Pool())


atexit.register(lambda: _pool().close())


def computed(part: Part, check: Check, portable: bool) -> Arrays:
    """`check` raises if the work is to stop. A part that is not `portable` is computed here."""
    pool = _pool()
    while interpreter := _turn(pool, check, portable):
        if (answer := _elsewhere(pool, interpreter, part, check)) is not None:
            return answer
        # It is tried again here, where an error of its own is raised as usual.
        portable, pool.broken = False, True
    try:
        return part(check)
    finally:
        pool.here.release()


def _turn(pool: _Pool, check: Check, portable: bool) -> _Interpreter | None:
    """Wait for another interpreter, or else for this one, whose lock is then held."""
    if pool.here.acquire(blocking=False):
        return None
    pool.count(+1)
    try:
        waited = 0.0
        while not (portable and (interpreter := pool.take(waited))):
            check()
            began = monotonic()
            if pool.here.acquire(timeout=_POLL):
                return None
            waited = monotonic() - began
        return interpreter
    finally:
        pool.count(-1)


def _elsewhere(pool: _Pool, interpreter: _Interpreter, part: Part, check: Check) -> Arrays | None:
    answer = None
    try:
        if interpreter.answer.result() is not None:
            interpreter.answer = interpreter.ask(part)
            while not interpreter.answer.done():
                check()
                with suppress(TimeoutError):
                    interpreter.answer.result(_POLL)
            answer = interpreter.answer.result()
        return answer
    finally:
        if answer is None:
            interpreter.close()
        else:
            pool.give_back(interpreter)
