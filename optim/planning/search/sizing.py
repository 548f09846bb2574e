"""The cheapest sizes for a tree, stage by stage.

Ratings and losses concern one branch each. A *condition*, which is the floors or the ceilings of one step in one stage,
ties together the branches of each path. One condition is met exactly, by dynamic programming from the leaves up: each
node has a *front*, the least cost of its subtree for each potential that it may be given. Several are met in turn.
Each bars the variants that drop more than it has room for, and is then solved again under the bars of the others.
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
    holds_potential,
    running_costs,
    schedule,
    total_drops,
)

_LEVELS = 1500  # the points of a front. Thinning a longer one costs a little money, and never breaks a limit.
_SWEEPS = 2  # through the conditions again, once all are met
_TIE = 1e-3  # money that makes a condition prefer to bar fewer variants
_TOLERANCE = 1e-9


class _SizingState(NamedTuple):
    flow: np.ndarray  # into each node, with the channels of `Duty.draw`
    costs: np.ndarray  # [variants, stages] of running
    start: np.ndarray  # the first stage that needs each node
    bars: np.ndarray  # [variants, stages]: a bit for each condition
    choice: np.ndarray  # [stages, branches]


@allocating_entry
def size(graph: RouteGraph, tree: Tree, duty: Duty, cutoff: float) -> tuple[np.ndarray, float, float]:
    """The variants [stages, branches], their cost, and the part of it that pays for limits that no sizes can keep.

    The cost is inf as soon as it is known to be above `cutoff`.
    """
    sizes = _prepare(graph, tree, duty)
    cost = _choose(graph, tree, sizes)
    if cost > cutoff:
        return sizes.choice, np.inf, 0.0
    stages, count = duty.floor.shape[1], 2 * duty.floor.shape[2]
    taken, sweeps = np.zeros((stages, count), np.bool_), 0
    queue = [(stage, 0) for stage in range(stages) if duty.lift_price[:, stage].max() > 0]
    while True:
        while len(queue):
            stage, condition = queue.pop()
            taken[stage, condition] = True
            _meet(graph, tree, duty, sizes, stage, condition)
        cost = _choose(graph, tree, sizes)
        room = slack(graph, tree, duty, sizes.flow, sizes.choice)
        worst, breach = (0, 0, -_TOLERANCE), 0.0
        for stage in range(stages):
            for condition in range(count):
                least = room[-1, stage, condition]
                breach += max(-least - _TOLERANCE, 0.0)
                if not taken[stage, condition] and least < worst[2]:
                    worst = stage, condition, least
        if worst[2] < -_TOLERANCE:
            queue.append((worst[0], worst[1]))
        elif sweeps < _SWEEPS and taken.sum() > 1:
            sweeps += 1
            queue = [(stage, k) for stage in range(stages) for k in range(count) if taken[stage, k]]
        else:
            break
    penalty = duty.breach_price * breach
    for node in tree.order[1:]:
        for stage in range(stages):
            if duty.lift_price[node, stage] > 0 and room[node, stage, 0] < np.inf:
                cost += duty.lift_price[node, stage] * (duty.held[node, stage, 0] - room[node, stage, 0])
    return sizes.choice, cost + penalty, penalty


@allocating_entry
def slack(graph: RouteGraph, tree: Tree, duty: Duty, flow: np.ndarray, choice: np.ndarray) -> np.ndarray:
    """[nodes, stages, conditions]: how far the potentials in each subtree may move before one meets its limit."""
    room = total_drops(graph, tree, choice, np.ascontiguousarray(flow[:, :, FIRST_STEP:]))
    supply = np.arange(len(room))
    for node in tree.order[1:]:
        supply[node] = node if holds_potential(graph, tree.branch[node]) else supply[tree.parent[node]]
        for stage in range(room.shape[1]):
            for condition in range(room.shape[2]):
                potential = duty.held[supply[node], stage, condition // 2] - room[node, stage, condition]
                least = _sign(condition) * potential - _limit(duty, node, stage, condition)
                room[node, stage, condition] = least if flow[node, stage, NEED].real > 0.5 else np.inf
    room[-1] = np.inf
    for place in range(len(tree.order) - 1, 0, -1):
        node = tree.order[place]
        above = len(room) - 1 if holds_potential(graph, tree.branch[node]) else tree.parent[node]
        for stage in range(room.shape[1]):
            for k in range(room.shape[2]):
                room[above, stage, k] = min(room[above, stage, k], room[node, stage, k])
    return room


@allocating_entry
def alternatives(graph: RouteGraph, tree: Tree, duty: Duty, choice: np.ndarray, trust: float) -> np.ndarray:
    """[variants, stages]: the running cost of each variant, were it alone put in the place of the chosen one.

    It is inf where a limit would be broken, even if the drop that the change adds were only the share `trust` of it.
    """
    sizes = _prepare(graph, tree, duty)
    room = slack(graph, tree, duty, sizes.flow, choice)
    supply = np.arange(len(room))
    for node in tree.order[1:]:
        root = supply[node] = node if tree.parent[node] == len(room) - 1 else supply[tree.parent[node]]
        branch = tree.branch[node]
        forwards = graph.ends[branch, 1] == node
        for stage in range(sizes.start[node], len(choice)):
            for k in range(graph.first_variant[branch], graph.first_variant[branch + 1]):
                for condition in range(room.shape[2]):
                    flow = sizes.flow[node, stage, FIRST_STEP + condition]
                    added = drop(graph.variants[k], flow, forwards)
                    added -= drop(graph.variants[choice[stage, branch]], flow, forwards)
                    if trust * _sign(condition) * added > max(room[node, stage, condition], 0.0):
                        sizes.costs[k, stage] = np.inf
                    if condition == 0 and added > room[node, stage, 0] - room[root, stage, 0]:
                        higher = added - room[node, stage, 0] + room[root, stage, 0]
                        sizes.costs[k, stage] += duty.lift_price[root, stage] * higher
    return sizes.costs


@allocating
def _sign(condition: int) -> float:
    """Turns a ceiling into a floor."""
    return -1.0 if condition % 2 else 1.0


@allocating
def _limit(duty: Duty, node: int, stage: int, condition: int) -> float:
    return -duty.ceiling[node, stage, condition // 2] if condition % 2 else duty.floor[node, stage, condition // 2]


@allocating
def _prepare(graph: RouteGraph, tree: Tree, duty: Duty) -> _SizingState:
    flow, stages = add_up(tree, duty.draw), duty.draw.shape[1]
    costs, start = np.zeros((len(graph.variants), stages)), np.full(len(flow), stages)
    for node in tree.order[1:]:
        branch = tree.branch[node]
        start[node] = running_costs(graph, duty, branch, node, flow[node], costs[graph.first_variant[branch] :])
    choice = np.empty((stages, len(graph.ends)), np.int64)
    for branch in range(len(graph.ends)):
        first = graph.first_variant[branch]
        choice[:, branch] = -1 if graph.variants[first].offered else first
    return _SizingState(flow, costs, start, np.zeros(costs.shape, np.int64), choice)


@allocating
def _allowed(graph: RouteGraph, sizes: _SizingState, branch: int) -> np.ndarray:
    """A branch's running costs [its variants, stages], with inf where a condition bars the variant."""
    first = graph.first_variant[branch]
    costs = sizes.costs[first : graph.first_variant[branch + 1]].copy()
    for k in range(costs.shape[0]):
        for stage in range(costs.shape[1]):
            if sizes.bars[first + k, stage]:
                costs[k, stage] = np.inf
    return costs


@allocating
def _choose(graph: RouteGraph, tree: Tree, sizes: _SizingState) -> float:
    """Give each branch its cheapest schedule that no condition bars."""
    cost, choice = 0.0, np.empty(len(sizes.choice), np.int64)
    for node in tree.order[1:]:
        branch = tree.branch[node]
        cost += schedule(graph, branch, sizes.start[node], _allowed(graph, sizes, branch), choice)
        for stage in range(len(choice)):
            sizes.choice[stage, branch] = choice[stage]
    return cost


@allocating
def _meet(graph: RouteGraph, tree: Tree, duty: Duty, sizes: _SizingState, stage: int, condition: int) -> None:
    """Set one condition's bars anew, at the least cost. A limit that no sizes can keep is kept as nearly as can be."""
    sign, bit = _sign(condition), 1 << condition
    needed = [node for node in tree.order[1:] if sizes.start[node] <= stage]
    drops, prices = np.zeros(len(graph.variants)), np.zeros(len(graph.variants))
    given = np.zeros(len(tree.parent))  # at first the best potential that each node can get, and at last what it gets
    fronts = [np.zeros((0, 2))] * len(tree.parent)
    for node in needed:
        branch = tree.branch[node]
        least = np.inf
        for k in range(graph.first_variant[branch], graph.first_variant[branch + 1]):
            sizes.bars[k, stage] &= ~bit
            flow = sizes.flow[node, stage, FIRST_STEP + condition]
            drops[k] = sign * drop(graph.variants[k], flow, graph.ends[branch, 1] == node)
        _price_drops(graph, sizes, node, branch, stage, drops, prices)
        for k in range(graph.first_variant[branch], graph.first_variant[branch + 1]):
            least = min(least, drops[k]) if prices[k] < np.inf else least
        held = sign * duty.held[node, stage, condition // 2]
        given[node] = held if holds_potential(graph, branch) else given[tree.parent[node]] - least
        fronts[node] = np.zeros((1, 2))
        fronts[node][0, 0] = min(_limit(duty, node, stage, condition), given[node])

    for node in needed[::-1]:
        branch, parent = tree.branch[node], tree.parent[node]
        if not holds_potential(graph, branch):
            front = np.zeros((0, 2))
            for k in range(graph.first_variant[branch], graph.first_variant[branch + 1]):
                if prices[k] < np.inf:
                    front = _either(front, fronts[node], drops[k], prices[k], given[parent] + _TOLERANCE / 10)
            fronts[parent] = _thinned(_both(fronts[parent], front))

    for node in needed:
        branch, parent, front = tree.branch[node], tree.parent[node], fronts[node]
        if holds_potential(graph, branch):
            if condition == 0 and duty.lift_price[node, stage] > 0 and front[0, 0] > -np.inf:
                given[node] = front[np.argmin(front[:, 1] + duty.lift_price[node, stage] * front[:, 0]), 0]
            continue
        best, allowed_drop = np.inf, np.inf
        for k in range(graph.first_variant[branch], graph.first_variant[branch + 1]):
            point = _last_within(front, given[parent] - drops[k] + _TOLERANCE / 5)
            if point >= 0 and prices[k] + front[point, 1] < best:
                best, allowed_drop = prices[k] + front[point, 1], drops[k]
        given[node] = given[parent] - allowed_drop
        for k in range(graph.first_variant[branch], graph.first_variant[branch + 1]):
            sizes.bars[k, stage] |= bit if drops[k] > allowed_drop else 0


@allocating
def _price_drops(
    graph: RouteGraph, sizes: _SizingState, node: int, branch: int, stage: int, drops: np.ndarray, prices: np.ndarray
) -> None:
    """For each variant, the cost of the branch's cheapest schedule that drops no more than it in this stage."""
    first, costs = graph.first_variant[branch], _allowed(graph, sizes, branch)
    allowed, choice = costs[:, stage].copy(), np.empty(len(sizes.choice), np.int64)
    for k in range(len(costs)):
        barred = 0
        for other in range(len(costs)):
            too_much = drops[first + other] > drops[first + k]
            costs[other, stage], barred = np.inf if too_much else allowed[other], barred + too_much
        prices[first + k] = schedule(graph, branch, sizes.start[node], costs, choice) + _TIE * barred


# A front is an array of (potential, cost), with rising potentials and falling costs.


@allocating
def _either(first: np.ndarray, second: np.ndarray, lost: float, price: float, most: float) -> np.ndarray:
    """The better of one front, and of another behind a branch, up to the potential `most`."""
    front, i, j, count = np.empty((len(first) + len(second), 2)), 0, 0, 0
    while i < len(first) or j < len(second):
        if j == len(second) or (i < len(first) and first[i, 0] <= second[j, 0] + lost):
            potential, cost, i = first[i, 0], first[i, 1], i + 1
        else:
            potential, cost, j = second[j, 0] + lost, second[j, 1] + price, j + 1
        if potential > most:
            break
        if count == 0 or cost < front[count - 1, 1]:
            count += count == 0 or potential > front[count - 1, 0]
            front[count - 1, 0], front[count - 1, 1] = potential, cost
    return front[:count]


@allocating
def _both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The front of two subtrees that hang from one node."""
    front, i, j, count = np.empty((len(first) + len(second), 2)), len(first) - 1, len(second) - 1, 0
    while i >= 0 and j >= 0:
        count += 1
        potential = max(first[i, 0], second[j, 0])
        front[-count, 0], front[-count, 1] = potential, first[i, 1] + second[j, 1]
        i, j = i - (first[i, 0] == potential), j - (second[j, 0] == potential)
    return front[len(front) - count :]


@allocating
def _thinned(front: np.ndarray) -> np.ndarray:
    """The first point, and the cheapest on each of `_LEVELS` levels of the potential."""
    if len(front) <= _LEVELS:
        return front.copy()
    lowest, count = front[1, 0], 1
    per_level = _LEVELS / (front[-1, 0] - lowest)
    for k in range(1, len(front)):
        if k == len(front) - 1 or int((front[k + 1, 0] - lowest) * per_level) > int((front[k, 0] - lowest) * per_level):
            front[count, 0], front[count, 1] = front[k, 0], front[k, 1]
            count += 1
    return front[:count].copy()


@allocating
def _last_within(front: np.ndarray, potential: float) -> int:
    """The cheapest point that needs no more than this, or -1."""
    low, high = 0, len(front)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if front[middle, 0] <= potential else (low, middle)
    return low - 1
