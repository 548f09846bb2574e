"""Searches with the flow in a heat pipe pinned at a stop, which reach the dips that take several levers at once.

A pipe loses no heat once its flow stops. `leaps` finds such a dip where one lever leads there. Here the stop is made a
limit, so that the programme moves all levers to meet it.
"""

import numpy as np

from iesenv.physics.records import HEAT
from optim.dispatching.floors import NEAR, WIDE, along, polish, slide
from optim.dispatching.pins import FREE, WithFlows, held_trickles
from optim.dispatching.search import STEADY, Search
from optim.dispatching.window import Window

OPTIMISM = 2  # on what a stop saves, as slopes overstate the cost of so long a move
PRICED = 60  # stops at most, those of the greatest losses
CLOSE = 0.01  # of the turnover: a trial that is dearer by more is given up
SHORT_STEPS = 8
TRIED_STEPS = 22  # the work allowed for single trials, as their number times the steps


def trials(window: Window) -> int:
    """How many single trials a window can afford. In a long one, each costs more and gains a smaller share."""
    return TRIED_STEPS // window.steps if window.steps <= SHORT_STEPS else 0


def try_stops(found: Search) -> bool:
    """Move to the best of the stops that promise a gain, and say whether any paid."""
    window, before = found.window, found.point.merit
    slide(found, WIDE)
    step, pipes, likely = _promising(found)
    alone = min(len(step), trials(window))
    first = likely[np.unique(step[likely], return_index=True)[1]]
    if len(first) > min(alone, 1):
        _stop(found, step[first], pipes[first])
    for rank in range(alone):
        _stop(found, step[[rank]], pipes[[rank]])
        # A store may serve one dip only by giving up another.
        if len(window.stores) and np.delete(held_trickles(window, found.point.states), step[rank], axis=0).any():
            _stop(found, step[[rank]], pipes[[rank]], hold=False)
    if trials(window):
        polish(found)
    elif before - found.point.merit > 100 * found.least_gain:
        slide(found)
    return before - found.point.merit > found.least_gain


def _stop(found: Search, step: np.ndarray, pipes: np.ndarray, *, hold: bool = True) -> None:
    window = found.window
    held = held_trickles(window, found.point.states) & hold
    stopped = np.zeros_like(held)
    held[step], stopped[step] = False, pipes
    trial = Search(window, found.effort, along(found, held, stopped))
    if trial.point.cost.sum() < found.point.merit + CLOSE * found.turnover:
        if held_trickles(window, trial.point.states).any():
            slide(trial)
        else:
            trial.refine(NEAR * window.size_kw)
    found.keep(trial.point)


def _promising(found: Search) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps, and the pipes [stops, pipes], whose loss may be worth more than a stop costs, the best first.

    The third array picks those that promise a gain without optimism.
    """
    window, states = found.window, found.point.states
    pipes, limits = states.heat_loss_kw.shape[1], found.point.margin.shape[1]
    step, pipe = np.nonzero(states.heat_flow_kg_per_s)
    limit = limits + pipe + pipes * (states.heat_flow_kg_per_s[step, pipe] < 0)
    free = Search(WithFlows(window), STEADY, found.point.levers)
    slopes, levers = free.slopes.margin[step, :, limit], free.point.levers[step, : window.width]
    margin = free.point.margin[step, limit] + FREE
    reach = np.maximum(slopes * levers, slopes * (levers - window.top[step, : window.width])).sum(axis=1)
    chosen = np.flatnonzero(reach > 0.8 * margin)
    chosen = chosen[np.argsort(-states.heat_loss_kw[step, pipe][chosen], kind="stable")[:PRICED]]
    if not len(chosen):
        return chosen, np.zeros((0, pipes), bool), chosen
    step, pipe, fall = step[chosen], pipe[chosen], np.minimum(margin, 0.999 * reach)[chosen]
    free.propose(free.slopes, np.full(window.top.shape, np.inf))
    heat = window.model.supply_carrier == HEAT
    price = np.maximum(window.buy, free.programme.duals().flow)[:, heat].max(axis=1)
    # Pipes in line, or round a loop, stop together.
    saved_kw = np.zeros(states.heat_loss_kw.shape)
    saved_kw[step, pipe] = states.heat_loss_kw[step, pipe]
    saving = (price * saved_kw.sum(axis=1))[step]
    gain = saving - free.programme.costs_of(free.point, step, limit[chosen], fall)
    hope = gain + (OPTIMISM - 1) * saving
    order = np.argsort(-hope, kind="stable")[: np.count_nonzero(hope > found.least_gain)]
    step, together = step[order], _stopping_with(free, step[order], pipe[order])
    fresh = np.sort(np.unique(np.column_stack([step, together]), axis=0, return_index=True)[1])
    return step[fresh], together[fresh], np.flatnonzero(gain[order][fresh] > found.least_gain)


def _stopping_with(free: Search, step: np.ndarray, pipe: np.ndarray) -> np.ndarray:
    """[stops, pipes]: the pipes whose flows fall in proportion to this one's, as those in line or side by side do."""
    flow, first = free.point.states.heat_flow_kg_per_s[step], len(free.window.model.limits)
    relative = free.slopes.margin[step, :, first : first + flow.shape[1]] / np.where(flow == 0, np.inf, flow)[:, None]
    own = relative[np.arange(len(step)), :, pipe][:, :, None]
    return np.abs(relative - own).max(axis=1) <= 0.3 * np.abs(own).max(axis=1)
