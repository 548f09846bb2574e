"""The initial state of a horizon: levels, running units, and the peaks so far."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv.case import assets
from iesenv.case.errors import hint, quoted
from iesenv.physics.model import Model
from iesenv.physics.peaks import Peaks, peak_charges
from iesenv.physics.states import States

ById = Mapping[str, float] | None
METER_ERROR = 0.005  # the share of a capacity by which a measured value may lie outside its range


class Initial(NamedTuple):
    state: np.ndarray  # of the devices and bays
    peaks: Peaks


def initial(
    model: Model,
    rows: range,
    stored_kwh: ById = None,
    running_hours: ById = None,
    running_kw: ById = None,
    peak_kw: ById = None,
) -> Initial:
    """From the arguments of `simulate` and `dispatch`."""
    state, devices = model.first_state(), {name: k for k, name in enumerate(model.ids["devices"])}
    for k, kwh in levels(model, rows.start, "stored_kwh", stored_kwh).items():
        state["stored_kwh"][k] = kwh
    for name, hours in _entries("running_hours", running_hours, devices, "a device in service"):
        if hours:
            state["running_hours"][devices[name]], state["last_kw"][devices[name]] = hours, np.nan
    for name, kw in _entries("running_kw", running_kw, devices, "a device in service"):
        k = devices[name]
        if (kw > 0) != (state["running_hours"][k] > 0):
            raise InputError(f"running_kw of {quoted(name)} must be above 0 if its running_hours are, and else 0.")
        state["last_kw"][k] = _within("running_kw", name, kw, model.capacity_kw[k])
    return Initial(state, _peaks(model, rows, peak_kw))


def _peaks(model: Model, rows: range, peak_kw: ById) -> Peaks:
    peaks, supplies = peak_charges(model.case, rows), model.ids["supplies"]
    charged = [supplies[k] for k in np.flatnonzero(assets.arrays(model.case, "supplies")["peak_price_per_kw"])]
    for name, kw in _entries("peak_kw", peak_kw, charged, "a supply with a peak_price_per_kw"):
        if kw < 0:
            raise InputError(f"peak_kw of {quoted(name)} must be at least 0, not {kw:g}.")
        peaks.reached_kw[np.argmax(peaks.supply == supplies.index(name))] = kw
    return peaks


def levels(model: Model, row: int, argument: str, given: ById) -> dict[int, float]:
    """The kWh of stores, and of the sessions that are under way as `row` begins, by their place in the state."""
    if given is None:
        return {}
    sessions, devices = model.sessions, model.ids["devices"]
    known = {devices[k]: (k, model.capacity_kwh[k]) for k in np.flatnonzero(model.is_store)}
    known |= {sessions.id[k]: (len(devices) + sessions.bay[k], sessions.kwh[k]) for k in sessions.under_way(row)}
    what = "a store in service" + ", nor a session that is under way then" * bool(len(sessions.id))
    entries = _entries(argument, given, known, what)
    return {int(known[name][0]): _within(argument, name, kwh, known[name][1]) for name, kwh in entries}


def arguments(last: States, step: int, peaks: Peaks, supply_kw: np.ndarray) -> dict[str, dict[str, float]]:
    """The arguments of `initial` for the step after `last`, which is `step` of a horizon that bought `supply_kw`."""
    model, state, sessions = last.model, last.state_after(0), last.model.sessions
    devices, staying = np.array(model.ids["devices"], object), sessions.under_way(last.rows[0] + 1)
    stored = dict(zip(devices[model.is_store], last.stored_kwh[0, model.is_store].tolist(), strict=True))
    stored |= dict(zip(sessions.id[staying], last.charged_kwh[0, sessions.bay[staying]].tolist(), strict=True))
    so_far = peaks._replace(step=peaks.step[peaks.step <= step], charge=peaks.charge[peaks.step <= step])
    highest, going_on = so_far.highest_kw(supply_kw), peaks.charge[peaks.step == min(step + 1, len(supply_kw) - 1)]
    return {
        "stored_kwh": stored,
        "running_hours": dict(zip(devices[model.units], state["running_hours"][model.units].tolist(), strict=True)),
        "running_kw": dict(zip(devices[model.units], state["last_kw"][model.units].tolist(), strict=True)),
        "peak_kw": {model.ids["supplies"][peaks.supply[k]]: float(highest[k]) for k in going_on},
    }


def _entries(argument: str, given: Any, known: Any, what: str) -> Iterator[tuple[str, float]]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise InputError(f"{argument} must be a dict from an id to a number.")
    for name, value in () if given is None else given.items():
        if name not in known:
            raise InputError(f"{argument}: {quoted(name)} is not {what}.{hint(str(name), known)}")
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not np.isfinite(number):
            raise InputError(f"{argument} of {quoted(name)} must be a finite number, not {value!r}.")
        yield name, number


def _within(argument: str, name: str, value: float, most: float) -> float:
    if not -(room := METER_ERROR * most + 1e-6) <= value <= most + room:
        raise InputError(f"{argument} of {quoted(name)} must be a number from 0 to {most:g}, not {value:g}.")
    return float(np.clip(value, 0, most))
