"""The set points and controls that a user asks for, and how far the simulator could follow them."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv.case import timeline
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
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.states import States

Setpoints: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]
Controls: TypeAlias = pd.DataFrame | Mapping[Any, Any] | str | os.PathLike[str]


class Asked(NamedTuple):
    """Set points as [steps, devices, loads or bays], with NaN where none is given."""

    devices: np.ndarray
    loads: np.ndarray | None  # the kW to shed, if any load is named
    bays: np.ndarray
    absent: tuple[np.ndarray, ...]  # the step, id and kW of the set points of sessions that are not plugged in


def read_asked(model: Model, rows: range, setpoints: Setpoints | None, argument: str = "setpoints") -> Asked:
    sessions = model.sessions
    if setpoints is None:
        devices, bays = (np.full((len(rows), width), np.nan) for width in (len(model.capacity_kw), sessions.bays))
        return Asked(devices, None, bays, (np.zeros(0, int),) * 3)
    ids = {name: k for k, name in enumerate([*model.ids["devices"], *model.ids["loads"], *sessions.id])}
    first_load, first_session = len(model.ids["devices"]), len(ids) - len(sessions.id)
    step, item, kw = _entries(model, rows, setpoints, ids, argument)

    def table(which: np.ndarray, column: np.ndarray, width: int) -> np.ndarray:
        wanted = np.full((len(rows), width), np.nan)
        wanted[step[which], column] = kw[which]
        return wanted

    devices, named = item < first_load, np.flatnonzero(item >= first_session)
    loads, own = ~devices & (item < first_session), sessions.only(item[named] - first_session)
    there = (own.arrival < rows.start + step[named] + 1) & (rows.start + step[named] < own.departure)
    return Asked(
        devices=table(devices, item[devices], first_load),
        loads=table(loads, item[loads] - first_load, first_session - first_load) if loads.any() else None,
        bays=table(named[there], own.bay[there], sessions.bays),
        absent=(step[named[~there]], own.id[~there], kw[named[~there]]),
    )


def _entries(model: Model, rows: range, setpoints: Any, ids: dict[str, int], argument: str) -> tuple[np.ndarray, ...]:
    """The step, the place among `ids` and the kW of each."""
    if isinstance(setpoints, Mapping) and not (set(setpoints) == set(COLUMNS) and "time" not in ids):
        kw = np.empty((len(setpoints), len(rows)))
        for k, (name, value) in enumerate(setpoints.items()):
            if name not in ids:
                advice = hint(str(name), ids)
                raise InputError(f"{argument}: {quoted(name)} is no load or session, and no device in service.{advice}")
            kw[k] = _for_each_step(value, name, rows, "set points", gaps=argument == "fixed")
        return np.tile(np.arange(len(rows)), len(kw)), _places(ids, setpoints).repeat(len(rows)), kw.ravel()
    steps, names, values = read_setpoints(model.case, setpoints)
    inside = _inside(steps, rows, "set points")
    return steps[inside] - rows.start, _places(ids, names[inside]), values[inside]


def _places(ids: dict[str, int], names: Iterable[str]) -> np.ndarray:
    return np.array([ids[name] for name in names], np.intp)


def clipped(states: States, asked: Asked | None) -> pd.DataFrame:
    """A row for each set point that was not followed. A `setpoint_kw` of the case counts as asked for."""
    model, parts = states.model, [pd.DataFrame({"step": [], "id": [], "asked_kw": [], "kw": []})]
    if asked is not None:
        stated = np.isfinite(model.default_kw) & (model.default_kw != 0) & ~model.balancing
        devices = np.where(np.isnan(asked.devices) & stated, model.default_kw, asked.devices)
        visits, in_bay = model.sessions.visits(states.rows), np.full(asked.bays.shape, "", object)
        in_bay[visits.step, model.sessions.bay[visits.session]] = model.sessions.id[visits.session]
        for ids, wanted, applied in (
            (np.array(model.ids["devices"], object), devices, states.device_kw),
            (np.array(model.ids["loads"], object), asked.loads, states.shed_kw),
            (in_bay, asked.bays, states.session_kw),
        ):
            if wanted is None:
                continue
            at = np.nonzero(np.abs(wanted - applied) > TOLERANCE_KW)
            names = np.broadcast_to(ids, wanted.shape)[at]
            parts.append(pd.DataFrame({"step": at[0], "id": names, "asked_kw": wanted[at], "kw": applied[at]}))
        step, names, kw = (part[np.abs(asked.absent[2]) > TOLERANCE_KW] for part in asked.absent)
        parts.append(pd.DataFrame({"step": step, "id": names, "asked_kw": kw, "kw": 0.0}))
    found = pd.concat([part for part in parts if len(part)] or parts[:1]).sort_values("step", kind="stable")
    times = timeline.times(model.case)[states.rows[found.pop("step").to_numpy(int)]]
    return found.set_axis(times.rename("time")).reset_index()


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


def _for_each_step(value: Any, name: Any, rows: range, what: str, *, gaps: bool = False) -> np.ndarray:
    """With `gaps`, NaN may stand for none."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.inf)
    if not (np.isfinite(values) | (gaps & np.isnan(values))).all():
        raise InputError(f"The {what} of {quoted(name)} must be finite numbers.")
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
