"""What every method of bounding shares: the instance, the bound, and the exchange of plans with the local search."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import psutil

from optim.model.district import District
from optim.planning.benders.instance import Instance
from optim.planning.benders.subproblem import SERVED, Operated, Subproblem
from optim.planning.replay import violations
from optim.planning.search import radial
from optim.planning.search.descent import descend
from optim.planning.search.local import LocalSearch
from optim.solvers import INF, SolverError

PRECISION = 1e-6  # a smaller gap is lost in the solvers' tolerances
# Without a time limit, the way to the gap that was asked for must shorten by a share: within so many seconds, and
# before the master has taken so many plans for better than the simulator finds them.
_PROGRESS, _PATIENCE_SECONDS, _MOST_REFUTED = 0.1, 60.0, 30
_MOST_BYTES = 1.5e9  # a larger master gives no bound in hours
_BYTES_PER_PATH_ROUTE, _BYTES_PER_VARIANT_STEP = 1600, 500  # roughly, with the solver's own copies


class Priced(NamedTuple):
    on: np.ndarray
    invested: float
    stages: list[Operated]
    running: np.ndarray  # the cost of each stage's operation in the subproblem
    charged: np.ndarray  # the same, or the simulator's where that is known and higher
    served: np.ndarray  # whether neither refuses each stage

    @property
    def cost(self) -> float:
        return self.invested + float(self.charged.sum())


class Rejection(NamedTuple):
    """No dispatch makes a stage sound that agrees with `on` in the variants `involved`."""

    stage: int
    on: np.ndarray
    involved: np.ndarray


def master_bytes(search: LocalSearch) -> tuple[float, float]:
    """The memory that the master would need, and the most that it may have.

    It has a flow to each new node along each route that may feed it, and numbers for each variant in each step.
    """
    paths = sum(
        np.count_nonzero(net.reached & ~net.fed) * (np.count_nonzero(net.contested) + math.sqrt(net.nodes))
        for net in search.networks.values()
    )
    steps = len(search.catalogue.asset) * search.sample.hours.size
    needed = _BYTES_PER_PATH_ROUTE * paths + _BYTES_PER_VARIANT_STEP * steps
    return needed, min(_MOST_BYTES, psutil.virtual_memory().available / 2)


class Bounding:
    """`bound` and `cost` are in the terms of the instance, which prices a plan on the representative days.

    The instance takes its temperatures and friction from the layout `reference`, and keeps it so that no bound is lost.
    """

    def __init__(
        self,
        search: LocalSearch,
        district: District,
        gap: float,
        report: Callable[[str], None],
        reference: np.ndarray | None,
    ) -> None:
        self.search, self.gap, self.report, self.reference = search, gap, report, reference
        self.pool, self.clock, self.mu = search.replayer.pool, search.clock, search.mu
        self.bound, self.iterations, self._refuted = -INF, 0, 0
        self.rejected: list[Rejection] = []
        self.kept: dict[str, Any] = {}  # what a checkpoint keeps of the method, as JSON: its cuts
        self.incumbent: np.ndarray | None = None  # the search's best plan
        self.cost = INF  # of that plan: the simulator's, or the model's if that is higher
        self._replayed_cost = self._cheapest = self._to_go = INF
        search.weighings = 0
        self._district, self._variants = district, search.catalogue.numbers(district.variants)
        self.follow_days()
        self._follow_best()

    def follow_days(self) -> None:
        """Take over the search's days. More days to be sound on leave the bound true."""
        search, sample = self.search, self.search.sample
        replays = () if self.reference is None else tuple(search.judge.all_states(self.reference, sample))
        self.instance = Instance(self._district, sample, search.rules, replays)
        self._subproblem = Subproblem(self.pool, self.instance)

    def _follow_best(self) -> None:
        best = self.search.best
        if best and best.cost != self._replayed_cost:
            self.incumbent = self.as_variants(best.layout)
            self.cost = self.search.judge.verdict(best.layout, self.instance.sample).cost
            self._replayed_cost = best.cost
        self._note_progress()

    def as_variants(self, layout: np.ndarray) -> np.ndarray:
        """A layout as the master has it: with a direction for each route, and without what no supply reaches."""
        on = layout[:, self.search.catalogue.asset[self._variants]] == self._variants
        for name, net in self._district.networks.items():
            network, graph = self.search.networks[name], net.graph
            parent = radial.grow(network.graph, network.in_use(layout)).parent
            along = ~graph.route | (parent[graph.head] == graph.tail)
            on[:, self._district.parts[name]] &= (along & network.connected(layout)[graph.tail].T)[:, net.link]
        return on

    @property
    def lower_bound(self) -> float | None:
        """In the terms of the replay: moved by as much as the instance misjudges the best plan."""
        if not (np.isfinite(self.bound) and self.cost < INF):
            return None
        return self._replayed_cost - max(self.cost - self.bound, 0.0)

    @property
    def target(self) -> float:
        """The bound that closes the gap."""
        if self.cost == INF:
            return INF
        return self.cost - max(self.gap * abs(self._replayed_cost), PRECISION * (abs(self.cost) + self.instance.money))

    @property
    def closed(self) -> bool:
        return self.cost < INF and self.bound >= self.target

    @property
    def outdated(self) -> bool:
        """Whether a replay has found more days that a plan must be sound on."""
        return self.search.sample is not self.instance.sample

    @property
    def over(self) -> bool:
        """Whether a method must return."""
        patient = self._refuted <= _MOST_REFUTED or (self.clock.limit < INF and self.cost < INF)
        return self.closed or self.outdated or self.bound == INF or not patient

    def raise_bound(self, bound: float) -> None:
        if INF > bound > self._cheapest + 100 * PRECISION * (abs(self._cheapest) + self.instance.money):
            raise SolverError(f"The lower bound {bound:.9g} is above the cost {self._cheapest:.9g} of a known plan.")
        self.bound = max(self.bound, min(bound, self.cost))
        self._note_progress()

    def _note_progress(self) -> None:
        to_go = self.target - self.bound if self.cost < INF else INF
        gained = to_go < self._to_go * (1 - _PROGRESS) - PRECISION * self.instance.money
        if gained:
            self._to_go, self._refuted = to_go, 0
        if self.clock.limit == INF and (gained or self.clock.stall_at == INF):
            self.clock.stall_at = self.clock.seconds + _PATIENCE_SECONDS

    def allow_for(self, model_cost: float) -> None:
        """Hear what the model makes of the incumbent. By as much as that is too dear, so may its bound be."""
        if model_cost < INF:
            self.cost = max(self.cost, model_cost)

    def price(self, on: np.ndarray) -> Priced:
        """Solve the subproblem of a plan."""
        instance = self.instance
        self.report("pricing a plan")
        stages = [self._subproblem.operate(stage, on[stage], self.clock.check) for stage in range(instance.stages)]
        running = np.array([weights @ day.cost for weights, day in zip(instance.weights, stages, strict=True)])
        served = np.array([day.short.max() <= (1e30 if instance.shedding else SERVED) for day in stages])
        for stage, variants, involved in self.rejected:
            served[stage] &= (variants != on[stage])[involved].any()
        invested = float(self.search.catalogue.investment_costs(self._layout(on)).sum())
        return Priced(on, invested, stages, running, running, served)

    def offer(self, on: np.ndarray) -> Priced:
        """Price a plan of the master's. If it may be the best, the simulator judges it and the search polishes it."""
        priced, search, layout = self.price(on), self.search, self._layout(on)
        if priced.served.all() and priced.cost < self.cost:
            verdict = search.judge.verdict(layout, self.instance.sample)
            for stage in np.flatnonzero(verdict.severity).tolist():
                states = search.judge.states(layout, stage, self.instance.sample)
                involved = violations.involved(self._district, states, search.rules.severity(states) > 0)
                involved |= bool(self.instance.extras[stage])  # Any branch's loss may bear on a user's own limit.
                self.rejected.append(Rejection(stage, on[stage], involved))
            priced = priced._replace(charged=np.maximum(priced.running, verdict.running), served=verdict.severity == 0)
            if verdict.sound:
                self._cheapest = min(self._cheapest, priced.cost)
            self._refuted += 1
            self.propose(on)
            self.polish()
        if priced.served.all() and self.incumbent is not None and np.array_equal(on, self.incumbent):
            self.allow_for(priced.cost)
        return priced

    def propose(self, on: np.ndarray) -> None:
        """Hand a plan to the search, which mends it, and goes on from it if it is then better."""
        self.search.attempt(self._layout(on), mend=True)

    def polish(self) -> None:
        """Let the search finish with what it has been handed."""
        if not self.search.settled:
            self.clock.stall_at = INF
            descend(self.search)
        self._follow_best()

    def _layout(self, on: np.ndarray) -> np.ndarray:
        return self.search.catalogue.layout(self.instance.investments(on))
