"""One window for a control policy or a security check: its best set points, or the safe ones nearest to some."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.dispatching.committing import committed
from optim.dispatching.goal import Goal, refill
from optim.dispatching.search import search
from optim.dispatching.slp import QUICK, SLP, THOROUGH, Effort
from optim.dispatching.window import Window, decisions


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
