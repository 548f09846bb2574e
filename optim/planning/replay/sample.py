"""The representative days as one horizon: their steps and weights, and the calendar that they stand for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.spatial import distance

from iesenv.case import Case, assets, growth, schema, timeline
from iesenv.case.kinds import KINDS, STORES
from iesenv.physics.peaks import peak_charges
from optim.model.forms import asset_forms, is_slow
from optim.model.horizon import Periods, Span
from optim.planning.economics import Horizon
from optim.planning.replay.days import Days, calendar, day_shapes, used_whole


@dataclass(frozen=True, eq=False)
class Sample:
    """The steps of the representative days, one day after another.

    The whole profile emits `co2_bias_kg` more than they show.
    """

    horizon: Horizon
    days: Days
    co2_bias_kg: np.ndarray | float = 0.0  # by stage

    @cached_property
    def day_rows(self) -> list[range]:
        periods = calendar(self.horizon.case)
        return [periods[day] for day in self.days.chosen]

    @cached_property
    def rows(self) -> np.ndarray:
        """The profile's row of each step."""
        return np.concatenate(self.day_rows)

    @cached_property
    def periods(self) -> Periods:
        sequence = self._sequence.tolist() if self._stores and not self.whole else ()
        return Periods(tuple(map(len, self.day_rows)), tuple(sequence))

    @cached_property
    def whole(self) -> bool:
        return used_whole(self.horizon.case)

    @cached_property
    def _stores(self) -> dict[str, bool]:
        """By id, whether each is followed from day to day: all but the short ones that exist or are scalable.

        Following them slows every programme down, and moves a plan's cost little.
        """
        forms = asset_forms(self.horizon.case, "devices", True)
        stores = forms[forms["kind"].isin(STORES)]
        in_question = stores["offered"] & ~stores["scalable"] & ~stores["retires"]
        long = is_slow(stores) | (stores["capacity_kwh"] >= _half_a_day_kwh(self.horizon.case, stores))
        return (in_question | long).groupby(stores["id"]).any().to_dict()

    @cached_property
    def linked(self) -> bool:
        """Whether stores, charges on the peak or a cap on CO2 can tie the steps together."""
        stages = (assets.arrays(self.horizon.case_in(stage), "supplies") for stage in range(self.horizon.stages))
        charged = any(supplies["peak_price_per_kw"].any() for supplies in stages)
        return bool(self._stores) or charged or bool(np.isfinite(self.horizon.co2_max_kg).any())

    @cached_property
    def weights(self) -> np.ndarray:
        """The days that each stands for. Linked days stand for whole ones, and each for itself at least."""
        weights, count = np.array(self.days.weights), len(calendar(self.horizon.case))
        if not self.linked or self.whole:
            return weights
        beyond = np.maximum(weights - 1, 1e-9)
        return 1 + np.diff(np.round(beyond.cumsum() / beyond.sum() * (count - len(weights))), prepend=0)

    @cached_property
    def _sequence(self) -> np.ndarray:
        """For each day of the calendar, the position of the representative day that stands for it.

        Each stands for as many as its weight says, and the assignment makes them as alike as possible.
        """
        case, chosen = self.horizon.case, list(self.days.chosen)
        sequence = np.zeros(len(calendar(case)), int)
        sequence[chosen], others = range(len(chosen)), np.setdiff1d(range(len(sequence)), chosen)
        if len(others):
            shapes = day_shapes(case, calendar(case))
            shapes = shapes[np.minimum(np.arange(len(sequence)), len(shapes) - 1)]  # A last day may be cut short.
            beyond = np.maximum(self.weights - 1, 1e-9)
            places = np.searchsorted(beyond.cumsum() / beyond.sum(), (np.arange(len(others)) + 0.5) / len(others))
            unlike = distance.cdist(shapes[others], shapes[chosen], "sqeuclidean")
            sequence[others] = places[optimize.linear_sum_assignment(unlike[:, places])[1]]
        return sequence

    @cached_property
    def standing_for(self) -> np.ndarray:
        """For each of the profile's rows, the step that stands for it."""
        days = zip(calendar(self.horizon.case), (self.day_steps[k] for k in self._sequence), strict=True)
        return np.concatenate([np.minimum(own.start + np.arange(len(rows)), own.stop - 1) for rows, own in days])

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each step occurs in the profile."""
        return np.repeat(self.weights, self.periods.lengths)

    def span(self, stage: int) -> Span:
        return self._spans[stage]

    @cached_property
    def _spans(self) -> list[Span]:
        return [self._span(stage) for stage in range(self.horizon.stages)]

    def _span(self, stage: int) -> Span:
        """A period's peak is that of the steps that stand for its own."""
        case = self.horizon.case_in(stage)
        peaks = peak_charges(case, range(timeline.steps(case)))
        if len(peaks.price):
            charge, step = np.unique([peaks.charge, self.standing_for[peaks.step]], axis=1)
            peaks = peaks._replace(step=step, charge=charge)
        chained = frozenset(name for name, followed in self._stores.items() if followed)
        return Span(self.rows, self.periods, self.counts, peaks, chained)

    @cached_property
    def day_steps(self) -> list[slice]:
        """Where each of the days stands among the steps."""
        stops = np.cumsum([len(rows) for rows in self.day_rows])
        return [slice(stop - len(rows), stop) for rows, stop in zip(self.day_rows, stops, strict=True)]

    @cached_property
    def hours(self) -> np.ndarray:
        """[stages, steps]: the hours that a step stands for, discounted."""
        return np.outer(self.horizon.profiles, self.counts) * timeline.step_hours(self.horizon.case)


def _half_a_day_kwh(case: Case, stores: pd.DataFrame) -> np.ndarray:
    """What the loads of each store's carrier draw in twelve hours, on average."""
    loads = assets.arrays(case, "loads")
    mean_kw = {name: growth.total_kw(case, loads["kw"] * (loads["carrier"] == name)).mean() for name in schema.CARRIERS}
    return np.array([12 * mean_kw[KINDS[kind].carriers[0]] for kind in stores["kind"]])
