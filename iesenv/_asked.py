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

    def during(self, steps: slice) -> "Asked":
        within = (steps.start <= self.absent[0]) & (self.absent[0] < steps.stop)
        step, names, kw = (part[within] for part in self.absent)
        loads = None if self.loads is None else self.loads[steps]
        return Asked(self.devices[steps], loads, self.bays[steps], (step - steps.start, names, kw))


class Entries(NamedTuple):
    """Values for some places, in no more memory than they were given in: as series, or as the rows of a long table."""

    series: dict[int, np.ndarray]  # by place: one value, or one for each step
    step: np.ndarray = np.zeros(0, np.intp)  # in rising order
    place: np.ndarray = np.zeros(0, np.intp)
    value: np.ndarray = np.zeros(0)

    @classmethod
    def of_table(cls, step: np.ndarray, place: np.ndarray, value: np.ndarray) -> "Entries":
        order = np.argsort(step, kind="stable")
        return cls({}, step[order], place[order], value[order])

    @property
    def empty(self) -> bool:
        return not (self.series or len(self.step))

    def during(self, steps: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step from the first of these, the place and the value of each."""
        if self.series:
            values = np.empty((len(self.series), steps.stop - steps.start))
            for row, series in zip(values, self.series.values(), strict=True):
                row[:] = series[steps] if series.ndim else series
            which, step = np.divmod(np.arange(values.size), values.shape[1])
            return step, np.array(list(self.series))[which], values.ravel()
        some = slice(*self.step.searchsorted([steps.start, steps.stop]))
        return self.step[some] - steps.start, self.place[some], self.value[some]

    def dense(self, steps: slice, places: int) -> np.ndarray:
        """[steps, places], with NaN where none is given."""
        values = np.full((steps.stop - steps.start, places), np.nan)
        if not self.empty:
            step, place, value = self.during(steps)
            values[step, place] = value
        return values


class Request(NamedTuple):
    """The set points of a run. Their places are the devices, then the loads, and then the sessions."""

    model: Model
    rows: range
    entries: Entries
    names_loads: bool = False

    def during(self, steps: slice) -> Asked:
        sessions, entries, first_load = self.model.sessions, self.entries, len(self.model.capacity_kw)
        if entries.empty:  # The rest would take longer than a step does.
            return Asked(
                entries.dense(steps, first_load), None, entries.dense(steps, sessions.bays), (entries.step,) * 3
            )
        first_session, (step, item, kw) = first_load + len(self.model.load_node), entries.during(steps)

        def table(which: np.ndarray, column: np.ndarray, width: int) -> np.ndarray:
            wanted = np.full((steps.stop - steps.start, width), np.nan)
            wanted[step[which], column] = kw[which]
            return wanted

        devices, named = item < first_load, np.flatnonzero(item >= first_session)
        loads, own = ~devices & (item < first_session), sessions.only(item[named] - first_session)
        row = self.rows.start + steps.start + step[named]
        there = (own.arrival < row + 1) & (row < own.departure)
        return Asked(
            devices=table(devices, item[devices], first_load),
            loads=table(loads, item[loads] - first_load, first_session - first_load) if self.names_loads else None,
            bays=table(named[there], own.bay[there], sessions.bays),
            absent=(step[named[~there]], own.id[~there], kw[named[~there]]),
        )

    def shed_loads(self) -> np.ndarray:
        """Those that are asked to shed in any step."""
        series, _, place, kw = self.entries
        places = np.r_[place[kw > 0], np.array([k for k, values in series.items() if (values > 0).any()], np.intp)]
        return np.intersect1d(places - len(self.model.capacity_kw), np.arange(len(self.model.load_node)))


def read_asked(model: Model, rows: range, setpoints: Setpoints | None, argument: str = "setpoints") -> Asked:
    return read_request(model, rows, setpoints, argument).during(slice(0, len(rows)))


def read_request(model: Model, rows: range, setpoints: Any, argument: str = "setpoints") -> Request:
    if setpoints is None:
        return Request(model, rows, Entries({}))
    ids = {name: k for k, name in enumerate([*model.ids["devices"], *model.ids["loads"], *model.sessions.id])}
    if isinstance(setpoints, Mapping) and not (set(setpoints) == set(COLUMNS) and "time" not in ids):
        entries = Entries({})
        for name, value in setpoints.items():
            if name not in ids:
                advice = hint(str(name), ids)
                raise InputError(f"{argument}: {quoted(name)} is no load or session, and no device in service.{advice}")
            entries.series[ids[name]] = _for_each_step(value, name, rows, "set points", gaps=argument == "fixed")
    else:
        row, names, kw = read_setpoints(model.case, setpoints)
        inside = _inside(row, rows, "set points")
        entries = Entries.of_table(row[inside] - rows.start, _places(ids, names[inside]), kw[inside])
    loads = range(len(model.capacity_kw), len(model.capacity_kw) + len(model.load_node))
    return Request(model, rows, entries, any(k in loads for k in entries.series or set(entries.place.tolist())))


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
    return control_entries(model, rows, controls).dense(slice(0, len(rows)), len(model.regulators.id))


def control_entries(model: Model, rows: range, controls: Any) -> Entries:
    if isinstance(controls, Mapping) and set(controls) != set(CONTROL_COLUMNS):
        series = {name: _for_each_step(value, name, rows, "controls") for name, value in controls.items()}
        return Entries({find_control(model, name): values for name, values in series.items()})
    row, which, values = read_controls(model.case, controls, control_keys(model))
    inside = _inside(row, rows, "controls")
    return Entries.of_table(row[inside] - rows.start, which[inside], values[inside])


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
        values = np.array(value, dtype=float)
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
