"""What every method shares: a plan's price and its replay, the best plan so far, and the bound."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iesenv.physics.states import States
from optim._executor import Executor
from optim.omef.solve import SolverError
from optim.planning import faults
from optim.planning.clock import Clock
from optim.planning.days import calendar
from optim.planning.replay import Replayer
from optim.planning.subproblem import SERVED, Operated, Subproblem
from optim.planning.task import Task

INF = np.inf
PRECISION = 1e-6  # a smaller gap is lost in the solvers' tolerances


class Changed(Exception):
    """The task has changed, so the master must be built again."""


class NoPlan(Exception):
    """The master has no solution."""


class Priced(NamedTuple):
    on: np.ndarray
    cost: float
    stages: list[Operated]
    running: np.ndarray  # the cost of each stage's operation
    served: np.ndarray  # whether the subproblem accepts each stage


class Rejection(NamedTuple):
    """No dispatch makes a stage sound that agrees with `on` in the variants `involved`."""

    stage: int
    on: np.ndarray
    involved: np.ndarray


class Audited(NamedTuple):
    priced: Priced
    replays: list[States]  # of the whole profile, by stage


@dataclass
class Search:
    """`candidate` is the cheapest plan that the subproblem accepts, `best` the cheapest that the replay does too."""

    task: Task
    pool: Executor
    clock: Clock
    replayer: Replayer
    gap: float
    mu: float
    report: Callable[[str], None] = lambda activity: None
    bound: float = -INF
    iterations: int = 0
    candidate: Priced | None = None
    best: Audited | None = None
    fallback: np.ndarray | None = None  # the last plan that was replayed
    rejected: list[Rejection] = field(default_factory=list)
    broken: list[set[faults.Limit]] = field(default_factory=list)  # the limits that each rejected plan broke
    waived: frozenset[faults.Limit] = frozenset()
    memory: dict[str, Any] = field(default_factory=dict)  # the method's own, as JSON: its cuts

    def __post_init__(self) -> None:
        self._subproblem = Subproblem(self.pool, self.task.district)

    @property
    def cost(self) -> float:
        """The cost to beat."""
        return min(self.candidate.cost if self.candidate else INF, self.best.priced.cost if self.best else INF)

    @property
    def target(self) -> float:
        """The bound that closes the gap."""
        if self.cost == INF:
            return INF
        return self.cost - max(self.gap * abs(self.cost), PRECISION * (abs(self.cost) + self.task.money))

    @property
    def closed(self) -> bool:
        return self.cost < INF and self.bound >= self.target

    def raise_bound(self, bound: float) -> None:
        if bound == INF and self.cost == INF:
            raise NoPlan
        self.bound = max(self.bound, bound)
        self.check_bound()

    def check_bound(self) -> None:
        if self.bound > self.cost + 100 * PRECISION * (abs(self.cost) + self.task.money):
            raise SolverError(
                f"The lower bound {self.bound:.9g} is above the cost {self.cost:.9g} of a known plan. "
                "A solver has lost its precision, or the planner is at fault."
            )

    def price(self, on: np.ndarray) -> Priced:
        """Solve the subproblem of a plan, which becomes the candidate if it is the cheapest so far."""
        task = self.task
        self.report("pricing a plan")
        stages = [self._subproblem.operate(task, s, on[s], self.clock.check) for s in range(task.stages)]
        running = np.array([worth @ day.costs.sum(axis=1) for worth, day in zip(task.worth, stages, strict=True)])
        served = np.array([day.short.max() <= (1e30 if task.shedding else SERVED) for day in stages])
        for stage, variants, involved in self.rejected:
            served[stage] &= (variants != on[stage])[involved].any()
        priced = Priced(on, task.investment_cost(on) + running.sum(), stages, running, served)
        if served.all() and priced.cost < self.cost - 1e-3 * PRECISION * abs(priced.cost):
            self.candidate = priced
            self.check_bound()
        return priced

    def faults(self, states: States) -> np.ndarray:
        return faults.severity(self.waived, self.task.shedding, states)

    def replay(self, on: np.ndarray, *, whole: bool) -> list[States]:
        """Each stage's profile. Unless `whole`, a stage ends at its first faults, and then so do the other stages."""
        task, began = self.task, self.clock.seconds
        replays: list[States] = []
        fault = None if whole else partial(faults.severity, self.waived, task.shedding)
        days = None
        for done, stage in enumerate(range(task.stages, 0, -1)):

            def tick(share: float, done: int = done) -> None:
                self.report(f"replaying a plan ({(done + share) / task.stages:.0%})")
                if self.clock.interrupted and self.best:
                    self.clock.check()

            states = self.replayer.stage(
                task.investments(on), stage, not task.shedding, days=days, fault=fault, tick=tick
            )
            replays.insert(0, states)
            if fault and days is None and (unsound := self.unsound_days(states)):
                days = sorted({*unsound, *task.days.chosen})
        self.clock.reserve = max(self.clock.reserve, self.clock.seconds - began)
        return replays

    def unsound_days(self, states: States) -> list[int]:
        """The days with faults, the worst first."""
        severity = self.faults(states)
        steps = np.argsort(-severity, kind="stable")[: np.count_nonzero(severity)]
        return list(dict.fromkeys((states.rows[steps] // len(calendar(self.task.district.case)[0])).tolist()))

    def accept(self, on: np.ndarray, replays: list[States]) -> None:
        """Take a plan that its replay found sound as the best, if it is."""
        with self.clock.paused():
            priced = self.price(on)
        if self.candidate and self.candidate.cost >= priced.cost:
            self.candidate = None
        if priced.served.all() and (self.best is None or priced.cost < self.best.priced.cost):
            self.best = Audited(priced, replays)

    def change(self, **changes: Any) -> None:
        """Go on with another task. The bound stays only if that task merely has more days to be sound on."""
        old, task = self.task, replace(self.task, **changes)
        if task.reference is not None:
            investments, stages = task.investments(task.reference), range(1, task.stages + 1)
            replays = (self.replayer.stage(investments, s, not task.shedding, days=task.days.chosen) for s in stages)
            task = replace(task, replays=tuple(replays))
        if task.reference is not old.reference or task.days != old.days.guarding(list(task.days.chosen)):
            self.bound = -INF
            self.memory.pop("cuts", None)
        if task.shedding != old.shedding:
            self.bound, self.rejected, self.broken, self.memory = -INF, [], [], {}
        self.task, best, self.best, self.candidate = task, self.best, None, None
        if best:
            self.fallback = best.priced.on
            self.accept(best.priced.on, best.replays)
