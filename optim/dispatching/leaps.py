"""Long moves of heat devices, which slopes cannot judge.

A pipe loses much the same heat at any flow, but none at no flow. So the cost has a dip wherever a pipe's flow
stops: with a device on a stub idle, or with two sources meeting at a node. Slopes do not lead there, and do
not lead out of a dip that is not worth staying in.
"""

from typing import NamedTuple

import numpy as np

from optim.dispatching.programme import Duals
from optim.dispatching.search import Search
from optim.dispatching.slopes import Slopes, batches, secants
from optim.dispatching.window import flows

SHARES = np.linspace(0, 1, 5)  # of a lever's range, at which it is tried
ALONE = 2
ROUNDS = 2  # of false position towards a stopped flow


class Trials(NamedTuple):
    """Single levers moved to `kw`, with what that gains at the point's marginal costs."""

    step: np.ndarray
    lever: np.ndarray
    kw: np.ndarray
    gain: np.ndarray
    pipe_flow: np.ndarray  # [trials, pipes]


def leap(found: Search) -> bool:
    """Try the most promising long move of each step, and say whether that paid.

    If it does not, the best few are tried alone with the other steps free, so that stores can take them up.
    """
    window, (step, lever, kw) = found.window, _best_moves(found)
    if not len(step):
        return False
    if _take(found, step, lever, kw, 1e-2 * window.size_kw):
        return True
    alone = range(min(len(step), ALONE) if len(window.stores) else 0)
    return any(_take(found, step[[rank]], lever[[rank]], kw[[rank]], np.inf) for rank in alone)


def _take(found: Search, step: np.ndarray, lever: np.ndarray, kw: np.ndarray, elsewhere_kw: float) -> bool:
    """A trial in which these levers have the slopes of their moves to `kw`, and go no further."""
    window, point = found.window, found.point
    moves = np.zeros((window.steps, window.width))
    moves[step, lever] = kw - point.levers[step, lever]
    far, chosen = secants(window, point, moves), (moves != 0)[:, :, None]
    slopes = Slopes(*(np.where(chosen, long, short) for long, short in zip(far, found.slopes, strict=True)))
    radius = np.full(window.top.shape, elsewhere_kw)
    radius[step] = np.inf
    radius[step, lever] = np.abs(moves[step, lever])
    proposed = found.propose(slopes, radius)
    if proposed is None or not found.keep(found.corrected(proposed)):
        return False
    return point.merit - found.point.merit > found.least_gain


def _best_moves(found: Search) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, lever and kW of each step's best move that promises enough, the best first."""
    step, lever = np.nonzero(_heat_levers(found))
    if not len(step):
        return step, lever, np.empty(0)
    duals, kw = found.duals(), np.outer(found.window.top[step, lever], SHARES).ravel()
    grid = _try(found, duals, step.repeat(len(SHARES)), lever.repeat(len(SHARES)), kw)
    tried = [grid, *_stopping_flows(found, duals, grid)]
    step, lever, kw, gain = (np.concatenate([part[field] for part in tried]) for field in range(4))
    order = np.argsort(-gain, kind="stable")
    best = order[np.sort(np.unique(step[order], return_index=True)[1])]
    best = best[gain[best] > found.least_gain]
    return step[best], lever[best], kw[best]


def _heat_levers(found: Search) -> np.ndarray:
    """[steps, levers]. Of a running store's two levers, only the one in use counts."""
    window, levers = found.window, found.point.levers
    heats = window.heats & bool(window.model.ids["heat_pipes"])
    free = np.append(heats, heats[window.stores]) & (window.top[:, : window.controls] > 0)
    free[:, window.stores] &= levers[:, window.chargers] == 0
    free[:, window.chargers] &= levers[:, window.stores] == 0
    return free


def _stopping_flows(found: Search, duals: Duals, grid: Trials) -> list[Trials]:
    """Trials that close in on each pipe's change of direction between neighbouring points of the grid."""
    turns = grid.pipe_flow[:-1] * grid.pipe_flow[1:] < 0
    turns[len(SHARES) - 1 :: len(SHARES)] = False
    left, pipe = np.nonzero(turns)
    ends, each, tried = np.array([left, left + 1]), np.arange(len(left)), []
    kw, flow = grid.kw[ends], grid.pipe_flow[ends, pipe]
    for _ in range(ROUNDS if len(left) else 0):
        between = (kw[0] * flow[1] - kw[1] * flow[0]) / (flow[1] - flow[0])
        tried.append(_try(found, duals, grid.step[left], grid.lever[left], between))
        now = tried[-1].pipe_flow[each, pipe]
        side = (now * flow[0] <= 0).astype(int)
        kw[side, each], flow[side, each] = between, now
    return tried


def _try(found: Search, duals: Duals, step: np.ndarray, lever: np.ndarray, kw: np.ndarray) -> Trials:
    window, point = found.window, found.point
    price = np.tile(window.lever_price, (window.steps, 1))
    price[:, window.stores] += duals.stored * window.discharge
    price[:, window.chargers] -= duals.stored * window.charge
    gain, pipe_flow = price[step, lever] * (point.levers[step, lever] - kw), []
    flow, margin = flows(point.states), window.margins.of(point.states)
    for part in batches(np.arange(len(step)), 1, point):
        at = step[part]
        levers = point.levers[at]
        levers[np.arange(len(part)), lever[part]] = kw[part]
        states = window.probe(at, window.setpoints(levers), window.shed(levers))
        gain[part] -= ((flows(states) - flow[at]) * duals.flow[at]).sum(axis=1)
        gain[part] -= ((window.margins.of(states) - margin[at]) * duals.margin[at]).sum(axis=1)
        gain[part[~states.solved]] = -np.inf
        pipe_flow.append(states.heat_flow_kg_per_s.copy())
    return Trials(step, lever, kw, gain, np.concatenate(pipe_flow))
