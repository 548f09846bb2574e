"""Reading the long table of set points: `time`, `id`, `kw`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from iesenv._folders import user_path
from iesenv.case import cells, tables, text, timeline
from iesenv.case.case import Case
from iesenv.case.errors import SHOWN_PER_COLUMN, CaseError, Problem, hint, quoted
from iesenv.case.fields import ID, number
from iesenv.case.sheet import Sheet, from_python

COLUMNS = ("time", "id", "kw")
_KW = number("kw", "")


def read_setpoints(case: Case, source: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, the id and the kW of each row of a CSV file or a DataFrame. Raises `CaseError`."""
    if isinstance(source, str | os.PathLike):
        sheet = text.read_sheet(user_path(source), str(source), COLUMNS)
    else:
        sheet = from_python("setpoints", source)
    if not len(sheet.rows):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=object), np.zeros(0)
    columns = _columns(sheet)
    sheet.settle_decimal(cells.decimal_marks([columns["kw"]]), set())
    ids, id_faults = _ids(case, columns["id"])
    kw, kw_faults = tables.convert(_KW, columns["kw"], sheet.decimal, ())
    kw_faults = dict.fromkeys(np.flatnonzero(np.isnan(kw)).tolist(), "is blank, and a value is needed.") | kw_faults
    # When the clocks go back, an id's second entry for a time belongs to the repeated hour.
    again = pd.DataFrame({"time": pd.Series(columns["time"]).astype(str), "id": ids}).duplicated().to_numpy()
    rows, time_faults = timeline.find_rows(case, columns["time"], again)
    for index in np.flatnonzero(pd.DataFrame({"row": rows, "id": ids}).duplicated() & (rows >= 0)).tolist():
        id_faults.setdefault(index, f"{quoted(ids[index])} has a second set point for this time.")
    faults = zip(COLUMNS, (time_faults, id_faults, kw_faults), strict=True)
    problems = [sheet.problem(index, name, found[index]) for name, found in faults for index in sorted(found)]
    if problems or sheet.problems:
        raise CaseError(sheet.problems + problems)
    return rows, ids, kw


def _columns(sheet: Sheet) -> dict[str, Sequence[Any]]:
    """Other columns are passed over, so that a result's table of devices serves too."""
    names = [cells.key(label) for label in sheet.header]
    message = (
        f"set points need this column once, and have: {', '.join(sheet.header[:12])}. "
        "Give a row of time, id and kw for each step and device."
    )
    problems: list[Problem] = [sheet.problem(None, name, message) for name in COLUMNS if names.count(name) != 1]
    if problems:
        raise CaseError(problems)
    return {name: sheet.columns[names.index(name)] for name in COLUMNS}


def _ids(case: Case, column: Sequence[Any]) -> tuple[np.ndarray, dict[int, str]]:
    devices = case._content.tables["devices"]
    statuses = dict(zip(devices["id"], devices["status"], strict=True))
    known = {name for name, status in statuses.items() if status in ("", "existing")}
    known |= set(case._content.tables["loads"]["id"])
    ids, faults = tables.convert(ID, column, "", ())
    said: dict[str, str] = {}
    for index, name in enumerate(ids):
        if name not in known and name not in said:
            advice = hint(name, sorted(known)) if len(said) < SHOWN_PER_COLUMN else ""
            reason = (
                "is not in service. Is it built by a plan?" if name in statuses else f"is no device or load.{advice}"
            )
            said[name] = f"{quoted(name)} {reason}"
        if name not in known:
            faults.setdefault(index, said[name])
    return ids, faults
