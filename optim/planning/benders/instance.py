"""One planning problem in numbers: the model for which a bound holds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from optim.model.conditions import conditions
from optim.model.district import District
from optim.model.extra import Extra
from optim.model.horizon import Periods
from optim.model.investment import Investments
from optim.model.operation import Operation
from optim.model.terms import Conditions
from optim.planning.replay.days import Sample
from optim.planning.replay.violations import Rules
from optim.planning.search.catalogue import Catalogue
from optim.solvers import Problem, Variable, grouped


@dataclass(frozen=True, eq=False)
class Instance:
    """A plan is a Boolean array `on[stages, variants]`."""

    district: District
    catalogue: Catalogue
    sample: Sample
    rules: Rules
    step_of: np.ndarray | None = None  # the step that stands for each of the sample's, where some are merged

    def without_repeats(self) -> "Instance":
        """With one step for all that have the same profile values, as load levels do, unless something links them."""
        profiles = self.district.case.profiles.drop(columns="time", errors="ignore")
        if self.district.places.is_store.any() or any(self.extras) or not profiles.size:
            return self
        step_of = pd.factorize(pd.MultiIndex.from_frame(profiles.iloc[self.sample.rows]))[0]
        return self if step_of.max() + 1 == len(step_of) else replace(self, step_of=step_of)

    @cached_property
    def steps(self) -> np.ndarray:
        """Their positions among the sample's."""
        every = np.arange(len(self.sample.rows))
        return every if self.step_of is None else np.unique(self.step_of, return_index=True)[1]

    @property
    def rows(self) -> np.ndarray:
        """The profile's row of each step."""
        return self.sample.rows[self.steps]

    @property
    def periods(self) -> Periods:
        return self.sample.periods if self.step_of is None else Periods((len(self.steps),))

    @property
    def stages(self) -> int:
        return self.sample.horizon.stages

    @property
    def shedding(self) -> bool:
        return self.rules.shedding

    @cached_property
    def conditions(self) -> list[Conditions]:
        district, rows = self.district, self.rows
        share = district.case.settings["planning.safety_threshold"]
        return [
            conditions(district, rows, stage=stage + 1, shedding=self.shedding, rating_share=share)
            for stage in range(self.stages)
        ]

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
        """Of the variants in the catalogue, and -1 for variant -1."""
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

    def layout(self, on: np.ndarray) -> np.ndarray:
        """The plan as the search has it."""
        layout, (stage, variant) = self.catalogue.layout([]), np.nonzero(on)
        layout[stage, self.catalogue.asset[self.numbers[variant]]] = self.numbers[variant]
        return layout

    def add_investments(self, problem: Problem, district: District, by_stage: list[Conditions]) -> Investments:
        """For the instance's district, or a part of it."""
        loads = [now.equipment.loads for now in by_stage]
        return Investments(problem, district, loads, self.sample.horizon.spell_values, self.money, self.shedding)


def add_operation(
    problem: Problem,
    district: District,
    now: Conditions,
    extra: Extra,
    periods: Periods | None = None,
    on: Variable | None = None,
    *,
    shedding: bool = True,
) -> Operation:
    """The components over some `periods`, by default one, as every plan is run. `on` is by the district's variants."""
    places, periods = district.places, periods or Periods((len(now.rows),))
    devices = None if on is None else on[district.parts["devices"]]
    operation = Operation(problem, places, periods, now.equipment, devices, shedding=shedding, overdrawing=shedding)
    operation.stores.cycle()
    operation.link(operation.rows_of(extra, district.case, now.rows))
    return operation
