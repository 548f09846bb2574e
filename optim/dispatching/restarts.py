"""Further starts for a short window. Where heat pipes nearly stop, the cost has many local minima."""

import numpy as np

from optim.dispatching.floors import NEAR, polish
from optim.dispatching.pins import FREE, WithFlows, both_ways, trickle_kg_per_s
from optim.dispatching.search import STEADY, Search
from optim.dispatching.stops import CLOSE, trials

POLISHED = 3
USABLE = 1.5  # in trickles: about where water arrives warm enough for a consumer


def restart(found: Search) -> bool:
    """Search from seeded random set points and from just above the trickles, and say whether that paid."""
    window, before, rng = found.window, found.point, np.random.default_rng(0)
    if not trials(window):
        return False
    others, shed = _above_trickles(found), window.shed(before.levers)
    for _ in range(trials(window)):
        others.append(Search(window, STEADY, window.levers(rng.uniform(window.low_kw, window.high_kw), shed)))
        others[-1].refine()
    last, left = -np.inf, POLISHED
    for point in sorted((other.point for other in others), key=lambda each: each.merit):
        if left and last + 10 * found.least_gain < point.merit < before.merit + CLOSE * found.turnover:
            other, last, left = Search(window, found.effort, point), point.merit, left - 1
            polish(other)
            found.keep(other.point)
    return before.merit - found.point.merit > 10 * found.least_gain


def _above_trickles(found: Search) -> list[Search]:
    """Searches that begin with all trickles sped up, as they run and the other way."""
    window, others = found.window, []
    flow, least = both_ways(found.point.states.heat_flow_kg_per_s), USABLE * np.tile(trickle_kg_per_s(window.model), 2)
    for way in flow < 0, flow > 0:
        if (slow := way & (np.abs(flow) < least)).any():
            faster = WithFlows(window)
            faster.allowed_margin[:, faster.pins] = np.where(slow, -least * faster.per_kg_per_s, FREE)
            pinned = Search(faster, STEADY, found.point.levers)
            pinned.refine()
            others.append(Search(window, STEADY, pinned.point.levers))
            others[-1].refine(NEAR * window.size_kw)
    return others
