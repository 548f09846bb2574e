"""One planning problem in numbers: the model for which a bound holds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iesenv.physics.states import States
from optim.omef.conditions import Assumptions, conditions
from optim.omef.district import District
from optim.omef.reference import Reference
from optim.omef.terms import Conditions
from optim.planning.days import Sample
from optim.planning.economics import Investment


@dataclass(frozen=True, eq=False)
class Task:
    """A plan is a Boolean array `on[stages, variants]`."""

    district: District
    sample: Sample
    shedding: bool = False
    replays: tuple[States, ...] = ()  # of the plan from which temperatures and friction are taken, by stage

    @property
    def stages(self) -> int:
        return self.sample.horizon.stages

    @cached_property
    def conditions(self) -> list[Conditions]:
        given = Assumptions(
            shedding=self.shedding, rating_share=self.district.case.settings["planning.safety_threshold"]
        )
        references = [Reference(self.replays[s]) if self.replays else None for s in range(self.stages)]
        return [
            conditions(self.district, self.sample.rows, replace(given, stage=stage, reference=reference))
            for stage, reference in enumerate(references, 1)
        ]

    @cached_property
    def worth(self) -> np.ndarray:
        """[stages, steps]: the money that one unit of the model's cost in a step stands for."""
        return self.sample.hours * self.district.unit_kw * self.district.unit_price

    @property
    def money(self) -> float:
        """The master's unit of money: a small share of the running cost."""
        return float(self.worth.sum()) / 100

    @property
    def unserved_price(self) -> float:
        return self.district.case.settings["costs.unserved_per_kwh"] / self.district.unit_price

    @property
    def penalty(self) -> float:
        """What the subproblem pays for unserved power. Where none is allowed, far more than any real price."""
        return self.unserved_price if self.shedding else max(self.unserved_price, 300.0)

    def investments(self, on: np.ndarray) -> list[Investment]:
        variants = self.district.variants
        names = variants[["table", "id", "type"]].to_numpy()
        new = on & ~np.r_[np.zeros_like(on[:1]), on[:-1]] & variants["offered"].to_numpy(bool)
        return [Investment(int(stage) + 1, *names[variant]) for stage, variant in np.argwhere(new)]
