"""Work in a thread of its own, so that no solver can keep the caller from showing progress or from ending on time.

HiGHS cannot be interrupted in its presolve, nor compiled code at all. Work that does not end when it should is left
behind, and stops at its next look at the clock.
"""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future

from optim.planning.running.clock import Clock
from optim.solvers import OutOfTime

_HEARTBEAT_SECONDS = 0.2


class Supervisor:
    """Calls `on_activity` in the caller's thread: for each report of the work, and with "" in between."""

    def __init__(self, clock: Clock, on_activity: Callable[[str], None]) -> None:
        self._clock, self._on_activity = clock, on_activity
        self._reports: queue.SimpleQueue[tuple[str, threading.Event] | None] = queue.SimpleQueue()

    def report(self, activity: str) -> None:
        """For the work to call. It waits until the caller has taken the report, or has left the work behind."""
        heard = threading.Event()
        self._reports.put((activity, heard))
        while threading.current_thread() not in self._clock.abandoned:
            if heard.wait(_HEARTBEAT_SECONDS):
                return
        raise OutOfTime

    def run(self, work: Callable[[], None], give_up: Callable[[], bool]) -> bool:
        """Says whether the work came to its own end, and was neither stopped nor left behind."""
        outcome: Future[None] = Future()

        def attempt() -> None:
            try:
                work()
                outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)
            self._reports.put(None)

        thread = threading.Thread(target=attempt, name="iesenv-planner")  # the command line knows it by this name
        thread.start()
        try:
            while not (outcome.done() or give_up()):
                self._listen()
        finally:
            self._clock.abandoned.add(thread)
        if not outcome.done():
            return False
        thread.join()
        if isinstance(outcome.exception(), KeyboardInterrupt):  # SCIP takes Ctrl-C for itself, in whichever thread.
            self._clock.interrupt()
        elif not isinstance(outcome.exception(), OutOfTime):
            outcome.result()
            return True
        return False

    def _listen(self) -> None:
        try:
            report = self._reports.get(timeout=_HEARTBEAT_SECONDS)
        except queue.Empty:
            report = "", threading.Event()
        if report:
            self._on_activity(report[0])
            report[1].set()
