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
from optim.dispatching.factors import can_estimate
from optim.dispatching.optimise import is_sound
from optim.dispatching.sensitivities import shares_supplies
from optim.dispatching.settle import settle, settle_unshed
from optim.dispatching.window import SLACK_CO2, Goal, refill
from optim.grid.flows import Limit
from optim.grid.security import Branch, Security, find_stubs
from optim.model.forms import SLOW_HOURS
from optim.model.horizon import Span
from optim.planning.economics import Horizon
from optim.planning.replay.days import calendar

Built = tuple[tuple, ...]  # the investments that a stage has, each without its stage
T = TypeVar("T")

# Shedding probes each load in each step. Beyond so many numbers a day would take minutes, and limits stay broken.
_VALUES_TO_SHED = 2e8
_BELOW_CAP = 4 * SLACK_CO2  # the share by which a dispatch aims below a cap
_ATTEMPTS = 3  # at a cap that the outline meets and its days do not


class Manner(NamedTuple):
    """How days are dispatched. Unless load may be `shed`, the limits that would need that stay broken."""

    shed: bool
    serve_all: bool
    quick: bool = True


class Guide(NamedTuple):
    """One day of an outline."""

    setpoints: np.ndarray
    start_kwh: np.ndarray
    final_kwh: np.ndarray
    peaks: Peaks
    co2_kg: float
    co2_price: float
    last: bool  # of the profile


def guides(outline: Outline, span: Span, days: list[slice]) -> list[Guide]:
    """`days` are the span's steps. Each of a sequence of days has its own first levels."""
    starts = outline.start_kwh
    if len(starts) < len(days):
        starts = np.r_[starts, outline.stored_kwh[[steps.stop - 1 for steps in days[:-1]]]]
    found = []
    for start, steps in zip(starts, days, strict=True):
        peaks = outline.peaks.during(steps.start, steps.stop)
        peaks = peaks._replace(price=peaks.price / span.counts[steps.start])
        last = not span.periods.sequence and steps is days[-1]
        co2 = float(outline.co2_kg[steps].sum()), outline.co2_price
        found.append(Guide(outline.setpoints[steps], start, outline.stored_kwh[steps.stop - 1], peaks, *co2, last))
    return found


def load_simulator() -> None:
    """A worker's first step takes a second to load, or a minute to compile."""
    run(build(Case()), [0])


class Simulator:
    """What a worker holds: the horizon, and the models of the last stages that it has built. Stages count from 0."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self.case, self.extra = horizon, horizon.case, horizon.extra
        self.calendar = calendar(horizon.case)
        self._models: dict[tuple[int, Built], Model] = {}
        self._stubs: dict[int, set[Branch]] = {}

    def model(self, stage: int, built: Built, rating_share: float = 1.0) -> Model:
        """Lines and transformers may carry `rating_share` of their usable rating."""
        model = self._models.pop((stage, built), None)
        if model is None:
            model = build(growth.in_stage(self.case, [Investment(1, *option) for option in built], stage + 1))
        self._models[stage, built] = model
        if len(self._models) > self.case.settings["planning.stages"] + 1:
            del self._models[next(iter(self._models))]
        if rating_share < 1:
            limits = model.work.limits.copy()
            limits["limit"][model.limits["table"].isin(["lines", "transformers"])] *= rating_share
            model = model._replace(work=model.work._replace(limits=limits), spares=Spares())
        return model

    def stubs(self, stage: int) -> set[Branch]:
        """By what is on offer, so that no plan makes a stub by retiring a branch."""
        if stage not in self._stubs:
            self._stubs[stage] = find_stubs(growth.in_stage(self.case, (), stage + 1))
        return self._stubs[stage]

    def security(self, stage: int, built: Built, waived: frozenset[Limit] = frozenset()) -> Security:
        return Security(self.model(stage, built), self.stubs(stage), waived)

    def goal(self, model: Model, stage: int, manner: Manner) -> Goal:
        """Of a day by itself. Only if it is the whole profile has it the charges on the peak, and the cap on CO2."""
        goal = refill(model, serve_all=manner.serve_all, extra=self.extra(stage))
        if len(self.calendar) > 1:
            goal = goal._replace(final_high_kwh=goal.stored_kwh) if _cycles_daily(model) else goal
            return goal._replace(peaks=NO_PEAKS)
        return goal._replace(co2_max_kg=self.horizon.co2_max_kg[stage] * (1 - _BELOW_CAP))

    def operate(self, model: Model, stage: int, day: int, manner: Manner, guide: Guide | None = None) -> States:
        rows, goal = self.calendar[day], self.goal(model, stage, manner)
        if guide and (states := self._as_outlined(model, stage, rows, manner, guide)):
            return states
        if guide:
            levels = {"stored_kwh": guide.start_kwh, "final_low_kwh": guide.final_kwh * ~model.balancing}
            goal = goal._replace(**levels, final_high_kwh=model.capacity_kwh, peaks=guide.peaks, at_seam=not guide.last)
            if guide.co2_price:  # It keeps to its share of the cap, unless that costs it far more than other days.
                goal = goal._replace(co2_max_kg=guide.co2_kg, co2_price=2 * guide.co2_price)
        if manner.shed and len(model.load_node) * len(model.work.blank) * min(len(rows), 24) < _VALUES_TO_SHED:
            return settle(model, rows, goal, manner.quick)
        return settle_unshed(model, rows, goal, manner.quick)

    def _as_outlined(self, model: Model, stage: int, rows: range, manner: Manner, guide: Guide) -> States | None:
        """The outline's own set points, where a quick dispatch could do no better."""
        if not (manner.quick and manner.serve_all) or model.balancing.any() or shares_supplies(model):
            return None
        states = run(model, rows, guide.setpoints, None, guide.start_kwh)
        higher = guide.peaks.highest_kw(states.supply_kw) > guide.peaks.reached_kw * (1 + TOLERANCE) + TOLERANCE_KW
        lower = states.stored_kwh[-1] < guide.final_kwh - TOLERANCE_KW
        sound = is_sound(states) and not self.extra(stage).audit(states).excess.any()
        return states if sound and not (higher.any() or lower.any()) else None

    def is_linked(self, model: Model, stage: int, span: Span) -> bool:
        """Whether what is best on one day depends on the others."""
        stored = model.is_store.any() and not _cycles_daily(model)
        tied = stored or len(span.peaks.price) or self.horizon.co2_max_kg[stage] < np.inf
        return bool(tied and len(self.calendar) > 1 and len(model.is_store))

    def coordination(self, model: Model, stage: int, span: Span, manner: Manner, most_kg: float) -> Coordination:
        goal = self.goal(model, stage, manner)._replace(co2_max_kg=most_kg * (1 - _BELOW_CAP))
        return Coordination(model, span, goal)


def _cycles_daily(model: Model) -> bool:
    """Whether the stores are half full every midnight: short ones, among so many devices that an outline is slow."""
    short = (model.capacity_kwh < SLOW_HOURS * model.capacity_kw) & ~model.balancing
    return bool(model.is_store.any() and short[model.is_store].all() and can_estimate(model))


def within_cap(coordination: Coordination, most_kg: float, follow: Callable[[Outline], tuple[T, float]]) -> T:
    """What `follow` makes of an outline. It also gives the emissions, and gets a stricter one if they are too high."""
    aim_kg, outline = most_kg * (1 - _BELOW_CAP), coordination.outline()
    for attempt in range(_ATTEMPTS):
        result, emitted_kg = follow(outline)
        if emitted_kg <= most_kg or not outline.within_cap or attempt == _ATTEMPTS - 1:
            break
        aim_kg = outline.total_co2_kg - (1.5 + attempt) * (emitted_kg - most_kg)
        outline = coordination.outline(aim_kg)
    return result
