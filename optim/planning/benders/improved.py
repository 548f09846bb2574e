"""The improved GBD: a master that already knows most of the answer, and cuts with exact multipliers for the rest."""

from contextlib import suppress
from itertools import islice

import numpy as np

from optim.planning.apart.network import Apart
from optim.planning.benders import refine
from optim.planning.benders.blocks import Block
from optim.planning.benders.bounding import Bounding
from optim.planning.benders.master import ROUGH, Master
from optim.planning.benders.tree import BranchAndCut
from optim.solvers import INF, Unproven

# Shares of the gap: what the mean steps may miss of the losses, and the least that further blocks must bring.
_MISSED_LOSS, _LEAST_GAIN = 0.1, 0.02
_DIVE_GAIN = 0.6  # the share of the gap that a dive's plan must promise to save
_FIRST_DIVE = 30  # solves of branching before the first dive
_WORK_PER_DIVE = 5  # and before each later one, for each solve that the last dive took


def run(bounding: Bounding) -> None:
    """Close the gap on the present instance."""
    master = relax(bounding)
    for apart in master.apart.values():
        _bound_apart(bounding, master, apart, None)
    if bounding.incumbent is not None and not bounding.over:
        with suppress(Unproven):
            _screen(bounding, master, bounding.incumbent)
    tree = BranchAndCut(master, lambda on: _learn_from(bounding, master, on), lambda: bounding.target)
    next_dive = _FIRST_DIVE
    while not (bounding.over or tree.exhausted):
        if tree.solves >= next_dive and bounding.cost < INF:
            before = tree.solves
            _dive(bounding, master, tree)
            next_dive = tree.solves + max(_WORK_PER_DIVE * (tree.solves - before), tree.solves // 2)
        else:
            bounding.report("branching")
            tree.grow()
            bounding.raise_bound(min(tree.bound, bounding.cost))


def relax(bounding: Bounding) -> Master:
    """The bound of the relaxed master alone. Each round of cuts gives one, which matters where a round takes long."""
    bounding.report("building the master")
    master, search = Master(bounding.instance.without_repeats(), bounding.clock), bounding.search
    best = search.judge.all_states(search.best.layout, bounding.instance.sample) if search.best else []
    kept = [Block(carrier, stage, (step,), (1.0,)) for carrier, stage, step in bounding.steps]
    for block in refine.first_blocks(master, best, _MISSED_LOSS * bounding.slack) + kept:
        master.add_block(block)
    bounding.steps = master.steps  # which the master goes on filling
    master.learn(bounding.priced)
    bounding.iterations += 1
    while not bounding.over:
        bounding.report("relaxing the master")
        solution = master.relax(ROUGH, 0)
        bounding.raise_bound(master.cost(solution))
        if not (solution.feasible and master.separate(solution.values, ROUGH)):
            break
    for apart in master.apart.values():
        _bound_apart(bounding, master, apart, 1)
    return master


def _bound_apart(bounding: Bounding, master: Master, apart: Apart, rounds: int | None) -> None:
    """Raise a network's own bound, at the prices that the master has for its losses."""
    solution = master.relax(ROUGH)
    if bounding.over or not solution.feasible:
        return
    for _ in islice(apart.raise_bound(solution, bounding.cost - master.cost(solution)), rounds):
        bounding.report(f"bounding the {apart.net.carrier} network")
        bounding.raise_bound(master.cost(master.relax(ROUGH)))
        if bounding.over:
            return


def _dive(bounding: Bounding, master: Master, tree: BranchAndCut) -> None:
    """Round the master's solution to a plan, and hand that to the search.

    It may be near a good one even if it overloads some step.
    """
    bounding.report("diving")
    if (on := tree.dive(bounding.cost - _DIVE_GAIN * bounding.slack)) is not None:
        bounding.iterations += 1
        cost, sizes = INF, None
        with suppress(Unproven):
            cost, sizes = _screen(bounding, master, on)
        bounding.suggest(on, cost, sizes)


def _screen(bounding: Bounding, master: Master, on: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The plan's cost in the master, and the sizes that it has there."""
    layout, judge = bounding.layout(on), bounding.search.judge
    solution = refine.screen(master, on, lambda stage: judge.model(layout, stage), _LEAST_GAIN * bounding.slack)
    return master.cost(solution), master.investments.chosen_sizes(solution) if solution.feasible else None


def _learn_from(bounding: Bounding, master: Master, on: np.ndarray) -> bool:
    """Add what the master lacks to price a plan truly: blocks, cuts or the simulator's costs.

    False if it lacks nothing.
    """
    if bounding.over:
        return False
    bounding.iterations += 1
    height = master.problem.height
    cost, sizes = _screen(bounding, master, on)
    if cost < bounding.target or master.problem.height == height:
        master.learn(bounding.offer(on, cost if cost < INF else bounding.bound, sizes))
    return master.problem.height > height
