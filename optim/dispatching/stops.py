"""Searches with the flow in a heat pipe pinned, which reach the dips that take several levers at once.

A pipe loses no heat once its flow stops. `leaps` finds such a dip where one lever leads there. Here the stop is made a
limit, so that the programme moves all levers to meet it. The floor of a dip is a kink or a jump, on which a search
stalls, so flows that are a trickle already are pinned too, and the search can slide along it.
"""

import copy

import numpy as np

from iesenv.case import assets
from iesenv.physics import laws
from iesenv.physics.records import HEAT
from iesenv.physics.states import States
from optim.dispatching.margins import Margins
from optim.dispatching.search import STEADY, Effort, Search
from optim.dispatching.slopes import TRACE

FREE = 1e3  # an allowed margin that no flow reaches
KW_PER_KG_PER_S = 150.0  # roughly; it only scales the pins like other limits
NEAR = 3e-3  # of the district's size: a first move that stays within a dip
OPTIMISM = 2  # on what a stop saves, as slopes overstate the cost of so long a move
PRICED = 60  # stops at most, those of the greatest losses
TRIED_STEPS = 22  # the work allowed for trying stops one by one, as trials times steps; longer windows try none


class _WithFlows(Margins):
    """The limits' margins, then each heat pipe's flow, and then minus that flow."""

    def __init__(self, margins: Margins, per_kg_per_s: float) -> None:
        self._margins, self._per_kg_per_s = margins, per_kg_per_s

    def of(self, states: States) -> np.ndarray:
        flow = states.heat_flow_kg_per_s * self._per_kg_per_s
        return np.hstack([self._margins.of(states), flow, -flow])


def try_stops(found: Search) -> bool:
    """Move to the best of the stops that promise a gain, and say whether any paid."""
    window, before = found.window, found.point.merit
    if not (window.model.ids["heat_pipes"] and window.heats.any() and found.point.holds):
        return False
    step, pipe, likely = _promising(found)
    alone = min(len(step), TRIED_STEPS // window.steps)
    first = likely[np.unique(step[likely], return_index=True)[1]]
    if len(first) > min(alone, 1):
        _stop(found, step[first], pipe[first])
    for rank in range(alone):
        _stop(found, step[[rank]], pipe[[rank]])
        # A store may serve one dip only by giving up another.
        if len(window.stores) and np.isfinite(np.delete(_held(found), step[rank], axis=0)).any():
            _stop(found, step[[rank]], pipe[[rank]], hold=False)
    # From just above its floor, a search can slide along a dip; from further up, it can leave it.
    for least_share in (0.0, 1.5) if window.steps <= TRIED_STEPS else (0.0,):
        held = _held(found)
        if (trickles := np.isfinite(held)).any():
            least = least_share * np.tile(_trickle_kg_per_s(found.point.states), 2)
            most = np.where(trickles, np.minimum(held, -least), np.inf)
            _pin_and_release(found, most, np.inf if least_share else NEAR * window.size_kw)
    return before - found.point.merit > found.least_gain


def with_trickles_held(found: Search) -> Search:
    """The search with its trickles pinned, as far as they can be. Its margins are followed by the pipes' flows.

    More demand moves an optimum along the floor of its dip, so that is where marginal costs must be taken.
    """
    window, most = found.window, _held(found)
    heat = window.model.supply_carrier == HEAT
    backflow_kw = np.zeros(window.export_kw.shape)
    for attempt in range(4):
        if not (found.point.holds and np.isfinite(most).any()):
            break
        pinned = _with_flows(found, most, found.effort, backflow_kw)
        pinned.refine(NEAR * window.size_kw)
        if pinned.point.holds:
            return pinned
        # Water that stands all but still may be free to run only into a supply, or only the other way.
        failed = pinned.point.excess > 1
        backflow_kw[failed] = heat * 4 * TRACE * window.size_kw
        if attempt:
            most[failed] = np.roll(most[failed], most.shape[1] // 2, axis=1) if attempt == 1 else np.inf
    return found


def _trickle_kg_per_s(states: States) -> np.ndarray:
    """For each pipe, the flow below which its water loses most of its warmth."""
    case = states.model.case
    return laws.cooling_kg_per_s(case, assets.arrays(case, "heat_pipes"))


def _trickling(states: States) -> np.ndarray:
    return np.abs(states.heat_flow_kg_per_s) < _trickle_kg_per_s(states)


def _held(found: Search) -> np.ndarray:
    """Pins that keep each trickle a little faster than it is, so that no finite difference crosses its kink."""
    states = found.point.states
    flow, least = _signed(states), TRACE * found.window.size_kw / KW_PER_KG_PER_S
    return np.where(np.tile(_trickling(states), 2) & (flow < 0), np.minimum(1.2 * flow, -least), np.inf)


def _with_flows(
    found: Search, most: np.ndarray, effort: Effort = STEADY, backflow_kw: np.ndarray | float = 0.0
) -> Search:
    """A search from the same point, in which each flow and its negative [steps, 2 pipes] are at `most` this."""
    window = copy.copy(found.window)
    per_kg_per_s = KW_PER_KG_PER_S / window.size_kw
    window.export_kw = window.export_kw + backflow_kw
    window.margins = _WithFlows(window.margins, per_kg_per_s)
    window.allowed_margin = np.hstack([window.allowed_margin, np.minimum(most * per_kg_per_s, FREE)])
    return Search(window, effort, found.point.levers)


def _signed(states: States) -> np.ndarray:
    return np.hstack([states.heat_flow_kg_per_s, -states.heat_flow_kg_per_s])


def _promising(found: Search) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps and pipes whose loss may be worth more than it costs to stop them, the best first.

    The third array picks those that promise a gain without optimism.
    """
    window, states = found.window, found.point.states
    pipes, limits = states.heat_loss_kw.shape[1], found.point.margin.shape[1]
    step, pipe = np.nonzero(states.heat_flow_kg_per_s)
    limit = limits + pipe + pipes * (states.heat_flow_kg_per_s[step, pipe] < 0)
    free = _with_flows(found, np.full((window.steps, 2 * pipes), np.inf))
    slopes, levers = free.slopes.margin[step, :, limit], free.point.levers[step, : window.width]
    margin = free.point.margin[step, limit] + FREE
    reach = np.maximum(slopes * levers, slopes * (levers - window.top[step, : window.width])).sum(axis=1)
    chosen = np.flatnonzero(reach > 0.8 * margin)
    chosen = chosen[np.argsort(-states.heat_loss_kw[step, pipe][chosen], kind="stable")[:PRICED]]
    if not len(chosen):
        return chosen, chosen, chosen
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
    return step[order], pipe[order], np.flatnonzero(gain[order] > found.least_gain)


def _stop(found: Search, step: np.ndarray, pipe: np.ndarray, *, hold: bool = True) -> None:
    """The floor of a dip may lie on either side of the stop, so slow the flows, and failing that turn them round."""
    states = found.point.states
    column = pipe + states.heat_loss_kw.shape[1] * (states.heat_flow_kg_per_s[step, pipe] < 0)
    most = _held(found)
    most[step if hold else slice(None)] = np.inf
    for share in (0.0,) if _trickling(states)[step, pipe].all() else (0.5, 0.0):
        most[step, column] = share * _trickle_kg_per_s(states)[pipe]
        before, pinned = found.point, _pin_and_release(found, most, np.inf)
        if found.point is not before or (_signed(pinned)[step, column] <= 0).all():
            return


def _pin_and_release(found: Search, most: np.ndarray, reach_kw: float) -> States:
    """Search with these pins, and on from there without them. Returns the states that the first search ended at."""
    effort = found.effort if found.window.steps <= TRIED_STEPS else STEADY
    pinned = _with_flows(found, most, effort)
    pinned.refine(reach_kw)
    released = Search(found.window, effort, pinned.point.levers)
    released.refine(NEAR * found.window.size_kw)
    found.keep(released.point)
    return pinned.point.states
