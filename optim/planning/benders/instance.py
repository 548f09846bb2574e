"""One planning problem in numbers: the model for which a bound holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from iesenv.case.kinds import CHARGERS
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from iesenv.physics.peaks import NO_PEAKS
from optim.model.components.co2_cap import Co2Cap
from optim.model.conditions import conditions
from optim.model.district import District
from optim.model.extra import Extra
from optim.model.horizon import Periods, Span
from optim.model.investment import Investments
from optim.model.operation import Operation
from optim.model.terms import Conditions
from optim.planning.replay.days import daily_sessions
from optim.planning.replay.sample import Sample
from optim.planning.replay.sessions import plug_in
from optim.planning.replay.violations import Rules
from optim.planning.search.catalogue import Catalogue
from optim.solvers import Expression, Problem, Variable, grouped


@dataclass(frozen=True, eq=False)
class Instance:
    """The district, the days and the rules of a bound. A plan is a Boolean array `on[stages, variants]`."""

    district: District
    catalogue: Catalogue
    sample: Sample
    rules: Rules
    step_of: np.ndarray | None = None  # the step that stands for each of the sample's, where some are merged

    def without_repeats(self) -> "Instance":
        """With one step for all that have the same profile values, as load levels do, unless something links them."""
        profiles = self.district.case.profiles.drop(columns="time", errors="ignore")
        if self.sample.linked or any(self.extras) or self.catalogue.has_sessions or not profiles.size:
            return self
        step_of = pd.factorize(pd.MultiIndex.from_frame(profiles.iloc[self.sample.rows]))[0]
        return self if step_of.max() + 1 == len(step_of) else replace(self, step_of=step_of)

    @cached_property
    def steps(self) -> np.ndarray:
        """The positions of its steps among the sample's."""
        every = np.arange(len(self.sample.rows))
        return every if self.step_of is None else np.unique(self.step_of, return_index=True)[1]

    @property
    def rows(self) -> np.ndarray:
        """The profile's row of each step."""
        return self.sample.rows[self.steps]

    def span(self, stage: int) -> Span:
        if self.step_of is None:
            return self.sample.span(stage)
        counts = grouped(self.sample.counts, self.step_of, len(self.steps))
        return Span(self.rows, Periods((len(self.steps),)), counts, NO_PEAKS)

    @property
    def subproblems(self) -> list[slice]:
        """The steps that can be operated apart."""
        return [slice(0, len(self.rows))] if self.sample.linked else self.sample.day_steps

    @property
    def stages(self) -> int:
        return self.sample.horizon.stages

    @property
    def shedding(self) -> bool:
        return self.rules.shedding

    @cached_property
    def conditions(self) -> list[Conditions]:
        share = self.district.case.settings["planning.safety_threshold"]
        return [
            conditions(district, self.rows, stage=stage, shedding=self.shedding, rating_share=share)
            for stage, district in enumerate(self.districts, 1)
        ]

    @cached_property
    def districts(self) -> list[District]:
        """The district with the values of each stage."""
        stages = (self.district.in_stage(self.sample.horizon.case_in(s), s + 1) for s in range(self.stages))
        return [district.waiving(self.rules.waived) for district in stages]

    @cached_property
    def extras(self) -> list[Extra]:
        rows, waived = self.rows.tolist(), self.rules.waived_extra
        return [self.sample.horizon.extra(stage).during(rows).waiving(waived) for stage in range(self.stages)]

    @cached_property
    def weights(self) -> np.ndarray:
        """[stages, steps]: the money that one unit of the model's cost in a step stands for."""
        hours = self.sample.hours if self.step_of is None else grouped(self.sample.hours, self.step_of, len(self.steps))
        return hours * self.district.unit_kw * self.district.unit_price

    @cached_property
    def money(self) -> float:
        """The master's unit of money: a small share of the running cost."""
        return float(self.weights.sum()) / 100

    @cached_property
    def numbers(self) -> np.ndarray:
        """The catalogue's number for each of the district's variants, and a last -1 for variant -1."""
        return np.append(self.catalogue.numbers(self.district.variants), -1)

    @cached_property
    def slot(self) -> np.ndarray:
        """A number for each variant, the same for those of one link or one site."""
        parts = [*(net.link for net in self.district.networks.values()), self.district.site]
        firsts = np.cumsum([0] + [part.max(initial=-1) + 1 for part in parts])
        return np.concatenate([part + first for part, first in zip(parts, firsts, strict=False)])

    def costs(self, histories: np.ndarray) -> np.ndarray:
        """The present cost of each column of an array [stages, n] of variants."""
        return self.catalogue.investment_costs(self.numbers[histories])

    @cached_property
    def scalable(self) -> np.ndarray:
        return self.district.parts["devices"].start + np.flatnonzero(self.district.devices["scalable"])

    def layout(self, on: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """The plan as the search has it. Scalable devices have their full size, or the shares `sizes[2, scalable]`."""
        numbers, (stage, variant) = self.numbers.copy(), np.nonzero(on)
        for k in np.flatnonzero(on[-1, self.scalable]) if sizes is not None else ():
            assert sizes is not None
            numbers[self.scalable[k]] = self.catalogue.sized(numbers[self.scalable[k]], sizes[:, k])
        layout = self.catalogue.layout([])
        layout[stage, self.catalogue.asset[numbers[variant]]] = numbers[variant]
        return layout

    def add_investments(self, problem: Problem, district: District, by_stage: list[Conditions]) -> Investments:
        """Add the investments of the instance's district, or of a part of it.

        Any other asset costs the least that it can.
        """
        catalogue, loads = self.catalogue, [now.equipment.loads for now in by_stage]
        variants, left_out = catalogue.numbers(district.variants), np.ones(len(catalogue.existing), bool)
        left_out[catalogue.asset[self.numbers[:-1]]] = False
        problem.offset += catalogue.least_costs[left_out].sum() / self.money
        scalable = np.searchsorted(catalogue.scalable, self.numbers[self.scalable])
        return Investments(problem, district, loads, catalogue.costs.of(variants, scalable), self.money, self.shedding)

    def add_operation(
        self,
        problem: Problem,
        district: District,
        stage: int,
        now: Conditions,
        on: Variable,
        shares: Sequence[Expression | None] = (None, None),
        *,
        shedding: bool = True,
    ) -> Operation:
        """The components as every plan is run, over all steps or those of a subproblem. `on` is by variant.

        Units are free of their rules, and start for nothing.
        """
        span, most_kg = self.span(stage), (self.rules.caps(self.sample.horizon) - self.sample.co2_bias_kg)[stage]
        periods = span.periods if len(now.rows) == len(span.rows) else Periods((len(now.rows),))
        given = district.places, periods, now.equipment, on[district.parts["devices"]]
        operation = Operation(problem, *given, shares=shares, shedding=shedding, overdrawing=shedding)
        operation.stores.cycle(span.chained)
        case, is_charger = self.sample.horizon.case_in(stage), district.devices["kind"].isin(CHARGERS).to_numpy(bool)
        plug_in(operation, case, now.rows, daily_sessions(case), is_charger)
        if not shedding:
            operation.charge_all()
        operation.link(operation.rows_of(self.extras[stage], district.case, now.rows))
        if len(span.peaks.price):  # They are booked in the first step, so that they are weighed with it.
            first = (np.arange(len(span.rows)) == 0) / (span.counts[0] * district.places.unit_cost)
            operation.ledger.linked += operation.charge(span.peaks).cost * first
        if most_kg < np.inf:
            Co2Cap(operation.ledger, span.counts, most_kg * (1 + TOLERANCE) + TOLERANCE_KW).hold()
        return operation
