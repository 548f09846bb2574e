"""Run a case through the exact physics."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv._result import Result
from iesenv.case import Case, load_case, timeline
from iesenv.case.errors import hint, quoted
from iesenv.case.setpoints import (
    COLUMNS,
    CONTROL_COLUMNS,
    QUANTITIES,
    Key,
    read_controls,
    read_setpoints,
    why_no_control,
)
from iesenv.physics.model import Model, build
from iesenv.physics.run import run

Setpoints: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]
Controls: TypeAlias = pd.DataFrame | Mapping[Any, Any] | str | os.PathLike[str]


def simulate(
    case: Case | str | os.PathLike[str],
    setpoints: Setpoints | None = None,
    start: Any = 0,
    hours: float | None = None,
    *,
    stored_kwh: Mapping[str, float] | None = None,
    controls: Controls | None = None,
) -> Result:
    """The steady state of all three networks in each step, for given set points.

    Args:
        case: A case, its path, or the name of a bundled one.
        setpoints: A table or CSV file with `time`, `id` and `kw`, or a dict from id to one number or to one
            for each simulated step. A device without one runs at its `setpoint_kw`; `pv` and `wind` give
            what they can. Each is clipped to what its device can do. For a load, it is the kW to shed.
        start: The first row, or its time.
        hours: How long to run. By default, to the end of the profiles.
        stored_kwh: What the stores hold at the start, by id. Those left out are half full.
        controls: Reactive outputs and taps: a table or CSV file with `time`, `table`, `id`, `quantity` and `value`, or
            a dict like that of `setpoints`. Each is clipped to its range, and a tap is rounded. Without one, a device
            gives its `kvar`, and a tap is at 0.
    """
    case = load_case(case)
    model, rows = build(case), timeline.window(case, start, hours)
    stored = initial_kwh(model, stored_kwh)
    wanted, shed = np.full((len(rows), len(model.ids["devices"])), np.nan), None
    if setpoints is not None:
        wanted, shed = np.split(_setpoint_columns(model, rows, setpoints), [wanted.shape[1]], axis=1)
        shed = np.nan_to_num(shed)
    if controls is not None:
        wanted = np.hstack([wanted, control_columns(model, rows, controls)])
    return Result(run(model, rows, wanted, shed, stored))


def initial_kwh(model: Model, stored_kwh: Mapping[str, float] | None) -> np.ndarray:
    """What each device holds at the start."""
    stored = model.capacity_kwh / 2
    if stored_kwh is None:
        return stored
    if not isinstance(stored_kwh, Mapping | pd.Series):
        raise InputError("stored_kwh must be a dict from the id of a store to its kWh.")
    stores = {name: k for k, name in enumerate(model.ids["devices"]) if model.is_store[k]}
    for name, value in stored_kwh.items():
        if name not in stores:
            raise InputError(f"stored_kwh: {quoted(name)} is not a store in service.{hint(str(name), stores)}")
        level, capacity = _numbers(value, f"stored_kwh of {quoted(name)}"), model.capacity_kwh[stores[name]]
        if level.ndim or not -1e-6 <= level <= capacity + 1e-6:
            raise InputError(f"stored_kwh of {quoted(name)} must be a number from 0 to {capacity:g}, not {value}.")
        stored[stores[name]] = np.clip(level, 0, capacity)
    return stored


def _setpoint_columns(model: Model, rows: range, setpoints: Any) -> np.ndarray:
    """[steps, devices + loads], with NaN where none is given."""
    columns = {name: k for k, name in enumerate(model.ids["devices"] + model.ids["loads"])}
    kw = np.full((len(rows), len(columns)), np.nan)
    if isinstance(setpoints, Mapping) and not (set(setpoints) == set(COLUMNS) and "time" not in columns):
        for name, value in setpoints.items():
            if name not in columns:
                raise InputError(
                    f"setpoints: {quoted(name)} is no load, and no device in service." + hint(str(name), columns)
                )
            kw[:, columns[name]] = _for_each_step(value, name, rows, "set points")
        return kw
    steps, ids, values = read_setpoints(model.case, setpoints)
    inside = _inside(steps, rows, "set points")
    kw[steps[inside] - rows.start, np.array([columns[name] for name in ids[inside]], np.intp)] = values[inside]
    return kw


def control_keys(model: Model) -> list[Key]:
    return list(zip(model.regulators.table, model.regulators.id, model.regulators.quantity, strict=True))


def control_columns(model: Model, rows: range, controls: Any) -> np.ndarray:
    """[steps, regulators], with NaN where none is given."""
    known = control_keys(model)
    wanted = np.full((len(rows), len(known)), np.nan)
    if isinstance(controls, Mapping) and set(controls) != set(CONTROL_COLUMNS):
        for name, value in controls.items():
            wanted[:, find_control(model, name)] = _for_each_step(value, name, rows, "controls")
        return wanted
    steps, which, values = read_controls(model.case, controls, known)
    inside = _inside(steps, rows, "controls")
    wanted[steps[inside] - rows.start, which[inside]] = values[inside]
    return wanted


def find_control(model: Model, name: Any) -> int:
    """The regulator of an id, or of a pair of an id and a quantity."""
    known = control_keys(model)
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


def _for_each_step(value: Any, name: Any, rows: range, what: str) -> np.ndarray:
    values = _numbers(value, f"The {what} of {quoted(name)}")
    if values.shape not in ((), (len(rows),)):
        raise InputError(f"{quoted(name)} has {values.size} {what}. Give one, or {len(rows)}: one for each step.")
    return values


def _inside(steps: np.ndarray, rows: range, what: str) -> np.ndarray:
    inside = (steps >= rows.start) & (steps < rows.stop)
    if len(steps) and not inside.any():
        raise InputError(
            f"The {what} are for rows {steps.min()} to {steps.max()}, "
            f"and none is in the simulated rows, {rows.start} to {rows.stop - 1}. Check start and hours."
        )
    return inside


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite numbers.")
    return values
