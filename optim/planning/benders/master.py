"""The master problem of the improved GBD: the investments, each step's balances, and the networks where they matter."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from iesenv.case import schema
from optim.model.district import District
from optim.model.networks.heat_balance import anchors
from optim.model.networks.zonal import Zonal
from optim.model.operation import Operation
from optim.model.terms import Conditions
from optim.planning.apart.network import Apart
from optim.planning.benders.blocks import Block, Blocks
from optim.planning.benders.cuts import BranchCut
from optim.planning.benders.instance import Instance
from optim.planning.benders.known import KnownStages, Priced
from optim.planning.benders.line_cuts import LINE_LAWS
from optim.planning.benders.pipe_cuts import PIPE_LAWS
from optim.planning.laterals.areas import core_of, find_areas
from optim.planning.laterals.laterals import Laterals
from optim.planning.laterals.rises import Rises
from optim.planning.running.clock import Clock
from optim.solvers import INF, NO_SOLUTION, Constraint, Expression, Problem, Solution, Variable, filled, grouped
from optim.solvers.highs import DEVEX
from optim.solvers.sifting import Sifted

ROUGH, FINE = 2e-3, 1e-5  # tolerances of the cuts, at a fractional solution and at a plan
LAWS = {"power": LINE_LAWS, "gas": PIPE_LAWS, "heat": PIPE_LAWS}
_PATHS_AT_ONCE = 3  # cuts on the laterals' potentials that one block gets in a round
_LEAST_RISE = 2e-5  # above the ceiling, that is worth a cut: a tenth of the simulator's tolerance


class MasterStage(NamedTuple):
    operation: Operation
    zonal: Zonal
    running: Expression  # its cost


class Master:
    """A relaxation of the instance: every sound plan is a solution here, at no more than its cost in the simulator.

    The costs of its solutions are in units of `instance.money`, and `cost` turns them into money.
    """

    def __init__(self, instance: Instance, clock: Clock) -> None:
        self.instance, self.clock, self.problem = instance, clock, Problem()
        areas, networks = find_areas(instance), instance.district.networks
        self.core = core = core_of(instance, areas)
        self.investments = instance.add_investments(self.problem, core.district, core.conditions)
        self.laterals = {name: Laterals(self.problem, instance, networks[name], areas[name]) for name in areas}
        self._columns = [(instance.district.parts[name], each.columns) for name, each in self.laterals.items()]
        self.apart = {name: Apart(self.problem, instance, net) for name, net in networks.items() if net.apart}
        self.stages = [self._stage(stage, now) for stage, now in enumerate(core.conditions)]
        self.networks = {
            name: Blocks(self.problem, core.district, net)
            for name, net in core.district.networks.items()
            if len(networks[name].variants)
        }
        # A row about one stage of one plan needs a master that tells it from all others.
        hosted = max((each.first_stage[each.hosts].max(initial=0) for each in areas.values()), default=0)
        self._exact_from = instance.stages if self.apart else hosted
        self._known = KnownStages(self.problem, self._on, [stage.running for stage in self.stages], instance.money)
        self.pseudo_costs = np.zeros(self.problem.width)  # roughly the money that hangs on each column
        for columns, money in [self.investments.pseudo_costs(), *(each.pseudo_costs() for _, each in self._columns)]:
            self.pseudo_costs[columns] = money
        self.steps: list[tuple[str, int, int]] = []  # the carrier, stage and step of each block of one step
        self._paths: list[tuple[Constraint, np.ndarray]] = []  # the laterals' rows, and those not yet in the problem
        self._rises: list[Rises] = []
        dormant = np.concatenate([np.zeros(0, int), *(each.unlikely for _, each in self._columns)])
        self.highs = Sifted(self.problem, dormant, **DEVEX)

    def _stage(self, stage: int, now: Conditions) -> MasterStage:
        instance, problem, district = self.instance, self.problem, self.core.district
        on = self.investments.on[stage]
        for apart in self.apart.values():
            now = apart.with_room_for_losses(stage, now)
        given = _within_demand(instance.district, now), on, self.investments.shares(stage)
        operation = instance.add_operation(problem, district, stage, *given, shedding=instance.shedding)
        lost = {name: part.book(stage, operation.ledger) for name, part in (self.laterals | self.apart).items()}
        zonal = Zonal(operation.ledger, district, now, on, lost.get("heat"))
        cost = operation.ledger.cost(instance.districts[stage].unserved_price)
        running = (instance.weights[stage] / instance.money * cost).sum()
        problem.minimise(running)
        for name, net in district.networks.items():
            problem.narrow(on[district.parts[name]][now.networks[name].too_small], high=0)
            if instance.shedding:
                new = (net.live & ~net.graph.fed)[net.load_at]
                loads, fed = net.loads.index[new], self.investments.fed[name][stage, net.load_at[new]]
                wanted = operation.loads.wanted[:, loads]
                problem.add("shed_unless_fed", operation.loads.shed[:, loads] >= wanted * (1 - fed))
        return MasterStage(operation, zonal, running)

    def _on(self, stage: int) -> Expression:
        """Whether each of the instance's variants is in service in a stage, be it in the core or in the laterals."""
        every = np.arange(len(self.core.variants))
        on = grouped(self.investments.on[stage], every[self.core.variants], len(every))
        return sum((grouped(each.on(stage), every[part], len(every)) for part, each in self._columns), on)

    def learn(self, stages: Iterable[Priced]) -> None:
        for priced in stages:
            if priced.stage >= self._exact_from:
                self._known.learn(priced)

    def plan(self, solution: Solution) -> np.ndarray:
        on = np.zeros((self.instance.stages, len(self.core.variants)), bool)
        on[:, self.core.variants] = self.investments.plan(solution)
        for part, each in self._columns:
            on[:, part] |= each.plan(solution, on[:, self.instance.district.parts["devices"]])
        return on

    def cost(self, solution: Solution) -> float:
        return solution.cost * self.instance.money

    def add_block(self, block: Block) -> bool:
        """Add a network's flows and potentials in a block. Says whether the block was new."""
        network, laterals = self.networks.get(block.carrier), self.laterals.get(block.carrier)
        if network is None or not block.steps or block in network.blocks:
            return False
        (operation, zonal, _), stage = self.stages[block.stage], block.stage
        potential = network.add(block, self.core.conditions[stage], operation.ledger, zonal, self.investments.on[stage])
        if laterals:
            self._rises += laterals.rises(block, potential)
            self._paths += [(rows, np.ones(rows.low.shape, bool)) for rows in laterals.paths(block, potential)]
        if block.carrier == "heat":

            def lifted(per_bar: np.ndarray) -> Expression:
                own = (per_bar * network.net.live * potential[anchors(network.net)]).sum()
                return own + laterals.lifted(block, per_bar, potential) if laterals else own

            zonal.heat.lift_mean(np.array(block.steps), np.array(block.weights), lifted)
        if len(block.steps) == 1:
            self.steps.append((block.carrier, stage, block.steps[0]))
        return True

    def relax(self, tolerance: float, rounds: int = 100, cutoff: float = INF) -> Solution:
        """Solve without integrality, adding cuts until the laws hold within `tolerance` or the cost is at `cutoff`."""
        while True:
            self.clock.check()
            solution, rounds = self.highs.solve(self.clock.left, cutoff / self.instance.money), rounds - 1
            if not len(solution.values) or rounds < 0 or not self.separate(solution.values, tolerance):
                return solution

    def separate(self, values: np.ndarray, tolerance: float) -> int:
        """Add the deepest cut of each law at each site where the solution breaks it, and count them."""
        before = self.problem.height
        for rows, waiting in self._paths:
            excess = np.where(waiting, rows.body.at(values) - rows.high, 0)
            if excess.max(initial=0) > max(tolerance / 20, 1e-6):
                waiting[worst := np.argsort(-excess)[: min(np.count_nonzero(excess > 1e-6), _PATHS_AT_ONCE)]] = False
                self.problem.add("lateral_path", rows.where(worst))
        for rises in self._rises:
            for rise in rises.broken(values, max(tolerance / 10, _LEAST_RISE), _PATHS_AT_ONCE):
                self.problem.add("lateral_rise", rise)
        for carrier, blocks in self._with_links.items():
            shares = np.where(values[blocks.members["on"]] > 1e-9, values[blocks.members["on"]], 0)
            unused = 1 - blocks.by_site(shares)
            for law in LAWS[carrier].values():
                slopes = law.deepest(blocks, values, shares)
                cut = law.cut(blocks, slopes)
                asked = blocks.by_site(shares * cut.built) + unused * cut.unbuilt
                excess = asked - sum(values[columns] * weight for columns, weight in cut.terms)
                allowed = tolerance * (0.1 + law.slack * np.abs(values[cut.terms[0][0]]))
                broken = np.flatnonzero((excess > np.maximum(allowed, 5e-7)) & cut.applies)
                self._add(blocks, cut, broken)
        return self.problem.height - before

    @property
    def _with_links(self) -> dict[str, Blocks]:
        return {name: blocks for name, blocks in self.networks.items() if blocks.blocks and len(blocks.net.link)}

    def _add(self, blocks: Blocks, cut: BranchCut, sites: np.ndarray) -> None:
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

    def price(self, on: np.ndarray) -> Solution:
        """The master's solution for a plan, with every law in its blocks holding, if they can."""
        if ((held := on[:, self.core.variants]) > self.problem.high[self.investments.on.columns]).any():
            return NO_SOLUTION
        self.highs.bound(self.investments.on, held, held)
        for part, each in self._columns:
            self.highs.bound(each.chosen, 0, each.admitted(on[:, part]))
        try:
            return self.relax(FINE)
        finally:
            self.highs.release(Variable(self.problem.integers))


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
        fixed = ~district.places.is_store & ~district.devices["scalable"].to_numpy(bool)
        available = np.where((gives > 0) & fixed, np.minimum(available, absorbed), available)
    return now._replace(equipment=now.equipment._replace(devices=devices._replace(available=available)))
