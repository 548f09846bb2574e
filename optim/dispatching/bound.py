"""The lower bound of a horizon: the relaxation, some days at a time.

At each seam the piece before sells what is left in its stores, and the piece after buys what it starts with, at
one price. Along any real dispatch those payments cancel, so the pieces' optima add up to a bound whatever the
price is (Lagrangian relaxation). The dispatch's own marginal values make it tight. Likewise, a session that a seam cuts
pays each piece for what it gets there, and each piece pays a part of a peak charge on its own peak, which is no higher
than the period's. After a seam, a unit may be in any state.
"""

import warnings
from typing import NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import build
from iesenv.physics.peaks import peak_charges
from iesenv.physics.records import POWER
from iesenv.physics.states import States
from optim.dispatching.relaxation import Relaxed, Stretch, Visiting, relax
from optim.dispatching.vehicles import Vehicles
from optim.dispatching.window import SLACK_KW, Goal
from optim.dispatching.windows import Mapper, Schedule, Tick, cut, day_steps
from optim.model.components.charging import Stays
from optim.model.horizon import LinkingRows, final_levels
from optim.solvers import SolverError

PIECE_STEPS = 336  # at the most. Longer ones take longer for each step, and shorter ones for each piece.
COMMITTED_STEPS = 168  # the same with units, since branching takes far longer on a longer one
PIECE_SIZE = 20_000  # steps times nodes, at the most. But a piece has a day at least.


class Piece(NamedTuple):
    """All that a worker needs to relax some rows."""

    rows: np.ndarray
    replay: np.ndarray  # the values of its states
    stretch: Stretch
    solver: str | None


def relax_horizon(
    states: States, plan: Schedule, goal: Goal, solver: str | None, each: Mapper, tick: Tick
) -> Relaxed | None:
    """Calibrated at `states`, the replay of `plan`. None, with a warning, if some piece cannot be solved."""
    pieces = [
        Piece(states.rows[steps], states.values[steps], stretch, solver) for steps, stretch in _cut(states, plan, goal)
    ]
    parts = []
    try:
        for part in each(_relax, pieces) if len(pieces) > 1 else [_relax(states.model.case, pieces[0])]:
            parts.append(part)
            tick(len(part.price))
    except SolverError as error:
        warnings.warn(f"The dispatch has no lower bound, as the relaxation failed: {error}", stacklevel=3)
        return None
    costs, prices, failures = zip(*parts, strict=True)
    if any(failures):
        warnings.warn(f"The lower bound may be loose, as a solver failed: {max(failures)}", stacklevel=3)
    paid = 0.0 if goal.peaks is None else goal.peaks.price @ goal.peaks.reached_kw
    return Relaxed(float(sum(costs) + paid), np.concatenate(prices))


def _relax(case: Case, piece: Piece) -> Relaxed:
    return relax(States(build(case), piece.rows, piece.replay), piece.stretch, piece.solver)


def _cut(states: States, plan: Schedule, goal: Goal) -> list[tuple[slice, Stretch]]:
    model, steps, day = states.model, range(len(states)), day_steps(states.model, goal.extra)
    most = min(COMMITTED_STEPS if len(model.units) else PIECE_STEPS, PIECE_SIZE // max(len(model.node_network), 1))
    length = day * max(most // day, 1)
    peaks = peak_charges(model.case, states.rows) if goal.peaks is None else goal.peaks
    divisible = len(steps) > length + day and (plan.outline or not len(peaks.price))

    levels, free = np.vstack([goal.stored_kwh, states.stored_kwh]), np.full(len(goal.stored_kwh), np.inf)
    final = np.minimum(np.where(model.balancing, goal.stored_kwh, goal.final_low_kwh), levels[-1])
    marginal = plan.outline.stored_value if plan.outline else plan.marginals.stored
    value = np.clip(marginal, -10 * model.unserved_per_kwh, 10 * model.unserved_per_kwh)
    # A full or empty store's value jumps from one step to the next, and anything between will do.
    seams = np.vstack([(value[:-1] + model.storage(states.rows[:1])[0] * value[1:]) / 2, 0 * levels[0]])
    held = np.zeros((len(steps), len(model.load_node) + model.sessions.bays), bool)
    held_shed, held_bays = np.hsplit(held if goal.held_kw is None else ~np.isnan(goal.held_kw), [len(model.load_node)])
    sessions = _Sessions(states, plan, goal, held_bays)

    found = []
    for part in cut(steps, length, length) if divisible else [steps]:
        first, stop, own = part.start, part.stop, slice(part.start, part.stop)
        ends = final_levels(len(part), model.is_store, final if stop == len(steps) else -free, free, seams[stop - 1])
        charges = peaks.during(first, stop)
        if plan.outline:
            shares = plan.outline.peak_shares[(first <= peaks.step) & (peaks.step < stop)]
            charges = charges._replace(price=charges.price * np.bincount(charges.charge, shares))
        stretch = Stretch(
            stored_kwh=levels[first],
            linking=LinkingRows.join([ends, goal.extra.rows_for(model, states.rows[own])]),
            peaks=charges,
            start_value=seams[first - 1] if first else None,
            stored_value=value[own],
            units=None if first else goal.state(model)[model.units],
            sessions=sessions.during(first, stop),
            held_shed=held_shed[own],
        )
        found.append((own, stretch))
    return found


class _Sessions:
    """The stays of a whole horizon. One that goes on beyond it needs no more than the replay has given it."""

    def __init__(self, states: States, plan: Schedule, goal: Goal, held: np.ndarray) -> None:
        model = states.model
        self._vehicles = vehicles = Vehicles(model, states.rows, goal.state(model), goal.charged_kwh)
        if not vehicles:
            return
        vehicles.hold(np.where(held, states.session_kw, np.nan))
        stays = vehicles.stays
        bay = model.sessions.bay[stays.session][stays.stay]
        charger, kw = model.work.bays["device"][bay], states.session_kw[stays.step, bay]
        hours, served = vehicles.hours, charger >= 0
        self._charged_kwh = hours * kw
        charged_kwh = np.bincount(stays.stay, self._charged_kwh, len(stays.session))
        stays_on = model.sessions.departure[stays.session] > states.rows[-1] + 1
        needed_kwh = np.where(stays_on, np.minimum(stays.needed_kwh, charged_kwh), stays.needed_kwh)
        self._stays = stays._replace(needed_kwh=needed_kwh)

        # A kWh is worth the dearest one that the session takes, or else the price of what it lacks.
        step, charger, price = stays.step[served], charger[served], np.full(len(hours), np.nan)
        price[served] = plan.marginals.price[step, model.device_node[charger, POWER]]
        price[served] += model.running_prices(states.rows)[step, charger]
        price[served] *= model.step_hours / hours[served]
        value = np.full(len(stays.session), np.nan)
        np.fmax.at(value, stays.stay, np.where((kw > SLACK_KW) & ~held[stays.step, bay], price, np.nan))
        value = np.where(charged_kwh < needed_kwh - SLACK_KW, np.inf, np.nan_to_num(value))
        self._value = np.minimum(value, model.unserved_per_kwh)

    def during(self, first: int, stop: int) -> Visiting | None:
        if not self._vehicles:
            return None
        whole = self._stays
        within = (first <= whole.step) & (whole.step < stop)
        own, stay = np.unique(whole.stay[within], return_inverse=True)
        is_cut = np.isin(own, whole.stay[~within])
        value, needed_kwh, room_kwh = self._value[own] * is_cut, whole.needed_kwh[own], whole.room_kwh[own]
        last_step = whole.last_step[own]
        visits = whole.step[within] - first, stay, whole.least_kw[within], whole.most_kw[within]
        by_stay = whole.session[own], whole.charger[own], np.minimum(last_step, stop - 1) - first
        stays = Stays(*visits, *by_stay, needed_kwh * ~is_cut, room_kwh, whole.step_hours)
        due = np.minimum(value * needed_kwh, value * room_kwh) @ (last_step < stop)
        return Visiting(stays, value, due, np.bincount(stay, self._charged_kwh[within], len(own)))
