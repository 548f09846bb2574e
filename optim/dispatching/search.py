"""The search of one window: sequential linear programming, and then the moves that sensitivities cannot find.

1. Refine the first point until the linear programme promises no more (`slp.py`).
2. Let the steps shed load in which that pays, and try long steps of the heat devices (`long_steps.py`).
3. Try the taps' neighbouring positions (`taps.py`).
4. If a limit is still broken, start again with all devices idle. If it is broken even then, waive it.
5. With heat pipes, search a short window from random set points too, and end just clear of backflow.

With committed units, all this runs within each commitment that `committing.py` proposes.
"""

import numpy as np

from optim.dispatching.committing import committed
from optim.dispatching.factors import Estimates, can_estimate
from optim.dispatching.long_steps import long_step
from optim.dispatching.sensitivities import shares_supplies, tangents
from optim.dispatching.slp import QUICK, SLP, STEADY, Effort
from optim.dispatching.taps import improve_taps
from optim.dispatching.window import Window

LONG_STEP_ROUNDS = SHEDDING_ROUNDS = 4  # at the most. Each ends as soon as a round gains nothing.
NEARBY = 0.05  # of the district's size: the first move limit, when refining a point that is nearly a local optimum
SHEDDING_RIVAL = 4  # Shedding is considered once a price is within this factor of that of unserved energy.
ROUNDING, TRIMS = 1e-6, (3e-6, 3e-5, 3e-4)  # shares of a capacity; single precision rounds to 6e-8
SHORT_STEPS = 8  # the longest window with restarts. In a longer one each would cost more, and gain a smaller share.
RESTARTED_STEPS = 22  # the number of restarts times the window's steps


def search(window: Window, effort: Effort, controls: np.ndarray | None = None) -> SLP:
    """A finished search, from `controls` or else from the dispatch without networks."""
    return committed(_search, window, effort, controls)


def _search(window: Window, effort: Effort, controls: np.ndarray | None) -> SLP:
    if controls is None and not effort.hasty and can_estimate(window.model, window.goal.outages):
        rough = SLP(window, QUICK)  # Estimated sensitivities get most of the way in far less time.
        rough.refine()
        controls = rough.point.controls
    if controls is not None:
        window.allow_shedding(window.shed(controls).sum(axis=1) > 0)
    found = SLP(window, effort, controls)
    if effort.hasty and controls is None and needs_no_sensitivities(found):
        return found
    found.refine()
    unshed = found.point
    _shed_and_take_long_steps(found)
    if not effort.hasty and window.regulation.gangs:
        improve_taps(found)
    if _breaks_a_limit(found):
        idle = SLP(window, effort, window.bottom.clip(0))
        idle.refine()
        _shed_and_take_long_steps(idle)
        found = min(found, idle, key=lambda each: each.point.merit)
    if _breaks_a_limit(found) and found.point.states.solved.all():
        # Shedding cannot mend this limit. Its penalty would shed load in vain, and swamp the costs.
        window.waive(found.point, unshed)
        found = SLP(window, effort, unshed.controls)
        found.refine()
    if not effort.hasty and found.point.holds and window.model.ids["heat_pipes"] and window.heats.any():
        if effort.restarts:
            _restart(found)
        _clear_of_backflow(found)
    return found


def needs_no_sensitivities(found: SLP) -> bool:
    """Whether the dispatch without networks will do. It cannot tell how several supplies share one network."""
    window = found.window
    cheap_shedding = window.shed_price < SHEDDING_RIVAL * window.buy.max(initial=0)
    return found.point.holds and not (window.shedding.any() or cheap_shedding or shares_supplies(window.model))


def _breaks_a_limit(found: SLP) -> bool:
    """Linking rows count as limits. Drawing more than a supply's `max_kw` does not: that is unserved energy."""
    return bool(found.point.states.violations.any() or found.window.missed(found.point).any())


def _shed_and_take_long_steps(found: SLP) -> None:
    _shed_where_it_pays(found)
    for _ in range(LONG_STEP_ROUNDS):
        if (found.effort.hasty and found.serves_all) or not long_step(found):
            return
        found.refine(NEARBY * found.window.size_kw)


def _shed_where_it_pays(found: SLP) -> None:
    """Let a step shed load if it breaks a limit, or if the duals say that shedding would gain.

    Most windows thus never have those controls, which are as many as the loads.
    """
    window = found.window
    for _ in range(SHEDDING_ROUNDS):
        point = found.point
        if window.goal.serve_all and found.serves_all:
            return
        duals = found.duals()
        tight = duals.margin.any(axis=1) | (duals.flow.max(axis=1, initial=0) > window.shed_price / SHEDDING_RIVAL)
        wanted = (point.excess > 1) & ~window.shedding
        to_price = tight & ~wanted & ~window.shedding
        if to_price.any():
            bottom, top = window.bottom[:, : window.first_bay], window.bottom[:, : window.first_bay].copy()
            top[to_price, window.sheds] = window.sheddable_kw[to_price]
            linear = Estimates(window, point, top.shape[1]) if found.estimating else tangents(window, point, top)
            wanted |= ((duals.price(linear) < -window.shed_price) & (top > bottom)).any(axis=1)
        if not wanted.any():
            return
        found.allow_shedding(wanted)
        found.refine()


def _restart(found: SLP) -> None:
    """Search from seeded random set points. Where heat pipes nearly stop, the cost has many local minima."""
    window, before, rng = found.window, found.point, np.random.default_rng(0)
    units = np.s_[:, window.units]
    for _ in range(RESTARTED_STEPS // window.steps if window.steps <= SHORT_STEPS else 0):
        setpoints = rng.uniform(window.low_kw, window.high_kw)
        setpoints[units] = np.clip(setpoints[units], window.bottom[units], window.top[units])
        setpoints = np.hstack([setpoints, before.states.regulators])
        other = SLP(window, STEADY, window.controls(setpoints, window.shed(before.controls)))
        other.refine()
        if other.point.holds:
            found.keep(other.point)
    if found.point is not before:
        found.refine(NEARBY * window.size_kw)


def _clear_of_backflow(found: SLP) -> None:
    """Lower the heat sources a little, where rounding their set points could push a supply into backflow.

    As a heat supply's flow falls to zero, it jumps to backwards, and the cheapest point is on that edge. An
    environment rounds its actions to single precision, which could cross it.
    """
    window, sources = found.window, found.window.heats & ~found.window.model.is_store
    for trim in TRIMS:
        states, controls = found.point.states, found.point.controls.copy()
        nudge_kw = ROUNDING * window.model.capacity_kw * window.heats * (states.device_kw != 0)
        nudged = np.hstack([states.device_kw + nudge_kw, states.regulators])
        tipped = window.probe(np.arange(window.steps), nudged, states.shed_kw).violations > 0
        if not tipped.any():
            return
        controls[:, : window.devices] -= trim * np.outer(tipped, sources * window.model.capacity_kw)
        if (trimmed := window.replay(np.maximum(controls, window.bottom))).holds:
            found.point = trimmed
