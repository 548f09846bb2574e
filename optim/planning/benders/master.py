"""The master problem of the improved GBD: the investments, each step's balances, and the networks where they matter."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from iesenv.case import schema
from optim.model.district import District
from optim.model.networks.zonal import Zonal
from optim.model.operation import Operation
from optim.model.terms import Conditions
from optim.planning.benders.blocks import Block, Blocks
from optim.planning.benders.cuts import Cut
from optim.planning.benders.instance import Instance, add_operation
from optim.planning.benders.line_cuts import LINE_LAWS
from optim.planning.benders.pipe_cuts import PIPE_LAWS
from optim.planning.running.clock import Clock
from optim.solvers import INF, NO_SOLUTION, Expression, Problem, Solution, Variable, filled, grouped
from optim.solvers.highs import Highs

ROUGH, FINE = 2e-3, 1e-5  # tolerances of the cuts, at a fractional solution and at a plan
LAWS = {"power": LINE_LAWS, "gas": PIPE_LAWS, "heat": PIPE_LAWS}  # a checkpoint holds the laws' names
# Devex pricing: the default computes its weights anew whenever rows are added, which takes most of the time.
_DEVEX = 1


def search_options(gap: float, seconds: float, *, eager: bool = False) -> dict[str, Any]:
    """For HiGHS's branch and bound on a master. Only if `eager` does it run its slow heuristics."""
    return {
        "mip_rel_gap": gap,
        "mip_abs_gap": 1e-8,
        "time_limit": max(seconds, 1e-3),
        # On a large master these take most of the time, and cannot be interrupted.
        "mip_detect_symmetry": False,
        "mip_find_analytic_centre": False,
        "mip_heuristic_run_root_reduced_cost": False,
        **{f"mip_heuristic_run_{name}": eager for name in ("rens", "rins", "feasibility_jump")},
        "mip_pscost_minreliable": 1,
        # Cutting takes far longer than the simplex does, and only its first pass at the root repays that.
        "mip_allow_restart": False,
        "mip_allow_cut_separation_at_nodes": False,
    }


class Stage(NamedTuple):
    operation: Operation
    zonal: Zonal
    running: Expression  # its cost


class KeptCut(NamedTuple):
    carrier: str
    law: str
    site: int
    slopes: tuple[float, ...]


class Master:
    """A relaxation of the instance: every plan that the subproblem accepts is a solution here, at no higher cost.

    The costs of its solutions are in units of `instance.money`, and `cost` turns them into money.
    """

    def __init__(self, instance: Instance, clock: Clock) -> None:
        self.instance, self.clock, self.problem = instance, clock, Problem()
        self.investments = instance.add_investments(self.problem)
        self.stages = [self._stage(stage, now) for stage, now in enumerate(instance.conditions)]
        networks = instance.district.networks
        self.networks = {
            name: Blocks(self.problem, instance, net) for name, net in networks.items() if len(net.variants)
        }
        self.blocks: list[Block] = []
        self.cuts: list[KeptCut] = []
        self.highs = Highs(self.problem, simplex_dual_edge_weight_strategy=_DEVEX)

    def _stage(self, stage: int, now: Conditions) -> Stage:
        instance, problem, district = self.instance, self.problem, self.instance.district
        on = self.investments.on[stage]
        given = _within_demand(district, now), instance.extras[stage], instance.sample.periods, on
        operation = add_operation(problem, district, *given, shedding=instance.shedding)
        zonal = Zonal(operation.ledger, district, now, on)
        running = (instance.weights[stage] / instance.money * operation.ledger.cost(district.unserved_price)).sum()
        problem.minimise(running)
        for name, net in district.networks.items():
            branches = now.networks[name].branches
            too_small = (branches.low > branches.high * (1 + 1e-6) + 1e-9).any(axis=0)
            problem.narrow(on[district.parts[name]][too_small], high=0)
            if instance.shedding:
                new = (net.live & ~net.graph.fed)[net.load_at]
                loads, fed = net.loads.index[new], self.investments.fed[name][stage, net.load_at[new]]
                wanted = np.maximum(now.equipment.loads.active[:, loads], 0)
                problem.add("shed_unless_fed", operation.loads.shed[:, loads] >= wanted * (1 - fed))
        return Stage(operation, zonal, running)

    def cost(self, solution: Solution) -> float:
        return solution.cost * self.instance.money

    def add_block(self, block: Block) -> bool:
        """Whether the block was new."""
        network = self.networks.get(block.carrier)
        block = block._replace(weights=(1.0,)) if len(block.steps) == 1 else block
        if network is None or not block.steps or block in network.blocks:
            return False
        operation, zonal, _ = self.stages[block.stage]
        network.add(block, operation.ledger, zonal, self.investments.on[block.stage])
        self.blocks.append(block)
        return True

    def relax(self, tolerance: float, rounds: int = 100, cutoff: float = INF) -> Solution:
        """Without integrality, after cutting until the laws hold within `tolerance`, or the cost is at `cutoff`."""
        while True:
            self.clock.check()
            solution, rounds = self.highs.solve(self.clock.left), rounds - 1
            if self.cost(solution) >= cutoff or rounds < 0 or not self.separate(solution.values, tolerance):
                return solution

    def separate(self, values: np.ndarray, tolerance: float) -> int:
        """Add the deepest cut of each law at each site where the solution breaks it, and count them."""
        before = len(self.cuts)
        for carrier, blocks in self.networks.items():
            if not blocks.blocks:
                continue
            shares = np.where(values[blocks.members["on"]] > 1e-9, values[blocks.members["on"]], 0)
            unused = 1 - blocks.by_site(shares)
            for name, law in LAWS[carrier].items():
                slopes = law.deepest(blocks, values, shares)
                cut = law.cut(blocks, slopes)
                asked = blocks.by_site(shares * cut.built) + unused * cut.unbuilt
                excess = asked - sum(values[columns] * weight for columns, weight in cut.terms)
                allowed = tolerance * (0.1 + law.slack * np.abs(values[cut.terms[0][0]]))
                broken = np.flatnonzero((excess > np.maximum(allowed, 5e-7)) & cut.applies)
                self._keep(blocks, name, cut, slopes, broken)
        return len(self.cuts) - before

    def _add(self, blocks: Blocks, cut: Cut, sites: np.ndarray) -> None:
        if not len(sites):
            return
        row, member_site = np.full(len(blocks.sites["flow"]), -1), blocks.members["site"]
        row[sites] = np.arange(len(sites))
        members = np.flatnonzero(row[member_site] >= 0)
        # A link that is always in service has no unbuilt case; measuring from its first variant saves an entry.
        base = np.where(blocks.certain, cut.built[blocks.member_starts[:-1]], cut.unbuilt)
        sizes = Variable(blocks.members["on"][members]) * (cut.built - base[member_site])[members]
        given = sum(Variable(columns[sites]) * filled(weight, row.shape)[sites] for columns, weight in cut.terms)
        self.problem.add("branch_cut", given - grouped(sizes, row[member_site[members]], len(sites)) >= base[sites])

    def _keep(self, blocks: Blocks, law: str, cut: Cut, slopes: np.ndarray, sites: np.ndarray) -> None:
        self._add(blocks, cut, sites)
        kept = zip(sites.tolist(), slopes[:, sites].T.tolist(), strict=True)
        self.cuts += [KeptCut(blocks.net.carrier, law, site, tuple(numbers)) for site, numbers in kept]

    def restore(self, cuts: Iterable[KeptCut]) -> None:
        """Add cuts of an earlier master that had the same blocks. They are priced anew for this one."""
        layers: dict[tuple[str, str, int], dict[int, tuple[float, ...]]] = defaultdict(dict)
        depth: dict[tuple[str, str, int], int] = defaultdict(int)
        for carrier, law, site, kept in cuts:
            layers[carrier, law, depth[carrier, law, site]][site] = kept
            depth[carrier, law, site] += 1
        for (carrier, law, _), layer in layers.items():
            blocks, numbers = self.networks[carrier], np.array(list(layer.values()))
            slopes, sites = np.ones((numbers.shape[1], len(blocks.sites["flow"]))), np.array(list(layer))
            slopes[:, sites] = numbers.T
            self._keep(blocks, law, LAWS[carrier][law].cut(blocks, slopes), slopes, sites)

    @contextmanager
    def seeded(self) -> Iterator[None]:
        """For a while, also the cuts that most plans need, because a search in HiGHS cannot ask for them."""
        with self.highs.temporarily():
            for carrier, blocks in self.networks.items():
                for law in LAWS[carrier].values() if blocks.blocks else ():
                    for slopes, wanted in law.seeds(blocks):
                        cut = law.cut(blocks, slopes)
                        self._add(blocks, cut, np.flatnonzero(wanted & cut.applies & blocks.leading))
            yield

    def price(self, on: np.ndarray | None, rounds: int = 100) -> Solution:
        """The master's solution for a plan, with every law in its blocks holding, if they can."""
        if on is None or (on > self.problem.high[self.investments.on.columns]).any():
            return NO_SOLUTION
        self.highs.bound(self.investments.on, on, on)
        try:
            return self.relax(FINE, rounds)
        finally:
            self.highs.release(self.investments.on)

    def charge(self, stage: int, on: np.ndarray, cost: float) -> None:
        self.investments.charge(stage, on, cost, self.stages[stage].running)


def _within_demand(district: District, now: Conditions) -> Conditions:
    """No device can give more gas or heat than its region can take.

    Without this, a small part of a large device would serve the whole demand.
    """
    devices, supplies, available = now.equipment.devices, now.equipment.supplies, now.equipment.devices.available
    for name in district.networks.keys() - {"power"}:
        net, gives = district.networks[name], devices.yields[..., schema.CARRIERS.index(name)]
        takes = np.zeros((len(gives), len(net.nodes)))
        takes[:, net.graph.region[net.supply_at]] = supplies.most[:, net.supplies.index]
        absorbed = takes[:, net.graph.region[district.device_at(name)]] / np.maximum(gives, 1e-12)
        available = np.where((gives > 0) & ~district.places.is_store, np.minimum(available, absorbed), available)
    return now._replace(equipment=now.equipment._replace(devices=devices._replace(available=available)))
