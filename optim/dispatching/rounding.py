"""Set points that still hold once they have been rounded, as an environment's single-precision actions are.

Where a heat supply's flow is about to stop, the state can jump into backflow, and the cheapest point is on that edge.
"""

import numpy as np

from iesenv.physics.accounts import TOLERANCE_KW
from optim.dispatching.search import Search
from optim.dispatching.window import Point, Window, flows

ROUNDINGS = -3e-7, 1e-7, 3e-7, 1e-6  # of a capacity; single precision rounds to 6e-8
TRIMS = 3e-6, 3e-5  # of a capacity
RESERVES_KW = 0.01, 0.1, 0.1


def back_off(found: Search) -> None:
    """Trim the heat that devices give in the steps on an edge. Failing that, search with a reserve at the supplies."""
    window = found.window
    if not (window.heats.any() and found.point.holds):
        return
    for share in TRIMS:
        if not (steps := _tipped(window, found.point).any(axis=1)).any():
            return
        levers = found.point.levers.copy()
        trim = np.outer(steps, share * window.model.capacity_kw * (window.heats & ~window.model.is_store))
        levers[:, : window.devices] = np.maximum(levers[:, : window.devices] - trim, 0)
        if (trimmed := window.replay(levers)).holds:
            found.point = trimmed
    for reserve_kw in RESERVES_KW:
        point = found.point
        if not (tipped := _tipped(window, point)).any():
            return
        window.reserve_kw[tipped] += (point.flow_kw + window.export_kw)[tipped] + reserve_kw
        found.point = window.replay(point.levers)
        found.refine(100 * reserve_kw)
        if not found.point.holds:
            window.reserve_kw[:] = 0
            found.point = window.replay(point.levers)
            return


def _tipped(window: Window, point: Point) -> np.ndarray:
    """[steps, supplies]: where rounding could tip a supply into backflow."""
    steps, model = np.tile(np.arange(window.steps), len(ROUNDINGS)), window.model
    nudges = np.repeat(ROUNDINGS, window.steps)[:, None] * window.heats * model.capacity_kw
    rounded = window.probe(steps, point.states.device_kw[steps] + nudges, window.shed(point.levers)[steps])
    tipped = -flows(rounded) - window.export_kw[steps] > TOLERANCE_KW + 3 * np.abs(nudges).sum(axis=1)[:, None]
    return tipped.reshape(len(ROUNDINGS), window.steps, -1).any(axis=0)
