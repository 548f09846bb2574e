"""The improved GBD: a master that already knows most of the answer, and cuts with exact multipliers for the rest."""

from collections import Counter

import numpy as np

from optim.planning import heuristics, refine, rounding
from optim.planning.audit import audit
from optim.planning.blocks import Block
from optim.planning.clock import Stop
from optim.planning.master import FINE, ROUGH, KeptCut, Master
from optim.planning.programme import EAGER, WHOLE
from optim.planning.search import Priced, Search
from optim.planning.task import Task
from optim.planning.tree import Tree
from optim.planning.trimming import trim

INF = np.inf
_FIRST_NODES = 4
_FIRST_GAP = 0.01
_SMALL = 300  # integer columns, up to which nodes cost next to nothing


def run(search: Search) -> None:
    """Close the search's gap on its present task."""
    search.report("building the master")
    master = _recall(search)
    rounds, wanted = _Rounds(search, master), search.gap
    if wanted < _FIRST_GAP and len(master.lp.integers) > _SMALL and not search.task.myopic:
        # Fine work slows every step, so a run that is cut short does better to have closed a wider gap first.
        search.gap = _FIRST_GAP
        try:
            rounds.run()
        finally:
            search.gap = wanted
    rounds.run()


def _recall(search: Search) -> Master:
    task = search.task
    master = Master(task, search.clock)
    kept = [
        Block(carrier, stage, tuple(steps), tuple(weights))
        for carrier, stage, steps, weights in search.memory.get("blocks", ())
    ]
    if all([master.add_block(block) for block in kept if max(block.steps) < len(task.rows)]):  # noqa: C419
        master.restore(KeptCut(*cut) for cut in search.memory.get("cuts", ()))
    for block in refine.first_blocks(task) if not kept else ():
        master.add_block(block)
    search.memory = {"blocks": master.blocks, "cuts": master.cuts}  # the master goes on filling both
    for rejection in search.rejected:
        master.choices.exclude(*rejection)
    return master


class _Rounds:
    def __init__(self, search: Search, master: Master) -> None:
        self.search, self.master = search, master
        self.task: Task = master.task
        self._judged: set[bytes] = set()
        self._heard: Counter[bytes] = Counter()
        self._polished = bool(search.rejected and search.best)

    def run(self) -> None:
        search, master = self.search, self.master
        self._relax()
        if search.best:
            self._judge(search.best.priced.on)
        elif search.cost == INF:
            search.iterations += 1
            search.report("looking for a first plan")
            first = rounding.first_plan(master)
            first = heuristics.any_plan(master) if first is None else first
            if first is not None:
                audit(search, first)
                self._judge(first)
        tree = Tree(master, self._hear, lambda: search.target)
        while True:
            if not search.closed:
                self._branch(tree)
            if not search.closed and not self._polished:
                self._polish()
                self._polished = True
            if not search.closed:
                if search.best is None or search.cost < search.best.priced.cost * (1 - search.gap):
                    audit(search)
                if not self._solve_master():
                    audit(search)
                    return
            if search.closed and search.candidate and search.gap > 1e-4:
                search.report("trimming the plan")
                self._try(trim(master, search.candidate.on))
            if search.closed or search.best is None:
                audit(search)
            if search.closed:
                return

    def _branch(self, tree: Tree) -> None:
        """Grow our own tree for as long as it promises to close the gap within a few doublings of its size."""
        search = self.search
        tried: set[bytes] = set()  # the choices of devices that have been rounded to a plan
        search.iterations += 1
        nodes = _FIRST_NODES if len(self.master.lp.integers) > _SMALL else 10 * _FIRST_NODES
        while True:
            for count in range(nodes):
                if count == nodes // 2:
                    halfway = tree.bound
                search.report("branching")
                values = None if tree.exhausted else tree.grow()
                self._raise_bound(tree.bound)
                if search.closed or tree.exhausted:
                    return
                if values is not None and 2 ** len(tried) <= tree.nodes:
                    self._round(values[self.master.choices.on], tried)
            if search.target - tree.bound > 2.5 * (tree.bound - halfway):
                return
            nodes = tree.nodes

    def _round(self, shares: np.ndarray, tried: set[bytes]) -> None:
        devices = shares[:, self.task.district.parts["devices"]]
        built = devices > 0.5
        if np.allclose(devices, built, atol=WHOLE) and built.tobytes() not in tried:
            tried.add(built.tobytes())
            self._try(rounding.first_plan(self.master, shares))

    def _hear(self, on: np.ndarray) -> bool:
        """Take in a plan that the master finds too cheap to ignore. False if there is nothing left to learn from it."""
        self._heard[on.tobytes()] += 1
        if self._heard[on.tobytes()] > 4:  # only a solver's tolerance keeps it cheap
            return False
        if refine.screen(self.master, on) < self.search.target:
            self._judge(on)
        return True

    def _raise_bound(self, bound: float) -> None:
        # The subproblem forgives a trace of unserved power and the master does not, so it may lack the best plan.
        on = self._incumbent()
        if bound > self.search.cost and on is not None and self.master.price(on) == INF:
            bound = self.search.cost
        self.search.raise_bound(bound)

    def _relax(self) -> None:
        self.search.report("relaxing the master")
        self._raise_bound(self.master.relax(ROUGH))

    def _incumbent(self) -> np.ndarray | None:
        best = self.search.candidate or (self.search.best and self.search.best.priced)
        return best.on if best else None

    def _polish(self) -> None:
        for improve in (trim, lambda master, on: heuristics.polish(master, on, self.search.gap)):
            on = self._incumbent()
            if on is not None and not self.search.closed:
                self.search.report("improving the plan")
                self._try(improve(self.master, on))

    def _solve_master(self) -> bool:
        """Leave the whole master to HiGHS. False if that can teach nothing more."""
        search, master, money = self.search, self.master, self.master.choices.money
        search.iterations += 1
        search.report("solving the master")

        def enough(bound: float) -> bool:
            if bound * money < search.cost:
                search.bound = max(search.bound, bound * money)
            return search.clock.must_stop() or search.closed

        _, start = master.start(self._incumbent())
        # So wide a gap means a poor plan, and then HiGHS's own heuristics are worth their time.
        eager = search.cost - search.bound > max(0.025, 2 * search.gap) * abs(search.cost) and not self.task.myopic
        with master.seeded():
            found = master.lp.search(
                search.gap * 0.6, enough, start=start, seconds=search.clock.left, heuristics=EAGER if eager else ()
            )
        self._raise_bound(found.bound * money)
        if search.closed:
            return True
        if not found.solutions:
            if not found.finished:
                raise Stop
            return False
        for values in found.solutions[:3]:
            master.separate(values, FINE)
        plan = master.choices.plan(found.solutions[0])
        if search.clock.left <= 0 and not search.clock.interrupted:
            with search.clock.paused():  # a better plan that came before the time limit must not be lost
                if refine.screen(master, plan) < search.cost:
                    search.price(plan)
        self._try(heuristics.resize(master, plan, search.gap))
        return self._hear(plan)

    def _try(self, on: np.ndarray | None) -> None:
        """Judge a plan if it may be the best so far, and its mended forms while the subproblem refuses it."""
        for _ in range(8):
            if on is None or refine.screen(self.master, on) >= self.search.cost or self._judge(on).served.all():
                return
            on = heuristics.resize(self.master, on, self.search.gap)

    def _judge(self, on: np.ndarray) -> Priced:
        """Solve the subproblem, and teach the master what it did not know about this plan."""
        search, master = self.search, self.master
        again = on.tobytes() in self._judged
        self._judged.add(on.tobytes())
        priced = search.price(on)
        for stage in np.flatnonzero(~priced.served).tolist():
            refine.guard(master, stage, priced.stages[stage])
            master.choices.exclude(stage, on[stage])
        if not priced.served.all():
            return priced
        search.report("cutting the master")
        allowed = max(search.gap, 2e-4) * 0.15 * abs(priced.cost) * priced.running / (priced.running.sum() or 1)
        deficits = np.zeros(self.task.stages)
        for effort in range(5):
            if master.price(on) == INF:
                break
            deficits = priced.running - [master.running_cost(stage) for stage in range(self.task.stages)]
            wanting = np.flatnonzero(deficits > np.abs(allowed)).tolist()
            if effort == 4 or not sum(
                refine.sharpen(master, s, priced.stages[s], deficits[s], effort) for s in wanting
            ):
                break
        if again or deficits.sum() > 0.3 * (search.cost - search.target):
            for stage in np.flatnonzero(deficits > 0).tolist():
                master.charge(stage, on[stage], priced.running[stage])
        return priced
