"""One planning problem in numbers: the model for which a bound holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
from optim.solvers import Problem, Variable


@dataclass(frozen=True, eq=False)
class Instance:
    """A plan is a Boolean array `on[stages, variants]`."""

    district: District
    catalogue: Catalogue
    sample: Sample
    rules: Rules

    @property
    def stages(self) -> int:
        return self.sample.horizon.stages

    @property
    def shedding(self) -> bool:
        return self.rules.shedding

    @cached_property
    def conditions(self) -> list[Conditions]:
        district, rows = self.district, self.sample.rows
        share = district.case.settings["planning.safety_threshold"]
        return [
            conditions(district, rows, stage=stage + 1, shedding=self.shedding, rating_share=share)
            for stage in range(self.stages)
        ]

    @cached_property
    def extras(self) -> list[Extra]:
        rows, waived = self.sample.rows.tolist(), self.rules.waived_extra
        return [self.sample.horizon.extra(stage).during(rows).waiving(waived) for stage in range(self.stages)]

    @cached_property
    def weights(self) -> np.ndarray:
        """[stages, steps]: the money that one unit of the model's cost in a step stands for."""
        return self.sample.hours * self.district.unit_kw * self.district.unit_price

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
