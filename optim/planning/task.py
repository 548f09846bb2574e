"""One planning problem in numbers: the model for which a bound holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iesenv.case import timeline
from iesenv.physics.states import States
from optim.omef.conditions import Assumptions, conditions
from optim.omef.district import District
from optim.omef.reference import Reference
from optim.omef.terms import Conditions
from optim.planning import economics
from optim.planning.days import Days, calendar
from optim.planning.economics import Investment


@dataclass(frozen=True, eq=False)
class Task:
    """A plan is a Boolean array `on[stages, variants]`. A myopic task has one stage, which it prices as one year."""

    district: District
    days: Days
    myopic: bool = False
    shedding: bool = False
    reference: np.ndarray | None = None  # the plan from which temperatures and friction are taken,
    replays: tuple[States, ...] = ()  # and its replay of the days, by stage
    skipped: int = 0  # stages before its first

    def last_stage(self) -> "Task":
        return replace(self, myopic=True, skipped=self.skipped + self.stages - 1, replays=self.replays[-1:])

    @property
    def stages(self) -> int:
        return 1 if self.myopic else self.district.case.settings["planning.stages"]

    @property
    def wants_reference(self) -> bool:
        """Whether there are temperatures or friction to take from a replay, or supplies that share an island."""
        networks = self.district.networks
        shared = any(len(set(net.graph.island[net.supply_at])) < len(net.supplies) for net in networks.values())
        return shared or bool(networks.keys() - {"power"})

    @cached_property
    def periods(self) -> list[slice]:
        """Where each of the days stands among the task's steps."""
        stops = np.cumsum([len(rows) for rows in self._rows])
        return [slice(stop - len(rows), stop) for rows, stop in zip(self._rows, stops, strict=True)]

    @cached_property
    def _rows(self) -> list[range]:
        periods = calendar(self.district.case)
        return [periods[day] for day in self.days.chosen]

    @cached_property
    def rows(self) -> np.ndarray:
        """The profile's row of each step."""
        return np.concatenate(self._rows)

    @cached_property
    def conditions(self) -> list[Conditions]:
        given = Assumptions(
            shedding=self.shedding, rating_share=self.district.case.settings["planning.safety_threshold"]
        )
        references = [Reference(self.replays[s]) if self.replays else None for s in range(self.stages)]
        return [
            conditions(self.district, self.rows, replace(given, stage=stage, reference=reference))
            for stage, reference in enumerate(references, self.skipped + 1)
        ]

    @cached_property
    def profiles(self) -> np.ndarray:
        """What the cost of the whole profile counts for in each stage."""
        case = self.district.case
        years = [1.0] if self.myopic else [economics.stage_years(case, s + 1) for s in range(self.stages)]
        return np.array(years) * economics.profiles_per_year(case)

    @cached_property
    def worth(self) -> np.ndarray:
        """[stages, steps]: the money that one unit of the model's cost in a step stands for."""
        district = self.district
        days = np.repeat(self.days.weights, [len(rows) for rows in self._rows])
        return (
            np.outer(self.profiles, days) * timeline.step_hours(district.case) * district.unit_kw * district.unit_price
        )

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

    @cached_property
    def asset_value(self) -> Callable[[float, int, int | None], float]:
        """The cost per unit of price, from the life, the stage of building, and that of replacement."""
        case = self.district.case
        if self.myopic:
            return lambda life, built, replaced: economics.annuity(case, life)
        return lambda life, built, replaced: economics.asset_value(case, life, built, replaced)

    @cached_property
    def _assets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each variant is an option, its price, and its cost by stage of building and number of stages kept."""
        variants, stages = self.district.variants, self.stages
        lives, life = np.unique(variants["life_years"].to_numpy(float), return_inverse=True)
        values = np.zeros((len(lives), stages, stages + 1))
        for k, first, kept in np.ndindex(*values.shape):
            if 0 < kept <= stages - first:
                values[k, first, kept] = self.asset_value(
                    lives[k], first + 1, first + kept + 1 if first + kept < stages else None
                )
        return variants["offered"].to_numpy(bool), variants["price"].to_numpy(float), values[life]

    def _builds(self, on: np.ndarray) -> np.ndarray:
        """(stage from 0, variant) of each investment."""
        new = on & ~np.r_[np.zeros_like(on[:1]), on[:-1]]
        return np.argwhere(new & self._assets[0])

    def investments(self, on: np.ndarray) -> list[Investment]:
        names = self.district.variants[["table", "id", "type"]].to_numpy()
        return [Investment(int(stage) + 1, *names[variant]) for stage, variant in self._builds(on)]

    def investment_cost(self, on: np.ndarray) -> float:
        _, price, values = self._assets
        stage, variant = self._builds(on).T
        gone = np.r_[~on[:, variant], np.ones((1, len(variant)), bool)] & (np.arange(self.stages + 1)[:, None] > stage)
        return float(price[variant] @ values[variant, stage, gone.argmax(axis=0) - stage])
