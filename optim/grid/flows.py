"""The simulator on a power network alone, for many switchings at once."""

import dataclasses
from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iesenv.physics import laws
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Spares, build
from iesenv.physics.run import probe
from iesenv.physics.states import States
from optim.grid.curtailment import Curtailment
from optim.grid.demand import Demand
from optim.grid.power_case import power_case
from optim.grid.regulation import VoltageControl
from optim.grid.wiring import Wiring

Limit = tuple[str, str, str]  # table, id, quantity
_LEAST_RELIEF = 0.005  # the share of a violation for which it is worth switching
_FLOWS_PER_CALL = 25  # that take as long as the Python around a call


class Switching(NamedTuple):
    """The closed branches, and what they lead to in a grid's steps."""

    closed: np.ndarray
    cut_kw: float  # of the buses that are wanted, in the worst step
    violation: float  # the sum of the margins of the limits that are broken
    cost: float
    states: States

    @property
    def sound(self) -> bool:
        return not (self.cut_kw or self.violation)

    def beats(self, other: "Switching") -> bool:
        """It serves more load, or else breaks the limits by less, or else is cheaper."""
        if abs(self.cut_kw - other.cut_kw) > TOLERANCE_KW:
            return self.cut_kw < other.cut_kw
        if self.violation or other.violation:
            return self.violation < other.violation * (1 - _LEAST_RELIEF)
        return self.cost < other.cost - 1e-10 * abs(other.cost)


class Flows(NamedTuple):
    """The fields of a `Switching`, for n of them. `states` has all steps of the first, and then those of the next."""

    closed: np.ndarray
    cut_kw: np.ndarray
    violation: np.ndarray
    cost: np.ndarray
    states: States

    def pick(self, k: int) -> Switching:
        steps = len(self.states) // len(self.closed)
        own = self.states[k * steps : (k + 1) * steps]
        return Switching(self.closed[k], self.cut_kw[k], self.violation[k], self.cost[k], own)

    @property
    def order(self) -> list[int]:
        """The best first."""
        return np.lexsort((self.cost, self.violation, self.cut_kw.round(2))).tolist()

    @property
    def best(self) -> Switching:
        return self.pick(self.order[0])


@dataclasses.dataclass
class FlowCount:
    """Power flows so far: a measure of work that is the same on every machine."""

    flows: int = 0


class Grid:
    """All the branches of a wiring under one demand. It is solved in its `steps`, which stand for so many `hours`.

    A branch may carry the share `loading` of its rating, and the limits that are `waived` do not count.
    """

    def __init__(self, wiring: Wiring, demand: Demand, loading: np.ndarray, waived: Collection[Limit] = ()) -> None:
        self.wiring, self.demand, self.loading, self.flow_count = wiring, demand, loading, FlowCount()
        self.model = build(power_case(wiring, demand, loading))
        self.steps, self.hours = np.arange(len(demand.rows)), np.ones(len(demand.rows))
        self.wanted = np.ones(wiring.source, bool)  # the buses whose load counts
        self.voltage_control = VoltageControl(self.model, wiring)
        self.curtailment: Curtailment | None = None
        parts = (laws.power_branches(self.model.case, name, rows) for name, rows in wiring.tables.items())
        electrical = laws.PowerBranches(*map(np.concatenate, zip(*parts, strict=True)))
        self.resistance = electrical.r / laws.BASE_KVA  # the kW that each branch loses for each kVA squared
        self.rating_kva = np.minimum(electrical.max_current_from, electrical.max_current_to) * laws.BASE_KVA
        self._scale_kw = max(np.abs(demand.kva).sum(axis=1).max(), 1.0)
        if waived:
            self.waive(np.array([limit in waived for limit in self.limits], bool))

    @cached_property
    def limits(self) -> list[Limit]:
        """The model's limits, named by the ids of the district."""
        limits, ids = self.model.limits, self.wiring.column("id")
        rows = zip(limits["table"], limits["id"], limits["quantity"], strict=True)
        return [(table, ids[int(name)] if quantity == "loading" else name, quantity) for table, name, quantity in rows]

    def waive(self, limits: np.ndarray) -> None:
        records = self.model.work.limits.copy()
        records["per_unit"][limits] = 0.0
        self.model = self.model._replace(work=self.model.work._replace(limits=records), spares=Spares())

    def allow_curtailing(self, spare_kw: np.ndarray) -> None:
        """Let up to `spare_kw[steps, buses]` be curtailed. A violation that this would mend is then a cost."""
        self.curtailment = Curtailment(self.wiring, self.demand.kva.real, spare_kw, self.loading, self.resistance)

    def carrying(self, loading: np.ndarray) -> "Grid":
        """A copy in which the branches may carry other shares of their ratings."""
        other, records = copy(self), self.model.work.limits.copy()
        own = self.model.limits_on("power_loading")
        share = loading[records["column"][own] - self.model.columns["power_loading"].start]
        records["limit"][own], records["per_unit"][own] = share, np.sign(records["per_unit"][own]) / share
        other.model = self.model._replace(work=self.model.work._replace(limits=records), spares=Spares())
        other.loading = loading
        return other

    @cached_property
    def regulated(self) -> list[tuple[str, str]]:
        """The table and the id of each regulator, as the district has them."""
        own, ids = self.model.regulators, self.wiring.column("id")
        return [
            (table, name if table == "devices" else ids[int(name)])
            for table, name in zip(own.table, own.id, strict=True)
        ]

    def settings(self, states: States) -> np.ndarray:
        """[steps, regulators]: as in these states of the district, or else the default."""
        theirs = states.model.regulators
        column = {name: k for k, name in enumerate(zip(theirs.table, theirs.id, strict=True))}
        values = np.c_[states.regulators, np.full(len(states), np.nan)][
            :, [column.get(name, -1) for name in self.regulated]
        ]
        return np.where(np.isnan(values), self.model.regulators.default, values)

    def during(self, steps: np.ndarray, hours: np.ndarray) -> "Grid":
        other = copy(self)
        other.steps, other.hours = steps, hours
        return other

    def serving(self, wanted: np.ndarray) -> "Grid":
        other = copy(self)
        other.wanted = wanted
        return other

    def solve(
        self,
        closed: np.ndarray | Sequence[np.ndarray],
        regulators: np.ndarray | None = None,
        shed_kw: np.ndarray | None = None,
    ) -> Flows:
        """The power flows of each switching in `closed`, in all of the grid's steps.

        `regulators[steps, regulators]` are the first settings, and are changed where a voltage asks for it. `shed_kw`
        is [flows, buses].
        """
        closed, count = np.asarray(closed), len(self.steps)
        each, devices = np.repeat(closed, count, axis=0), len(self.model.default_kw)
        rows, outages = np.tile(self.steps, len(closed)), np.zeros((len(each), devices + each.shape[1]), bool)
        outages[:, devices:] = ~each
        if shed_kw is not None:
            shed_kw = np.pad(shed_kw, ((0, 0), (0, len(self.model.load_node) - self.wiring.source)))

        def run(flows: np.ndarray | slice, settings: np.ndarray) -> States:
            self.flow_count.flows += len(settings) + _FLOWS_PER_CALL
            setpoints = np.hstack([np.zeros((len(settings), devices)), settings])
            shed = None if shed_kw is None else shed_kw[flows]
            return probe(self.model, rows[flows], setpoints, shed, outages=outages[flows], rough=True)

        given = np.tile(self.model.regulators.default, (count, 1)) if regulators is None else regulators
        states = run(slice(None), np.tile(given, (len(closed), 1)))
        self.voltage_control.improve(states, each, run)
        if self.curtailment and states.violation.any():
            self.curtailment.price(states, closed)
        cut_kw: np.ndarray = np.zeros(len(states))
        if len(short := np.flatnonzero(states.unserved_kwh)):
            cut_kw[short] = states.unserved_kw[short, : self.wiring.source] @ self.wanted
        overdrawn_kw = states.excess_kw.sum(axis=1)
        violation = states.violation + (overdrawn_kw > TOLERANCE_KW) * overdrawn_kw / self._scale_kw
        cut_kw, violation, cost = (each.reshape(-1, count) for each in (cut_kw, violation, states.cost))
        worst_kw = cut_kw.max(axis=1)
        return Flows(closed, worst_kw * (worst_kw > TOLERANCE_KW), violation.sum(axis=1), cost @ self.hours, states)

    def broken(self, switching: Switching) -> tuple[np.ndarray, np.ndarray]:
        """The branches and the buses whose limits it breaks. A supply that fails stands for its bus."""
        model, limits, states = self.model, self.model.work.limits, switching.states
        failing = np.zeros(states.values.shape[1], bool)
        failing[limits["column"][(states.margin > limits["tolerance"]).any(axis=0)]] = True
        buses = failing[model.columns["v_pu"]].copy()
        supplies = failing[model.columns["backflow_kw"]] | failing[model.columns["overload"]]
        buses[self.wiring.supply_bus[supplies | (states.excess_kw > TOLERANCE_KW).any(axis=0)]] = True
        return failing[model.columns["power_loading"]], buses
