"""Compiled walks over a graph whose last node is the source. `ends` is [corridors, 2].

The planner's `radial` has walks of its own, since Numba's cache would miss a change to a callee in another folder.
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics.jit import allocating, allocating_entry, kernel


class SupplyTree(NamedTuple):
    """Breadth first from the source. A node that it does not reach has the depth -1."""

    order: np.ndarray
    parent: np.ndarray
    via: np.ndarray  # the corridor from its parent
    depth: np.ndarray
    on_loop: np.ndarray  # by corridor


@allocating_entry
def grow(ends: np.ndarray, first_link: np.ndarray, links: np.ndarray, closed: np.ndarray) -> SupplyTree:
    nodes = len(first_link) - 1
    order, parent, via, depth = np.empty(nodes, np.int64), np.full(nodes, -1), np.full(nodes, -1), np.full(nodes, -1)
    order[0], depth[nodes - 1], place, filled = nodes - 1, 0, 0, 1
    while place < filled:
        node = order[place]
        for link in links[first_link[node] : first_link[node + 1]]:
            other = ends[link, 0] + ends[link, 1] - node
            if closed[link] and depth[other] < 0:
                order[filled], parent[other], via[other], depth[other] = other, node, link, depth[node] + 1
                filled += 1
        place += 1
    on_loop = np.zeros(len(ends), np.bool_)
    for link in range(len(ends)):
        a, b = ends[link, 0], ends[link, 1]
        if closed[link] and depth[a] >= 0 and via[a] != link and via[b] != link:
            on_loop[link] = True
            while a != b:
                a, b = (a, b) if depth[a] >= depth[b] else (b, a)
                on_loop[via[a]], a = True, parent[a]
    return SupplyTree(order[:filled], parent, via, depth, on_loop)


@allocating_entry
def beyond(tree: SupplyTree, values: np.ndarray) -> np.ndarray:
    """The sums of the complex `values[nodes, n]` over each node's subtree."""
    sums = values.copy()
    for node in tree.order[:0:-1]:
        for column in range(values.shape[1]):
            sums[tree.parent[node], column] += sums[node, column]
    return sums


@allocating_entry
def leading_to(tree: SupplyTree, nodes: np.ndarray) -> np.ndarray:
    """The corridors on the way from the source to any of the marked `nodes`."""
    marked, leading = nodes.copy(), np.zeros(len(tree.on_loop), np.bool_)
    for node in tree.order[:0:-1]:
        if marked[node]:
            marked[tree.parent[node]] = leading[tree.via[node]] = True
    return leading


@allocating_entry
def fed_through(tree: SupplyTree, nodes: np.ndarray) -> np.ndarray:
    """The marked `nodes`, and all beyond them."""
    marked = nodes.copy()
    for node in tree.order[1:]:
        marked[node] |= marked[tree.parent[node]]
    return marked


@kernel
def _root(joined: np.ndarray, node: int) -> int:
    while joined[node] != node:
        joined[node] = joined[joined[node]]
        node = joined[node]
    return node


@allocating
def _join(joined: np.ndarray, a: int, b: int) -> bool:
    """Whether they were apart."""
    a, b = _root(joined, a), _root(joined, b)
    joined[a] = b
    return a != b


@allocating_entry
def without_new_loops(ends: np.ndarray, nodes: int, corridors: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Close these corridors in turn, unless that makes a loop of any but `original` ones."""
    joined, originally, closed = np.arange(nodes), np.arange(nodes), np.zeros(len(ends), np.bool_)
    for corridor in corridors:
        a, b = ends[corridor, 0], ends[corridor, 1]
        if _join(joined, a, b) or (original[corridor] and _root(originally, a) == _root(originally, b)):
            closed[corridor] = True
            if original[corridor]:
                _join(originally, a, b)
    return closed


@allocating_entry
def islands(ends: np.ndarray, nodes: int, closed: np.ndarray) -> np.ndarray:
    """[n, nodes] for `closed[n, ends]`: one of the nodes that each is joined to, the same for all of them."""
    labels = np.empty((len(closed), nodes), np.int64)
    for k in range(len(closed)):
        joined = np.arange(nodes)
        for link in range(len(ends)):
            if closed[k, link]:
                _join(joined, ends[link, 0], ends[link, 1])
        for node in range(nodes):
            labels[k, node] = _root(joined, node)
    return labels


class Corridors(NamedTuple):
    """What the estimate of an exchange needs to know of each. Flows are in kVA."""

    ends: np.ndarray
    capacity: np.ndarray
    resistance: np.ndarray  # the kW lost for each kVA squared
    supply_price: np.ndarray  # [corridors, steps]: the money for each kW that a supply sends into it


@allocating_entry
def exchanges(
    tree: SupplyTree,
    corridors: Corridors,
    flow: np.ndarray,
    loss_price: np.ndarray,
    ties: np.ndarray,
    may_open: np.ndarray,
    bearing: np.ndarray,
) -> np.ndarray:
    """A row for each way to close a tie and to open a corridor on its loop, if a `bearing` one is on that loop too.

    It holds the tie, the opened corridor, and the changes in overload and in cost. The opened corridor's flow goes
    round the loop the other way. `flow[nodes, steps]` enters each node, and a kW lost in a step costs `loss_price`.
    """
    found, loop, side = [(0.0, 0.0, 0.0, 0.0)][:0], np.empty(len(flow), np.int64), np.empty(len(flow))
    for tie in ties:
        a, b, length, bears = corridors.ends[tie, 0], corridors.ends[tie, 1], 0, False
        while a != b and tree.depth[a] >= 0 and tree.depth[b] >= 0:
            if tree.depth[a] >= tree.depth[b]:
                loop[length], side[length], a = a, 1.0, tree.parent[a]
            else:
                loop[length], side[length], b = b, -1.0, tree.parent[b]
            bears |= bearing[tree.via[loop[length]]]
            length += 1
        overload_now, cost_now = _on_loop(tree, corridors, flow, loss_price, loop[:length], side, 0, 0.0)
        for k in range(length if bears else 0):
            if may_open[tree.via[loop[k]]]:
                overload, cost = _on_loop(tree, corridors, flow, loss_price, loop[:length], side, loop[k], side[k])
                in_tie = _carrying(corridors, tie, flow[loop[k]], flow[loop[k]], 0.0, loss_price)
                change = overload + in_tie[0] - overload_now, cost + in_tie[1] - cost_now
                found.append((float(tie), float(tree.via[loop[k]]), *change))
    rows = np.empty((len(found), 4))
    for k in range(len(found)):
        rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3] = found[k]
    return rows


@kernel
def _on_loop(
    tree: SupplyTree,
    corridors: Corridors,
    flow: np.ndarray,
    loss_price: np.ndarray,
    loop: np.ndarray,
    side: np.ndarray,
    moved: int,
    away_from: float,
) -> tuple[float, float]:
    """The overload and the cost, once the flow into the node `moved` has left one side for the other."""
    overload = cost = 0.0
    for k in range(len(loop)):
        own = _carrying(corridors, tree.via[loop[k]], flow[loop[k]], flow[moved], -away_from * side[k], loss_price)
        overload, cost = overload + own[0], cost + own[1]
    return overload, cost


@kernel
def _carrying(
    corridors: Corridors, corridor: int, flow: np.ndarray, moved: np.ndarray, times: float, loss_price: np.ndarray
) -> tuple[float, float]:
    overload = cost = 0.0
    for step in range(len(flow)):
        kva = flow[step] + times * moved[step]
        squared = kva.real**2 + kva.imag**2
        if squared > corridors.capacity[corridor] ** 2:
            overload += np.sqrt(squared) / corridors.capacity[corridor] - 1
        cost += (
            loss_price[step] * corridors.resistance[corridor] * squared
            + corridors.supply_price[corridor, step] * kva.real
        )
    return overload, cost
