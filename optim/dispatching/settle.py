"""One day without a bound: the planner's replay. Unless it is `quick`, it is the dispatch of `optim.dispatch`."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.optimise import is_sound, needs_no_sensitivities, search
from optim.dispatching.slp import QUICK, SLP, THOROUGH
from optim.dispatching.window import SLACK_MARGIN, Goal, Window, decisions, refill


def settle(model: Model, day: range, goal: Goal | None = None, quick: bool = True) -> States:
    """The day's states. Load is shed where a limit needs that. By default, stores start and end half full."""
    goal = goal or refill(model, serve_all=True)
    if goal.serve_all and _is_passive(model, quick) and not goal.extra and is_sound(states := run(model, day)):
        return states
    return search(Window(model, day, goal), QUICK if quick else THOROUGH).point.states


def settle_unshed(model: Model, day: range, goal: Goal, quick: bool = True) -> States:
    """The same states where `settle` needs no shedding. Elsewhere limits stay broken, which is far quicker to find."""
    if not len(model.capacity_kw) and not len(model.regulators.id):
        return run(model, day)
    window = Window(model, day, goal := goal._replace(serve_all=True))
    window.sheddable_kw = np.zeros_like(window.sheddable_kw)
    found = _hasty(window) if quick else search(window, THOROUGH)
    if window.missed(found.point)[: len(window.stores)].any():  # A store may have run down for the sake of a limit.
        setpoints = decisions(found.point.states)
        setpoints[:, window.stores] = 0
        idle = run(model, day, setpoints, None, goal.stored_kwh)
        return settle(model, day, goal, quick) if is_sound(idle) else idle
    return found.point.states


def co2_price(states: States, goal: Goal) -> float:
    """What a kg less than the goal's cap would add to the cost of a dispatch."""
    window = Window(states.model, states.rows, goal)
    window.allow_shedding(states.shed_kw.sum(axis=1) > 0)
    return SLP(window, QUICK, window.controls(decisions(states), states.shed_kw)).duals().co2


def _is_passive(model: Model, quick: bool) -> bool:
    """Whether a day that holds leaves nothing to choose. In haste, regulators move only for the sake of a limit."""
    return not len(model.capacity_kw) and (quick or not len(model.regulators.id))


def _hasty(window: Window) -> SLP:
    found = SLP(window, QUICK)
    if not needs_no_sensitivities(found) and found.point.states.solved.all():
        found.refine()
    point = found.point
    if not point.holds and point.margin.max(initial=0) <= SLACK_MARGIN and point.states.violations.any():
        return search(window, QUICK)  # Backflow alone is a kink that sensitivities may fail to get round.
    return found
