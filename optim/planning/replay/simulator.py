"""The days of a plan's stage in the exact simulator: each by itself, or as an outline of the whole profile has them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from iesenv.case import Case, growth
from iesenv.case.growth import Investment
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from iesenv.physics.model import Model, Spares, build
from iesenv.physics.peaks import NO_PEAKS, Peaks
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.coordination import Coordination, Outline
from optim.dispatching.days import COMMIT_GAP, dispatch_day, dispatch_day_unshed
from optim.dispatching.factors import can_estimate
from optim.dispatching.goal import Goal, refill
from optim.dispatching.optimise import is_sound
from optim.dispatching.sensitivities import shares_supplies
from optim.dispatching.window import SLACK_CO2
from optim.grid.flows import Limit
from optim.grid.security import Branch, Security, find_stubs
from optim.model.forms import SLOW_HOURS
from optim.model.horizon import Span
from optim.planning.economics import Horizon
from optim.planning.replay.days import calendar, daily_sessions
from optim.planning.replay.sessions import build_with, pass_midnight, within_profile

Built = tuple[tuple, ...]  # the investments that a stage has, each without its stage
T = TypeVar("T")

# Shedding probes each load in each step. Beyond so many numbers a day would take minutes, and limits stay broken.
_VALUES_TO_SHED = 2e8
_BELOW_CAP = 4 * SLACK_CO2  # the share by which a dispatch aims below a cap
_ATTEMPTS = 3  # at a cap that the outline meets and its days do not


class DispatchMode(NamedTuple):
    """How days are dispatched. Unless load may be `shed`, the limits that would need that stay broken."""

    shed: bool
    serve_all: bool
    quick: bool = True


class Guide(NamedTuple):
    """What an outline of the whole profile prescribes for some consecutive rows."""

    rows: range
    setpoints: np.ndarray
    state: np.ndarray  # the simulator's, before the first step
    final_kwh: np.ndarray
    charged_kwh: np.ndarray  # [steps, bays]
    peaks: Peaks
    co2_kg: float
    co2_price: float
    last: bool  # of the profile


def guides(model: Model, outline: Outline, span: Span, parts: list[slice]) -> list[Guide]:
    """A guide for each of the `parts` of the span's steps. In a sequence of days, each has its own first levels."""
    found = []
    for number, steps in enumerate(parts):
        rows = range(span.rows[steps.start], span.rows[steps.stop - 1] + 1)
        if len(outline.start_kwh) == len(parts) or not number:
            state = model.first_state(outline.start_kwh[number])
        else:
            state = model.first_state(outline.stored_kwh[steps.start - 1])
            bays = model.sessions.bay[model.sessions.under_way(rows.start)]
            state["stored_kwh"][len(model.is_store) + bays] = outline.charged_kwh[steps.start - 1, bays]
        peaks = outline.peaks.during(steps.start, steps.stop)
        peaks = peaks._replace(price=peaks.price / span.counts[steps.start])
        last = not span.periods.sequence and steps.stop == len(span.rows)
        levels = state, outline.stored_kwh[steps.stop - 1], outline.charged_kwh[steps]
        co2 = float(outline.co2_kg[steps].sum()), outline.co2_price
        found.append(Guide(rows, outline.setpoints[steps], *levels, peaks, *co2, last))
    return found


def load_simulator() -> None:
    """A worker's first step takes a second to load, or a minute to compile."""
    run(build(Case()), [0])


class Simulator:
    """What a worker holds: the horizon, and the models of the last stages that it has built. Stages count from 0."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self.case, self.extra = horizon, horizon.case, horizon.extra
        self.calendar = calendar(horizon.case)
        self._models: dict[tuple[int, Built, bool], Model] = {}
        self._stubs: dict[int, set[Branch]] = {}

    def model(self, stage: int, built: Built, rating_share: float = 1.0, *, daily: bool = False) -> Model:
        """Lines and transformers may carry `rating_share` of their usable rating. If `daily`, its days are folded."""
        now = self.horizon.case_in(stage)
        sessions = daily_sessions(now) if daily else within_profile(now)
        model = self._models.pop(key := (stage, built, sessions is within_profile(now)), None)
        if model is None:
            case = growth.in_stage(self.case, [Investment(1, *option) for option in built], stage + 1)
            model = build_with(case, sessions)
        self._models[key] = model
        if len(self._models) > self.case.settings["planning.stages"] + 1:
            del self._models[next(iter(self._models))]
        if rating_share < 1:
            limits = model.work.limits.copy()
            limits["limit"][model.limits["table"].isin(["lines", "transformers"])] *= rating_share
            model = model._replace(work=model.work._replace(limits=limits), spares=Spares())
        return model

    def stubs(self, stage: int) -> set[Branch]:
        """The branches that N-1 excuses.

        They go by what is on offer, so that no plan makes one by retiring a branch.
        """
        if stage not in self._stubs:
            self._stubs[stage] = find_stubs(growth.in_stage(self.case, (), stage + 1))
        return self._stubs[stage]

    def security(self, stage: int, built: Built, waived: frozenset[Limit] = frozenset()) -> Security:
        return Security(self.model(stage, built), self.stubs(stage), waived)

    def goal(self, model: Model, stage: int, mode: DispatchMode) -> Goal:
        """The goal of a day by itself.

        It has the charges on the peak and the cap on CO2 only if it is the whole profile.
        """
        goal = refill(model, serve_all=mode.serve_all, extra=self.extra(stage))
        if len(self.calendar) > 1:
            goal = goal._replace(final_high_kwh=goal.stored_kwh) if _cycles_daily(model) else goal
            return goal._replace(peaks=NO_PEAKS)
        return goal._replace(co2_max_kg=self.horizon.co2_max_kg[stage] * (1 - _BELOW_CAP))

    def operate(
        self, model: Model, stage: int, day: int, mode: DispatchMode, state: np.ndarray | None = None
    ) -> States:
        """Dispatch a day by itself, from the `state` of its units if that is given."""
        goal = self.goal(model, stage, mode)._replace(carried=state)
        return _settled(model, self.calendar[day], goal, mode)

    def follow(self, model: Model, stage: int, mode: DispatchMode, guide: Guide) -> States:
        """Dispatch a guide's rows between its levels, within its peaks, and at its price of CO2."""
        if states := self._as_outlined(model, stage, mode, guide):
            return states
        goal = self.goal(model, stage, mode)._replace(
            stored_kwh=guide.state["stored_kwh"][: len(model.is_store)].copy(),
            carried=guide.state,
            final_low_kwh=guide.final_kwh * ~model.balancing,
            final_high_kwh=model.capacity_kwh,
            charged_kwh=guide.charged_kwh[-1],
            peaks=guide.peaks,
            at_seam=not guide.last,
        )
        if guide.co2_price:  # It keeps to its share of the cap, unless that costs it far more than other days.
            goal = goal._replace(co2_max_kg=guide.co2_kg, co2_price=2 * guide.co2_price)
        return _settled(model, guide.rows, goal, mode)

    def _as_outlined(self, model: Model, stage: int, mode: DispatchMode, guide: Guide) -> States | None:
        """The states under the guide's own set points, if those are sound and a quick dispatch could do no better.

        An outline knows no rules of units, so it will not do where they overrule it or make its starts dear.
        """
        if not (mode.quick and mode.serve_all) or model.balancing.any() or shares_supplies(model):
            return None
        states, units = run(model, guide.rows, guide.setpoints, state=guide.state), model.units
        higher = guide.peaks.highest_kw(states.supply_kw) > guide.peaks.reached_kw * (1 + TOLERANCE) + TOLERANCE_KW
        lower = np.r_[states.stored_kwh[-1] - guide.final_kwh, states.charged_kwh[-1] - guide.charged_kwh[-1]]
        overruled = np.abs(states.device_kw[:, units] - guide.setpoints[:, units]) > TOLERANCE_KW
        dear = states.start_cost.sum() > COMMIT_GAP * np.abs(states.cost).sum()
        sound = is_sound(states) and not self.extra(stage).audit(states).excess.any()
        departs = higher.any() or (lower < -TOLERANCE_KW).any() or overruled.any()
        return states if sound and not (departs or dear) else None

    def carries_over(self, model: Model) -> bool:
        """Whether a unit or a session goes on from one day into the next."""
        return len(self.calendar) > 1 and bool(len(model.units) or pass_midnight(model.sessions, len(self.calendar[0])))

    def is_linked(self, model: Model, stage: int, span: Span) -> bool:
        """Whether what is best on one day depends on the others."""
        stored = model.is_store.any() and not _cycles_daily(model)
        tied = stored or len(span.peaks.price) or self.horizon.co2_max_kg[stage] < np.inf
        return bool(tied and len(self.calendar) > 1 and len(model.is_store))

    def coordination(self, model: Model, stage: int, span: Span, mode: DispatchMode, most_kg: float) -> Coordination:
        goal = self.goal(model, stage, mode)._replace(co2_max_kg=most_kg * (1 - _BELOW_CAP))
        return Coordination(model, span, goal)


def _settled(model: Model, rows: range, goal: Goal, mode: DispatchMode) -> States:
    if mode.shed and len(model.load_node) * len(model.work.blank) * min(len(rows), 24) < _VALUES_TO_SHED:
        return dispatch_day(model, rows, goal, mode.quick)
    return dispatch_day_unshed(model, rows, goal, mode.quick)


def _cycles_daily(model: Model) -> bool:
    """Whether the stores are half full every midnight: short ones, among so many devices that an outline is slow."""
    short = (model.capacity_kwh < SLOW_HOURS * model.capacity_kw) & ~model.balancing
    return bool(model.is_store.any() and short[model.is_store].all() and can_estimate(model))


def within_cap(coordination: Coordination, most_kg: float, follow: Callable[[Outline], tuple[T, float]]) -> T:
    """Follow an outline, and a stricter one if the result emits more than the cap.

    `follow` returns its result and the kg that it emits.
    """
    aim_kg, outline = most_kg * (1 - _BELOW_CAP), coordination.outline()
    for attempt in range(_ATTEMPTS):
        result, emitted_kg = follow(outline)
        if emitted_kg <= most_kg or not outline.within_cap or attempt == _ATTEMPTS - 1:
            break
        # Aim lower by more than was missed, and by ever more.
        aim_kg = outline.total_co2_kg - (1.5 + attempt) * (emitted_kg - most_kg)
        outline = coordination.outline(aim_kg)
    return result
