"""The errors and warnings of committed units, heat pumps with a Carnot share, chargers and their sessions."""

import datetime
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from iesenv.case import merging, stamps, zones
from iesenv.case.controls import Finding, Tables
from iesenv.case.kinds import CHARGERS, STORES
from iesenv.case.profiles import Profiles
from iesenv.case.schema import COMMITMENT
from iesenv.case.sheet import Columns
from iesenv.case.tables import blanks

Test = Callable[[Columns], np.ndarray]  # of devices with their types' data


def is_committed(devices: Columns | pd.DataFrame) -> np.ndarray:
    """Whether each has a rule that makes its being on or off a decision."""
    return np.any([_has(devices, name) for name in COMMITMENT], axis=0)


def stays(sessions: Columns, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each arrival and departure, in hours from the first of `times`. NaN where the case's clock has no such time."""
    arrival, departure = (_instants(sessions[name], times.tz) - times[0] for name in ("arrival", "departure"))
    return arrival.total_seconds().to_numpy() / 3600, departure.total_seconds().to_numpy() / 3600


def errors(tables: Tables, times: pd.DatetimeIndex | None) -> Iterator[Finding]:
    for name in COMMITMENT:
        message = "does not hold for a store or a charger, and {id} is one."
        yield from _at_source(tables, name, _is_one_of(*STORES, *CHARGERS), message)
        message = "cannot hold for a balancing device, whose network's demand sets its output."
        yield from _at_source(tables, name, lambda devices: devices["balancing"], message)
    message = "holds for a heat_pump, and {id} is none."
    yield from _at_source(tables, "carnot_share", lambda devices: ~np.isin(devices["kind"], ("heat_pump", "")), message)
    message = "needs the temperature of the source too. Give {id} a source_c."
    yield from _at_source(tables, "carnot_share", lambda devices: blanks(devices["source_c"]), message)
    charges = _may(tables, _is_one_of(*CHARGERS))
    message = "{id} is a charger, or may become one, and takes only what its sessions need."
    yield Finding("devices", "must_run", charges & _has(tables["devices"], "must_run"), message)
    if len(tables["sessions"]["id"]):
        yield from _session_errors(tables, times, charges)


def warnings(tables: Tables, profiles: Profiles) -> Iterator[Finding]:
    def by_carnot(devices: Columns) -> np.ndarray:
        return devices["carnot_share"] > 0

    message = "has no effect on {id}, whose carnot_share sets its COP."
    yield from _at_source(tables, "efficiency", by_carnot, message)
    message = "has no effect on {id}, which has no carnot_share."
    yield from _at_source(tables, "source_c", lambda devices: ~by_carnot(devices), message)
    changes, sessions = tables["changes"], tables["sessions"]
    for table, rows in ("devices", _may(tables, by_carnot)), ("device_types", by_carnot(tables["device_types"])):
        hit = (changes["table"] == table) & (changes["column"] == "efficiency")
        named = np.isin(tables[table]["id"], changes["row"][hit]) | (changes["row"][hit] == "").any()
        yield Finding(table, "carnot_share", rows & named, "sets the COP of {id}, so no change of efficiency holds.")
    idle = _may(tables, _is_one_of(*CHARGERS)) & ~np.isin(tables["devices"]["id"], sessions["device"])
    yield Finding("devices", "id", idle, "the charger {id} has no sessions, and takes no power.")
    if profiles.times is not None and len(sessions["id"]):
        yield from _session_warnings(sessions, profiles.times, profiles.step_hours)


def _session_errors(tables: Tables, times: pd.DatetimeIndex | None, charges: np.ndarray) -> Iterator[Finding]:
    sessions, devices = tables["sessions"], tables["devices"]
    taken = np.isin(sessions["id"], [*devices["id"], *tables["loads"]["id"]]) & (sessions["id"] != "")
    yield Finding("sessions", "id", taken, "{id} is also a device or a load, and a set point could mean either.")
    other = ~np.append(charges, True)[merging.positions(devices["id"], sessions["device"])]
    yield Finding("sessions", "device", other, "is no charger, and has none among its options.")
    if times is None:
        message = "needs the case to have steps in time. Give it profiles, if only their column time."
        yield Finding("sessions", "arrival", np.arange(len(other)) == 0, message)
        return
    arrival, departure = stays(sessions, times)
    message = f"is a time that {times.tz} skips." if times.tz else "has a time zone, and the profiles have none."
    for name, hours in ("arrival", arrival), ("departure", departure):
        yield Finding("sessions", name, np.isnan(hours) & (sessions[name] != ""), message)
    yield Finding("sessions", "departure", departure <= arrival, "must be after the arrival.")


def _session_warnings(sessions: Columns, times: pd.DatetimeIndex, step_hours: float) -> Iterator[Finding]:
    arrival, departure = stays(sessions, times)
    outside = (departure <= 0) | (arrival >= len(times) * step_hours)
    message = f"sessions outside the profiles have no effect. There are {outside.sum()}, of which {{id}} is the first."
    yield Finding("sessions", "arrival", outside & (np.cumsum(outside) == 1), message)
    too_much = sessions["kwh"] > sessions["max_kw"] * (departure - arrival) * (1 + 1e-9)
    yield Finding("sessions", "kwh", too_much & ~outside, "is more than {id} can take at its max_kw before it leaves.")


def _instants(column: np.ndarray, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    return zones.instants(stamps.readings(column.tolist())[0], zone)


def _has(devices: Columns | pd.DataFrame, name: str) -> np.ndarray:
    """Whether each has a value there that does something. A ramp of 0 does, and one of `inf` does not."""
    column = np.asarray(devices[name])
    if name == "ramp_per_hour":
        return np.isfinite(column.astype(float))
    return ~blanks(column) & ((column != 0) | (name == "source_c"))


def _is_one_of(*kinds: str) -> Test:
    return lambda devices: np.isin(devices["kind"], kinds)


def _may(tables: Tables, test: Test) -> np.ndarray:
    """Whether each device, or one of its options, passes a test."""
    found = test(merging.with_types(tables, "devices", tables["devices"])).copy()
    rows, offers = merging.options(tables, "devices")
    found[rows[test(offers)]] = True
    return found


def _at_source(tables: Tables, name: str, test: Test, message: str) -> Iterator[Finding]:
    """Of devices and options that have a value in a column and pass a test: at their own row, or else at their type."""
    own, types = tables["devices"], tables["device_types"]
    if blanks(own[name]).all() and blanks(types[name]).all():
        return
    there, offers = merging.with_types(tables, "devices", own), merging.options(tables, "devices")[1]
    hit = _has(there, name) & test(there) & (own["status"] != "candidate")
    yield Finding("devices", name, hit & _has(own, name), message)
    blamed = [*own["type"][hit & ~_has(own, name)], *offers["type"][_has(offers, name) & test(offers)]]
    yield Finding("device_types", name, np.isin(types["id"], blamed), message)
