"""The best set points of one window, from the simulator alone."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.dispatching.committing import committed
from optim.dispatching.factors import Estimates, can_estimate
from optim.dispatching.long_steps import long_step
from optim.dispatching.sensitivities import shares_supplies, tangents
from optim.dispatching.slp import QUICK, SLP, STEADY, THOROUGH, Effort
from optim.dispatching.taps import improve_taps
from optim.dispatching.window import Goal, Window, decisions, refill

LONG_STEPS = 4  # rounds of them
ROUNDING, TRIMS = 1e-6, (3e-6, 3e-5, 3e-4)  # of a capacity; single precision rounds to 6e-8
SHORT_STEPS, RESTARTED_STEPS = 8, 22  # the longest window with restarts, and their number times its steps


def is_sound(states: States) -> bool:
    """Whether no limit is broken and nothing is unserved."""
    return not (states.violations.any() or states.unserved_kwh.any())


def optimise(
    model: Model,
    rows: range | np.ndarray,
    goal: Goal | None = None,
    *,
    quick: bool = False,
    start: States | None = None,
) -> States:
    """Dispatch consecutive `rows`, without a bound or prices. By default the stores end as full as they start.

    `quick` stops within a few tenths of a percent. The search may `start` from an earlier answer.
    """
    window = Window(model, rows, goal or refill(model))
    controls = None if start is None else window.controls(decisions(start), start.shed_kw)
    return search(window, QUICK if quick else THOROUGH, controls).point.states


def nearest_safe(
    model: Model,
    row: int,
    setpoints: np.ndarray,
    stored_kwh: np.ndarray,
    *,
    outages: np.ndarray | None = None,
    carried: np.ndarray | None = None,
) -> np.ndarray:
    """The set points nearest to these that break no limit and overdraw no supply, or else that do so least.

    Distance is the sum of the devices' changes, each as a share of its capacity. No load is shed. If the regulators'
    values follow the set points, they may change too, each counted as a share of its range. `carried` is the state
    of the units and sessions.
    """
    zero, wanted = np.zeros(len(model.capacity_kw)), np.asarray(setpoints, float)[None]
    kw, values = np.hsplit(wanted, [len(zero)])
    goal = Goal(np.asarray(stored_kwh, float), zero, model.capacity_kwh, zero, serve_all=True, anchor_kw=kw)
    goal = goal._replace(anchor_regulators=values[0] if values.size else None, regulate=bool(values.size))
    goal = goal._replace(carried=carried, charged_kwh=np.zeros(model.sessions.bays))
    if outages is not None:
        goal = goal._replace(outages=np.reshape(outages, (1, -1)))
    window = Window(model, np.array([row]), goal)
    point = window.replay(window.controls(wanted))
    if point.holds:
        return wanted[0]
    return decisions(committed(_refined, window, QUICK, point.controls).point.states)[0, : wanted.shape[1]]


def _refined(window: Window, effort: Effort, controls: np.ndarray | None) -> SLP:
    found = SLP(window, effort, controls)
    found.refine()
    return found


def search(window: Window, effort: Effort, controls: np.ndarray | None = None) -> SLP:
    """A finished search, from `controls` or else from the dispatch without networks."""
    return committed(_search, window, effort, controls)


def _search(window: Window, effort: Effort, controls: np.ndarray | None) -> SLP:
    if controls is None and not effort.hasty and can_estimate(window.model, window.goal.outages):
        rough = SLP(window, QUICK)
        rough.refine()
        controls = rough.point.controls
    if controls is not None:
        window.allow_shedding(window.shed(controls).sum(axis=1) > 0)
    found = SLP(window, effort, controls)
    if effort.hasty and controls is None and needs_no_sensitivities(found):
        return found
    found.refine()
    unshed = found.point
    _finish(found)
    if not effort.hasty and window.regulation.gangs:
        improve_taps(found)
    if _breaks_a_limit(found):
        idle = SLP(window, effort, window.bottom.clip(0))
        idle.refine()
        _finish(idle)
        found = min(found, idle, key=lambda each: each.point.merit)
    if _breaks_a_limit(found) and found.point.states.solved.all():
        # A limit that shedding cannot mend must not be paid for with a blackout, nor drown the costs.
        window.waive(found.point, unshed)
        found = SLP(window, effort, unshed.controls)
        found.refine()
    if not effort.hasty and found.point.holds and window.model.ids["heat_pipes"] and window.heats.any():
        if effort.restarts:
            _restart(found)
        _clear_of_backflow(found)
    return found


def _restart(found: SLP) -> None:
    """Search from seeded random set points. Where heat pipes nearly stop, the cost has many local minima.

    A longer window has no restarts, since each would cost more and gain a smaller share.
    """
    window, before, rng = found.window, found.point, np.random.default_rng(0)
    for _ in range(RESTARTED_STEPS // window.steps if window.steps <= SHORT_STEPS else 0):
        setpoints = rng.uniform(window.low_kw, window.high_kw)
        setpoints[:, window.units] = np.clip(
            setpoints[:, window.units], *(side[:, window.units] for side in (window.bottom, window.top))
        )
        setpoints = np.hstack([setpoints, before.states.regulators])
        other = SLP(window, STEADY, window.controls(setpoints, window.shed(before.controls)))
        other.refine()
        if other.point.holds:
            found.keep(other.point)
    if found.point is not before:
        found.refine(0.05 * window.size_kw)


def _clear_of_backflow(found: SLP) -> None:
    """Trim the heat sources where rounding to an environment's single precision could tip a supply into backflow.

    As a supply's flow dries up, it jumps to backwards. The cheapest point is on that edge.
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


def _breaks_a_limit(found: SLP) -> bool:
    """Linking rows count as limits. An overdrawn supply is only dear."""
    return bool(found.point.states.violations.any() or found.window.missed(found.point).any())


def _finish(found: SLP) -> None:
    window = found.window
    _shed_where_it_pays(found)
    for _ in range(LONG_STEPS):
        if (found.effort.hasty and found.serves_all) or not long_step(found):
            return
        found.refine(0.05 * window.size_kw)


def needs_no_sensitivities(found: SLP) -> bool:
    """Whether the dispatch without networks will do. It knows nothing of how supplies share a network."""
    window = found.window
    cheap_shedding = window.shed_price < 4 * window.buy.max(initial=0)
    return found.point.holds and not (window.shedding.any() or cheap_shedding or shares_supplies(window.model))


def _shed_where_it_pays(found: SLP) -> None:
    """Let steps shed once the duals say that it would gain, so that most windows never carry those controls."""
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
            bottom, top = window.bottom[:, : window.first_bay], window.bottom[:, : window.first_bay].copy()
            top[doubtful, window.sheds] = window.sheddable_kw[doubtful]
            linear = Estimates(window, point, top.shape[1]) if found.estimating else tangents(window, point, top)
            wanted |= ((duals.price(linear) < -window.shed_price) & (top > bottom)).any(axis=1)
        if not wanted.any():
            return
        found.allow_shedding(wanted)
        found.refine()
