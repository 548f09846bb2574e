"""The improved GBD: a master that already knows most of the answer, and cuts with exact multipliers for the rest."""

from collections import Counter

import numpy as np

from optim.planning.benders import refine
from optim.planning.benders.blocks import Block
from optim.planning.benders.bounding import Bounding, Priced
from optim.planning.benders.instance import Instance
from optim.planning.benders.master import FINE, ROUGH, KeptCut, Master, search_options
from optim.planning.benders.tree import Tree
from optim.solvers import INF

_FIRST_NODES = 4
_FIRST_GAP = 0.01
_SMALL = 300  # integer columns, up to which nodes cost next to nothing


def run(bounding: Bounding) -> None:
    """Close the gap on the present instance."""
    bounding.report("building the master")
    master = _recall(bounding)
    rounds, wanted = _Rounds(bounding, master), bounding.gap
    if wanted < _FIRST_GAP and len(master.problem.integers) > _SMALL and not bounding.instance.sample.horizon.myopic:
        # Fine work slows every step, so a run that is cut short does better to have closed a wider gap first.
        bounding.gap = _FIRST_GAP
        try:
            rounds.run()
        finally:
            bounding.gap = wanted
    rounds.run()


def relax(bounding: Bounding) -> None:
    """The bound of the relaxed master alone."""
    _Rounds(bounding, _recall(bounding)).relax()


def _recall(bounding: Bounding) -> Master:
    instance = bounding.instance
    master = Master(instance, bounding.clock)
    kept = [
        Block(carrier, stage, tuple(steps), tuple(weights))
        for carrier, stage, steps, weights in bounding.kept.get("blocks", ())
    ]
    if kept and all([master.add_block(block) for block in kept if max(block.steps) < len(instance.sample.rows)]):  # noqa: C419
        master.restore(KeptCut(*cut) for cut in bounding.kept.get("cuts", ()))
    for block in refine.first_blocks(instance) if not kept else ():
        master.add_block(block)
    bounding.kept = {"blocks": master.blocks, "cuts": master.cuts}  # the master goes on filling both
    for rejection in bounding.rejected:
        master.investments.exclude(*rejection)
    return master


class _Rounds:
    def __init__(self, bounding: Bounding, master: Master) -> None:
        self.bounding, self.master = bounding, master
        self.instance: Instance = master.instance
        self._judged: set[bytes] = set()
        self._heard: Counter[bytes] = Counter()

    def run(self) -> None:
        bounding = self.bounding
        self.relax()
        if not bounding.over and bounding.incumbent is not None:
            # The subproblem is asked only if the master is wrong about the best plan by much of the gap.
            missed = bounding.cost - refine.screen(self.master, bounding.incumbent)
            if not -INF < missed < 0.5 * (bounding.cost - bounding.target):
                self._judge(bounding.incumbent)
        tree = Tree(self.master, self._hear, lambda: bounding.target)
        while not bounding.over:
            self._branch(tree)
            if bounding.over or not self._solve_master():
                return

    def relax(self) -> None:
        """Each round of cuts gives a bound, which matters where one takes long."""
        bounding, master, cuts = self.bounding, self.master, -1
        while len(master.cuts) > cuts and not bounding.over:
            bounding.report("relaxing the master")
            cuts = len(master.cuts)
            solution = master.relax(ROUGH, 0)
            if solution.feasible:
                master.separate(solution.values, ROUGH)
            self._raise_bound(master.cost(solution))

    def _branch(self, tree: Tree) -> None:
        """Grow our own tree for as long as it promises to close the gap within a few doublings of its size."""
        bounding = self.bounding
        bounding.iterations += 1
        nodes = _FIRST_NODES if len(self.master.problem.integers) > _SMALL else 10 * _FIRST_NODES
        while True:
            for count in range(nodes):
                if count == nodes // 2:
                    halfway = tree.bound
                bounding.report("branching")
                if not tree.exhausted:
                    tree.grow()
                self._raise_bound(tree.bound)
                if bounding.over or tree.exhausted:
                    return
            if bounding.target - tree.bound > 2.5 * (tree.bound - halfway):
                return
            nodes = tree.nodes

    def _hear(self, on: np.ndarray) -> bool:
        """Take in a plan that the master finds too cheap to ignore. False if there is nothing left to learn from it."""
        self._heard[on.tobytes()] += 1
        if self._heard[on.tobytes()] > 4 or self.bounding.over:  # only a solver's tolerance keeps it cheap
            return False
        if refine.screen(self.master, on) < self.bounding.target:
            self._judge(on)
        return True

    def _raise_bound(self, bound: float) -> None:
        """Before a bound may close the gap, see whether the master takes the best plan for dearer than it is."""
        bounding = self.bounding
        if bound >= bounding.target and bounding.incumbent is not None:
            bounding.allow_for(self.master.cost(self.master.price(bounding.incumbent)))
        bounding.raise_bound(bound)

    def _solve_master(self) -> bool:
        """Leave the whole master to HiGHS. False if that can teach nothing more."""
        bounding, master, money = self.bounding, self.master, self.instance.money
        bounding.iterations += 1
        bounding.report("solving the master")

        def enough(bound: float) -> bool:
            if bound * money < bounding.cost:
                bounding.raise_bound(bound * money)
            return bounding.clock.must_stop() or bounding.closed

        start = master.price(bounding.incumbent)
        with master.seeded():  # Without a plan to start from, HiGHS's own heuristics are worth their time.
            options = search_options(bounding.gap * 0.6, bounding.clock.left, eager=not start.feasible)
            found = master.highs.branch(options, enough, start if start.feasible else None)
        self._raise_bound(found.bound * money)
        if not found.solutions:
            bounding.clock.check()
            return False
        plan = master.investments.plan(found.solutions[0])
        if master.cost(found.solutions[0]) < bounding.cost:
            with bounding.clock.paused():  # a better plan that came before the time limit must not be lost
                bounding.propose(plan)
            bounding.polish()
        if bounding.over:
            return True
        for solution in found.solutions[:3]:
            master.separate(solution.values, FINE)
        return self._hear(plan)

    def _judge(self, on: np.ndarray) -> Priced:
        """Solve the subproblem, and teach the master what it did not know about this plan."""
        bounding, master = self.bounding, self.master
        again, rejections = on.tobytes() in self._judged, len(bounding.rejected)
        self._judged.add(on.tobytes())
        priced = bounding.offer(on)
        for rejection in bounding.rejected[rejections:]:
            master.investments.exclude(*rejection)
        for stage in np.flatnonzero(~priced.served).tolist():
            refine.guard(master, stage, priced.stages[stage])
            master.investments.exclude(stage, on[stage])
        if not priced.served.all():
            return priced
        bounding.report("cutting the master")
        allowed = max(bounding.gap, 2e-4) * 0.15 * abs(priced.cost) * priced.running / (priced.running.sum() or 1)
        known = priced.charged
        for effort in range(5):
            if not (solution := master.price(on)).feasible:
                break
            known = np.array([solution[stage.running] for stage in master.stages]) * self.instance.money
            deficits = priced.running - known
            wanting = np.flatnonzero(deficits > np.abs(allowed)).tolist()
            if effort == 4 or not sum(
                refine.sharpen(master, solution, s, priced.stages[s], deficits[s], effort) for s in wanting
            ):
                break
        if again or (priced.charged - known).sum() > 0.3 * (bounding.cost - bounding.target):
            for stage in np.flatnonzero(priced.charged > known).tolist():
                master.charge(stage, on[stage], priced.charged[stage])
        return priced
