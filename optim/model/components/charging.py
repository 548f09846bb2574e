"""Vehicle charging. A *stay* is a session within one period, and a *visit* is one step of a stay.

    a charger's output = the sum of its visits' kW        0 <= kW <= max_kw * the share of the step that it is there
    needed <= the sum over a stay of efficiency * hours * kW + missing <= room        missing counts as unserved

A session that a period cuts is taken to be charged evenly outside it, unless more is known.
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics.sessions import Sessions
from optim.model.components.devices import Devices
from optim.model.horizon import Periods
from optim.model.ledger import Ledger
from optim.model.terms import DeviceTerms
from optim.solvers import INF, between, grouped


class Stays(NamedTuple):
    """The sessions of some periods. The first four arrays are by visit, and the others by stay."""

    step: np.ndarray  # by visit
    stay: np.ndarray
    least_kw: np.ndarray
    most_kw: np.ndarray
    session: np.ndarray  # by stay
    charger: np.ndarray  # its id
    last_step: np.ndarray
    needed_kwh: np.ndarray
    room_kwh: np.ndarray
    step_hours: float


def find_stays(
    sessions: Sessions,
    rows: np.ndarray,
    periods: Periods,
    step_hours: float,
    first_kwh: np.ndarray | None = None,
    final_kwh: np.ndarray | None = None,
) -> Stays:
    """The stays of the sessions in these rows.

    The kWh are by bay: what a session under way holds before the first step, and needs after the last, or NaN.
    """
    step, session, share = sessions.visits(rows)
    period = np.searchsorted(periods.last, step)
    keys, stay = np.unique(period * len(sessions.id) + session, return_inverse=True)
    period, own = np.divmod(keys, max(len(sessions.id), 1))
    begins, ends = rows[periods.last + 1 - periods.lengths][period], rows[periods.last][period] + 1
    stayed = sessions.only(own)
    held, due = stayed.due_kwh(begins), stayed.due_kwh(ends)
    for values, given, cut in (
        (held, first_kwh, (period == 0) & (stayed.arrival < begins)),
        (due, final_kwh, (period == len(periods.lengths) - 1) & (stayed.departure > ends)),
    ):
        if given is not None:
            np.copyto(values, given[stayed.bay], where=cut & ~np.isnan(given[stayed.bay]))
    last_step = np.zeros(len(own), int)
    np.maximum.at(last_step, stay, step)
    visits = step, stay, 0 * share, sessions.max_kw[session] * share
    room = np.maximum(stayed.kwh - held, 0)
    return Stays(*visits, own, stayed.charger, last_step, np.clip(due - held, 0, room), room, step_hours)


def pooled(stays: Stays, sessions: Sessions) -> Stays:
    """Merge the stays whose sessions have one id. Their energy may then be given in any of their visits."""
    _, first, pool = np.unique(sessions.id[stays.session], return_index=True, return_inverse=True)
    last_step = np.zeros(len(first), int)
    kwh = np.bincount(pool, stays.needed_kwh), np.bincount(pool, stays.room_kwh)
    np.maximum.at(last_step, pool, stays.last_step)
    visits = stays.step, pool[stays.stay], stays.least_kw, stays.most_kw
    return Stays(*visits, stays.session[first], stays.charger[first], last_step, *kwh, stays.step_hours)


class Charging:
    """The rows above. `is_charger` is by variant. `kw` is by visit, `charged` and `missing` by stay."""

    def __init__(
        self, ledger: Ledger, terms: DeviceTerms, devices: Devices, stays: Stays, is_charger: np.ndarray
    ) -> None:
        problem, unit_kw = ledger.problem, ledger.places.unit_kw
        chargers = np.flatnonzero(is_charger[devices.variant])  # A site has one for each efficiency on offer.
        ids = ledger.places.device_id[devices.variant[chargers]]
        visit, charger = np.nonzero((stays.charger[:, None] == ids)[stays.stay])
        step, count = stays.step[visit], len(chargers)
        least = stays.least_kw[visit] / unit_kw
        most = np.minimum(stays.most_kw[visit] / unit_kw, devices.most[step, chargers[charger]])
        power = problem.variable("charging", np.minimum(least, most), most)
        self.kw = grouped(power, visit, len(stays.step))

        taken = grouped(power, step * count + charger, ledger.steps * count)
        at, which = np.divmod(np.arange(ledger.steps * count), max(count, 1))
        problem.add("charger_balance", devices.output[at, chargers[which]] == taken)
        gained = power * terms.charge_hours[step, devices.variant[chargers[charger]]]
        self.charged = grouped(gained, stays.stay[visit], len(stays.session))
        self.missing = problem.variable("missing", 0, INF, stays.needed_kwh.shape)
        limits = between(stays.needed_kwh / unit_kw, self.charged + self.missing, stays.room_kwh / unit_kw)
        self.balance = problem.add("session_energy", limits)
        self.unserved = grouped(self.missing / stays.step_hours, stays.last_step, ledger.steps)
        ledger.shortfalls.append(self.unserved[:, None])
