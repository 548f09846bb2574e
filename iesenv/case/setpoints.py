"""Reading the long tables of set points and of controls."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from iesenv._folders import user_path
from iesenv.case import assets, cells, parquet, tables, text, timeline
from iesenv.case.case import Case
from iesenv.case.errors import SHOWN_PER_COLUMN, CaseError, Problem, hint, quoted
from iesenv.case.fields import ID, Field, number
from iesenv.case.sheet import Sheet, from_python

COLUMNS = ("time", "id", "kw")
CONTROL_COLUMNS = ("time", "table", "id", "quantity", "value")
QUANTITIES = {"devices": "kvar", "transformers": "tap"}  # the control that each table has
Key = tuple[str, str, str]  # table, id, quantity
_CONTROL_KEY = (
    Field("table", "text", "", choices=tuple(QUANTITIES)),
    ID,
    Field("quantity", "text", "", choices=tuple(QUANTITIES.values())),
)
_BLANK = "is blank, and a value is needed."


def read_setpoints(case: Case, source: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, the id and the kW of each row of a file or a DataFrame. Raises `CaseError`."""
    sheet = _sheet("setpoints", source, COLUMNS)
    if not len(sheet.rows):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=object), np.zeros(0)
    columns = _columns(sheet, COLUMNS, "set points", "device")
    ids, id_faults = _ids(case, columns["id"])
    rows, kw = _timed(case, sheet, columns, ids, ids, {"id": id_faults}, "set point")
    return rows, ids, kw


def read_controls(case: Case, source: Any, known: Sequence[Key]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, the position in `known` and the value of each row. Raises `CaseError`."""
    sheet = _sheet("controls", source, CONTROL_COLUMNS)
    if not len(sheet.rows):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0)
    columns = _columns(sheet, CONTROL_COLUMNS, "controls", "control")
    words, faults = {}, {}
    for field in _CONTROL_KEY:
        words[field.name], found = tables.convert(field, columns[field.name], "", ())
        faults[field.name] = dict.fromkeys(np.flatnonzero(words[field.name] == "").tolist(), _BLANK) | found
    keys, places = pd.MultiIndex.from_arrays(list(words.values())).factorize()
    position = {key: k for k, key in enumerate(known)}
    unknown = [k for k, key in enumerate(places) if all(key) and key not in position]
    for count, k in enumerate(unknown):
        column, message = why_no_control(case, places[k], known if count < SHOWN_PER_COLUMN else ())
        faults[column] = dict.fromkeys(np.flatnonzero(keys == k).tolist(), message) | faults[column]
    rows, values = _timed(case, sheet, columns, keys, words["id"], faults, "value")
    return rows, np.array([position[key] for key in places], np.intp)[keys], values


def why_no_control(case: Case, key: Key, known: Sequence[Key]) -> tuple[str, str]:
    """The column that is wrong, and what to say of it."""
    table, name, quantity = key
    if quantity != QUANTITIES[table]:
        return "quantity", f"{table} have the control {QUANTITIES[table]}, and no {quantity}."
    if name not in case._content.tables[table]["id"]:
        return "id", f"{quoted(name)} is not in {table}.{hint(name, [k[1] for k in known if k[0] == table])}"
    if name not in assets.arrays(case, table)["id"]:
        return "id", f"{quoted(name)} is not in service. Is it built by a plan?"
    if table == "transformers":
        return "id", f"{quoted(name)} has no tap changer. Give it tap_step_percent, tap_min and tap_max."
    return "id", f"the kvar of {quoted(name)} is no control. That takes a bus, kvar_min below kvar_max, and no v_pu."


def _sheet(name: str, source: Any, columns: tuple[str, ...]) -> Sheet:
    if isinstance(source, str | os.PathLike):
        if (path := user_path(source)).suffix.casefold() == ".parquet":
            return parquet.read_sheet(path, str(source))
        return text.read_sheet(path, str(source), columns)
    return from_python(name, source)


def _columns(sheet: Sheet, wanted: tuple[str, ...], what: str, each: str) -> dict[str, Sequence[Any]]:
    """Other columns are passed over, so that a result's table of devices serves too."""
    names = [cells.key(label) for label in sheet.header]
    message = (
        f"{what} need this column once, and have: {', '.join(sheet.header[:12])}. "
        f"Give a row of {', '.join(wanted[:-1])} and {wanted[-1]} for each step and {each}."
    )
    problems: list[Problem] = [sheet.problem(None, name, message) for name in wanted if names.count(name) != 1]
    if problems:
        raise CaseError(problems)
    return {name: sheet.columns[names.index(name)] for name in wanted}


def _timed(
    case: Case,
    sheet: Sheet,
    columns: dict[str, Sequence[Any]],
    keys: np.ndarray,
    ids: np.ndarray,
    faults: dict[str, tables.Faults],
    what: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's step, and the number in its last column. A step may have each of the `keys` once.

    Raises for the `faults` of the other columns too.
    """
    last = list(columns)[-1]
    sheet.settle_decimal(cells.decimal_marks([columns[last]]), set())
    values, found = tables.convert(number(last, ""), columns[last], sheet.decimal, ())
    faults[last] = dict.fromkeys(np.flatnonzero(np.isnan(values)).tolist(), _BLANK) | found
    # When the clocks go back, a key's second entry for a time belongs to the repeated hour.
    again = pd.DataFrame({"time": pd.Series(columns["time"]).astype(str), "key": keys}).duplicated().to_numpy()
    rows, faults["time"] = timeline.find_rows(case, columns["time"], again)
    for index in np.flatnonzero(pd.DataFrame({"row": rows, "key": keys}).duplicated() & (rows >= 0)).tolist():
        faults["id"].setdefault(index, f"{quoted(ids[index])} has a second {what} for this time.")
    problems = [sheet.problem(index, name, faults[name][index]) for name in columns for index in sorted(faults[name])]
    if problems or sheet.problems:
        raise CaseError(sheet.problems + problems)
    return rows, values


def _ids(case: Case, column: Sequence[Any]) -> tuple[np.ndarray, dict[int, str]]:
    devices = case._content.tables["devices"]
    statuses = dict(zip(devices["id"], devices["status"], strict=True))
    known = {name for name, status in statuses.items() if status in ("", "existing")}
    known |= {*case._content.tables["loads"]["id"], *case._content.tables["sessions"]["id"]}
    ids, faults = tables.convert(ID, column, "", ())
    said: dict[str, str] = {}
    for index, name in enumerate(ids):
        if name not in known and name not in said:
            advice = hint(name, sorted(known)) if len(said) < SHOWN_PER_COLUMN else ""
            reason = (
                "is not in service. Is it built by a plan?"
                if name in statuses
                else f"is no device, load or session.{advice}"
            )
            said[name] = f"{quoted(name)} {reason}"
        if name not in known:
            faults.setdefault(index, said[name])
    return ids, faults
