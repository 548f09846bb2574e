"""What a report says of starts, of charging, and of set points that could not be followed."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optim.report import words
from optim.report.content import Fact, Section, Table, Verdict, section
from optim.report.operation_charts import by_asset
from optim.report.periods import Period

if TYPE_CHECKING:
    from iesenv import Result


def facts(result: "Result") -> list[Fact]:
    states, sessions, found = result._states, result.sessions, []
    if units := len(states.model.units):
        hours = words.count((states.running_hours > 0).sum() * states.model.step_hours, "hour")
        found.append(
            Fact("Starts", words.number(states.starts.sum()), f"of {words.count(units, 'unit')}, on for {hours}")
        )
    if len(sessions):
        note = f"for {words.count(len(sessions), 'session')}, {(sessions['unserved_kwh'] > 0).sum():,} left short"
        found.append(Fact("Charging", words.energy(states.session_kw.sum() * states.model.step_hours), note))
    return found


def charts(result: "Result", period: Period) -> Section:
    states, found = result._states, []
    model, chargers = states.model, np.flatnonzero(states.model.work.devices["charger"])
    for name, title, which in ("units", "Committed units", model.units), ("chargers", "Chargers", chargers):
        ids = pd.DataFrame({"table": "devices", "id": np.array(model.ids["devices"], object)[which]})
        found.append(by_asset(name, title, "kW", words.assets(ids, result.case), states.device_kw[:, which], period))
    return section("Schedules", *(found if len(states) > 1 else []))


def not_followed(result: "Result") -> list[Verdict]:
    if result.clipped.empty:
        return []
    count, kwh = words.count(len(result.clipped), "set point"), words.energy(result.summary["clipped_kwh"])
    return [
        Verdict(
            "warn", f"{count} could not be followed, by {kwh} in all. These results are for the nearest that could."
        )
    ]


def clipped(result: "Result") -> Table | None:
    """A row for each id, with its worst step."""
    if (rows := result.clipped).empty:
        return None
    rows = rows.assign(apart=(rows["asked_kw"] - rows["kw"]).abs(), steps=rows.groupby("id")["id"].transform("size"))
    worst = rows.sort_values("apart", ascending=False, kind="stable").drop_duplicates("id")
    cells = {
        "Id": worst["id"].tolist(),
        "Worst at": [words.moment(time) for time in worst["time"]],
        "Asked (kW)": [words.number(kw) for kw in worst["asked_kw"]],
        "Applied (kW)": [words.number(kw) for kw in worst["kw"]],
        "Steps": [words.number(steps) for steps in worst["steps"]],
    }
    return Table("Set points not followed", pd.DataFrame(cells), tuple(cells)[2:])
