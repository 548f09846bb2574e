"""A horizon in pieces whose bounds add up to one for the whole (Lagrangian relaxation).

What crosses a seam is traded there at one price: the piece before sells it, and the piece after buys it. That holds for
the energy in a store, and for a unit that is running. A session that a seam cuts pays each piece for what it gets
there. Along any real dispatch those payments cancel, so the sum is a bound whatever the prices are. Marginal values
make it tight.

Likewise, each piece pays a share of a peak charge on its own peak, which is no higher than the period's.
"""

import numpy as np

from iesenv.physics.peaks import peak_charges
from iesenv.physics.states import States
from optim.dispatching.goal import Goal
from optim.dispatching.relaxation import SessionTerms, Stretch, UnitEnds, marginal_values
from optim.dispatching.vehicles import Vehicles
from optim.dispatching.window import SLACK_KW
from optim.dispatching.windows import Decisions, cut, day_steps
from optim.model.components.charging import Stays
from optim.model.horizon import LinkingRows, final_levels

PIECE_STEPS = 336  # at the most. Longer ones take longer for each step, and shorter ones for each piece.
COMMITTED_STEPS = 168  # the same with units, since branching takes far longer on a longer one
PIECE_SIZE = 20_000  # steps times nodes, at the most. But a piece has a day at least.


class Seams:
    """The prices at the seams of `states`, the replay of `schedule`. Arrays [steps + 1, ...] are before each step."""

    def __init__(self, states: States, schedule: Decisions, goal: Goal) -> None:
        self._states, self._outline, self._goal, model = states, schedule.outline, goal, states.model
        self._peaks = peak_charges(model.case, states.rows) if goal.peaks is None else goal.peaks
        self._levels, self._units = np.vstack([goal.stored_kwh, states.stored_kwh]), goal.state(model)[model.units]
        self._on = np.vstack([self._units["running_hours"], states.running_hours]) > 0
        marginal = schedule.outline.stored_value if schedule.outline else schedule.marginals.stored
        self._stored_value = np.clip(marginal, -10 * model.unserved_per_kwh, 10 * model.unserved_per_kwh)
        self._running_value = np.zeros(self._on.shape)
        free = np.full((len(states), len(model.load_node) + model.sessions.bays), np.nan)
        held = ~np.isnan(free if goal.held_kw is None else goal.held_kw)
        self._held_shed, held_bays = np.hsplit(held, [len(model.load_node)])
        vehicles = Vehicles(model, states.rows, goal.state(model), goal.charged_kwh)
        self._sessions = _Sessions(states, vehicles, held_bays) if vehicles else None

    def pieces(self) -> list[tuple[slice, Stretch]]:
        """Each piece's steps, and what is asked of them."""
        model, steps = self._states.model, range(len(self._states))
        most = min(COMMITTED_STEPS if len(model.units) else PIECE_STEPS, PIECE_SIZE // max(len(model.node_network), 1))
        day = day_steps(model, self._goal.extra)
        length = day * max(most // day, 1)
        divisible = len(steps) > length + day and (self._outline or not len(self._peaks.price))
        parts = cut(steps, length, length) if divisible else [steps]
        if len(model.units) or self._sessions:
            for part in parts[1:]:
                self._price(part.start, day)
        return [(slice(part.start, part.stop), self._stretch(part.start, part.stop)) for part in parts]

    def _price(self, seam: int, day: int) -> None:
        """Set a seam's prices from the relaxation of a day on each side.

        The dispatch's own marginal values would hold only within its commitment.
        """
        first, stop = seam - day, min(seam + day, len(self._states))
        stretch = self._stretch(first, stop, priced=False)
        stored, running, charged = marginal_values(self._states[first:stop], stretch)
        self._stored_value[seam - 1 : seam + 1], self._running_value[seam] = stored[day - 1 : day + 1], running[day]
        if self._sessions:
            self._sessions.price(first, seam, stop, charged)

    def _level_value(self, seam: int) -> np.ndarray:
        """The price of a stored kWh at a seam. If the store is full or empty, any between the two sides' will do."""
        value, keep = self._stored_value, self._states.model.storage(self._states.rows[:1])[0]
        return (value[seam - 1] + keep * value[seam]) / 2 if seam < len(value) else 0 * keep

    def _stretch(self, first: int, stop: int, priced: bool = True) -> Stretch:
        """What is asked of these steps. Unless `priced`, a session that is cut needs what it gets in the replay."""
        model, goal, peaks = self._states.model, self._goal, self._peaks
        free = np.full(len(goal.stored_kwh), np.inf)
        final = np.minimum(np.where(model.balancing, goal.stored_kwh, goal.final_low_kwh), self._levels[-1])
        least = final if stop == len(self._states) else -free
        ends = final_levels(stop - first, model.is_store, least, free, self._level_value(stop))
        charges = peaks.during(first, stop)
        if self._outline:
            shares = self._outline.peak_shares[(first <= peaks.step) & (peaks.step < stop)]
            charges = charges._replace(price=charges.price * np.bincount(charges.charge, shares))
        running_value, on = self._running_value[[first, stop]], self._on[[first, stop]]
        return Stretch(
            stored_kwh=self._levels[first],
            linking=LinkingRows.join([ends, goal.extra.rows_for(model, self._states.rows[first:stop])]),
            peaks=charges,
            start_value=self._level_value(first) if first else None,
            stored_value=self._stored_value[first:stop],
            units=UnitEnds(None if first else self._units, running_value, on),
            sessions=self._sessions.during(first, stop, priced) if self._sessions else None,
            held_shed=self._held_shed[first:stop],
        )


class _Sessions:
    """The stays of a whole horizon. One that goes on beyond it needs no more than the replay has given it."""

    def __init__(self, states: States, vehicles: Vehicles, held: np.ndarray) -> None:
        vehicles.hold(np.where(held, states.session_kw, np.nan))
        stays, sessions, self._dearest = vehicles.stays, states.model.sessions, states.model.unserved_per_kwh
        self._charged_kwh = vehicles.hours * states.session_kw[stays.step, sessions.bay[stays.session][stays.stay]]
        charged_kwh = np.bincount(stays.stay, self._charged_kwh, len(stays.session))
        stays_on = sessions.departure[stays.session] > states.rows[-1] + 1
        needed_kwh = np.where(stays_on, np.minimum(stays.needed_kwh, charged_kwh), stays.needed_kwh)
        self._stays, self._short = stays._replace(needed_kwh=needed_kwh), charged_kwh < needed_kwh - SLACK_KW
        self._value = np.zeros(len(needed_kwh))

    def _present(self, first: int, stop: int) -> np.ndarray:
        return np.unique(self._stays.stay[(first <= self._stays.step) & (self._stays.step < stop)])

    def price(self, first: int, seam: int, stop: int, value: np.ndarray) -> None:
        """Price the sessions that a seam cuts. `value` is per kWh, for each that is there from `first` to `stop`."""
        own = self._present(first, stop)
        at_seam = np.isin(own, self._present(first, seam)) & np.isin(own, self._present(seam, stop))
        self._value[own[at_seam]] = np.minimum(np.where(self._short[own], np.inf, value), self._dearest)[at_seam]

    def during(self, first: int, stop: int, priced: bool) -> SessionTerms:
        whole = self._stays
        within = (first <= whole.step) & (whole.step < stop)
        own, stay = np.unique(whole.stay[within], return_inverse=True)
        is_cut, replayed_kwh = np.isin(own, whole.stay[~within]), np.bincount(stay, self._charged_kwh[within], len(own))
        value, needed_kwh, room_kwh = self._value[own] * is_cut * priced, whole.needed_kwh[own], whole.room_kwh[own]
        due = np.minimum(value * needed_kwh, value * room_kwh) @ (whole.last_step[own] < stop)
        needed_kwh = np.where(is_cut, 0 if priced else np.minimum(replayed_kwh, room_kwh), needed_kwh)
        visits = whole.step[within] - first, stay, whole.least_kw[within], whole.most_kw[within]
        by_stay = whole.session[own], whole.charger[own], np.minimum(whole.last_step[own], stop - 1) - first
        return SessionTerms(Stays(*visits, *by_stay, needed_kwh, room_kwh, whole.step_hours), value, due, replayed_kwh)
