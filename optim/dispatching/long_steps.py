"""Long moves of heat devices, found by a line search in the simulator.

A pipe loses much the same heat at any flow, but none at no flow. So the cost has a dip wherever a pipe's flow
stops: with the device at its far end idle, or with two sources meeting at a node. Sensitivities neither lead into such
a dip, nor out of a shallow one.

Each heat device is tried at a few points of its range, and wherever a pipe's flow changes its direction between two.
"""

from typing import NamedTuple

import numpy as np

from optim.dispatching.programme import Duals
from optim.dispatching.sensitivities import batches, secants
from optim.dispatching.slp import SLP
from optim.dispatching.window import flows

SHARES = np.linspace(0, 1, 5)  # of a control's range, at which it is tried
ELSEWHERE = 1e-2  # of the district's size: how far the other steps may move meanwhile
SAMPLED = 7  # a sample has every seventh step, so that over some days it covers all hours
ROUNDS = 2  # of false position towards a stopped flow


class Moves(NamedTuple):
    """Single controls moved to `kw`, with what that gains at the point's marginal costs."""

    step: np.ndarray
    control: np.ndarray
    kw: np.ndarray
    gain: np.ndarray
    pipe_flow: np.ndarray  # [trials, pipes]


def long_step(found: SLP) -> bool:
    """Try the most promising long move of each step, with its own sensitivities, and say whether that paid."""
    if not _heat_controls(found).any():
        return False
    duals = found.duals()
    if found.effort.dips:
        *_, gain = _best_moves(found, duals, slice(None, None, SAMPLED))
        if SAMPLED * gain.sum() < found.effort.dips * found.turnover:
            return False
    step, control, kw, gain = _best_moves(found, duals)
    step, control, kw = (part[gain > found.least_gain] for part in (step, control, kw))
    if not len(step):
        return False
    window, point = found.window, found.point
    moves = np.zeros((window.steps, window.width))
    moves[step, control] = kw - point.controls[step, control]
    mixed = found.tangents.replaced(secants(window, point, moves))
    radius = np.full(window.top.shape, ELSEWHERE * window.size_kw)
    radius[step] = np.inf
    radius[step, control] = np.abs(moves[step, control])
    proposed = found.propose(mixed, radius)
    if proposed is None or not found.keep(found.corrected(proposed.controls)):
        return False
    return point.merit - found.point.merit > found.least_gain


def _best_moves(found: SLP, duals: Duals, steps: slice = slice(None)) -> tuple[np.ndarray, ...]:
    """The step, control, kW and gain of the best move in each of some steps, the best first."""
    step, control = np.nonzero(_heat_controls(found)[steps])
    step = np.arange(found.window.steps)[steps][step]
    if not len(step):
        return step, control, np.empty(0), np.empty(0)
    bottom, top = found.window.bottom[step, control, None], found.window.top[step, control, None]
    kw = (bottom + (top - bottom) * SHARES).ravel()
    grid = _try(found, duals, step.repeat(len(SHARES)), control.repeat(len(SHARES)), kw)
    tried = [grid, *_stopping_flows(found, duals, grid)]
    step, control, kw, gain = (np.concatenate([part[field] for part in tried]) for field in range(4))
    order = np.argsort(-gain, kind="stable")
    best = order[np.sort(np.unique(step[order], return_index=True)[1])]
    best = best[gain[best] > 0]
    return step[best], control[best], kw[best], gain[best]


def _heat_controls(found: SLP) -> np.ndarray:
    """[steps, controls]: which belong to heat devices and can move. Of a running store, only the one in use."""
    window, controls = found.window, found.point.controls
    heats = window.heats & bool(window.model.ids["heat_pipes"])
    free = np.append(heats, heats[window.stores]) & (window.top > window.bottom)[:, : window.first_regulator]
    free[:, window.stores] &= controls[:, window.intakes] == 0
    free[:, window.intakes] &= controls[:, window.stores] == 0
    return free


def _stopping_flows(found: SLP, duals: Duals, grid: Moves) -> list[Moves]:
    """Moves that close in on each pipe's change of direction between neighbouring points of the grid."""
    reverses = grid.pipe_flow[:-1] * grid.pipe_flow[1:] < 0
    reverses[len(SHARES) - 1 :: len(SHARES)] = False
    left, pipe = np.nonzero(reverses)
    ends, each, tried = np.array([left, left + 1]), np.arange(len(left)), []
    kw, flow = grid.kw[ends], grid.pipe_flow[ends, pipe]
    for _ in range(ROUNDS if len(left) else 0):
        between = (kw[0] * flow[1] - kw[1] * flow[0]) / (flow[1] - flow[0])
        tried.append(_try(found, duals, grid.step[left], grid.control[left], between))
        now = tried[-1].pipe_flow[each, pipe]
        side = (now * flow[0] <= 0).astype(int)
        kw[side, each], flow[side, each] = between, now
    return tried


def _try(found: SLP, duals: Duals, step: np.ndarray, control: np.ndarray, kw: np.ndarray) -> Moves:
    """Simulate each move by itself, and price what it changes by the duals."""
    window, point = found.window, found.point
    price = window.control_price.copy()
    price[:, window.stores] += duals.stored * window.device_terms.discharge_hours[:, window.stores]
    price[:, window.intakes] -= duals.stored * window.device_terms.charge_hours[:, window.stores]
    gain, pipe_flow = price[step, control] * (point.controls[step, control] - kw), []
    flow, margin = flows(point.states), window.margins.of(point.states)
    for part in batches(np.arange(len(step)), 1, point):
        at = step[part]
        controls = point.controls[at]
        controls[np.arange(len(part)), control[part]] = kw[part]
        states = window.probe(at, window.decisions(controls), window.shed(controls))
        gain[part] -= ((flows(states) - flow[at]) * duals.flow[at]).sum(axis=1)
        gain[part] -= ((window.margins.of(states) - margin[at]) * duals.margin[at]).sum(axis=1)
        gain[part[~states.solved]] = -np.inf
        pipe_flow.append(states.heat_flow_kg_per_s.copy())
    return Moves(step, control, kw, gain, np.concatenate(pipe_flow))
