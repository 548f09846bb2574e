"""The set points that a user asks for, and how far the simulator could follow them."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iesenv._entries import Entries, for_each_step, within_run
from iesenv._errors import InputError
from iesenv.case import timeline
from iesenv.case.errors import hint, quoted
from iesenv.case.setpoints import (
    COLUMNS,
    read_setpoints,
)
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.states import States

Setpoints: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]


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


class Schedule(NamedTuple):
    """The set points of a whole run. Their places are the devices, then the loads, and then the sessions."""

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
    """The set points of all steps at once. `argument` is their name in messages."""
    return read_schedule(model, rows, setpoints, argument).during(slice(0, len(rows)))


def read_schedule(model: Model, rows: range, setpoints: Any, argument: str = "setpoints") -> Schedule:
    if setpoints is None:
        return Schedule(model, rows, Entries({}))
    ids = {name: k for k, name in enumerate([*model.ids["devices"], *model.ids["loads"], *model.sessions.id])}
    if isinstance(setpoints, Mapping) and not (set(setpoints) == set(COLUMNS) and "time" not in ids):
        entries = Entries({})
        for name, value in setpoints.items():
            if name not in ids:
                advice = hint(str(name), ids)
                raise InputError(f"{argument}: {quoted(name)} is no load or session, and no device in service.{advice}")
            entries.series[ids[name]] = for_each_step(value, name, rows, "set points", gaps=argument == "fixed")
    else:
        row, names, kw = read_setpoints(model.case, setpoints)
        inside = within_run(row, rows, "set points")
        entries = Entries.of_table(row[inside] - rows.start, _places(ids, names[inside]), kw[inside])
    loads = range(len(model.capacity_kw), len(model.capacity_kw) + len(model.load_node))
    return Schedule(model, rows, entries, any(k in loads for k in entries.series or set(entries.place.tolist())))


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
