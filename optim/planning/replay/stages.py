"""A plan's whole profile, in every stage, in the exact simulator."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv import _ledger
from iesenv.case import Case, growth
from iesenv.physics.model import Model, Spares, build
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim._executor import Executor
from optim.dispatching.settle import settle, settle_unshed
from optim.model.extra import Extra
from optim.planning import economics
from optim.planning.economics import Horizon, Investment
from optim.planning.replay import violations
from optim.planning.replay.days import calendar, hardest_first
from optim.planning.replay.violations import Rules

Built = tuple[tuple[str, str, str], ...]  # (table, id, type) of the options that are in service in a stage

_DAYS_PER_TASK = 23
_VALUES_PER_TASK = 5e6  # fewer days where their states would be more numbers than this
# Shedding probes each load in each step. Beyond so many numbers a day would take minutes, and limits stay broken.
_VALUES_TO_SHED = 2e8
_TRIAL_DAYS = 3  # on which the quick dispatch is compared with the thorough one,
_QUICK_ERROR = 0.0025  # and by how much it may be dearer there


def load_simulator() -> None:
    """A worker's first step takes a second to load, or half a minute to compile."""
    run(build(Case()), [0])


class Simulator:
    """What a worker holds: the horizon, and the models of the last stages that it has built."""

    def __init__(self, horizon: Horizon) -> None:
        self.case, self.calendar, self.extra = horizon.case, calendar(horizon.case), horizon.extra
        self._models: dict[tuple[int, Built], Model] = {}

    def model(self, stage: int, built: Built, rating_share: float = 1.0) -> Model:
        """Stages count from 0. Lines and transformers may carry `rating_share` of their rating."""
        model = self._models.pop((stage, built), None)
        if model is None:
            model = build(growth.grow(self.case, [(1, *option) for option in built], stage + 1))
        self._models[stage, built] = model
        if len(self._models) > self.case.settings["planning.stages"] + 1:
            del self._models[next(iter(self._models))]
        if rating_share < 1:
            limits = model.work.limits.copy()
            limits["limit"][model.limits["table"].isin(["lines", "transformers"])] = rating_share
            model = model._replace(work=model.work._replace(limits=limits), spares=Spares())
        return model

    def operate(self, model: Model, stage: int, day: int, shed: bool, serve_all: bool, quick: bool = True) -> States:
        """One day's dispatch. Unless load may be `shed`, the limits that would need that stay broken."""
        rows = self.calendar[day]
        if shed and len(model.load_node) * len(model.work.blank) * min(len(rows), 24) < _VALUES_TO_SHED:
            return settle(model, rows, serve_all, self.extra(stage), quick)
        return settle_unshed(model, rows, self.extra(stage), quick)


class StageReplay(NamedTuple):
    """What is kept of some days of one stage. A year's states of a town would not fit the memory."""

    daily_cost: dict[int, float]
    severity: dict[int, float]  # of the days that are unsound
    costs: pd.Series  # by group
    kwh: pd.Series  # by carrier and group
    margin: np.ndarray  # the worst of each limit
    violations: int
    unserved_kwh: float
    # By the columns of `violations.failures`: the steps in which it fails, the worst amount, and its row.
    failed_steps: np.ndarray
    worst_amount: np.ndarray
    worst_row: np.ndarray
    worst_states: dict[int, np.ndarray]  # by those rows
    breaches: list[tuple[str, float, int]]  # of the user's own limits: the name, the excess and the row

    @classmethod
    def of(cls, days: dict[int, States], rules: Rules, extra: Extra) -> "StageReplay":
        states = States.join(list(days.values()))
        starts = np.cumsum([0, *map(len, days.values())])[:-1]
        audit, costs = extra.audit(states), _ledger.costs(states).groupby("group")["cost"].sum()
        severity, cost = np.add.reduceat(rules.severity(states, audit), starts), states.cost
        if audit.cost.any():
            cost = cost + audit.by_step(audit.cost, len(states))
            costs = costs.add(pd.Series(audit.cost).groupby(audit.rows.name).sum(), fill_value=0)
        amounts, missed = violations.failures(states), np.flatnonzero(audit.excess)
        worst, failed = amounts.argmax(axis=0), np.count_nonzero(amounts, axis=0)
        return cls(
            dict(zip(days, np.add.reduceat(cost, starts).tolist(), strict=True)),
            {day: float(value) for day, value in zip(days, severity, strict=True) if value},
            costs,
            _ledger.balance(states).set_index(["carrier", "group"])["kwh"],
            states.margin.max(axis=0),
            int(states.violations.sum() + len(missed)),
            float(states.unserved_kwh.sum()),
            failed,
            amounts.max(axis=0),
            states.rows[worst],
            {int(states.rows[step]): states.values[step].copy() for step in np.unique(worst[failed > 0])},
            [(audit.rows.name[k], audit.excess[k], states.rows[audit.rows.booked[k]]) for k in missed],
        )

    def joined(self, other: "StageReplay") -> "StageReplay":
        rows = np.where(other.worst_amount > self.worst_amount, other.worst_row, self.worst_row)
        failed, states = self.failed_steps + other.failed_steps, self.worst_states | other.worst_states
        return StageReplay(
            self.daily_cost | other.daily_cost,
            self.severity | other.severity,
            self.costs.add(other.costs, fill_value=0),
            self.kwh + other.kwh,
            np.maximum(self.margin, other.margin),
            self.violations + other.violations,
            self.unserved_kwh + other.unserved_kwh,
            failed,
            np.maximum(self.worst_amount, other.worst_amount),
            rows,
            {row: states[row] for row in np.unique(rows[failed > 0]).tolist()},
            self.breaches + other.breaches,
        )

    @property
    def cost(self) -> float:
        return sum(self.daily_cost.values())


class _Days(NamedTuple):
    stage: int
    built: Built
    days: list[int]
    rules: Rules
    shed: bool
    quick: bool


def _replay_days(simulator: Simulator, task: _Days) -> StageReplay:
    model = simulator.model(task.stage, task.built)
    how = task.shed, not task.rules.shedding, task.quick
    days = {day: simulator.operate(model, task.stage, day, *how) for day in task.days}
    return StageReplay.of(days, task.rules, simulator.extra(task.stage))


class Replayer:
    """Replays days on an executor's workers. Plans that agree in a stage share its replay."""

    def __init__(self, pool: Executor, horizon: Horizon) -> None:
        self.pool, self.simulator = pool, Simulator(horizon)
        self.handle = pool.share(self.simulator)
        self._hardest = hardest_first(horizon.case)
        self._known: dict[tuple[int, Built, Rules], StageReplay] = {}
        self._quick: dict[tuple[int, Built], bool] = {}  # by the devices that are built

    def stage(
        self,
        stage: int,
        built: Built,
        rules: Rules,
        *,
        whole: bool,
        tick: Callable[[float], None] = lambda share: None,
        may_shed: Callable[[], bool] = lambda: True,
    ) -> StageReplay:
        """The profile, the hardest days first. Unless it is wanted `whole`, it ends soon after its first unsound day.

        `tick` hears the share that is done. Once `may_shed` says no, the remaining days are dispatched in haste.
        """
        key = stage, built, rules
        if key in self._known:
            return self._known[key]
        values = len(self.simulator.model(stage, built).work.blank) * len(self.simulator.calendar[0])
        shed = whole or not rules.strict
        count = int(np.clip(_VALUES_PER_TASK // values, 1, _DAYS_PER_TASK if rules.strict else 4))
        batches = [self._hardest[k : k + count] for k in range(0, len(self._hardest), count)]
        parts: list[StageReplay] = []
        quick = self._quick_will_do(stage, built, rules)
        # Workers get a few batches at a time, so that little is wasted after a violation.
        for first in range(0, len(batches), turn := 4 * self.pool.workers):
            tasks = (
                _Days(stage, built, days, rules, shed and may_shed(), quick or not may_shed())
                for days in batches[first : first + turn]
            )
            for part in self.pool.map(_replay_days, self.handle, tasks):
                parts = [reduce(StageReplay.joined, [*parts, part])]
                if part.severity and not whole:
                    return parts[0]
                tick(len(parts[0].daily_cost) / len(self._hardest))
        if not parts[0].severity:
            self._known[key] = parts[0]
        if len(self._known) > 4 * self.simulator.case.settings["planning.stages"]:
            del self._known[next(iter(self._known))]
        return parts[0]

    def _quick_will_do(self, stage: int, built: Built, rules: Rules) -> bool:
        """Never for a profile that is used whole. Else some days, from the hardest to the easiest, decide."""
        key, count = (stage, tuple(option for option in built if option[0] == "devices")), len(self._hardest)
        if count == 1:
            return False
        if key not in self._quick:
            days = {self._hardest[(2 * k + 1) * count // (2 * _TRIAL_DAYS)] for k in range(_TRIAL_DAYS)}
            tasks = [_Days(stage, built, [day], rules, False, quick) for quick in (True, False) for day in sorted(days)]
            replays = list(self.pool.map(_replay_days, self.handle, tasks))
            if any(replay.severity for replay in replays):
                return True
            quick, thorough = np.reshape([replay.cost for replay in replays], (2, -1))
            self._quick[key] = (quick - thorough).sum() <= _QUICK_ERROR * np.abs(thorough).sum()
        return self._quick[key]


@dataclass(frozen=True)
class Replay:
    total_cost: float  # present value, investments included
    unserved_kwh: float  # over the whole horizon
    violations: int  # broken limits, counted in each step of the profile in each stage


def totals(case: Case, investment_cost: float, stages: list[StageReplay]) -> Replay:
    years = economics.profiles_per_year(case) * case.settings["planning.years_per_stage"]
    return Replay(
        float(investment_cost + Horizon(case).profiles @ [stage.cost for stage in stages]),
        float(years * sum(stage.unserved_kwh for stage in stages)),
        sum(stage.violations for stage in stages),
    )


def standing(investments: Iterable[Investment], stage: int) -> Built:
    """What some investments have in service in a stage, from 0."""
    types = {(item.table, item.id): item.type for item in sorted(investments) if item.stage <= stage + 1}
    return tuple((*asset, option) for asset, option in types.items())


def replay(case: Case, investments: pd.DataFrame) -> Replay:
    """What any plan costs under `case`, serving all the load that it can."""
    items = [Investment(*row) for row in investments[list(Investment._fields)].itertuples(index=False)]
    replayer = Replayer(Executor(), Horizon(case))
    stages = [
        replayer.stage(s, standing(items, s), Rules(), whole=True) for s in range(case.settings["planning.stages"])
    ]
    return totals(case, economics.ledger(case, items)["present_value"].sum(), stages)
