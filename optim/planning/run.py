"""One run of the planner: a search for the whole horizon, or one for each stage, with its progress and checkpoint."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from iesenv.case import Case, growth, schema
from iesenv.physics.states import States
from optim._executor import Executor
from optim.omef.district import survey
from optim.planning import checkpoint, classical, direct, improved, repair
from optim.planning.audit import audit, truer_days, waive
from optim.planning.clock import Clock, Stop
from optim.planning.days import calendar, first_days
from optim.planning.economics import Investment
from optim.planning.master import ROUGH, Master
from optim.planning.replay import Replayer
from optim.planning.search import PRECISION, Audited, Changed, NoPlan, Search
from optim.planning.task import Task

INF = np.inf
METHODS: dict[str, Callable[[Search], None]] = {
    "improved": improved.run,
    "classical": classical.run,
    "paper": partial(classical.run, paper=True),
    "direct": direct.run,
}
_SAVE_SECONDS, _REPORT_SECONDS = 10.0, 0.5


class Progress(NamedTuple):
    """Costs are present values, or in a myopic run those of one year of `stage`. None stands for not yet known."""

    seconds: float
    iteration: int
    stage: int | None
    lower_bound: float | None
    best_cost: float | None
    gap: float | None
    activity: str


class Outcome(NamedTuple):
    task: Task
    plan: Audited
    bound: float | None
    iterations: int
    finished: bool

    @property
    def gap(self) -> float | None:
        return None if self.bound is None else share(self.plan.priced.cost, self.bound, self.task)


def share(cost: float, bound: float, task: Task) -> float:
    """The gap as a share of the cost. A difference within the solvers' precision is none."""
    difference = cost - bound
    return 0.0 if difference <= PRECISION * (abs(cost) + task.money) else difference / (abs(cost) or abs(bound))


@dataclass
class Run:
    case: Case
    pool: Executor
    clock: Clock
    saved: checkpoint.Checkpoint
    method: str
    gap: float
    mu: float
    myopic: bool
    uncoordinated: bool
    progress: Callable[[Progress], None] | None

    def outcomes(self) -> tuple[list[Investment], list[Outcome]]:
        if not self.myopic:
            outcome = self._search(self.case, None, 0)
            return outcome.task.investments(outcome.plan.priced.on), [outcome]
        stages, limit = self.case.settings["planning.stages"], self.clock.limit
        investments: list[Investment] = []
        outcomes: list[Outcome] = []
        for stage in range(1, stages + 1):
            # A stage may take half as much again as its equal share of the time that is left.
            self.clock.limit = min(
                limit, self.clock.seconds + 1.5 * (limit - self.clock.seconds) / (stages - stage + 1)
            )
            grown = growth.grow(self.case, investments, stage)
            outcomes.append(self._search(grown, stage, sum(outcome.iterations for outcome in outcomes)))
            built = outcomes[-1].task.investments(outcomes[-1].plan.priced.on)
            investments += [item._replace(stage=stage) for item in built]
        return investments, outcomes

    def _search(self, case: Case, stage: int | None, iterations_before: int) -> Outcome:
        barred = tuple(kind for kind, carriers in schema.KINDS.items() if len(carriers) > 1 and self.uncoordinated)
        task = Task(survey(case, options=True, barred_kinds=barred), first_days(case), self.myopic)
        search = Search(task, self.pool, self.clock, Replayer(self.pool, case), self.gap, self.mu)
        watcher = search.report = _Watcher(self, search, stage, iterations_before)
        self.clock.tick = watcher
        if watcher.position < len(self.saved.states):
            self.clock.see_through(partial(checkpoint.restore, search, self.saved.states[watcher.position]))
        watcher.saving = True
        finished = self._pursue(search)
        watcher.save()
        plan = self.clock.see_through(partial(self._conclude, search))
        if search.bound == -INF and search.best and self.method != "paper":
            with self.clock.paused():
                search.raise_bound(Master(search.task, self.clock).relax(ROUGH))
        watcher.save()
        watcher("done")
        proven = self.method != "paper" and search.best is not None and np.isfinite(search.bound)
        # The bound has been checked against the cost, so only the solvers' tolerance is cut off here.
        bound = min(search.bound, plan.priced.cost) if proven else None
        return Outcome(search.task, plan, bound, search.iterations, finished or search.closed)

    def _pursue(self, search: Search) -> bool:
        """Run the method until it is done, or until it must stop. Says whether it is done."""
        while True:
            try:
                if not (search.closed and search.candidate is None):
                    METHODS[self.method](search)
                return True
            except Changed:
                continue
            except NoPlan:
                if waive(search):
                    continue
                if search.task.shedding:
                    return True
                search.change(shedding=True)
            except KeyboardInterrupt:
                self.clock.interrupt()
                return False
            except Stop:
                return False

    def _conclude(self, search: Search) -> Audited:
        """The best plan that has been replayed. If none is sound, the last resort is tried."""
        if search.candidate and not (self.clock.interrupted and search.best):
            with suppress(Changed, NoPlan):
                audit(search)
        search.candidate = None
        if search.best:
            return search.best
        plans: list[tuple[float, tuple[np.ndarray, list[States]]]] = []
        for on in (search.fallback, *(repair.sturdy_plan(search.task, devices) for devices in (False, True))):
            if on is not None and not any(severity == 0 for severity, _ in plans):
                replays = search.replay(on, whole=True)
                plans.append((sum(search.faults(states).sum() for states in replays), (on, replays)))
        severity, (on, replays) = min(plans, key=lambda plan: plan[0])
        if not severity:
            # No sound replay has checked the days yet, and the cost and the bound would rest on them.
            if (days := truer_days(search, replays)) != search.task.days:
                search.change(days=days)
            search.accept(on, replays)
        plan = search.best or Audited(search.price(on), replays)
        search.candidate = None
        return plan


class _Watcher:
    """Hears what a search is doing: keeps the history, saves the checkpoint, and tells the user."""

    def __init__(self, run: Run, search: Search, stage: int | None, iterations_before: int) -> None:
        self._run, self._search, self._stage, self._before = run, search, stage, iterations_before
        self.position, self.saving = (stage or 1) - 1, False
        self._whole_profile = len(calendar(run.case)) == 1
        self._last: Progress | None = None
        self._saved: tuple[float, object] = (-INF, None)

    def __call__(self, activity: str = "") -> None:
        run, search = self._run, self._search
        activity = activity or (self._last.activity if self._last else "")
        cost = search.cost if search.cost < INF else None
        # Representative days can be some percent off until the first sound replay, and so can a bound on them.
        known = np.isfinite(search.bound) and run.method != "paper" and (search.best or self._whole_profile)
        bound = min(search.bound, search.cost) if known else None
        gap = None if cost is None or bound is None else share(cost, bound, search.task)
        seconds, iteration = run.saved.seconds + run.clock.seconds, self._before + search.iterations
        event, last = Progress(seconds, iteration, self._stage, bound, cost, gap, activity), self._last
        if last and (last.activity, last.best_cost) == (activity, cost) and seconds < last.seconds + _REPORT_SECONDS:
            return
        self._last = event
        if not last or (last.lower_bound, last.best_cost) != (bound, cost):
            run.saved.history.append([iteration, seconds, self._stage, bound, cost])
        if self.saving and (self._milestone != self._saved[1] or run.clock.seconds > self._saved[0] + _SAVE_SECONDS):
            self.save()
        if run.progress:
            run.progress(event)

    @property
    def _milestone(self) -> tuple[int, float | None]:
        best = self._search.best
        return self._search.iterations, best.priced.cost if best else None

    def save(self) -> None:
        saved = self._run.saved
        saved.states[self.position : self.position + 1] = [checkpoint.snapshot(self._search)]
        saved.write(self._run.clock.seconds)
        self._saved = self._run.clock.seconds, self._milestone
