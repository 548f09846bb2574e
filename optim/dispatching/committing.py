"""Which units run when. A mixed-integer programme decides that, and the search then finds the set points within it.

The first programme knows only the networks' losses. Each later one is linearised at the last search's answer, and
has every limit that any search has met, in all steps.
"""

from collections.abc import Callable

import numpy as np

from optim.dispatching.programme import Linear, Programme
from optim.dispatching.sensitivities import lossless, tangents
from optim.dispatching.slp import SLP, STEADY, Effort
from optim.dispatching.starts import standing
from optim.dispatching.window import Window

ROUNDS = 6
NEAR = 1e-3  # a margin
GAP_PER_STEP = 2e-6  # of the turnover. The gap that suits a day would take minutes to close in a week.
Search = Callable[[Window, Effort, np.ndarray | None], SLP]


def committed(search: Search, window: Window, effort: Effort, controls: np.ndarray | None = None) -> SLP:
    """The best that `search` finds within any commitment. Without units, or with their steps given, that is one."""
    if not len(window.units) or window.goal.on is not None:
        return search(window, effort, controls)
    programme, nothing_held = Programme(window), np.zeros(window.top.shape, bool)
    point = standing(window, window.replay(window.bottom.clip(0) if controls is None else controls))
    sensitivities: Linear
    sensitivities, tried = lossless(window, window.width), dict[bytes, tuple[float, SLP]]()
    watched = np.zeros(point.margin.shape, bool)
    for _ in range(ROUNDS):
        programme.linearise(point, sensitivities, nothing_held)
        programme.watch(watched)
        programme.recentre(point)
        gap = max(effort.commit, min(GAP_PER_STEP * window.steps, STEADY.commit)) * window.turnover(point)
        proposed = programme.commit(gap, window.running(point.controls) if tried else None, effort.rounding)
        if proposed is None or (on := window.running(proposed.controls)).tobytes() in tried:
            break
        forecast = window.judge(
            proposed.controls, point.states, *programme.forecast(point, proposed.controls), proposed.stored_kwh
        )
        if tried and min(merit for merit, _ in tried.values()) - forecast.merit < gap:
            break
        found = search(window.committed(on), effort, proposed.controls)
        window.allow_shedding(found.window.shedding)
        point = window.replay(found.point.controls)
        tried[on.tobytes()] = point.merit, found
        if abs(point.merit - forecast.merit) < gap or (effort.hasty and found.serves_all and point.holds):
            break
        sensitivities = tangents(window, point)
        watched |= (found.programme.watched | (point.margin > -NEAR)).any(axis=0)
    if not tried:
        return search(window.committed(window.running(point.controls)), effort, point.controls)
    return min(tried.values(), key=lambda each: each[0])[1]
