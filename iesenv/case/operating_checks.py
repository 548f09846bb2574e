"""The errors and warnings of committed units, heat pumps with a Carnot share, chargers and their sessions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from iesenv.case import merging
from iesenv.case.findings import Finding, Tables, Test, is_one_of, may_be
from iesenv.case.kinds import CHARGERS, STORES
from iesenv.case.operating import has_rule, stays
from iesenv.case.profiles import Profiles
from iesenv.case.schema import COMMITMENT
from iesenv.case.sheet import Columns
from iesenv.case.tables import blanks


def errors(tables: Tables, times: pd.DatetimeIndex | None) -> Iterator[Finding]:
    for name in COMMITMENT:
        message = "does not hold for a store or a charger, and {id} is one."
        yield from _at_source(tables, name, is_one_of(*STORES, *CHARGERS), message)
        message = "cannot hold for a balancing device, whose network's demand sets its output."
        yield from _at_source(tables, name, lambda devices: devices["balancing"], message)
    message = "holds for a heat_pump, and {id} is none."
    yield from _at_source(tables, "carnot_share", lambda devices: ~np.isin(devices["kind"], ("heat_pump", "")), message)
    message = "needs the temperature of the source too. Give {id} a source_c."
    yield from _at_source(tables, "carnot_share", lambda devices: blanks(devices["source_c"]), message)
    charges = may_be(tables, is_one_of(*CHARGERS))
    message = "{id} is a charger, or may become one, and takes only what its sessions need."
    yield Finding("devices", "must_run", charges & has_rule(tables["devices"], "must_run"), message)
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
    for table, rows in ("devices", may_be(tables, by_carnot)), ("device_types", by_carnot(tables["device_types"])):
        hit = (changes["table"] == table) & (changes["column"] == "efficiency")
        named = np.isin(tables[table]["id"], changes["row"][hit]) | (changes["row"][hit] == "").any()
        yield Finding(table, "carnot_share", rows & named, "sets the COP of {id}, so no change of efficiency holds.")
    idle = may_be(tables, is_one_of(*CHARGERS)) & ~np.isin(tables["devices"]["id"], sessions["device"])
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


def _at_source(tables: Tables, name: str, test: Test, message: str) -> Iterator[Finding]:
    """Of devices and options that have a value in a column and pass a test: at their own row, or else at their type."""
    own, types = tables["devices"], tables["device_types"]
    if blanks(own[name]).all() and blanks(types[name]).all():
        return
    there, offers = merging.with_types(tables, "devices", own), merging.options(tables, "devices")[1]
    hit = has_rule(there, name) & test(there) & (own["status"] != "candidate")
    yield Finding("devices", name, hit & has_rule(own, name), message)
    blamed = [*own["type"][hit & ~has_rule(own, name)], *offers["type"][has_rule(offers, name) & test(offers)]]
    yield Finding("device_types", name, np.isin(types["id"], blamed), message)
