"""Money over time. The objective and the reported totals both come from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, schema, timeline
from optim.model.extra import NO_EXTRA, Extra


class Investment(NamedTuple):
    stage: int
    table: str
    id: str
    type: str


def discount(case: Case, year: float | np.ndarray) -> np.ndarray:
    return (1 + case.settings["planning.discount_rate"]) ** -np.asarray(year, float)


def first_year(case: Case, stage: int) -> float:
    return (stage - 1) * case.settings["planning.years_per_stage"]


def _years_value(case: Case, start: float, years: float) -> float:
    """The present value of 1 a year."""
    whole = np.arange(np.ceil(years))
    return float(discount(case, start + whole) @ np.minimum(years - whole, 1))


def stage_years(case: Case, stage: int) -> float:
    """The present value of 1 in each year of a stage."""
    return _years_value(case, first_year(case, stage), case.settings["planning.years_per_stage"])


def profiles_per_year(case: Case) -> float:
    return case.settings["planning.days_per_year"] * 24 / (timeline.steps(case) * timeline.step_hours(case))


def asset_value(case: Case, life_years: float, built: int, replaced: int | None = None) -> float:
    """The present cost, per unit of price, of an asset built in one stage and replaced in another, or kept."""
    start = first_year(case, built)
    if np.isnan(life_years):
        return float(discount(case, start))
    end = first_year(case, replaced or case.settings["planning.stages"] + 1)
    lives = (end - start) / life_years
    purchases = int(np.ceil(lives - 1e-9))
    paid = discount(case, start + life_years * np.arange(purchases)).sum()
    return float(paid - (0 if replaced else (purchases - lives) * discount(case, end)))


def annuity(case: Case, life_years: float) -> float:
    """The equal yearly payments, per unit of price, over an asset's life or else over the case's horizon."""
    horizon = first_year(case, case.settings["planning.stages"] + 1)
    return 1 / _years_value(case, 0, horizon if np.isnan(life_years) else life_years)


@dataclass(frozen=True, eq=False)
class Horizon:
    """The stages that are planned together. A myopic horizon has one, which it prices as one year."""

    case: Case
    myopic: bool = False
    extras: tuple[Extra, ...] = ()  # the user's own rows in each stage, if there are any

    def extra(self, stage: int) -> Extra:
        return self.extras[stage] if self.extras else NO_EXTRA

    @property
    def stages(self) -> int:
        return 1 if self.myopic else self.case.settings["planning.stages"]

    @cached_property
    def profiles(self) -> np.ndarray:
        """What the cost of the whole profile counts for in each stage."""
        years = [1.0] if self.myopic else [stage_years(self.case, stage + 1) for stage in range(self.stages)]
        return np.array(years) * profiles_per_year(self.case)

    def asset_value(self, life_years: float, built: int, replaced: int | None = None) -> float:
        if self.myopic:
            return annuity(self.case, life_years)
        return asset_value(self.case, life_years, built, replaced)

    def spell_values(self, lives: np.ndarray) -> np.ndarray:
        """[lives, first, stop]: the cost per unit of price of serving from stage `first` up to `stop`, from 0."""
        values = np.zeros((len(lives), self.stages, self.stages + 1))
        for k, first, stop in np.ndindex(*values.shape):
            if first < stop:
                values[k, first, stop] = self.asset_value(lives[k], first + 1, stop + 1 if stop < self.stages else None)
        return values


def ledger(case: Case, investments: list[Investment]) -> pd.DataFrame:
    """A row for each investment, with its `cost` and its `present_value`, renewals and credit included."""
    frame = pd.DataFrame(sorted(investments), columns=Investment._fields).astype({"stage": int})
    if frame.empty:
        return frame.assign(cost=0.0, action="", group="", present_value=0.0)
    offered = pd.concat(_options(case, table) for table in frame["table"].unique())
    option = frame.merge(offered, on=["table", "id", "type"], how="left")
    stages = frame.groupby(["table", "id"])["stage"]
    lives, life = np.unique(option["life_years"].to_numpy(float), return_inverse=True)
    stop = stages.shift(-1, fill_value=case.settings["planning.stages"] + 1).to_numpy(int) - 1
    return frame.assign(
        cost=option["price"],
        action=np.where((option["status"] == "candidate") & (stages.cumcount() == 0), "build", "replace"),
        group=option["group"],
        present_value=option["price"] * Horizon(case).spell_values(lives)[life, frame["stage"] - 1, stop],
    )


def _options(case: Case, table: str) -> pd.DataFrame:
    offered = assets.offered(case, table).drop_duplicates(["id", "type"])
    group = schema.BRANCHES.get(table) or offered["kind"]
    return offered[["id", "type", "status", "price", "life_years"]].assign(table=table, group=group)
