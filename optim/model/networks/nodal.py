"""The networks node by node: the balances of the paper's (2), (4) and (12), with a convex law for each branch.

    what the ledger injects + what the branches bring - what shunts draw = 0        floor <= potential <= ceiling

A supply holds its node's potential, and gives any reactive power.
"""

import numpy as np

from optim.model.components.pumps import pumps
from optim.model.district import District, Network
from optim.model.ledger import Ledger
from optim.model.networks import pipes, power
from optim.model.networks.section import Branching, Law, Section
from optim.model.terms import Conditions, Nodes
from optim.solvers import Expression, Variable, between

CONES: dict[str, Law] = {"power": power.branches, "gas": pipes.branches, "heat": pipes.branches}


class Nodal:
    """`on` is 1 for each of the district's variants that is in service. Without it, all are."""

    def __init__(
        self,
        ledger: Ledger,
        district: District,
        conditions: Conditions,
        laws: dict[str, Law] = CONES,
        on: Variable | None = None,
    ) -> None:
        self._ledger, self._problem, self.district = ledger, ledger.problem, district
        self.limits: dict[str, list[np.ndarray]] = {name: [] for name in district.networks}  # rows [steps, items]
        self.balance: dict[str, np.ndarray] = {}  # rows [steps, live nodes]
        self.branches: dict[str, Branching] = {}
        potential = {
            name: self._potentials(net, conditions.networks[name].nodes, free=laws[name] is pipes.unlimited)
            for name, net in district.networks.items()
        }
        self.pumped = Expression.of(np.zeros((ledger.steps, 0)))
        if "heat" in potential:
            lift = potential["heat"][:, district.networks["heat"].supply_at]
            self.pumped = pumps(ledger, conditions.pumps, district.pump_at, lift)
        for name, net in district.networks.items():
            nodes, branches = conditions.networks[name]
            if len(net.variants):
                chosen = None if on is None else on[district.parts[name]]
                self.branches[name] = laws[name](Section(self._problem, net, nodes, potential[name], chosen), branches)
                self.limits[name] += self.branches[name].limits
            self._balance(net, potential[name])

    def _potentials(self, net: Network, nodes: Nodes, free: bool) -> Variable:
        held = np.full(len(net.nodes), free)
        held[net.supply_at] |= net.supplies["lift_bar"].notna().to_numpy() if net.carrier == "heat" else True
        low, high = (np.where(held, nodes.floor, infinite) for infinite in (-np.inf, np.inf))
        potential = self._problem.variable("potential", low, high)
        within = between(nodes.floor[:, ~held], potential[:, ~held], nodes.ceiling[:, ~held])
        self.limits[net.carrier].append(self._problem.add("potential_limits", within))
        return potential

    def _balance(self, net: Network, potential: Variable) -> None:
        group, count = self.district.numbering(net, np.arange(len(net.nodes))), len(net.nodes)
        active, branching = self._ledger.inflow(group, count), self.branches.get(net.carrier)
        if branching:
            active += branching.inflow
        if net.carrier == "power":
            shunt, reactive_shunt = power.shunts(self.district, net)
            active -= shunt * potential
            if branching:
                reactive = self._ledger.inflow(group, count, reactive=True) + branching.reactive_inflow
                self._problem.add("reactive_balance", (reactive - reactive_shunt * potential)[:, net.unsupplied] == 0)
        self.balance[net.carrier] = self._problem.add("nodal_balance", active[:, net.live] == 0)
