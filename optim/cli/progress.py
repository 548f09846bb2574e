"""Signs of life during long work: redrawn in place on a terminal, and plain lines anywhere else."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import progress as rich

from optim.cli import output

QUIET_SECONDS = 4.0  # The least time between two lines of a log that have no news.


class _Log:
    """Prints a line with the time elapsed, unless the last one is too recent."""

    def __init__(self) -> None:
        self.started = self.printed = time.monotonic()

    def line(self, text: str, quiet: float = QUIET_SECONDS) -> None:
        now = time.monotonic()
        if now - self.printed >= quiet:
            self.printed = now
            output.note(f"{now - self.started:6.0f} s  {text}")


def _live(*columns: rich.ProgressColumn) -> rich.Progress:
    return rich.Progress(*columns, console=output.console(stderr=True), transient=True, refresh_per_second=4)


def _description() -> rich.TextColumn:
    return rich.TextColumn("{task.description}", markup=False)


@contextmanager
def bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a `progress(done, total)`. Until it is called, the bar shows only that work goes on."""
    if not output.console(stderr=True).is_interactive:
        log = _Log()
        yield lambda done, total: log.line(f"{what}: {done} of {total}")
        return
    columns = (rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeElapsedColumn())
    with _live(_description(), *columns) as live:
        task = live.add_task(what, total=None)
        yield lambda done, total: live.update(task, completed=done, total=total)


@contextmanager
def bounds(case: Any) -> Iterator[Callable[[Any], None]]:
    """Gives the planner's `progress(event)`, which shows the best cost, the lower bound and their gap."""
    from optim.planning.replay.days import used_whole

    bound = "lower bound" if used_whole(case) else "estimated bound"
    if not output.console(stderr=True).is_interactive:
        yield _bounds_log(bound)
        return
    output.note("Planning. Ctrl-C stops with the best plan so far.")
    with _live(rich.SpinnerColumn(), rich.TimeElapsedColumn(), _description()) as live:
        task = live.add_task("starting", total=None)
        yield lambda event: live.update(task, description=output.literal(_state(event, bound, "\n")).plain)


def _bounds_log(bound: str) -> Callable[[Any], None]:
    log, shown = _Log(), set()

    def report(event: Any) -> None:
        # A better plan is news at once. A bound creeps, so it waits for its turn.
        news = (event.stage, event.best_cost, event.gap is None, event.activity == "done")
        log.line(_state(event, bound, "  "), QUIET_SECONDS if news in shown else 0)
        shown.add(news)

    return report


def _state(event: Any, bound: str, separator: str) -> str:
    from optim.report import words

    stage = "" if event.stage is None else f"stage {event.stage}, "
    return (
        f"best {words.amount(event.best_cost)}  {bound} {words.amount(event.lower_bound)}  "
        f"gap {words.percent(event.gap)}{separator}{stage}iteration {event.iteration}: {event.activity}"
    )


def announce_compiling() -> None:
    from iesenv.physics.jit import is_compiled

    if not is_compiled():
        output.note("This first run compiles the simulator, which can take a minute or two. Later runs start at once.")
