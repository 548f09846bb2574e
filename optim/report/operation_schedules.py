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
    digest, model, sessions, found = result._digest, result._model, result.sessions, []
    if units := len(model.units):
        hours = words.count(digest.by_step["units_on"].sum() * model.step_hours, "hour")
        note = f"of {words.count(units, 'unit')}, on for {hours}"
        found.append(Fact("Starts", words.number(result.summary["starts"]), note))
    if len(sessions):
        note = f"for {words.count(len(sessions), 'session')}, {(sessions['unserved_kwh'] > 0).sum():,} left short"
        found.append(Fact("Charging", words.energy(digest.total.session_kw.sum() * model.step_hours), note))
    return found


def charts(result: "Result", period: Period) -> Section:
    model, by_step, found = result._model, result._digest.by_step, []
    for name, title, which, kw in (
        ("units", "Committed units", model.units, by_step["unit_kw"]),
        ("chargers", "Chargers", model.work.devices["charger"], by_step["charger_kw"]),
    ):
        ids = pd.DataFrame({"table": "devices", "id": np.array(model.ids["devices"], object)[which]})
        found.append(by_asset(name, title, "kW", words.assets(ids, result.case), kw, period))
    return section("Schedules", *(found if len(period.times) > 1 else []))


def not_followed(result: "Result") -> list[Verdict]:
    if (worst := result._digest.worst_clipped).empty:
        return []
    count, kwh = words.count(worst["steps"].sum(), "set point"), words.energy(result.summary["clipped_kwh"])
    return [
        Verdict(
            "warn", f"{count} could not be followed, by {kwh} in all. These results are for the nearest that could."
        )
    ]


def clipped(result: "Result") -> Table | None:
    """A row for each id, with its worst step."""
    if (worst := result._digest.worst_clipped).empty:
        return None
    worst = worst.sort_values("apart", ascending=False, kind="stable")
    cells = {
        "Id": worst["id"].tolist(),
        "Worst at": [words.moment(time) for time in worst["time"]],
        "Asked (kW)": [words.number(kw) for kw in worst["asked_kw"]],
        "Applied (kW)": [words.number(kw) for kw in worst["kw"]],
        "Steps": [words.number(steps) for steps in worst["steps"]],
    }
    return Table("Set points not followed", pd.DataFrame(cells), tuple(cells)[2:])
