"""A network that is bounded apart, as a part of the master.

    its investments + the sum of price * loss over the steps >= the cheapest tree at those prices

The tree must have the ratings for the step of greatest demand. Voltage, pressure and the losses of power are left out.
So are the flows, unless the loads alone decide them. The loss of heat is that of `heat_bounds`.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from iesenv._graphs import components
from iesenv.physics import laws
from iesenv.physics.accounts import TOLERANCE
from optim.model.conditions import supply_terms
from optim.model.district import RATING, Network
from optim.model.forms import is_absent
from optim.model.investment import cannot_be_shed
from optim.model.ledger import Injection, Ledger
from optim.model.terms import Conditions, HeatBounds
from optim.planning.apart import pricing
from optim.planning.apart.folding import fold
from optim.planning.apart.tree_bound import bounds
from optim.planning.benders.instance import Instance
from optim.planning.grid.switchboard import needs_switchboard
from optim.solvers import INF, Problem, Solution, Variable, largest


class Apart:
    """Its investments and its losses, as variables of the master.

    Nodes are numbered from 1 here, and all those with a supply are node 0.
    """

    def __init__(self, problem: Problem, instance: Instance, net: Network) -> None:
        self._problem, self._instance, self.net = problem, instance, net
        self._forms = forms = instance.catalogue.forms[net.carrier]
        self._branch, branches = forms["asset"].to_numpy(int), forms.drop_duplicates("asset")
        number = np.where(net.unsupplied, np.arange(len(net.nodes)) + 1, 0)
        self._ends = number[np.c_[net.position(branches["from"]), net.position(branches["to"])]]
        self._switched = net.carrier == "power" and needs_switchboard(instance.catalogue)
        heat = [now.heat for now in instance.conditions if net.carrier == "heat"]
        self._heat = [each for each in heat if isinstance(each, HeatBounds)]

        loads = [now.equipment.loads for now in instance.conditions]
        drawn = np.array([net.by_node(each.active[:, net.loads.index], net.load_at) for each in loads])
        drawn = drawn * ([each.taking for each in self._heat] or 1) * net.unsupplied
        self._peak_stage, step = map(int, np.unravel_index(drawn.sum(axis=2).argmax(), drawn.shape[:2]))
        drawn *= self._loads_decide_flows(drawn, branches["offered"].to_numpy(bool))
        peak = drawn[self._peak_stage, step]
        self._demand = np.r_[0, peak]
        self._share = (drawn[..., peak > 0] / peak[peak > 0]).min(axis=2, initial=1) * peak.any()

        firm = np.array([cannot_be_shed(each, instance.shedding)[net.loads.index] for each in loads])
        needed = (net.by_node(firm, net.load_at) > 0)[: self._peak_stage + 1] & net.unsupplied
        lasting = not (self._switched or instance.catalogue.absent[:, instance.catalogue.variants[net.carrier]].any())
        if lasting:  # What is fed stays so, and over the same branches.
            needed = np.logical_or.accumulate(needed)
        self._folded = fold(self._ends, np.r_[False, needed[-1]])
        cost = self._least_costs(int((needed == needed[-1]).all(axis=1).argmax()) if lasting else self._peak_stage)
        cooling = laws.cooling_kg_per_s(instance.district.case, forms) if self._heat else np.zeros(len(forms))
        unit = instance.district.per_rating(net.carrier)
        self._sizes = pricing.BranchSizes(self._branch, cost, self._ratings() * unit, cooling * unit)

        self._most_loss = self._most_losses()
        self._loss = problem.variable("apart_loss", 0, self._most_loss)
        self._parts: list[tuple[Variable, np.ndarray]] = []  # of each stage's loss, with the rows that add them up
        self._invested = problem.variable("apart_investment", 0, INF, ())
        problem.minimise(self._invested)

    def _loads_decide_flows(self, drawn: np.ndarray, route: np.ndarray) -> bool:
        """Whether all flows run from the supplies through trees, and no device stands on the way."""
        net, existing, nodes = self.net, self._ends[~route & (self._ends > 0).any(axis=1)], len(self.net.nodes) + 1
        at = self._instance.district.device_at(net.carrier)
        loads_alone = not self._instance.shedding and (drawn >= 0).all() and not net.unsupplied[at[at >= 0]].any()
        return bool(
            loads_alone and not self._switched and len(existing) == nodes - components(nodes, existing).max() - 1
        )

    def _most_losses(self) -> np.ndarray:
        """[stages, steps]. Short of collapse, a power network loses less than it carries."""
        if self._heat:
            cooling = largest(self._sizes.cooling[None], self._branch).sum()
            return cooling * np.array([each.most_warmth[:, 0] for each in self._heat])
        most = np.array([now.equipment.supplies.most for now in self._instance.conditions])
        return most[..., self.net.supplies.index].sum(axis=2) * (self.net.carrier == "power")

    def _ratings(self) -> np.ndarray:
        """A line carries its rated current at the highest voltage. A transformer counts as unlimited."""
        capacity = laws.numbers(self._forms, RATING[self.net.carrier]) * (1 + 2 * TOLERANCE)
        capacity[is_absent(self._forms, self._peak_stage + 1)] = 0
        if self.net.carrier != "power":
            return capacity
        ceiling = self._instance.conditions[0].networks["power"].nodes.ceiling.max()
        return np.where((self._forms["table"] == "lines") | (capacity == 0), capacity * np.sqrt(ceiling), INF)

    def _least_costs(self, first: int) -> np.ndarray:
        """For each variant, of the cheapest history that serves from stage `first` on, and has it at the peak.

        It counts from the least that the branch can cost at all, which the master has as a constant.
        """
        catalogue, stages, peak = self._instance.catalogue, self._instance.stages, self._peak_stage
        own = catalogue.variants[self.net.carrier]
        spell, cover = catalogue.spell_costs[own], catalogue.cheapest_cover[..., catalogue.asset[own]]
        spells = product(range(peak + 1), range(peak + 1, stages + 1))
        least = [cover[: min(first, a) + 1, a].min(axis=0) + spell[:, a, b] + cover[b, stages] for a, b in spells]
        return np.min(least, axis=0) - catalogue.least_costs[catalogue.asset[own]]

    def with_room_for_losses(self, stage: int, now: Conditions) -> Conditions:
        district, supplies = self._instance.districts[stage], now.equipment.supplies
        mine = np.isin(np.arange(supplies.most.shape[1]), self.net.supplies.index)
        most = supplies.most + np.outer(self._most_loss[stage], mine)
        rated = np.minimum(supply_terms(district.case, now.rows, district.unit_kw).rated, most)
        return now._replace(equipment=now.equipment._replace(supplies=supplies._replace(most=most, rated=rated)))

    def book(self, stage: int, ledger: Ledger) -> None:
        """Draw the network's loss at its supplies, each of which may bear any part of it."""
        at = self.net.first + self.net.supply_at
        parts = self._problem.variable("apart_loss", 0, self._most_loss[stage][:, None], (ledger.steps, len(at)))
        self._parts.append((parts, self._problem.add("apart_loss", parts.sum(1) - self._loss[stage] == 0)))
        ledger.active.append(Injection(at, parts, -1.0))

    def raise_bound(self, solution: Solution, room: float) -> Iterator[None]:
        """Add the row at the head of this file with ever better bounds, and yield after each.

        The prices are those of `solution`. The master's cost can rise by about the money `room` at most.
        """
        nodal = [
            solution.reduced_costs[parts.columns].min(axis=1, initial=INF) + solution.duals[rows]
            for parts, rows in self._parts
        ]
        money, price = self._instance.money, np.maximum(np.nan_to_num(nodal, posinf=0), 0)
        per_cooling = price * money * ([each.warmth[:, 0] for each in self._heat] or 0)
        steps = pricing.HeatLossCosts(per_cooling, self._share, self._peak_stage)
        dead_ends, arcs = pricing.tree_problem(self._folded, self._ends, self._demand, self._sizes, steps)
        ceiling = room + money * (solution[self._invested] + (price * solution[self._loss]).sum())
        spent = self._invested + (price * self._loss).sum()
        for least in bounds(arcs, min(ceiling - dead_ends, arcs.dearest)) if dead_ends < INF else ():
            if least < INF:
                self._problem.add("apart_cost", spent >= (dead_ends + least) / money)
            yield
