"""One day for a plan's replay, without a bound or prices. Unless `quick`, it is the search of `optim.dispatch`."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.committing import committed
from optim.dispatching.goal import Goal, refill
from optim.dispatching.optimise import is_sound
from optim.dispatching.search import needs_no_sensitivities, search
from optim.dispatching.slp import QUICK, SLP, THOROUGH, Effort
from optim.dispatching.window import SLACK_MARGIN, Window, decisions

COMMIT_GAP = 2e-3  # of a day's turnover. Branching takes most of a plan's time, and mostly ends far nearer.


def dispatch_day(model: Model, day: range, goal: Goal | None = None, quick: bool = True) -> States:
    """The day's states. Load is shed where a limit needs that. By default, stores start and end half full."""
    goal = goal or refill(model, serve_all=True)
    passive = goal.serve_all and _is_passive(model, quick) and not goal.extra
    if passive and is_sound(states := run(model, day, state=goal.state(model))):
        return states
    return search(Window(model, day, goal), _effort(model, day, quick)).point.states


def dispatch_day_unshed(model: Model, day: range, goal: Goal, quick: bool = True) -> States:
    """Like `dispatch_day`, but no load is shed. Where it would have to be, limits stay broken.

    That is far quicker to find, and is enough to tell that a plan fails.
    """
    if not len(model.capacity_kw) and not len(model.regulators.id):
        return run(model, day, state=goal.state(model))
    window = Window(model, day, goal := goal._replace(serve_all=True))
    window.sheddable_kw = np.zeros_like(window.sheddable_kw)
    effort = _effort(model, day, quick)
    found = committed(_hasty, window, effort) if quick else search(window, effort)
    if window.missed(found.point)[: len(window.stores)].any():  # A store may have run down for the sake of a limit.
        setpoints = decisions(found.point.states)
        setpoints[:, window.stores] = 0
        idle = run(model, day, setpoints, state=goal.state(model))
        return dispatch_day(model, day, goal, quick) if is_sound(idle) else idle
    return found.point.states


def co2_price(states: States, goal: Goal) -> float:
    """What a kg less than the goal's cap would add to the cost of a dispatch."""
    window = Window(states.model, states.rows, goal._replace(on=states.running_hours > 0))
    window.allow_shedding(states.shed_kw.sum(axis=1) > 0)
    return SLP(window, QUICK, window.controls(decisions(states), states.shed_kw)).duals().co2


def _effort(model: Model, day: range, quick: bool) -> Effort:
    whole = len(day) == model.steps and not quick
    return THOROUGH if whole else (QUICK if quick else THOROUGH)._replace(commit=COMMIT_GAP, rounding=True)


def _is_passive(model: Model, quick: bool) -> bool:
    """Whether there is nothing to choose on a day that breaks no limit. A quick search then moves no regulator."""
    return not len(model.capacity_kw) and (quick or not len(model.regulators.id))


def _hasty(window: Window, effort: Effort, controls: np.ndarray | None) -> SLP:
    """A search without shedding, long steps or a second start."""
    found = SLP(window, effort, controls)
    if (controls is not None or not needs_no_sensitivities(found)) and found.point.states.solved.all():
        found.refine()
    point = found.point
    if not point.holds and point.margin.max(initial=0) <= SLACK_MARGIN and point.states.violations.any():
        return search(window, effort, controls)  # Backflow alone is a kink that sensitivities may fail to get round.
    return found
