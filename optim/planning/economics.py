"""Money over time. The objective and the reported totals both come from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, merging, schema, timeline
from iesenv.case.growth import Investment
from iesenv.case.kinds import STORES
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
        """The same for the cost of the whole profile."""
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
    """Of the assets that stand, by carrier or kind of device, and of the buildings' `heating`."""
    parts = []
    for table in schema.ASSETS:
        columns = assets.standing(case, table)
        parts.append(pd.Series(assets.upkeep(columns), _groups(table, columns)))
    loads = assets.arrays(case, "loads")
    parts.append(
        pd.Series(assets.upkeep(loads) * (loads["kw"] * growth.load_factors(case, 1) > 0), _groups("loads", loads))
    )
    upkeep = pd.concat([part for part in parts if len(part)] or parts[:1]).groupby(level=0).sum()
    return upkeep[upkeep != 0]


def _groups(table: str, columns: dict[str, np.ndarray]) -> np.ndarray:
    return (
        columns["kind"]
        if table == "devices"
        else np.full(len(columns["id"]), schema.BRANCHES.get(table, "heating"), object)
    )


def ledger(case: Case, investments: list[Investment]) -> pd.DataFrame:
    """A row for each investment, with its `cost` and its `present_value`, renewals and salvage included."""
    items = sorted((item for item in investments if not item.switches), key=lambda item: item[:4])
    frame = pd.DataFrame([item[:4] for item in items], columns=Investment._fields[:4]).astype({"stage": int})
    figures = ["cost", "capacity_kw", "capacity_kwh", "life_years"]
    frame = frame.assign(**dict.fromkeys(figures, np.nan), action="", group="", name="")
    for (stage, table), rows in frame.groupby(["stage", "table"]).indices.items():
        for name, values in _bought(case, table, int(stage), [items[row] for row in rows], items).items():
            frame.loc[rows, name] = values
    stop, values = _stops(case, frame), Horizon(case).spell_values(frame["life_years"].to_numpy(float))
    frame["present_value"] = frame["cost"] * values[np.arange(len(frame)), frame["stage"] - 1, stop - 1]
    if switched := [_switching(case, item) for item in investments if item.switches]:
        frame = pd.concat([part for part in (frame, pd.DataFrame(switched)) if len(part)], ignore_index=True)
        frame = frame.sort_values(["stage", "table", "id"], kind="stable", ignore_index=True)
    columns = [*Investment._fields[:4], "cost", "action", "group", "present_value", *figures[1:], "name"]
    return frame.reindex(columns=columns)


def _switching(case: Case, item: Investment) -> dict[str, object]:
    """Its row of the ledger."""
    rows = case._content.tables[item.table]
    named = {"stage": item.stage, "table": item.table, "id": item.id, "name": rows["name"][rows["id"] == item.id][0]}
    return named | {
        "type": "",
        "action": growth.SWITCHINGS[item.type],
        "group": "power",
        "cost": 0.0,
        "present_value": 0.0,
    }


def _stops(case: Case, ledger: pd.DataFrame) -> np.ndarray:
    """The first stage without each investment. A building's heating goes with its load."""
    stop = ledger.groupby(["table", "id"])["stage"].shift(-1, fill_value=case.settings["planning.stages"] + 1)
    loads = assets.arrays(case, "loads")
    last = np.append(loads["to_stage"], np.inf)[merging.positions(loads["id"], ledger["id"].to_numpy(object))]
    return np.minimum(stop, np.where(ledger["table"] == "loads", last + 1, np.inf)).to_numpy(int)


def _heatings(case: Case, stage: int, new: list[Investment], every: list[Investment]) -> dict[str, np.ndarray]:
    """The columns of the ledger for the buildings that take a heating type in one stage."""
    options = assets.offered(growth.changed(case, stage), "loads").set_index(["id", "type"])
    chosen, loads = options.loc[[item[2:4] for item in new]], assets.arrays(case, "loads")
    had = {
        *loads["id"][loads["type"] != ""],
        *(item.id for item in every if item.stage < stage and item.table == "loads"),
    }
    found = {name: chosen[name].to_numpy() for name in ("life_years", "name")} | {"cost": chosen["price"].to_numpy()}
    return found | {
        "group": np.full(len(new), "heating"),
        "action": np.where([item.id in had for item in new], "replace", "build"),
    }


def _bought(
    case: Case, table: str, stage: int, new: list[Investment], every: list[Investment]
) -> dict[str, np.ndarray]:
    """The columns of the ledger for what one stage does in one table."""
    after = growth.in_stage(case, (item for item in new if item.type), stage)  # which refuses what is not on offer
    if table == "loads":
        return _heatings(case, stage, new, every)
    ids, retired = np.array([item.id for item in new]), np.array([not item.type for item in new])
    before = growth.in_stage(case, (item for item in every if item.stage < stage and item.table == table), stage)
    old, columns = (assets.arrays(each, table, assets.ANY_STATUS) for each in (before, after))
    old, columns = (merging.take(each, merging.positions(each["id"], ids)) for each in (old, columns))
    found = {
        "cost": np.where(retired, np.nan_to_num(columns["retire_cost"]), assets.price(columns)),
        "life_years": np.where(retired, np.nan, columns["life_years"]),
        "action": np.select([retired, old["status"] == "candidate"], ["retire", "build"], "replace"),
        "group": _groups(table, columns),
        "name": columns["name"],
    }
    if table == "devices":
        found["capacity_kw"] = columns["capacity_kw"]
        found["capacity_kwh"] = np.where(np.isin(columns["kind"], STORES), columns["capacity_kwh"], np.nan)
    return found


def yearly_investment(case: Case, ledger: pd.DataFrame) -> np.ndarray:
    """By year, up to the one after the last. A renewal in mid-year is discounted to that year's start."""
    paid = np.zeros(growth.stage_years(case).sum() + 1)
    ledger = ledger[~growth.is_switching(ledger)]
    replaced = _stops(case, ledger) % (case.settings["planning.stages"] + 1)
    alike = ledger.assign(replaced=replaced).groupby(["life_years", "stage", "replaced"], dropna=False)["cost"].sum()
    for (life_years, stage, later), cost in alike.items():
        year, amount = payments(case, life_years, stage, later or None)
        whole = np.floor(year + 1e-9).astype(int)
        np.add.at(paid, whole, cost * amount * discount(case, year - whole))
    return paid
