"""A plan's investments as a table, with what each costs, and the payments for them year by year."""

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, merging
from iesenv.case.growth import Investment
from iesenv.case.kinds import STORES
from optim.planning.economics import Horizon, cost_groups, discount, payments


def investment_ledger(case: Case, investments: list[Investment]) -> pd.DataFrame:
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
        "group": cost_groups(table, columns),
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
