"""Differentials, and the sparse equations that tie them, for many steps at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from iesenv.physics import friction, laws
from iesenv.physics.records import HEAT
from iesenv.physics.states import States

UNKNOWNS = 2, 1, 3  # at a node of each carrier
_LEAST_SLOPE = 1e-9  # of the steepest pipe's. A pipe without friction then costs the solve seven digits, not all.


class Differential:
    """How some quantities [steps, n] change: each is a sum of variables times weights, which may be complex.

    Both arrays are [terms, steps, n].
    """

    __array_ufunc__ = None  # so that an array times a differential is a differential

    def __init__(self, variables: np.ndarray, weights: np.ndarray) -> None:
        self.variables, self.weights = variables, weights

    @staticmethod
    def join(parts: Sequence["Differential"]) -> "Differential":
        """The quantities of all the parts, which have equally many terms."""
        return Differential(np.dstack([part.variables for part in parts]), np.dstack([part.weights for part in parts]))

    def __add__(self, other: "Differential") -> "Differential":
        return Differential(
            np.concatenate([self.variables, other.variables]), np.concatenate([self.weights, other.weights])
        )

    def __sub__(self, other: "Differential") -> "Differential":
        return self + -other

    def __neg__(self) -> "Differential":
        return Differential(self.variables, -self.weights)

    def __mul__(self, factor: Any) -> "Differential":
        return Differential(self.variables, self.weights * factor)

    __rmul__ = __mul__

    def __getitem__(self, index: np.ndarray) -> "Differential":
        return Differential(self.variables.take(index, axis=2), self.weights.take(index, axis=2))

    def conj(self) -> "Differential":
        return Differential(self.variables, self.weights.conj())

    @property
    def real(self) -> "Differential":
        return Differential(self.variables, self.weights.real)

    @property
    def imag(self) -> "Differential":
        return Differential(self.variables, self.weights.imag)


class Equations:
    """The balances at the nodes, in the changes of their *unknowns* and of the *inputs*.

    A bus has two unknowns, a gas node one, a heat node three, and a supply one for its lift. Each has a *slot*, which
    also numbers its equation. The slots follow the simulator's order of elimination, so the factors stay sparse.

    The inputs and the results are numbered as `Linearised` says.
    """

    def __init__(self, states: States) -> None:
        self.states, self.model, self.steps = states, (model := states.model), len(states)
        counts = [len(model.ids[table]) for table in ("buses", "gas_nodes", "heat_nodes")]
        self.nodes = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])  # of each carrier
        self.node_at = np.argsort(model.position[:-1])  # the node at each of the simulator's positions
        sizes = np.repeat(UNKNOWNS, counts)[self.node_at]
        self.slot = (np.cumsum(sizes) - sizes)[model.position[:-1]]  # each node's first
        self.lift_slot = sizes.sum() + np.arange(len(model.supply_node))
        self.slots = int(sizes.sum()) + len(model.supply_node)
        self.held = model.node_network < 0  # A node that nothing reaches is taken to have a supply of its own.
        self.held[model.supply_node] = True

        self.stores = np.flatnonzero(model.is_store)
        parts = sum(counts), len(model.capacity_kw), len(self.stores), len(model.regulators.id), len(model.load_node)
        self.inputs = sum(parts)
        self.demands, self.devices, self.intakes, self.regulators, self.sheds = np.split(
            np.arange(self.inputs), np.cumsum(parts)[:-1]
        )
        self.yields, self.load_efficiency = model.yields(states.rows), model.load_efficiency(states.rows)
        self.stranded = np.zeros((self.steps, self.inputs), bool)
        self.trickles = np.zeros(states.heat_flow_kg_per_s.shape, bool)
        self.results: list[tuple[np.ndarray, Differential]] = []  # the numbers of some, and how they change
        self.first_pipe = len(model.supply_node) + len(model.work.limits)
        self._step = np.arange(self.steps)[:, None]
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.fix(np.delete(self.lift_slot, model.supply_network[model.supply_carrier == HEAT]))

    def unknown(self, slot: np.ndarray) -> Differential:
        """`slot` is [n] or [steps, n]."""
        return _of(self._step * self.slots + slot)

    def input(self, number: np.ndarray) -> Differential:
        return _of(self.steps * self.slots + self._step * self.inputs + number)

    def add(self, slot: np.ndarray, change: Differential) -> None:
        """Add to the equations of these slots, each of which is to sum to 0."""
        rows = np.empty_like(change.variables)
        rows[:] = self._step * self.slots + slot
        self._entries.append((rows.ravel(), change.variables.ravel(), change.weights.ravel()))

    def fix(self, slot: np.ndarray) -> None:
        """Say that these unknowns do not change."""
        self.add(slot, self.unknown(slot))

    def limit(self, quantity: str, change: Differential) -> None:
        """Give the results of the limits on a quantity of the `States`, from how that changes."""
        own = self.model.limits_on(quantity)
        limits, first = self.model.work.limits[own], self.model.columns[quantity].start
        self.results.append((len(self.model.supply_node) + own, change[limits["column"] - first] * limits["per_unit"]))

    def matrix(self) -> sparse.csc_array:
        """[unknowns, unknowns + inputs] of all steps."""
        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        used, height = np.flatnonzero(weights != 0), self.steps * self.slots
        places = rows[used].astype(np.int32), columns[used].astype(np.int32)
        return sparse.csc_array((weights[used], places), shape=(height, height + self.steps * self.inputs))

    def branches(self, carrier: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A carrier's branches in the order of the `States`: their places in `Work.edges`, and their two nodes."""
        edges, nodes = self.model.work.edges, self.nodes[carrier]
        start = self.node_at[edges["start"]]
        own = np.flatnonzero((nodes[0] <= start) & (start <= nodes[-1]))
        own = own[np.argsort(edges["row"][own])]
        return own, start[own], self.node_at[edges["end"][own]]

    def drops(self, edges: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drop along these pipes, and its derivative by the flow."""
        pipes = np.zeros(len(edges), friction.PIPE)
        for name in pipes.dtype.names or ():
            pipes[name] = self.model.work.edges[name][edges]
        nudge = 1e-5 * np.abs(flow) + 1e-9
        below, above = laws.drops(pipes, np.array([flow - nudge, flow + nudge]))
        slope = (above - below) / (2 * nudge)
        return (above + below) / 2, np.maximum(slope, _LEAST_SLOPE * slope.max(axis=1, keepdims=True, initial=1e-9))

    def draws(self, carrier: int) -> list[tuple[np.ndarray, Differential]]:
        """Nodes, and the kW that the inputs draw there: as demand, by devices, into stores, and by shedding."""
        model, nodes = self.model, self.nodes[carrier]
        node, yields = model.device_node[:, carrier], self.yields[..., carrier]
        devices, stores = np.flatnonzero(node >= 0), np.flatnonzero(node[self.stores] >= 0)
        loads = np.flatnonzero(model.load_carrier == carrier)
        return [
            (nodes, self.input(self.demands[nodes])),
            (node[devices], self.input(self.devices[devices]) * -yields[:, devices]),
            (node[self.stores[stores]], self.input(self.intakes[stores]) * yields[:, self.stores[stores]]),
            (model.load_node[loads], self.input(self.sheds[loads]) * (-1 / self.load_efficiency[:, loads])),
        ]

    def supplies(self, carrier: int) -> tuple[np.ndarray, np.ndarray]:
        """A carrier's supplies, and the share [steps, n] that each has of its node's feed."""
        own = np.flatnonzero(self.model.supply_carrier == carrier)
        node = self.model.supply_node[own]
        if (beside := node[:, None] == node).sum() == len(own):
            return own, np.ones((self.steps, len(own)))
        most = np.clip(self.model.supply_limits(self.states.rows)[0][:, own], 1e-100, 1e100)
        return own, most / (most @ beside)


def _of(variables: np.ndarray) -> Differential:
    return Differential(variables[None], np.ones((1, *variables.shape)))
