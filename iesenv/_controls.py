"""The reactive outputs and tap positions that a user asks for."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from iesenv._entries import Entries, for_each_step, within_run
from iesenv._errors import InputError
from iesenv.case.errors import hint, quoted
from iesenv.case.setpoints import (
    CONTROL_COLUMNS,
    QUANTITIES,
    Key,
    read_controls,
    why_no_control,
)
from iesenv.physics.model import Model

Controls: TypeAlias = pd.DataFrame | Mapping[Any, Any] | str | os.PathLike[str]


def _keys(model: Model) -> list[Key]:
    return list(zip(model.regulators.table, model.regulators.id, model.regulators.quantity, strict=True))


def control_columns(model: Model, rows: range, controls: Any) -> np.ndarray:
    """[steps, regulators], with NaN where none is given."""
    return control_entries(model, rows, controls).dense(slice(0, len(rows)), len(model.regulators.id))


def control_entries(model: Model, rows: range, controls: Any) -> Entries:
    if isinstance(controls, Mapping) and set(controls) != set(CONTROL_COLUMNS):
        series = {name: for_each_step(value, name, rows, "controls") for name, value in controls.items()}
        return Entries({_find(model, name): values for name, values in series.items()})
    row, which, values = read_controls(model.case, controls, _keys(model))
    inside = within_run(row, rows, "controls")
    return Entries.of_table(row[inside] - rows.start, which[inside], values[inside])


def _find(model: Model, name: Any) -> int:
    """The regulator of an id, or of a pair of an id and a quantity."""
    known = _keys(model)
    asked = [(table, name, quantity) for table, quantity in QUANTITIES.items()]
    if isinstance(name, tuple) and len(name) == 2 and name[1] in QUANTITIES.values():
        asked = [(table, name[0], quantity) for table, _, quantity in asked if quantity == name[1]]
    found = [known.index(key) for key in asked if key in known]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"controls: {quoted(name)} is a device and a transformer. Write ({name!r}, 'kvar') or 'tap'.")
    for key in asked:
        if key[1] in model.case._content.tables[key[0]]["id"].tolist():
            raise InputError(f"controls: {why_no_control(model.case, key, known)[1]}")
    advice = hint(str(asked[0][1]), model.regulators.id)
    raise InputError(f"controls: {quoted(name)} is no device with a reactive control, and no tap changer.{advice}")
