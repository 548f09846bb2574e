"""When the existing assets are in service under a plan."""

import pandas as pd

from iesenv import Case
from iesenv.case import assets
from iesenv.case.schema import TABLES
from optim.report import words
from optim.report.content import Table
from optim.report.timetable import Timetable


def arrivals_and_ends(case: Case, built: pd.DataFrame) -> Table | None:
    """The existing assets that arrive or end whatever the plan."""
    timetable, lives = Timetable.of(case), service(case, built)
    lives = lives.assign(asset=words.assets(lives, case))
    events = [(row.first, row.asset, "Arrives") for row in lives[lives["first"] > 1].itertuples()]
    events += [(row.last + 1, row.asset, "Has ended") for row in lives[lives["fate"] == "ended"].itertuples()]
    rows = [(stage, timetable.start(stage), *rest) for stage, *rest in sorted(events) if stage in timetable.stages]
    cells = pd.DataFrame(rows, columns=["From stage", "Year", "Asset", "Change"])
    note = "The case gives these dates. They are not decisions of the plan."
    return Table("Existing assets that arrive or end", cells, note=note) if rows else None


def service(case: Case, investments: pd.DataFrame) -> pd.DataFrame:
    """Each existing asset with its `first` and `last` stage, and its `fate`: "retired", "ended" or "".

    `rebuilt` is the stage in which the plan builds there, or else the one after the horizon.
    """
    stages, rows = case.settings["planning.stages"], []
    retired, rebuilt = (
        own.groupby(["table", "id"])["stage"].min().to_dict()
        for own in (investments[investments["type"] == ""], investments[investments["type"] != ""])
    )
    for table in (name for name, spec in TABLES.items() if spec.inherited):
        columns = assets.arrays(case, table, assets.EXISTING)
        for id_, first, last in zip(columns["id"], columns["from_stage"], columns["to_stage"], strict=True):
            gone, again = (known.get((table, id_), stages + 1) for known in (retired, rebuilt))
            fate = "retired" if gone <= stages else "ended" if last < stages and again > last else ""
            rows.append((table, id_, int(first), int(min(gone - 1, last if fate else stages)), fate, again))
    return pd.DataFrame(rows, columns=["table", "id", "first", "last", "fate", "rebuilt"])
