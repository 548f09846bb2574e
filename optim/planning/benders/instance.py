"""One planning problem in numbers: the model for which a bound holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iesenv.physics.states import States
from optim.model.conditions import conditions
from optim.model.district import District
from optim.model.extra import Extra
from optim.model.horizon import Periods
from optim.model.investment import Investments
from optim.model.operation import Operation
from optim.model.terms import Conditions
from optim.planning.economics import Investment
from optim.planning.replay.days import Sample
from optim.planning.replay.violations import Rules
from optim.solvers import Problem, Variable


@dataclass(frozen=True, eq=False)
class Instance:
    """A plan is a Boolean array `on[stages, variants]`."""

    district: District
    sample: Sample
    rules: Rules
    replays: tuple[States, ...] = ()  # of the plan from which temperatures and friction are taken, by stage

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
            conditions(district, rows, replay, stage=stage, shedding=self.shedding, rating_share=share)
            for stage, replay in enumerate(self.replays or [None] * self.stages, 1)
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

    @property
    def penalty(self) -> float:
        """What the subproblem pays for unserved power. Where none is allowed, far more than any real price."""
        return self.district.unserved_price if self.shedding else max(self.district.unserved_price, 300.0)

    def add_investments(self, problem: Problem) -> Investments:
        loads = [now.equipment.loads for now in self.conditions]
        return Investments(problem, self.district, loads, self.sample.horizon.spell_values, self.money, self.shedding)

    def investments(self, on: np.ndarray) -> list[Investment]:
        variants = self.district.variants
        names = variants[["table", "id", "type"]].to_numpy()
        new = on & ~np.r_[np.zeros_like(on[:1]), on[:-1]] & variants["offered"].to_numpy(bool)
        return [Investment(int(stage) + 1, *names[variant]) for stage, variant in np.argwhere(new)]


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


def unreachable(district: District, now: Conditions) -> np.ndarray:
    """The demand in each step that no plan can connect."""
    return np.maximum(now.equipment.loads.active, 0) @ (district.places.load_node < 0)
