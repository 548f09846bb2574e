"""When a search must stop: at its time limit, or at Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


class Stop(Exception):
    """Time is up, or the user has asked to stop."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self.limit = float("inf") if limit is None else limit
        self.reserve = 0.0  # seconds kept back for the last replay
        self.interrupted = False
        self.tick: Callable[[], None] = lambda: None  # hears of every look at the clock
        self._paused = False

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        if self._paused:
            return float("inf")
        return 0.0 if self.interrupted else self.limit - self.reserve - self.seconds

    def must_stop(self) -> bool:
        self.tick()
        return self.left <= 0

    def check(self) -> None:
        if self.must_stop():
            raise Stop

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work without which there would be no result at all."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def interrupt(self) -> None:
        """The first Ctrl-C asks the search to stop, and a second one aborts."""
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    def see_through(self, work: Callable[[], T]) -> T:
        """Do `work` with the clock paused, and do it again if the first Ctrl-C breaks it off.

        That happens within ECOS, which puts its own handler in the place of ours.
        """
        while True:
            try:
                with self.paused():
                    return work()
            except KeyboardInterrupt:
                self.interrupt()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Ctrl-C calls `interrupt`, unless the caller has a handler of its own."""
        ours = threading.current_thread() is threading.main_thread()
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: self.interrupt())
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
