"""The networks node by node: the balances of the paper's (2), (4) and (12), with a convex law for each branch.

    what the ledger injects + what the branches bring - what shunts draw = 0        floor <= potential <= ceiling

A supply holds its node's potential, and gives any reactive power.
"""

from dataclasses import replace

import numpy as np

from optim.model.components.pumps import pumps
from optim.model.district import District, Network
from optim.model.ledger import Ledger
from optim.model.networks import pipes, power
from optim.model.networks.heat_balance import HeatBalance, balanced
from optim.model.networks.section import Branching, Law, Section
from optim.model.terms import Conditions, Nodes, PumpTerms
from optim.solvers import Expression, Variable, between

CONES: dict[str, Law] = {"power": power.branches, "gas": pipes.branches, "heat": pipes.branches}


class Nodal:
    """The rows above, for each carrier that `conditions` has.

    `on` is 1 for each of the district's variants that is in service. Without it, all are. If `on` is fixed at a plan,
    `built` says which variants that has, and only those get their laws.
    """

    def __init__(
        self,
        ledger: Ledger,
        district: District,
        conditions: Conditions,
        laws: dict[str, Law] = CONES,
        on: Variable | None = None,
        built: np.ndarray | None = None,
    ) -> None:
        self._ledger, self._problem, self.district = ledger, ledger.problem, district
        self.balance: dict[str, np.ndarray] = {}  # rows [steps, live nodes]
        self.reactive_balance = np.zeros((ledger.steps, 0), int)  # rows [steps, unsupplied buses]
        self.ends: dict[str, list[np.ndarray]] = {}  # rows [steps, built variants] that give the potentials at each end
        self.branches: dict[str, Branching] = {}
        self.heat: HeatBalance | None = None
        networks = {name: district.networks[name] for name in conditions.networks}
        self.potential = potential = {
            name: self._potentials(net, conditions.networks[name].nodes) for name, net in networks.items()
        }
        if "power" in potential:
            power.add_new_shunts(ledger, district, district.networks["power"], conditions.networks["power"].nodes)
        self.pumped = Expression.of(np.zeros((ledger.steps, 0)))  # around a replay
        if isinstance(conditions.heat, PumpTerms):
            self.pumped = pumps(
                ledger, conditions.heat, district.pump_at, potential["heat"][:, district.networks["heat"].supply_at]
            )
        elif conditions.heat:
            self.heat = HeatBalance(ledger, district, conditions, None if on is None else on[district.parts["heat"]])
            self.heat.lift_each_step(potential["heat"])
        terms = (conditions if built is None else conditions.only(built, district.parts)).networks
        for name, net in networks.items():
            section = Section(self._problem, net, terms[name].nodes, potential[name], None)
            if built is not None:
                section = self._of_built(section, built[district.parts[name]])
            elif on is not None:
                section = section._replace(chosen=on[district.parts[name]])
            if len(section.net.variants):
                self.branches[name] = laws[name](section, terms[name].branches)
            self._balance(section, len(net.variants) > 0)

    def _of_built(self, section: Section, built: np.ndarray) -> Section:
        section = section._replace(net=replace(section.net, variants=section.net.variants[built]))
        copies = [self._problem.variable("end_potential", shape=section.shape) for _ in range(2)]
        pairs = zip(copies, section.ends(), strict=True)
        self.ends[section.net.carrier] = [self._problem.add("end_potential", copy == end) for copy, end in pairs]
        return section._replace(copies=copies)

    def _potentials(self, net: Network, nodes: Nodes) -> Variable:
        held = np.zeros(len(net.nodes), bool)
        held[net.supply_at] |= net.supplies["lift_bar"].notna().to_numpy() if net.carrier == "heat" else True
        low, high = (np.where(held, nodes.floor, infinite) for infinite in (-np.inf, np.inf))
        potential = self._problem.variable("potential", low, high)
        within = between(nodes.floor[:, ~held], potential[:, ~held], nodes.ceiling[:, ~held])
        self._problem.add("potential_limits", within)
        return potential

    def _balance(self, section: Section, has_links: bool) -> None:
        net, potential = section.net, section.potential
        group, count = self.district.numbering(net, np.arange(len(net.nodes))), len(net.nodes)
        of_water, branching = net.carrier == "heat" and self.heat is not None, self.branches.get(net.carrier)
        active = self._ledger.inflow(group, count, of=self._ledger.water if of_water else None)
        if branching:
            active += section.inflow(*branching.given)
        if net.carrier == "power":
            shunt, reactive_shunt = power.shunts(self.district, net)
            active -= shunt * potential
            if has_links:
                reactive = self._ledger.inflow(group, count, of=self._ledger.reactive)
                reactive += section.inflow(*branching.reactive_given) if branching and branching.reactive_given else 0
                balance = (reactive - reactive_shunt * potential)[:, net.unsupplied] == 0
                self.reactive_balance = self._problem.add("reactive_balance", balance)
        self.balance[net.carrier] = self._problem.add("nodal_balance", balanced(active[:, net.live], of_water))
