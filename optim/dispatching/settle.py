"""One day without a bound: the planner's replay. Unless it is `quick`, it is the dispatch of `optim.dispatch`."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.optimise import is_sound, needs_no_sensitivities, optimise, search
from optim.dispatching.slp import QUICK, SLP, THOROUGH
from optim.dispatching.window import SLACK_MARGIN, Window, refill
from optim.model.extra import NO_EXTRA, Extra


def settle(model: Model, day: range, serve_all: bool = True, extra: Extra = NO_EXTRA, quick: bool = True) -> States:
    """The day's states. Stores start half full and end at least so, and load is shed where a limit needs that."""
    if serve_all and not (len(model.capacity_kw) or extra) and is_sound(states := run(model, day)):
        return states
    return optimise(model, day, serve_all=serve_all, quick=quick, extra=extra)


def settle_unshed(model: Model, day: range, extra: Extra = NO_EXTRA, quick: bool = True) -> States:
    """The same states where `settle` needs no shedding. Elsewhere limits stay broken, which is far quicker to find."""
    if not len(model.capacity_kw):
        return run(model, day)
    window = Window(model, day, refill(model, serve_all=True, extra=extra))
    window.sheddable_kw = np.zeros_like(window.sheddable_kw)
    found = _hasty(window) if quick else search(window, THOROUGH)
    if window.missed(found.point)[: len(window.stores)].any():  # A store may have run down for the sake of a limit.
        idle = run(model, day, np.where(model.is_store, 0, found.point.states.device_kw))
        return settle(model, day, extra=extra, quick=quick) if is_sound(idle) else idle
    return found.point.states


def _hasty(window: Window) -> SLP:
    found = SLP(window, QUICK)
    if not needs_no_sensitivities(found) and found.point.states.solved.all():
        found.refine()
    point = found.point
    if not point.holds and point.margin.max(initial=0) <= SLACK_MARGIN and point.states.violations.any():
        return search(window, QUICK)  # Backflow alone is a kink that sensitivities may fail to get round.
    return found
