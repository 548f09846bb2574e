"""A plan's whole profile, in every stage, in the exact simulator."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, growth
from iesenv.case.growth import Investment
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from optim._executor import Executor
from optim.dispatching.coordination import Outline
from optim.dispatching.factors import can_estimate
from optim.dispatching.settle import co2_price
from optim.grid.security import has_rule
from optim.model.horizon import Span
from optim.planning import economics
from optim.planning.economics import Horizon
from optim.planning.replay.days import hardest_first
from optim.planning.replay.records import StageReplay
from optim.planning.replay.simulator import Built, Guide, Manner, Simulator, guides, within_cap
from optim.planning.replay.violations import Rules, co2_excess

_DAYS_PER_TASK = 23
_VALUES_PER_TASK = 5e6  # fewer days where their states would be more numbers than this
_TRIAL_DAYS = 3  # on which the quick dispatch is compared with the thorough one,
_QUICK_ERROR = 0.0025  # and by how much it may be dearer there


class _Days(NamedTuple):
    stage: int
    built: Built
    days: list[int]
    rules: Rules
    manner: Manner
    guides: list[Guide] | None = None  # The days are then consecutive, and each starts as the one before has ended.


def _replay_days(simulator: Simulator, task: _Days) -> StageReplay:
    model, days, level = simulator.model(task.stage, task.built), {}, None
    for k, day in enumerate(task.days):
        guide = task.guides[k] if task.guides else None
        if guide and level is not None:
            guide = guide._replace(start_kwh=level)
        days[day] = simulator.operate(model, task.stage, day, task.manner, guide)
        level = days[day].stored_kwh[-1].copy()
    replay = StageReplay.of(days, task.rules, simulator.extra(task.stage))
    goal = simulator.goal(model, task.stage, task.manner)
    return replay._replace(co2_price=co2_price(days[0], goal)) if goal.co2_max_kg < np.inf else replay


@dataclass(frozen=True)
class _Request:
    """A stage's replay as it was asked for."""

    stage: int
    built: Built
    rules: Rules
    whole: bool
    tick: Callable[[float], None]
    may_shed: Callable[[], bool]
    quick: bool

    def task(self, days: list[int], guides: list[Guide] | None = None) -> _Days:
        shed, patient = self.whole or not self.rules.strict, self.may_shed()
        manner = Manner(shed and patient, not self.rules.shedding, self.quick or not patient)
        return _Days(self.stage, self.built, days, self.rules, manner, guides)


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
        key = stage, built, rules._replace(co2_max_kg=())
        if key in self._known:
            return self._known[key]
        model = self.simulator.model(stage, built)
        values = len(model.work.blank) * len(self.simulator.calendar[0])
        count = int(np.clip(_VALUES_PER_TASK // values, 1, _DAYS_PER_TASK if rules.strict else 4))
        request = _Request(stage, built, rules, whole, tick, may_shed, self._quick_will_do(stage, built, rules))
        span = Span.whole(model.case, range(model.steps))
        if self.simulator.is_linked(model, stage, span):
            replay = self._linked(request, span, count)
        else:
            batches = [self._hardest[k : k + count] for k in range(0, len(self._hardest), count)]
            replay = reduce(StageReplay.joined, self._parts(request, [(days, None) for days in batches]))
        if len(replay.days) == len(self._hardest):
            replay = replay.charged(model)
        if len(replay.days) == len(self._hardest) and has_rule(model.case):
            (security := self.simulator.security(stage, built)).excuse_broken_limits()
            replay = replay._replace(violations=replay.violations + len(security.failures()))
        if not replay.severity:
            self._known[key] = replay
        if len(self._known) > 4 * self.simulator.case.settings["planning.stages"]:
            del self._known[next(iter(self._known))]
        return replay

    def _parts(self, request: _Request, batches: list[tuple[list[int], list[Guide] | None]]) -> Iterator[StageReplay]:
        """Workers get a few batches at a time, so that little is wasted after a violation."""
        done = 0
        for first in range(0, len(batches), turn := 4 * self.pool.workers):
            tasks = (request.task(*batch) for batch in batches[first : first + turn])
            for part in self.pool.map(_replay_days, self.handle, tasks):
                yield part
                if part.severity and not request.whole:
                    return
                done += len(part.days)
                request.tick(done / len(self._hardest))

    def _linked(self, request: _Request, span: Span, count: int) -> StageReplay:
        """The days within an outline of the whole profile."""
        simulator, stage, manner = self.simulator, request.stage, request.task([]).manner
        model, most_kg = simulator.model(stage, request.built), simulator.horizon.co2_max_kg[stage]

        def follow(outline: Outline) -> tuple[StageReplay, float]:
            days = guides(outline, span, [slice(rows.start, rows.stop) for rows in simulator.calendar])
            replay = self._consecutive(request, days, count)._replace(co2_price=outline.co2_price)
            return replay, -np.inf if replay.severity else replay.co2_kg

        return within_cap(simulator.coordination(model, stage, span, manner, most_kg), most_kg, follow)

    def _consecutive(self, request: _Request, days: list[Guide], count: int) -> StageReplay:
        """Runs of days side by side. One whose forerunner misses their seam is run again from the true levels."""
        firsts = list(dict.fromkeys(day - day % count for day in self._hardest))
        batches = [(list(range(len(days))[first : first + count]), days[first : first + count]) for first in firsts]
        parts = dict(zip(firsts, self._parts(request, list(batches)), strict=False))
        near = TOLERANCE_KW + TOLERANCE**2 * self.simulator.model(request.stage, request.built).capacity_kwh
        followers = sorted(batches, key=lambda batch: batch[0])[1:] if len(parts) == len(firsts) else []
        for numbers, (guide, *others) in followers:
            level = parts[numbers[0] - count].days[numbers[0] - 1].final_kwh
            if (np.abs(level - guide.start_kwh) > near).any():
                task = request.task(numbers, [guide._replace(start_kwh=level), *others])
                parts[numbers[0]] = _replay_days(self.simulator, task)
                request.tick(1.0)
        return reduce(StageReplay.joined, parts.values())

    def _quick_will_do(self, stage: int, built: Built, rules: Rules) -> bool:
        """Never for a profile that is used whole. Else some days, from the hardest to the easiest, decide.

        With many controls even those few would take longer than the whole profile does in haste.
        """
        key, count = (stage, tuple(option for option in built if option[0] == "devices")), len(self._hardest)
        if count == 1:
            return False
        if can_estimate(self.simulator.model(stage, built)):
            return True
        if key not in self._quick:
            days = sorted({self._hardest[(2 * k + 1) * count // (2 * _TRIAL_DAYS)] for k in range(_TRIAL_DAYS)})
            manners = [Manner(False, not rules.shedding, quick) for quick in (True, False)]
            tasks = [_Days(stage, built, [day], rules, manner) for manner in manners for day in days]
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
    violations: int  # broken limits, counted in each step of the profile in each stage, each cap and each outage


def standing(investments: Iterable[Investment], stage: int) -> Built:
    """What some investments have in service in a stage, from 0."""
    made = (item for item in growth.read_investments(investments) if item.stage <= stage + 1)
    latest = {(item.table, item.id, item.switches): item for item in made}
    return tuple(item[1:4] if item.capacity_kw is None else item[1:] for item in latest.values())


def stage_cases(case: Case, investments: list[Investment]) -> list[Case]:
    made = growth.read_investments(investments)
    stages = range(1, case.settings["planning.stages"] + 1)
    return [growth.in_stage(case, (item for item in made if item.stage <= stage), stage) for stage in stages]


def yearly_running(case: Case, investments: list[Investment], stages: list[StageReplay]) -> np.ndarray:
    """What a year of each stage costs, with the fixed upkeep."""
    upkeep = [economics.yearly_upkeep(each).sum() for each in stage_cases(case, investments)]
    return economics.profiles_per_year(case) * np.array([stage.cost for stage in stages]) + upkeep


def totals(case: Case, investments: list[Investment], stages: list[StageReplay]) -> Replay:
    horizon, years = Horizon(case), economics.profiles_per_year(case) * growth.stage_years(case)
    invested = economics.ledger(case, investments)["present_value"].sum()
    missed = np.count_nonzero(co2_excess(np.array([stage.co2_kg for stage in stages]), horizon.co2_max_kg))
    return Replay(
        float(invested + horizon.years @ yearly_running(case, investments, stages)),
        float(years @ [stage.unserved_kwh for stage in stages]),
        sum(stage.violations for stage in stages) + int(missed),
    )


def replay(case: Case, investments: pd.DataFrame) -> Replay:
    """What any plan costs under `case`, serving all the load that it can."""
    items, replayer = growth.read_investments(investments), Replayer(Executor(), Horizon(case))
    stages = range(case.settings["planning.stages"])
    return totals(case, items, [replayer.stage(s, standing(items, s), Rules(), whole=True) for s in stages])
