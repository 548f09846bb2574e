"""Better routes for one network: exchanges from good trees, and from small shocks to the best one so far."""

from typing import NamedTuple

import numpy as np

from optim.planning.search import radial
from optim.planning.search.exchange import exchange
from optim.planning.search.radial import FIRST_STEP, NEED, Duty, RouteGraph
from optim.planning.search.sizing import size
from optim.planning.search.trees import beyond, span

_EXCHANGE_STEPS = 2  # that an exchange looks at; the sizing of its result looks at all
_SHOCK = 10  # the factor by which a shock makes a used route dearer, or an unused one cheaper
# The price of pressure, as the share of the pipes' or cables' cost that the drops at the peak then add to it.
_PRESSURE_SHARES = (0.0, 0.01, 0.03, 0.1, 0.3)


class Routed(NamedTuple):
    used: np.ndarray  # the branches in service in the end
    choice: np.ndarray  # [stages, branches]
    cost: float  # with the energy bought through each supply
    penalty: float  # the part of it for limits that cannot be kept


class Rerouting(NamedTuple):
    graph: RouteGraph
    duty: Duty
    chosen: np.ndarray  # a spanning tree
    contested: np.ndarray
    rounds: int
    seed: int


def sized(graph: RouteGraph, duty: Duty, chosen: np.ndarray, cutoff: float = np.inf) -> Routed:
    """The tree of the `chosen` branches in its cheapest sizes. The cost is inf if it is above `cutoff`."""
    tree = radial.grow(graph, chosen)
    roots = graph.ends[len(graph.ends) - duty.bill.shape[2] :, 1]
    bill = float(radial.add_up(tree, duty.bill)[roots, 0].real.trace())
    choice, cost, penalty = size(graph, tree, duty, cutoff - bill)
    return Routed(choice[-1] >= 0, choice, cost + bill, penalty)


def good_trees(graph: RouteGraph, duty: Duty) -> list[np.ndarray]:
    """The Steiner tree, which is shortest in all, and the tree of shortest paths, which loses least on the way."""
    nothing, needed = np.zeros(len(graph.ends), bool), duty.draw[:, -1, NEED].real > 0
    return [span(graph, nothing, needed), span(graph, nothing, np.zeros_like(needed))]


def reroute(_: object, task: Rerouting) -> tuple[Routed, float]:
    """The best tree of an iterated local search, and what it saves against the given one.

    The first rounds start from the given tree and the good ones, and the rest from shocks.
    """
    graph, duty, rng = task.graph, task.duty, np.random.default_rng(task.seed)
    rough = duty._replace(draw=np.ascontiguousarray(duty.draw[:, :, : FIRST_STEP + 2 * _EXCHANGE_STEPS]))
    best = given = sized(graph, duty, task.chosen)
    starts = [task.chosen, *good_trees(graph, duty)]
    chosen, unit, seen = task.chosen, _pressure_unit(graph, duty, task.chosen, best.choice), {best.used.tobytes()}
    for number in range(task.rounds):
        bias, start, price = np.ones(len(graph.ends)), chosen, unit * rng.choice(_PRESSURE_SHARES)
        if number < 2 * len(starts):
            start = starts[number % len(starts)]
        else:
            shocked = rng.choice(np.flatnonzero(task.contested), rng.integers(1, 4))
            bias[shocked] = np.where(best.used[shocked], _SHOCK, 1 / _SHOCK)
        used = _used(graph, duty, exchange(graph, rough, start, price, bias))
        if number < 2 * len(starts) or number % 2:  # again, with the unused nodes hung anew and without the shock
            used = _used(graph, duty, exchange(graph, rough, span(graph, used), price, np.where(bias > 1, bias, 1.0)))
        if used.tobytes() not in seen:
            seen.add(used.tobytes())
            if (trial := sized(graph, duty, used, best.cost)).cost < best.cost:
                best, chosen = trial, span(graph, used)
    return best, given.cost - best.cost


def _used(graph: RouteGraph, duty: Duty, chosen: np.ndarray) -> np.ndarray:
    """The tree without the routes that lead nowhere."""
    tree, used = radial.grow(graph, chosen), ~graph.variants["offered"][graph.first_variant[:-1]]
    used[tree.branch[tree.order[1:]]] |= beyond(tree, duty.draw[:, -1:, NEED].real)[tree.order[1:], 0] > 0
    return used


def _pressure_unit(graph: RouteGraph, duty: Duty, chosen: np.ndarray, choice: np.ndarray) -> float:
    """The price of pressure at which the drops of a sized tree would cost as much as all its branches."""
    tree, peak = radial.grow(graph, chosen), np.ascontiguousarray(duty.draw[:, :, FIRST_STEP : FIRST_STEP + 1])
    lost = np.abs(radial.total_drops(graph, tree, choice, radial.add_up(tree, peak)) * peak.real).sum()
    return float(graph.variants["price"][choice[-1, choice[-1] >= 0]].sum() / (lost or np.inf))
