"""Money over time. The objective and the reported totals both come from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, schema, timeline
from optim.model.extra import NO_EXTRA, Extra


def discount(case: Case, year: float | np.ndarray) -> np.ndarray:
    return (1 + case.settings["planning.discount_rate"]) ** -np.asarray(year, float)


def first_year(case: Case, stage: int) -> int:
    """From year 0. The stage after the last begins where the horizon ends."""
    return int(growth.stage_years(case)[: stage - 1].sum())


def _years_value(case: Case, start: float, years: float) -> float:
    """The present value of 1 a year."""
    whole = np.arange(np.ceil(years))
    return float(discount(case, start + whole) @ np.minimum(years - whole, 1))


def stage_value(case: Case, stage: int) -> float:
    """The present value of 1 in each year of a stage."""
    return _years_value(case, first_year(case, stage), growth.stage_years(case)[stage - 1])


def profiles_per_year(case: Case) -> float:
    return case.settings["planning.days_per_year"] * 24 / (timeline.steps(case) * timeline.step_hours(case))


class Payments(NamedTuple):
    year: np.ndarray
    amount: np.ndarray  # per unit of price


def payments(case: Case, life_years: float, built: int, replaced: int | None = None) -> Payments:
    """For an asset that is built in one stage, and replaced in another or kept: its purchases, and its salvage."""
    start, end = first_year(case, built), first_year(case, replaced or case.settings["planning.stages"] + 1)
    if np.isnan(life_years):
        return Payments(np.array([start]), np.ones(1))
    lives = (end - start) / life_years
    purchases = int(np.ceil(lives - 1e-9))
    salvage = 0.0 if replaced else purchases - lives
    return Payments(np.r_[start + life_years * np.arange(purchases), end], np.r_[np.ones(purchases), -salvage])


def annuity(case: Case, life_years: float) -> float:
    """The equal yearly payments, per unit of price, over an asset's life or else over the case's horizon."""
    return 1 / _years_value(case, 0, growth.stage_years(case).sum() if np.isnan(life_years) else life_years)


@dataclass(frozen=True, eq=False)
class Horizon:
    """The stages that are planned together, from 0. A myopic horizon has one, which it prices as one year."""

    case: Case
    myopic: bool = False
    extras: tuple[Extra, ...] = ()  # the user's own rows in each stage, if there are any
    capped: bool = True  # whether the cap on CO2 holds

    def extra(self, stage: int) -> Extra:
        return self.extras[stage] if self.extras else NO_EXTRA

    def case_in(self, stage: int) -> Case:
        """With the values of a stage. Nothing is grown or built."""
        return growth.changed(self.case, stage + 1)

    @property
    def stages(self) -> int:
        return 1 if self.myopic else self.case.settings["planning.stages"]

    @cached_property
    def years(self) -> np.ndarray:
        """What the cost of a year counts for in each stage."""
        return np.array([1.0] if self.myopic else [stage_value(self.case, stage + 1) for stage in range(self.stages)])

    @cached_property
    def profiles(self) -> np.ndarray:
        """What the cost of the whole profile counts for in each stage."""
        return self.years * profiles_per_year(self.case)

    @cached_property
    def co2_max_kg(self) -> np.ndarray:
        """What the whole profile may emit in each stage."""
        tonnes = [self.case_in(stage).settings["planning.co2_max_t"] for stage in range(self.stages)]
        return np.where(self.capped, tonnes, np.inf) * 1000 / profiles_per_year(self.case)

    @cached_property
    def standing_upkeep(self) -> float:
        """The present cost of keeping what exists. The search and the bound count only what a plan changes in it."""
        standing = (growth.in_stage(self.case, (), stage + 1) for stage in range(self.stages))
        return float(self.years @ [yearly_upkeep(case).sum() for case in standing])

    def asset_value(self, life_years: float, built: int, replaced: int | None = None) -> float:
        """The present cost per unit of price. Here stages count from 1."""
        if self.myopic:
            return annuity(self.case, life_years)
        year, amount = payments(self.case, life_years, built, replaced)
        return float(discount(self.case, year) @ amount)

    def spell_values(self, lives: np.ndarray) -> np.ndarray:
        """[lives, first, stop]: the cost per unit of price of serving from stage `first` up to `stop`."""
        lives, life = np.unique(lives, return_inverse=True)
        values = np.zeros((len(lives), self.stages, self.stages + 1))
        for k, first, stop in np.ndindex(*values.shape):
            if first < stop:
                values[k, first, stop] = self.asset_value(lives[k], first + 1, stop + 1 if stop < self.stages else None)
        return values[life]


def yearly_upkeep(case: Case) -> pd.Series:
    """The fixed upkeep of what stands in a case, by cost group."""
    parts = []
    for table in schema.ASSETS:
        columns = assets.standing(case, table)
        parts.append(pd.Series(assets.upkeep(columns), cost_groups(table, columns)))
    loads = assets.arrays(case, "loads")
    parts.append(
        pd.Series(assets.upkeep(loads) * (loads["kw"] * growth.load_factors(case, 1) > 0), cost_groups("loads", loads))
    )
    upkeep = pd.concat([part for part in parts if len(part)] or parts[:1]).groupby(level=0).sum()
    return upkeep[upkeep != 0]


def cost_groups(table: str, columns: dict[str, np.ndarray]) -> np.ndarray:
    """What each asset's costs are listed under: its carrier, its kind of device, or "heating"."""
    return (
        columns["kind"]
        if table == "devices"
        else np.full(len(columns["id"]), schema.BRANCHES.get(table, "heating"), object)
    )
