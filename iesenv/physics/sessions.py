"""Charging sessions in steps, and in bays.

A *bay* holds one session of a charger after another, and never two in one step. So a year has only as many states and
set points as there are vehicles plugged in at once.
"""

import heapq
from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets, merging, operating, timeline
from iesenv.physics import records
from iesenv.physics.graph import by_id


class Visits(NamedTuple):
    """An entry for each step in which a session is plugged in."""

    step: np.ndarray
    session: np.ndarray
    share: np.ndarray  # of the step


class Sessions(NamedTuple):
    """In the order of the case's table. Times are in steps from the beginning of row 0."""

    id: np.ndarray
    charger: np.ndarray  # its id
    bay: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    kwh: np.ndarray
    max_kw: np.ndarray

    @property
    def bays(self) -> int:
        return int(self.bay.max(initial=-1)) + 1

    def only(self, which: np.ndarray) -> "Sessions":
        return Sessions(*(column[which] for column in self))

    def visits(self, rows: np.ndarray) -> Visits:
        """During these rows of the profile, which may be in any order."""
        if not len(self.id):
            return Visits(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        order = np.argsort(rows, kind="stable")
        first, stop = np.searchsorted(rows[order], [np.floor(self.arrival), np.ceil(self.departure)])
        session = np.repeat(np.arange(len(first)), stop - first)
        step = order[np.arange(len(session)) + np.repeat(stop - np.cumsum(stop - first), stop - first)]
        there = np.minimum(self.departure[session], rows[step] + 1) - np.maximum(self.arrival[session], rows[step])
        return Visits(step, session, there)

    def due_kwh(self, row: np.ndarray | int) -> np.ndarray:
        """What each holds as a row begins, if it charges evenly throughout its stay."""
        return self.kwh * np.clip((row - self.arrival) / (self.departure - self.arrival), 0, 1)

    def even_kw(self, steps: int, step_hours: float) -> np.ndarray:
        """[steps, chargers in the order of their ids]: what reaches the vehicles if each charges evenly."""
        names, charger = np.unique(self.charger, return_inverse=True)
        step, session, share = self.visits(np.arange(steps))
        kw, step_kwh = np.zeros((steps, len(names))), self.kwh / (self.departure - self.arrival)
        np.add.at(kw, (step, charger[session]), step_kwh[session] * share / step_hours)
        return kw

    def under_way(self, row: int) -> np.ndarray:
        """Those that are plugged in as a row begins, and came before it."""
        return np.flatnonzero((self.arrival < row) & (row < self.departure))


def find_sessions(case: Case) -> Sessions:
    if (find_sessions,) not in case._cache:
        table, times = assets.arrays(case, "sessions"), np.zeros((2, 0))
        if len(table["id"]):
            times = np.array(operating.stays(table, timeline.times(case))) / timeline.step_hours(case)
            times = np.where(np.abs(times - times.round()) < 1e-9, times.round(), times)
        stays = assign_bays(table["id"], table["device"], *times), times[0], times[1]
        case._cache[find_sessions,] = Sessions(table["id"], table["device"], *stays, table["kwh"], table["max_kw"])
    return case._cache[find_sessions,]


def assign_bays(ids: np.ndarray, charger: np.ndarray, arrival: np.ndarray, departure: np.ndarray) -> np.ndarray:
    """Each takes the bay that has been empty longest, or else a new one. A charger's bays are consecutive."""
    bay, count = np.zeros(len(ids), int), 0
    free_from: dict[str, list[tuple[float, int]]] = {}
    for k in sorted(range(len(ids)), key=lambda k: (charger[k], arrival[k], ids[k])):
        queue = free_from.setdefault(charger[k], [])
        if queue and queue[0][0] <= np.floor(arrival[k]):
            bay[k] = heapq.heappop(queue)[1]
        else:
            bay[k], count = count, count + 1
        heapq.heappush(queue, (np.ceil(departure[k]), bay[k]))
    return bay


def make_bays(case: Case, devices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bays, and the sessions bay by bay. It also tells the `devices` which bays are theirs."""
    found = find_sessions(case)
    sessions, bays = np.zeros(len(found.id), records.SESSION), np.zeros(found.bays, records.BAY)
    for name in ("arrival", "departure", "kwh", "max_kw"):
        sessions[name] = getattr(found, name)
    sessions["rank"] = np.argsort(by_id(found.id))
    order = np.lexsort((found.arrival, found.bay))
    bays["first_session"] = np.searchsorted(found.bay[order], np.arange(len(bays)), "left")
    bays["last_session"] = np.searchsorted(found.bay[order], np.arange(len(bays)), "right")
    ids = np.where(devices["charger"], assets.arrays(case, "devices")["id"], "")
    bays["device"][found.bay] = merging.positions(ids, found.charger)
    for device in np.unique(bays["device"][bays["device"] >= 0]):
        own = np.flatnonzero(bays["device"] == device)
        devices["first_bay"][device], devices["last_bay"][device] = own[0], own[-1] + 1
    return bays, np.take(sessions, order)
