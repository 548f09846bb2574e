"""The bound on a choice of heating: the programme, with a relaxation of each network.

A large case gets its linear optimum. A small one is solved whole, and learns from the simulator what each stage costs.
"""

import numpy as np

from iesenv._graphs import components
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from optim.planning.benders.gap import Gap
from optim.planning.benders.known import KnownStages, Priced
from optim.planning.heating.programme import Programme
from optim.planning.heating.relaxation import RelaxedNetwork
from optim.planning.search.operation import Zones, zones_of
from optim.planning.search.workspace import Workspace
from optim.solvers import INF, Solution
from optim.solvers.highs import DEVEX, Highs

_FEW_CHOICES = 400  # options times stages, up to which the programme is solved with its integers
_ROUNDS, _LEAST_RISE = 40, 1e-4  # of cuts: the most, and the share of the cost that three of them must bring
_SEARCH = {"mip_rel_gap": 1e-7, "mip_heuristic_run_feasibility_jump": False}


def run(gap: Gap) -> None:
    gap.report("building the master")
    master, bounds = _HeatingMaster(gap.search), [-INF] * 3
    while not gap.over and len(bounds) < _ROUNDS:
        gap.report("relaxing the master")
        solution, gap.iterations = master.highs.solve(gap.clock.left), gap.iterations + 1
        gap.raise_bound(cost := solution.cost * gap.money)
        if cost == INF or cost - bounds[-3] < _LEAST_RISE * abs(cost) or not master.cut(solution):
            break
        bounds.append(cost)
    while master.whole and not gap.over and _branch(gap, master):
        gap.iterations += 1


def _branch(gap: Gap, master: "_HeatingMaster") -> bool:
    """Solve the master, and have the simulator price its plan. Says whether the master has learnt from that."""
    search, programme, catalogue = gap.search, master.programme, gap.search.catalogue

    def enough(bound: float) -> bool:
        gap.clock.check()
        return bound * gap.money >= gap.target

    gap.report("branching")
    found, height = master.highs.branch(_SEARCH, enough), programme.problem.height
    gap.raise_bound(found.bound * gap.money)
    if not gap.over and found.solutions and not master.cut(best := found.solutions[0]):
        on, layout = best[programme.on] > 0.5, programme.layout(best, catalogue.layout([]))
        verdict = search.judge.verdict(layout, gap.sample)
        costs = [gap.stage_cost(verdict, stage) for stage in range(len(on))]
        gap.hand_over(search.tidy(layout), sum(costs), best.cost * gap.money)
        switched = any(network.switchboard for network in search.networks.values())  # which the master does not see
        for stage in np.flatnonzero(~on[:, catalogue.scalable].any(axis=1) & (not switched)).tolist():
            master.known.learn(Priced(stage, on[stage], costs[stage]))
    return programme.problem.height > height


class _HeatingMaster:
    def __init__(self, search: Workspace) -> None:
        self.whole = bool(search.catalogue.offered.sum() * search.catalogue.stages <= _FEW_CHOICES)
        self.programme = programme = Programme(search.catalogue, search.networks, search.sample, _regions(search))
        self._networks = [RelaxedNetwork(programme, network, whole=self.whole) for network in search.networks.values()]
        self._balance(search.judge.caps(search.sample))
        running = [stage.running for stage in programme.stages]
        self.known = KnownStages(programme.problem, programme.on.__getitem__, running, programme.money)
        self.highs = Highs(programme.problem, **DEVEX)

    def _balance(self, caps_kg: np.ndarray) -> None:
        programme, problem = self.programme, self.programme.problem
        most_kw = sum((each.most_kw() for each in self._networks), np.zeros(programme.sample.hours.shape))
        shape, losses = (*most_kw.shape, programme.zones.size), [each.losses(most_kw) for each in self._networks]
        least, most = (sum(side, np.zeros(shape)) for side in zip(*losses, strict=True))
        unit_kg = programme.unit_kw * programme.sample.counts.mean()
        for number, (stage, most_kg) in enumerate(zip(programme.stages, caps_kg, strict=True)):
            problem.add("zone_balance", stage.surplus - least[number] >= 0)
            problem.add("zone_balance", stage.surplus <= most[number])
            stage.operation.charge_all()
            supplies = stage.operation.supplies  # The rows of known stages need a finite range for each purchase.
            ample = (
                most_kw[number] / programme.unit_kw + most[number].sum(1) + problem.high[supplies.sold.columns].sum(1)
            )
            problem.narrow(supplies.bought, high=ample[:, None])
            if most_kg < INF:
                allowed_kg = most_kg + TOLERANCE * abs(most_kg) + TOLERANCE_KW
                problem.add("co2_cap", stage.emitted_kg / unit_kg <= allowed_kg / unit_kg)

    def cut(self, solution: Solution) -> int:
        return sum(each.arcs.cut(solution) for each in self._networks)


def _regions(search: Workspace) -> Zones:
    """A zone for each set of nodes that branches and routes could join to a supply."""
    of_node, first = {}, 0
    for name, network in search.networks.items():
        label = components(network.source + 1, network.joins[: network.branches])
        supplied = np.unique(label[network.roots])
        of_node[name] = np.where(np.isin(label, supplied), first + np.searchsorted(supplied, label), -1)
        first += len(supplied)
    return zones_of(search.catalogue, search.networks, of_node)
