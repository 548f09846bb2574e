"""A plan's whole profile, in every stage, in the exact simulator."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, growth
from iesenv.case.growth import Investment
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from iesenv.physics.model import Model
from optim._executor import Executor
from optim.dispatching.coordination import Outline
from optim.dispatching.days import co2_price
from optim.dispatching.factors import can_estimate
from optim.grid.security import has_rule
from optim.model.horizon import Span
from optim.planning import economics
from optim.planning.economics import Horizon
from optim.planning.ledger import investment_ledger
from optim.planning.replay.days import hardest_first
from optim.planning.replay.records import StageReplay
from optim.planning.replay.simulator import Built, DispatchMode, Guide, Simulator, guides, within_cap
from optim.planning.replay.violations import Rules, co2_excess

_DAYS_PER_TASK = 23  # A year then makes 16 tasks.
_RELAXED_DAYS_PER_TASK = 4  # under relaxed rules, where shedding makes each day slow
_VALUES_PER_TASK = 5e6  # fewer days where their states would be more numbers than this
_TRIAL_DAYS = 3  # on which the quick dispatch is compared with the thorough one,
_QUICK_ERROR = 0.0025  # and by how much it may be dearer there
_AHEAD_HOURS = 12, 96  # the least and the most that a start's cost makes a replay look ahead
_MARGIN = 0.05  # the share of the mean price that a unit is taken to gain on a kWh


class _DaysToReplay(NamedTuple):
    stage: int
    built: Built
    days: list[int]
    rules: Rules
    mode: DispatchMode
    guides: list[Guide] | None = None  # The days are then consecutive, and each starts as the one before has ended.


def _replay_days(simulator: Simulator, task: _DaysToReplay) -> StageReplay:
    model, days, calendar = simulator.model(task.stage, task.built), {}, simulator.calendar
    guide_at = {guide.rows.start: guide for guide in task.guides or ()}
    for day in task.days:
        if not task.guides:
            days[day] = simulator.operate(model, task.stage, day, task.mode)
            continue
        if guide := guide_at.get(calendar[day].start):
            guide = guide._replace(state=days[day - 1].state_after(-1)) if days else guide
            ahead = simulator.follow(model, task.stage, task.mode, guide)
        days[day], ahead = ahead[: len(calendar[day])], ahead[len(calendar[day]) :]
    replay = StageReplay.of(days, task.rules, simulator.extra(task.stage))
    goal = simulator.goal(model, task.stage, task.mode)
    return replay._replace(co2_price=co2_price(days[0], goal)) if goal.co2_max_kg < np.inf else replay


def _look_ahead_steps(model: Model) -> int:
    """How far beyond midnight units must see: over their least times, and until a start has paid for itself."""
    if not len(units := model.work.units):
        return 0
    hourly_gain = _MARGIN * model.capacity_kw[model.units] * np.abs(model.prices(range(model.steps))[0]).mean()
    payback = units["start_cost"] / np.maximum(hourly_gain, 1e-9)
    hours = max(np.clip(payback.max(), *_AHEAD_HOURS), units["min_up_hours"].max(), units["min_down_hours"].max())
    return int(np.ceil(hours / model.step_hours))


@dataclass(frozen=True)
class _StageRequest:
    """A stage's replay as it was asked for."""

    stage: int
    built: Built
    rules: Rules
    whole: bool
    on_progress: Callable[[float], None]
    may_shed: Callable[[], bool]
    quick: bool

    def task(self, days: list[int], guides: list[Guide] | None = None) -> _DaysToReplay:
        shed, in_time = self.whole or not self.rules.strict, self.may_shed()
        mode = DispatchMode(shed and in_time, not self.rules.shedding, self.quick or not in_time)
        return _DaysToReplay(self.stage, self.built, days, self.rules, mode, guides)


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
        on_progress: Callable[[float], None] = lambda share: None,
        may_shed: Callable[[], bool] = lambda: True,
    ) -> StageReplay:
        """The profile, the hardest days first. Unless it is wanted `whole`, it ends soon after its first unsound day.

        `on_progress` hears the share that is done. Once `may_shed` says no, the remaining days are dispatched in haste.
        """
        key = stage, built, rules._replace(co2_max_kg=())
        if key in self._known:
            return self._known[key]
        model = self.simulator.model(stage, built)
        values = len(model.work.blank) * len(self.simulator.calendar[0])
        count = int(np.clip(_VALUES_PER_TASK // values, 1, _DAYS_PER_TASK if rules.strict else _RELAXED_DAYS_PER_TASK))
        request = _StageRequest(
            stage, built, rules, whole, on_progress, may_shed, self._quick_will_do(stage, built, rules)
        )
        span = Span.whole(model.case, range(model.steps))
        if self.simulator.is_linked(model, stage, span) or self.simulator.carries_over(model):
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

    def _parts(
        self, request: _StageRequest, batches: Sequence[tuple[list[int], list[Guide] | None]]
    ) -> Iterator[StageReplay]:
        """Replay the batches in turn. Workers get a few at a time, so that little is wasted after a violation."""
        done = 0
        for first in range(0, len(batches), at_once := 4 * self.pool.workers):
            tasks = (request.task(*batch) for batch in batches[first : first + at_once])
            for part in self.pool.map(_replay_days, self.handle, tasks):
                yield part
                if part.severity and not request.whole:
                    return
                done += len(part.days)
                request.on_progress(done / len(self._hardest))

    def _linked(self, request: _StageRequest, span: Span, count: int) -> StageReplay:
        """Replay days that depend on one another, within an outline of the whole profile."""
        simulator, stage, mode = self.simulator, request.stage, request.task([]).mode
        model, most_kg = simulator.model(stage, request.built), simulator.horizon.co2_max_kg[stage]

        day, ahead = len(simulator.calendar[0]), simulator.extra(stage).whole_days(_look_ahead_steps(model))
        kept = max(ahead // day, 1)  # days of each window
        windows = [
            slice(first, min(first + kept * day + ahead, model.steps)) for first in range(0, model.steps, kept * day)
        ]

        def follow(outline: Outline) -> tuple[StageReplay, float]:
            found, size = guides(model, outline, span, windows), max(count // kept, 1)
            days = list(range(len(simulator.calendar)))
            batches = [(days[k * kept : (k + size) * kept], found[k : k + size]) for k in range(0, len(found), size)]
            replay = self._consecutive(request, model, batches)._replace(co2_price=outline.co2_price)
            return replay, -np.inf if replay.severity else replay.co2_kg

        return within_cap(simulator.coordination(model, stage, span, mode, most_kg), most_kg, follow)

    def _consecutive(
        self, request: _StageRequest, model: Model, batches: list[tuple[list[int], list[Guide]]]
    ) -> StageReplay:
        """Replay runs of days in parallel, each from the outline's levels, and join them.

        A run is repeated if the one before has ended at other levels. An outline does not know the state of a committed
        unit, so with any of those each run waits for the one before.
        """
        order = [] if len(model.units) else list(dict.fromkeys(day // len(batches[0][0]) for day in self._hardest))
        parts = dict(zip(order, self._parts(request, [batches[k] for k in order]), strict=False))
        near = TOLERANCE_KW + TOLERANCE**2 * np.r_[model.capacity_kwh, np.zeros(model.sessions.bays)]
        for number, (days, (guide, *others)) in enumerate(batches if len(parts) == len(order) else []):
            state = parts[number - 1].days[days[0] - 1].final_state if number else guide.state
            if number not in parts or (np.abs(state["stored_kwh"] - guide.state["stored_kwh"]) > near).any():
                parts[number] = _replay_days(self.simulator, request.task(days, [guide._replace(state=state), *others]))
                request.on_progress(1.0 if order else (number + 1) / len(batches))
            if parts[number].severity and not (order or request.whole):
                break
        return reduce(StageReplay.joined, parts.values())

    def _quick_will_do(self, stage: int, built: Built, rules: Rules) -> bool:
        """Whether the quick dispatch is near enough to the thorough one, by a trial on a few days.

        A profile that is used whole is always dispatched thoroughly. A model with many controls never is, since even
        the trial would take longer than the whole quick replay.
        """
        key, count = (stage, tuple(option for option in built if option[0] == "devices")), len(self._hardest)
        if count == 1:
            return False
        if can_estimate(self.simulator.model(stage, built)):
            return True
        if key not in self._quick:
            days = sorted({self._hardest[(2 * k + 1) * count // (2 * _TRIAL_DAYS)] for k in range(_TRIAL_DAYS)})
            modes = [DispatchMode(False, not rules.shedding, quick) for quick in (True, False)]
            tasks = [_DaysToReplay(stage, built, [day], rules, mode) for mode in modes for day in days]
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
    invested = investment_ledger(case, investments)["present_value"].sum()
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
