"""Chargers share their power among the vehicles that are plugged in.

    charged' = charged + efficiency * kW * hours        0 <= kW <= max_kw * the share of the step that it is there

What a session lacks as it leaves is unserved. The state and the set point of a session are those of its bay.
"""

import math

import numpy as np

from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import Work


@shared
def plug_in(work: Work, row: int) -> None:
    """Find the session in each bay. One whose state is unknown has been charged evenly since it arrived."""
    for number in range(len(work.bays)):
        bay, state = work.bays[number], work.state[len(work.devices) + number]
        bay.session, bay.kw = _session_in(work.sessions, bay, row), 0.0
        if bay.session < 0:
            state.stored_kwh = 0.0
        elif math.isnan(state.stored_kwh):
            session = work.sessions[bay.session]
            state.stored_kwh = session.kwh * max(row - session.arrival, 0.0) / (session.departure - session.arrival)


@kernel
def _session_in(sessions: np.ndarray, bay: Record, row: int) -> int:
    low, high = bay.first_session, bay.last_session
    while low < high:  # the first that leaves after the step begins
        middle = (low + high) // 2
        low, high = (low, middle) if sessions[middle].departure > row else (middle + 1, high)
    return low if low < bay.last_session and sessions[low].arrival < row + 1 else -1


@shared
def share_power(work: Work, charger: Record, efficiency: float, row: int, wanted_kw: float) -> float:
    """Give out up to `wanted_kw`, and return what is taken.

    Sessions with a set point come first, and then those with the least time to spare.
    """
    hours, first = work.settings[0].step_hours, len(work.devices)
    total_kw = 0.0
    for number in range(charger.first_bay, charger.last_bay):
        bay, asked_kw = work.bays[number], work.controls[first + number].kw
        bay.wanted_kw, bay.named = 0.0, not math.isnan(asked_kw)
        if bay.session >= 0:
            session = work.sessions[bay.session]
            lacking_kw = max(session.kwh - work.state[first + number].stored_kwh, 0.0) / (efficiency * hours)
            there = min(session.departure, row + 1) - max(session.arrival, row)
            bay.wanted_kw = min(lacking_kw, session.max_kw * there, max(asked_kw, 0.0) if bay.named else np.inf)
            bay.spare = session.departure - max(session.arrival, row) - lacking_kw / min(session.max_kw, charger.high)
            total_kw += bay.wanted_kw
    bays = work.bays[charger.first_bay : charger.last_bay]
    if total_kw <= wanted_kw * (1 + 1e-12):
        for bay in bays:
            bay.kw = bay.wanted_kw
        return total_kw
    left_kw = wanted_kw
    while left_kw > 0:
        urgent = _most_urgent(work.sessions, bays)
        if urgent < 0:
            break
        bays[urgent].kw = min(bays[urgent].wanted_kw, left_kw)
        left_kw -= bays[urgent].kw
    return wanted_kw - left_kw


@kernel
def _most_urgent(sessions: np.ndarray, bays: np.ndarray) -> int:
    """Of those that have no power yet. Between equals, the order of their ids decides."""
    best, least = -1, (np.inf, np.inf, np.inf)
    for number in range(len(bays)):
        bay = bays[number]
        if bay.wanted_kw > 0 and bay.kw == 0:
            rank = (0.0 if bay.named else 1.0, bay.spare, sessions[bay.session].rank)
            if rank < least:
                best, least = number, rank
    return best


@shared
def even_kw(work: Work, charger: Record, efficiency: float, row: int) -> float:
    """What a charger takes if each session charges evenly throughout its stay."""
    kwh = 0.0
    for bay in work.bays[charger.first_bay : charger.last_bay]:
        if bay.session >= 0:
            session = work.sessions[bay.session]
            there = min(session.departure, row + 1) - max(session.arrival, row)
            kwh += session.kwh * there / (session.departure - session.arrival)
    return kwh / (efficiency * work.settings[0].step_hours)


@shared
def record(work: Work, values: np.ndarray, row: int, out: np.ndarray) -> None:
    """Add the step's energy to each session, and let those go that leave in it."""
    at, hours = work.layout[0], work.settings[0].step_hours
    for number in range(len(work.bays)):
        bay, state = work.bays[number], work.state[len(work.devices) + number]
        if bay.kw > 0:
            charger = work.devices[bay.device]
            state.stored_kwh += charger.efficiency * values[charger.efficiency_at] * bay.kw * hours
        out[at.session_kw + number], out[at.charged_kwh + number] = bay.kw, state.stored_kwh
        if bay.session >= 0 and work.sessions[bay.session].departure <= row + 1:
            out[at.missing_kwh + number] = max(work.sessions[bay.session].kwh - state.stored_kwh, 0.0)
            state.stored_kwh = 0.0
