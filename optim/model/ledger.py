"""What the components have in common: where they stand, what they inject there, and what they cost."""

from typing import Any, NamedTuple

import numpy as np

from optim.model.horizon import Periods
from optim.solvers import Affine, Expression, Problem, filled, grouped


class Places(NamedTuple):
    """Where things stand. Nodes have the simulator's numbers, and -1 is nowhere, or out of every supply's reach."""

    device_id: np.ndarray  # of each variant of a device
    is_store: np.ndarray
    control: np.ndarray  # the number of its set point, which the options of a site share if they differ in size alone
    device_node: np.ndarray  # [variants, carriers]
    load_node: np.ndarray
    supply_node: np.ndarray
    unit_kw: float = 1.0  # the model's unit of power, and
    unit_cost: float = 1.0  # the money that a cost of 1 in one step stands for


class Injection(NamedTuple):
    """gain * flow, both [steps, items], goes into each item's node."""

    node: np.ndarray
    flow: Affine
    gain: Any = 1.0


class Ledger:
    """Where the components book their injections, payments and emissions.

    The entries are added up only when a form of the networks or an objective asks for them.
    """

    def __init__(self, problem: Problem, places: Places, periods: Periods) -> None:
        self.problem, self.places, self.periods, self.steps = problem, places, periods, periods.steps
        self.active: list[Injection] = []
        self.reactive: list[Injection] = []
        self.water: list[Injection] = []  # what goes with the heat, where the heat network's flows are of water
        self.payments: list[tuple[Affine, Any]] = []  # flows [steps, items], with their prices
        self.emissions: list[tuple[Affine, Any]] = []  # flows, with the kg of each unit
        self.shortfalls: list[Affine] = []  # power that counts as unserved
        self.linked = Expression.of(np.zeros(self.steps))  # the costs of linking rows

    def inflow(
        self, group: np.ndarray, count: int, steps: Any = slice(None), *, of: list[Injection] | None = None
    ) -> Expression:
        """[steps, count]: the active power into each group of nodes, or else the injections `of` another list.

        `group` gives each node's group, or -1 for none. It has one more entry, -1, for node -1.
        """
        total = Expression.of(np.zeros((self.steps, count))[steps])
        for node, flow, gain in self.active if of is None else of:
            if len(mine := np.flatnonzero(group[node] >= 0)):
                given = flow[steps][:, mine] * filled(gain, flow.shape)[steps][:, mine]
                total += grouped(given, group[node[mine]], count)
        return total

    def minimise(self, unserved_price: float) -> None:
        """Add the cost of all steps to the objective."""
        for flow, price in self._priced(unserved_price):
            self.problem.minimise(Expression.of(flow * price))
        self.problem.minimise(self.linked)

    def cost(self, unserved_price: float = 0.0) -> Expression:
        """The cost of each step: the paper's (1), whose losses are paid for in the purchases."""
        return self.own_cost(unserved_price) + self.linked

    def own_cost(self, unserved_price: float) -> Expression:
        """The part that depends on no other step."""
        return self._by_step(self._priced(unserved_price))

    def unserved(self) -> Expression:
        return self._by_step([(flow, 1.0) for flow in self.shortfalls])

    def emitted(self) -> Expression:
        """The kg of CO2 in each step."""
        return self._by_step(self.emissions)

    def _priced(self, unserved_price: float) -> list[tuple[Affine, Any]]:
        return [*self.payments, *((flow, unserved_price) for flow in self.shortfalls)]

    def _by_step(self, priced: list[tuple[Affine, Any]]) -> Expression:
        return sum(((flow * price).sum(1) for flow, price in priced), Expression.of(np.zeros(self.steps)))
