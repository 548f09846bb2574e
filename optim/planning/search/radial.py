"""The compiled model of one carrier's network as a tree: flows add up towards the supplies, and drops away from them.

    potential of a child = potential of its parent - drop(variant, flow)

The potential is the squared voltage, the squared absolute gas pressure, or the heat network's pressure difference.
A pipe's drop is the simulator's own law, and a line's is 2 (r P + x Q). A last node, the *source*, feeds each supply's
node through a branch of its own, so that several supplies make one tree. Behind a gas regulator the potential
starts afresh, as it does at a supply.
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics.friction import PIPE, pipe_drop
from iesenv.physics.jit import Record, allocating, allocating_entry, kernel

LINE, SUPPLY, REGULATOR = -1, -2, -3  # the laws that are not a pipe's
VARIANT = np.dtype(
    [
        ("r", "f8"),
        ("x", "f8"),
        ("tap", "f8"),  # what a transformer's ratio takes off the potential, from its first end to its second
        ("idle", "f8"),  # its loss whatever the flow: a line's kW, or a heat pipe's kW per kelvin
        ("rating", "f8"),
        ("price", "f8"),
        ("offered", "?"),
        *PIPE.descr,  # Were these first, Numba would take the record for a subtype of PIPE, and warn of that.
    ],
    align=True,
)
# The channels of `Duty.draw`, each of which adds up over a subtree. Two for each step follow.
NEED, FIRST_LOSS, FIRST_STEP = 0, 1, 5


class RouteGraph(NamedTuple):
    ends: np.ndarray  # [branches, 2]
    first_variant: np.ndarray  # of each branch, and one more
    variants: np.ndarray
    first_link: np.ndarray  # of each node, and one more
    links: np.ndarray  # the branches at each node
    spell_costs: np.ndarray  # [variants, first stage, stop]
    absent: np.ndarray  # [variants, stages]: where it stands for no branch, and can carry nothing


class Tree(NamedTuple):
    order: np.ndarray  # the nodes that the source reaches, parents first
    parent: np.ndarray  # -1 at the source, and where it does not reach
    branch: np.ndarray  # from the parent


class Duty(NamedTuple):
    """What a network must carry, and what its losses cost. Arrays are [nodes, stages] or [nodes, stages, steps].

    The channels of `draw` are:
    - `NEED`: 1 where the node must be connected.
    - From `FIRST_LOSS`: components whose squares, times a line's resistance, add up to the cost of its losses.
    - From `FIRST_STEP`: for each step the least draw, which is held against the floors, and the greatest, which is
      held against the ceilings. They differ where devices may be run so as to help. The first step is the peak.
    """

    draw: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    held: np.ndarray  # the potential at a supply's node, or at a regulator's outlet
    stretch: np.ndarray  # from the flow into a node to what counts against the rating, such as a current
    idle_price: np.ndarray
    lift_price: np.ndarray  # at a supply's node: the cost of pumping, per unit of the lift that the peak needs
    bill: np.ndarray  # [nodes, supplies]: the cost of the node's energy, were that supply to feed it
    barred: np.ndarray  # [variants, stages]
    overload_price: float  # per unit of flow beyond a rating
    breach_price: float  # per unit of potential beyond a limit


@allocating_entry
def grow(graph: RouteGraph, chosen: np.ndarray) -> Tree:
    """The tree of the `chosen` branches, breadth first from the source."""
    nodes = len(graph.first_link) - 1
    order, parent, branch = np.empty(nodes, np.int64), np.full(nodes, -1), np.full(nodes, -1)
    order[0], place, filled = nodes - 1, 0, 1
    while place < filled:
        node = order[place]
        for link in graph.links[graph.first_link[node] : graph.first_link[node + 1]]:
            other = graph.ends[link, 0] + graph.ends[link, 1] - node
            if chosen[link] and parent[other] < 0 and other != nodes - 1:
                order[filled], parent[other], branch[other] = other, node, link
                filled += 1
        place += 1
    return Tree(order[:filled], parent, branch)


@allocating_entry
def add_up(tree: Tree, values: np.ndarray) -> np.ndarray:
    """For each node, the sum of the complex `values[nodes, stages, channels]` over its subtree."""
    sums = values.copy()
    for place in range(len(tree.order) - 1, 0, -1):
        node = tree.order[place]
        for stage in range(values.shape[1]):
            for channel in range(values.shape[2]):
                sums[tree.parent[node], stage, channel] += sums[node, stage, channel]
    return sums


@kernel
def holds_potential(graph: RouteGraph, branch: int) -> bool:
    """Whether it holds the potential of the node that it feeds."""
    return graph.variants[graph.first_variant[branch]].law <= SUPPLY


@kernel
def drop(variant: Record, flow: complex, forwards: bool) -> float:
    """The potential lost by a `flow` towards the child. That is the branch's second end if `forwards`."""
    if variant.law < 0:
        return 2 * (variant.r * flow.real + variant.x * flow.imag) + (variant.tap if forwards else -variant.tap)
    return pipe_drop(variant, flow.real)[0]


@allocating_entry
def drops(variants: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """What each variant loses by its real `flow`, without any tap."""
    lost = np.empty(len(flow))
    for k in range(len(flow)):
        lost[k] = drop(variants[k], flow[k] + 0j, True) - variants[k].tap
    return lost


@allocating_entry
def total_drops(graph: RouteGraph, tree: Tree, choice: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The drop to each node from the last held one, for `flow[nodes, stages, n]` and `choice[stages, branches]`."""
    total = np.zeros(flow.shape)
    for node in tree.order[1:]:
        branch, parent = tree.branch[node], tree.parent[node]
        forwards = graph.ends[branch, 1] == node
        for stage in range(flow.shape[1]):
            for k in range(flow.shape[2]):
                total[node, stage, k] = 0.0 if holds_potential(graph, branch) else total[parent, stage, k]
                if choice[stage, branch] >= 0:
                    total[node, stage, k] += drop(graph.variants[choice[stage, branch]], flow[node, stage, k], forwards)
    return total


@kernel
def carried(flow: np.ndarray, supply: bool) -> float:
    """The largest flow that a branch cannot avoid, from a stage's channels. A supply is limited in what it gives."""
    most = 0.0
    for channel in range(FIRST_STEP, len(flow), 2):
        active = max(flow[channel].real, 0.0 if supply else -flow[channel + 1].real, 0.0)
        most = max(most, active * active + (0.0 if supply else flow[channel].imag ** 2))
    return np.sqrt(most)


@allocating
def running_costs(graph: RouteGraph, duty: Duty, branch: int, node: int, flow: np.ndarray, costs: np.ndarray) -> int:
    """Fill `costs[its variants, stages]` for a branch that feeds `node`, and return the first stage that needs it."""
    first, stages = graph.first_variant[branch], len(flow)
    start = stages
    for stage in range(stages - 1, -1, -1):
        start = stage if flow[stage, NEED].real > 0.5 else start
        load = carried(flow[stage], graph.variants[first].law == SUPPLY) * duty.stretch[node, stage]
        squared = 0.0
        for channel in range(FIRST_LOSS, FIRST_STEP):
            squared += flow[stage, channel].real ** 2 + flow[stage, channel].imag ** 2
        for k in range(graph.first_variant[branch + 1] - first):
            variant = graph.variants[first + k]
            idle = variant.idle if variant.law == LINE or load > 1e-9 else 0.0  # still water loses no heat
            cost = variant.r * squared + idle * duty.idle_price[node, stage]
            cost += duty.overload_price * max(load - variant.rating, 0.0)
            if graph.absent[first + k, stage]:
                cost = 2 * duty.overload_price * load if load > 1e-9 else 0.0
            costs[k, stage] = np.inf if duty.barred[first + k, stage] else cost
    return start


@allocating
def schedule(graph: RouteGraph, branch: int, start: int, costs: np.ndarray, choice: np.ndarray) -> float:
    """The cheapest way to have a branch in service from stage `start` on, at the running `costs[its variants, stages]`.

    It is a shortest path over spells, each from a stage of building to one of replacement. `choice[stages]` gets it.
    """
    first, stages = graph.first_variant[branch], len(choice)
    rest = np.zeros((stages + 1, 3))  # from each stage on: the least cost, its first variant, and that one's stop
    for built in range(stages - 1, start - 1, -1):
        rest[built, 0], rest[built, 1], rest[built, 2] = np.inf, first, stages
        for k in range(graph.first_variant[branch + 1] - first):
            variant, running = graph.variants[first + k], 0.0
            if variant.offered or built == start:
                for stop in range(built + 1, stages + 1):
                    running += costs[k, stop - 1]
                    cost = running + graph.spell_costs[first + k, built, stop] + rest[stop, 0]
                    if cost + 1e-12 * abs(cost) < rest[built, 0] or (
                        cost <= rest[built, 0] and rest[built, 1] == first + k
                    ):
                        rest[built, 0], rest[built, 1], rest[built, 2] = cost, first + k, stop
    built = start
    for stage in range(stages):
        if stage < start:
            choice[stage] = -1 if graph.variants[first].offered else first
        else:
            built = stage if stage == rest[built, 2] else built
            choice[stage] = int(rest[built, 1])
    return rest[start, 0]
