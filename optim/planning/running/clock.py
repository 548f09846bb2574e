"""When planning must stop: at its time limit, at Ctrl-C, or when it gets nowhere."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from optim.solvers import OutOfTime

# How long the result may wait for a last replay or a first bound, after the time limit and after Ctrl-C.
_OVERTIME_SECONDS, _OVERTIME_INTERRUPTED_SECONDS = 4.0, 2.0


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.reserve = 0.0  # seconds kept back for the last replay
        self.stall_at = math.inf  # when to give up, unless there is progress first
        self.abandoned: set[threading.Thread] = set()  # for which time is up, whatever else
        self._interrupted_at = math.inf
        self._paused: set[threading.Thread] = set()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def interrupted(self) -> bool:
        return self._interrupted_at < math.inf

    @property
    def deadline(self) -> float:
        """When the search and the bound end, as things stand."""
        return min(self.limit - self.reserve, self._interrupted_at, self.stall_at)

    @property
    def overdue(self) -> bool:
        """Whether it is too late even for the work that concludes a run."""
        return self.seconds > min(self.limit + _OVERTIME_SECONDS, self._interrupted_at + _OVERTIME_INTERRUPTED_SECONDS)

    @property
    def left(self) -> float:
        """The most seconds that a solver may be given."""
        if threading.current_thread() in self._paused:
            return math.inf
        return min(self.limit - self.reserve, self._interrupted_at) - self.seconds

    def must_stop(self) -> bool:
        thread = threading.current_thread()
        return thread in self.abandoned or (thread not in self._paused and self.seconds >= self.deadline)

    def check(self) -> None:
        if self.must_stop():
            raise OutOfTime

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Let this thread go on past the deadline, for work without which there would be no result at all."""
        thread = threading.current_thread()
        before = thread in self._paused
        self._paused.add(thread)
        try:
            yield
        finally:
            if not before:
                self._paused.discard(thread)

    def interrupt(self, number: int = signal.SIGINT, *_: Any) -> None:
        """The first signal asks for the best plan so far, and Ctrl-C after that aborts."""
        if self.interrupted and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._interrupted_at = min(self._interrupted_at, self.seconds)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """The signals that would raise KeyboardInterrupt call `interrupt` instead."""
        ours = threading.current_thread() is threading.main_thread()
        numbers = [
            n for n in (signal.SIGINT, signal.SIGTERM) if ours and signal.getsignal(n) is signal.default_int_handler
        ]
        for number in numbers:
            signal.signal(number, self.interrupt)
        try:
            yield
        finally:
            for number in numbers:
                signal.signal(number, signal.default_int_handler)
