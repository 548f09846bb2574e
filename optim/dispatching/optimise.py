"""The best set points of one window, from the simulator alone."""

from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.dispatching.leaps import leap
from optim.dispatching.restarts import restart
from optim.dispatching.rounding import back_off
from optim.dispatching.search import QUICK, THOROUGH, Effort, Search
from optim.dispatching.slopes import tangents
from optim.dispatching.stops import try_stops
from optim.dispatching.window import Goal, Window, refill

LEAPS = 4


class Solution(NamedTuple):
    setpoints: np.ndarray  # [steps, devices]
    shed: np.ndarray  # [steps, loads]
    states: States

    @property
    def sound(self) -> bool:
        return is_sound(self.states)


def is_sound(states: States) -> bool:
    """Whether no limit is broken and nothing is unserved."""
    return not (states.violations.any() or states.unserved_kwh.any())


def optimise(
    model: Model,
    rows: range | np.ndarray,
    *,
    stored_kwh: np.ndarray | None = None,
    end_value: np.ndarray | None = None,
    guess: np.ndarray | None = None,
    outages: np.ndarray | None = None,
    serve_all: bool = False,
    quick: bool = False,
) -> Solution:
    """Dispatch consecutive `rows`, without a bound or prices.

    Stores start at `stored_kwh` and end at least as full, unless `end_value` says what a kWh left in each is
    worth. `guess` holds set points to start from. `serve_all` sheds only where nothing else helps. `quick`
    stops within a few tenths of a percent.
    """
    goal = refill(model, stored_kwh, serve_all=serve_all)._replace(outages=outages)
    if end_value is not None:
        goal = goal._replace(final_low_kwh=0 * goal.stored_kwh, end_value=np.asarray(end_value, float))
    window = Window(model, rows, goal)
    point = search(window, QUICK if quick else THOROUGH, None if guess is None else window.levers(guess)).point
    return Solution(point.states.device_kw, window.shed(point.levers), point.states)


def nearest_safe(
    model: Model,
    row: int,
    setpoints: np.ndarray,
    stored_kwh: np.ndarray,
    *,
    outages: np.ndarray | None = None,
) -> np.ndarray:
    """The set points nearest to these that break no limit and overdraw no supply, or else that do so least.

    Distance is the sum of the devices' changes, each as a share of its capacity. No load is shed.
    """
    zero, wanted = np.zeros(len(setpoints)), np.asarray(setpoints, float)[None]
    goal = Goal(np.asarray(stored_kwh, float), zero, model.capacity_kwh, zero, serve_all=True, anchor_kw=wanted)
    if outages is not None:
        goal = goal._replace(outages=np.reshape(outages, (1, -1)))
    window = Window(model, np.array([row]), goal)
    point = window.replay(window.levers(wanted))
    if point.holds:
        return wanted[0]
    found = Search(window, QUICK, point.levers)
    found.refine()
    return found.point.states.device_kw[0].copy()


def search(window: Window, effort: Effort, levers: np.ndarray | None = None) -> Search:
    """A finished search, from `levers` or else from the dispatch without networks."""
    found = descend(window, effort, levers)
    if effort.pins:
        finish_at_stops(found)
    elif not effort.hasty:
        back_off(found)
    return found


def descend(window: Window, effort: Effort, levers: np.ndarray | None = None) -> Search:
    """The same, short of the fine work on heat pipes that nearly stop."""
    if levers is not None:
        window.allow_shedding(window.shed(levers).sum(axis=1) > 0)
    found = Search(window, effort, levers)
    if effort.hasty and levers is None and needs_no_slopes(found):
        return found
    found.refine()
    unshed = found.point
    _finish(found)
    if _breaks_a_limit(found):
        idle = Search(window, effort, np.zeros_like(window.top))
        idle.refine()
        _finish(idle)
        found = min(found, idle, key=lambda each: each.point.merit)
    if _breaks_a_limit(found) and found.point.states.solved.all():
        # A limit that shedding cannot mend must not be paid for with a blackout, nor drown the costs.
        window.waive(found.point, unshed)
        found = Search(window, effort, unshed.levers)
        found.refine()
    return found


def finish_at_stops(found: Search) -> None:
    window, before = found.window, found.point
    if window.model.ids["heat_pipes"] and window.heats.any() and before.holds:
        if try_stops(found):
            found.refine(0.05 * window.size_kw)
        if restart(found) and try_stops(found):
            found.refine(0.05 * window.size_kw)
        if not found.point.will_pass:  # In a large district, a gain can outweigh the penalty of a small breach.
            found.point = before
    back_off(found)


def _breaks_a_limit(found: Search) -> bool:
    """The stores' final levels count as limits. An overdrawn supply is only dear."""
    return bool(found.point.states.violations.any()) or found.window.misses_end(found.point)


def _finish(found: Search) -> None:
    window = found.window
    _shed_where_it_pays(found)
    for _ in range(LEAPS):
        if (found.effort.hasty and found.serves_all) or not leap(found):
            return
        found.refine(0.05 * window.size_kw)


def needs_no_slopes(found: Search) -> bool:
    """Whether the dispatch without networks will do. It knows nothing of how supplies share a network."""
    window, networks = found.window, found.window.model.supply_network
    cheap_shedding = window.shed_price < 4 * window.buy.max(initial=0)
    several_supplies = len(set(networks)) < len(networks)
    return found.point.holds and not (window.shedding.any() or cheap_shedding or several_supplies)


def _shed_where_it_pays(found: Search) -> None:
    """Let steps shed once the duals say that it would gain, so that most windows never carry those levers."""
    window = found.window
    for _ in range(4):
        point = found.point
        if window.goal.serve_all and found.serves_all:
            return
        duals = found.duals()
        tight = duals.margin.any(axis=1) | (duals.flow.max(axis=1, initial=0) > window.shed_price / 4)
        wanted = (point.excess > 1) & ~window.shedding
        doubtful = tight & ~wanted & ~window.shedding
        if doubtful.any():
            top = np.zeros_like(window.top)
            top[doubtful, window.controls :] = window.sheddable_kw[doubtful]
            wanted |= (duals.worth(tangents(window, point, top)) < -window.shed_price).any(axis=1)
        if not wanted.any():
            return
        found.allow_shedding(wanted)
        found.refine()
