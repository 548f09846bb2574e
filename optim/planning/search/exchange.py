"""Branch exchange: put an unused route into the tree, and take out another of the loop that it closes.

The tree spans every node within reach, and a route with nothing needed beyond it costs nothing. So one exchange
swaps whole paths through nodes without load. Limits on the potential tie all branches together; here a fixed price
of pressure stands in for them, so that an exchange changes the cost of its own loop alone.
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics.jit import allocating, allocating_entry
from optim.planning.search.radial import (
    FIRST_STEP,
    NEED,
    Duty,
    RouteGraph,
    Tree,
    add_up,
    drop,
    grow,
    running_costs,
    schedule,
)

_CUTS = 4  # the places at which each side of a loop is tried open
_PASSES = 30  # over all unused routes, at the most


class _Costing(NamedTuple):
    graph: RouteGraph
    duty: Duty
    pressure: float  # per unit of the peak's flow times its drop
    bias: np.ndarray  # a factor on each branch's cost
    costs: np.ndarray  # scratch [variants of a branch, stages]
    choice: np.ndarray  # scratch [stages]


@allocating_entry
def exchange(graph: RouteGraph, duty: Duty, chosen: np.ndarray, pressure_price: float, bias: np.ndarray) -> np.ndarray:
    """The branches of a tree that no exchange makes cheaper, starting from those `chosen`."""
    chosen, stages = chosen.copy(), duty.draw.shape[1]
    most = np.max(graph.first_variant[1:] - graph.first_variant[:-1])
    costing = _Costing(graph, duty, pressure_price, bias, np.zeros((most, stages)), np.zeros(stages, np.int64))
    tree = grow(graph, chosen)
    flow, bills = add_up(tree, duty.draw), add_up(tree, duty.bill)
    changed = np.zeros(len(flow), np.int64)  # when the flow into each node last changed
    tried, now = np.full(len(chosen), -1), 0
    for _ in range(_PASSES):
        before = now
        for route in range(len(chosen)):
            if chosen[route] or tree.parent[graph.ends[route, 0]] < 0:
                continue
            one, other = _loop(tree, graph.ends[route, 0], graph.ends[route, 1])
            if tried[route] >= max(_latest(changed, one), _latest(changed, other)):
                continue
            tried[route] = now
            best = _best_cut(costing, tree, flow, bills, route, one, other)
            rival = _best_cut(costing, tree, flow, bills, route, other, one)
            gain, out = rival if rival[0] > best[0] else best
            if gain > 1e-3:
                chosen[route], chosen[out], now = True, False, now + 1
                for node in one + other:
                    changed[node] = now
                tree = grow(graph, chosen)
                flow, bills = add_up(tree, duty.draw), add_up(tree, duty.bill)
        if now == before:
            break
    return chosen


@allocating
def _latest(changed: np.ndarray, nodes: list[int]) -> int:
    latest = 0
    for node in nodes:
        latest = max(latest, changed[node])
    return latest


@allocating
def _loop(tree: Tree, first: int, second: int) -> tuple[list[int], list[int]]:
    """The nodes from each of two up to their common ancestor, without it."""
    one, other = [first], [second]
    for side in (one, other):
        while tree.parent[side[-1]] >= 0:
            side.append(tree.parent[side[-1]])
    while len(one) and len(other) and one[-1] == other[-1]:
        one.pop()
        other.pop()
    return one, other


@allocating
def _cost(costing: _Costing, branch: int, node: int, flow: np.ndarray) -> float:
    """Of a branch that takes `flow[stages, channels]` to `node`."""
    graph, costs = costing.graph, costing.costs
    if flow[-1, NEED].real < 0.5:
        return 0.0
    start, first = running_costs(graph, costing.duty, branch, node, flow, costs), graph.first_variant[branch]
    for stage in range(start, len(flow) if costing.pressure else 0):
        peak = flow[stage, FIRST_STEP]
        for k in range(graph.first_variant[branch + 1] - first):
            variant = graph.variants[first + k]
            costs[k, stage] += costing.pressure * abs(peak.real * (drop(variant, peak, True) - variant.tap))
    return costing.bias[branch] * schedule(graph, branch, start, costs, costing.choice)


@allocating
def _best_cut(
    costing: _Costing, tree: Tree, flow: np.ndarray, bills: np.ndarray, route: int, near: list[int], far: list[int]
) -> tuple[float, int]:
    """The most that is gained by feeding a part of the `near` side through `route`, and the branch that then goes."""
    graph, most, out = costing.graph, 0.0, -1
    cuts = _cuts(costing, tree, flow, near)
    if not len(cuts):
        return most, out
    today = 0.0
    for node in near + far:
        today += _cost(costing, tree.branch[node], node, flow[node])
    new = np.empty_like(flow[0])
    for cut in cuts:
        moved = flow[near[cut]]
        gain = today - _cost(costing, route, near[0], moved)
        if tree.parent[near[-1]] == len(flow) - 1 and len(far):  # to another supply
            supplies = len(graph.ends) - bills.shape[2]
            bill = bills[near[cut], 0]
            gain += (bill[tree.branch[near[-1]] - supplies] - bill[tree.branch[far[-1]] - supplies]).real
        for place, node in enumerate(near):
            if place < cut:  # it now feeds its former parent
                gain -= _cost(costing, tree.branch[node], near[place + 1], _sum(moved, -1.0, flow[node], new))
            elif place > cut:
                gain -= _cost(costing, tree.branch[node], node, _sum(flow[node], -1.0, moved, new))
        for node in far:
            gain -= _cost(costing, tree.branch[node], node, _sum(flow[node], 1.0, moved, new))
        if gain > most:
            most, out = gain, tree.branch[near[cut]]
    return most, out


@allocating
def _cuts(costing: _Costing, tree: Tree, flow: np.ndarray, side: list[int]) -> list[int]:
    """Where to try a side open: at the first path that carries anything, and at the dearest others.

    A path is a run of routes with one flow, which all go if one does.
    """
    graph = costing.graph
    paths, need = [(0.0, 0)], 0.0
    for place, node in enumerate(side):
        branch = tree.branch[node]
        cheapest = graph.variants[graph.first_variant[branch]]
        if cheapest.offered and flow[node, -1, NEED].real > 0.5:
            if flow[node, -1, NEED].real > need:
                paths.append((0.0 if need else np.inf, place))
                need = flow[node, -1, NEED].real
            paths[-1] = paths[-1][0] + cheapest.price * costing.bias[branch], paths[-1][1]
    cuts = [0][:0]
    while len(paths) > 1 and len(cuts) < _CUTS:
        dearest = 1
        for k in range(1, len(paths)):
            dearest = k if paths[k][0] > paths[dearest][0] else dearest
        cuts.append(paths.pop(dearest)[1])
    return cuts


@allocating
def _sum(first: np.ndarray, factor: float, second: np.ndarray, out: np.ndarray) -> np.ndarray:
    for stage in range(out.shape[0]):
        for channel in range(out.shape[1]):
            out[stage, channel] = first[stage, channel] + factor * second[stage, channel]
    return out
