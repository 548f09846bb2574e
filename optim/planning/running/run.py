"""One run: a planner for the whole horizon or for each stage, kept to its time, with progress and a checkpoint."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from iesenv.case import Case, growth
from iesenv.case.growth import Investment
from optim._executor import Executor
from optim.model.extra import Extra
from optim.planning import baseline
from optim.planning.baseline import Accounts
from optim.planning.economics import Horizon
from optim.planning.planner import Planner, PlanOptions
from optim.planning.reasons import Reason
from optim.planning.replay.sample import Sample
from optim.planning.running import checkpoint
from optim.planning.running.clock import Clock
from optim.planning.running.progress import Monitor, Progress, relative_gap
from optim.planning.running.supervisor import Supervisor
from optim.planning.search.local import Replayed

_GRACE_SECONDS = 0.7  # for work to stop by itself, before it is left behind
_BASELINE_SHARE = 1 / 3  # of the time limit, at the most
_STAGE_TIME = 1.5  # that a myopic stage may take, in equal shares of the time that is left
_REASONS_SECONDS = 1.0  # past the time limit, for finding the reasons of the investments
_NO_TIME = "There is no baseline, since its search did not end within its third of the time limit."


class HorizonOutcome(NamedTuple):
    """What a planner has found, for all stages or for one stage of a myopic run."""

    plan: Replayed
    investments: list[Investment]
    sample: Sample
    shedding: bool
    bound: float | None
    iterations: int
    status: str
    notes: list[str]
    reasons: dict[Investment, Reason]
    upkeep: float  # of what exists, which the plan's cost and the bound leave out

    @property
    def gap(self) -> float | None:
        return None if self.bound is None else relative_gap(self.plan.cost + self.upkeep, self.bound + self.upkeep)


@dataclass
class Run:
    case: Case
    extras: list[Extra]  # by stage
    options: PlanOptions
    gap: float
    pool: Executor
    clock: Clock
    saved: checkpoint.Checkpoint
    progress: Callable[[Progress], None] | None
    baseline: Accounts | None = None
    notes: list[str] = field(default_factory=list)

    def outcomes(self) -> tuple[list[Investment], list[HorizonOutcome]]:
        """Find the baseline and then the plan. Returns its investments, and the outcome of each horizon."""
        if baseline.differs(horizon := Horizon(self.case, extras=tuple(self.extras))):
            self._find_baseline(horizon)
        if not self.options.myopic:
            outcome = self._plan(self.case, None, 0)
            return outcome.investments, [outcome]
        stages, limit = self.case.settings["planning.stages"], self.clock.limit
        investments: list[Investment] = []
        outcomes: list[HorizonOutcome] = []
        for stage in range(1, stages + 1):
            equal_share = (limit - self.clock.seconds) / (stages - stage + 1)
            self.clock.limit = min(limit, self.clock.seconds + _STAGE_TIME * equal_share)
            grown = growth.grow(self.case, investments, stage)
            outcomes.append(self._plan(grown, stage, sum(outcome.iterations for outcome in outcomes)))
            investments += [item._replace(stage=stage) for item in outcomes[-1].investments]
        return investments, outcomes

    def _find_baseline(self, horizon: Horizon) -> None:
        if self.saved.baseline is not None:
            self.baseline = next(iter(self.saved.baseline), None)
            return
        clock, limit, last = self.clock, self.clock.limit, ""

        def on_activity(activity: str) -> None:
            nonlocal last
            if self.progress and activity not in ("", last):
                self.progress(Progress(self.saved.seconds + clock.seconds, 0, None, None, None, None, last := activity))

        supervisor, clock.limit = Supervisor(clock, on_activity), _BASELINE_SHARE * limit
        search = baseline.BaselineSearch(horizon, self.options.mu, self.pool, clock, supervisor.report)
        ended = supervisor.run(search.solve, lambda: clock.interrupted or clock.seconds > clock.limit + _GRACE_SECONDS)
        clock.limit, clock.reserve, self.baseline = limit, 0.0, search.result
        if ended:
            self.saved.baseline = [self.baseline] if self.baseline else []
        elif not (self.baseline or clock.interrupted):
            self.notes.append(_NO_TIME)

    def _plan(self, case: Case, stage: int | None, iterations_before: int) -> HorizonOutcome:
        """Run one planner to its end or its time, and then let it finish what the result needs."""
        clock, monitor = self.clock, Monitor(self.clock, self.saved, self.progress, stage, iterations_before)
        supervisor = Supervisor(clock, monitor)
        horizon = Horizon(case, self.options.myopic, tuple(self.extras[monitor.position :]))
        saved = next(iter(self.saved.states[monitor.position :]), None)
        planner = monitor.planner = Planner(horizon, self.options, self.gap, self.pool, clock, supervisor.report, saved)
        planner.baseline = None if self.options.myopic else self.baseline
        ended = supervisor.run(
            planner.solve, lambda: planner.search is not None and clock.seconds > clock.deadline + _GRACE_SECONDS
        )
        ended |= clock.seconds > clock.stall_at
        clock.stall_at = math.inf
        for step in (planner.conclude, planner.bound_quickly):
            supervisor.run(step, lambda: planner.result is not None and clock.overdue)
        clock.stall_at, clock.reserve = math.inf, 0.0
        monitor.save()
        search, plan, bounding = planner.search, planner.result, planner.bounding
        assert search and plan
        if not (clock.interrupted or clock.overdue):
            until = max(clock.limit, clock.seconds) + _REASONS_SECONDS
            supervisor.run(planner.explain_anyway, lambda: clock.interrupted or clock.seconds > until)
        monitor("done")
        closed = bounding is not None and bounding.search is search and bounding.closed and search.settled
        return HorizonOutcome(
            plan,
            search.catalogue.investments(plan.layout),
            search.sample,
            search.rules.shedding,
            planner.lower_bound,
            bounding.iterations if bounding else 0,
            "optimal" if closed else "stalled" if ended else "time_limit",
            planner.notes,
            {item._replace(stage=stage or item.stage): reason for item, reason in list(planner.reasons.items())},
            horizon.standing_upkeep,
        )
