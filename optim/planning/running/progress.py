"""What a run tells the user, and keeps in its history and its checkpoint, while it works."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from optim.planning.benders.gap import PRECISION
from optim.planning.planner import Planner
from optim.planning.running import checkpoint
from optim.planning.running.clock import Clock

_SAVE_SECONDS, _REPORT_SECONDS = 10.0, 0.5  # between checkpoints, and between reports, while there is no news


class Progress(NamedTuple):
    """Costs are present values, or in a myopic run those of one year of `stage`. None stands for not yet known."""

    seconds: float
    iteration: int
    stage: int | None
    lower_bound: float | None
    best_cost: float | None
    gap: float | None
    activity: str


def relative_gap(cost: float, bound: float) -> float:
    """The gap as a share of the cost. A difference within the solvers' precision is none."""
    difference = cost - bound
    return 0.0 if difference <= 2 * PRECISION * (abs(cost) + 1) else difference / (abs(cost) or abs(bound))


@dataclass
class Monitor:
    """Is called with each activity of a planner. It keeps the history, saves the checkpoint, and tells the user."""

    clock: Clock
    saved: checkpoint.Checkpoint
    progress: Callable[[Progress], None] | None
    stage: int | None  # of a myopic run, from 1
    iterations_before: int  # in its earlier stages
    planner: Planner = field(init=False)
    _last: Progress | None = None
    _saved_at: float = -math.inf
    _saved_milestone: tuple[int, float | None] | None = None  # the iteration and the best cost

    @property
    def position(self) -> int:
        """Of the planner's state among those of the checkpoint."""
        return (self.stage or 1) - 1

    def __call__(self, activity: str) -> None:
        planner, last = self.planner, self._last
        while planner.warnings:
            planner.notes.append(planner.warnings.pop(0))
            warnings.warn(planner.notes[-1], stacklevel=1)
        now = self._now(activity or (last.activity if last else ""))
        same = last and (last.activity, last.best_cost) == (now.activity, now.best_cost)
        if last and same and now.seconds < last.seconds + _REPORT_SECONDS:
            return
        self._last, milestone = now, (now.iteration, now.best_cost)
        if not last or (last.lower_bound, last.best_cost) != (now.lower_bound, now.best_cost):
            self.saved.history.append([now.iteration, now.seconds, self.stage, now.lower_bound, now.best_cost])
        if milestone != self._saved_milestone or self.clock.seconds > self._saved_at + _SAVE_SECONDS:
            self.save()
            self._saved_at, self._saved_milestone = self.clock.seconds, milestone
        if self.progress:
            self.progress(now)

    def _now(self, activity: str) -> Progress:
        planner = self.planner
        best, bound, upkeep = planner.best, planner.lower_bound, planner.horizon.standing_upkeep
        cost, bound = best.cost + upkeep if best else None, None if bound is None else bound + upkeep
        gap = None if cost is None or bound is None else relative_gap(cost, bound)
        iteration = self.iterations_before + (planner.bounding.iterations if planner.bounding else 0)
        return Progress(self.saved.seconds + self.clock.seconds, iteration, self.stage, bound, cost, gap, activity)

    def save(self) -> None:
        planner = self.planner
        if planner.search and planner.search.best and self.saved.wanted:
            state = checkpoint.snapshot(planner.search, planner.bounding, planner.saved)
            self.saved.states[self.position : self.position + 1] = [state]
            self.saved.write(self.clock.seconds)
