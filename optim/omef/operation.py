"""The operation of a district over some consecutive steps: the balances (2), (4) and (12), and the cost (1)."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from optim.omef import pipes, power
from optim.omef.devices import Fleet
from optim.omef.frame import Branching, Frame
from optim.omef.terms import Conditions, Loads

Laws = Callable[[Frame, str, cp.Expression], Branching]  # of a carrier's branches, given its potentials


class Operation:
    """Variables and constraints, and by step the `cost` and the `unserved` power, in the district's units."""

    def __init__(self, frame: Frame, laws: dict[str, Laws] | None = None, *, free_gas: bool = False) -> None:
        """With `free_gas`, the gas pipes carry any flow, and there are no gas pressures."""
        gas = pipes.unlimited if free_gas else pipes.branches
        self._laws = {"power": power.branches, "gas": gas, "heat": pipes.branches} | (laws or {})
        self.frame, district = frame, frame.district
        self.constraints: list[cp.Constraint] = []
        self.cost: Any = cp.Constant(np.zeros(frame.steps))
        self.unserved: Any = cp.Constant(np.zeros(frame.steps))
        self.pumped: Any = cp.Constant(np.zeros(frame.steps))
        self.traded: dict[str, cp.Expression] = {}  # each carrier's purchases less its exports
        self.injected: Any = 0  # the power of devices and pumps into each bus
        self.shed: dict[str, cp.Variable] = {}  # shares of the loads
        self.balance: dict[str, cp.Constraint] = {}  # over the live nodes
        self.limits: dict[str, list[cp.Constraint]] = {}
        self.branches: dict[str, Branching] = {}
        self.fleet = Fleet(frame) if len(district.devices) else None
        if self.fleet:
            self.constraints += self.fleet.constraints
            self.cost += self.fleet.cost
        self.potential = {name: cp.Variable((frame.steps, len(net.nodes))) for name, net in district.networks.items()}
        for name in district.networks:
            self.limits[name] = [] if free_gas and name == "gas" else self._hold_potentials(name)
        for name in district.networks:
            self._network(name)

    def cycle_stores(self) -> None:
        """Stores start half full, and end at least so."""
        if self.fleet and len(self.frame.district.stores):
            self.constraints += [
                self.fleet.first == self.fleet.full / 2,
                self.fleet.last >= self.fleet.full / 2,
            ]

    def _hold_potentials(self, name: str) -> list[cp.Constraint]:
        """Fix the supplies' potentials, and return the limits of the others."""
        net, put, potential = self.frame.district.networks[name], self.frame.put, self.potential[name]
        held = np.zeros(len(net.nodes), bool)
        held[net.supply_at] = net.supplies["lift_bar"].notna() if name == "heat" else True
        if held.any():
            self.constraints.append(potential[:, held] == put(lambda c: c.carriers[name].nodes.floor[:, held]))
        if not len(free := np.flatnonzero(~held)):
            return []
        return [
            potential[:, free] >= put(lambda c: c.carriers[name].nodes.floor[:, free]),
            potential[:, free] <= put(lambda c: c.carriers[name].nodes.ceiling[:, free]),
        ]

    def _network(self, name: str) -> None:
        net = self.frame.district.networks[name]
        active, reactive = self._loads(name)
        if len(net.supplies):
            active += self._supplies(name)
            if self.fleet:
                active += (inflow := self.fleet.inflow(name))
                self.injected = inflow if name == "power" else self.injected
            if len(net.variants):
                self.branches[name] = branching = self._laws[name](self.frame, name, self.potential[name])
                self.constraints += branching.laws
                self.limits[name] += branching.limits
                active += branching.inflow
            if name == "power":
                active = self._power(active, reactive)
            self.balance[name] = active[:, net.live] == 0
            self.constraints.append(self.balance[name])
        self.constraints += self.limits[name]

    def _loads(self, name: str) -> tuple[Any, Any]:
        """The active and reactive inflow at each node. A load that no supply reaches is unserved."""
        net, put = self.frame.district.networks[name], self.frame.put
        if not len(net.loads):
            nothing = np.zeros((self.frame.steps, len(net.nodes)))
            return cp.Constant(nothing), cp.Constant(nothing)
        self.shed[name] = shed = cp.Variable((self.frame.steps, len(net.loads)), nonneg=True)
        live = net.live[net.load_at]
        self.constraints.append(shed <= 1)
        wanted = put(lambda c: np.maximum(c.carriers[name].loads.active, 0))
        self.unserved += cp.multiply(wanted, shed) @ live.astype(float)
        if not live.all():
            self.unserved += wanted @ (~live).astype(float)

        def inflow(drawn: Callable[[Loads], np.ndarray]) -> cp.Expression:
            def of(c: Conditions) -> Loads:
                return c.carriers[name].loads

            spared = cp.multiply(put(lambda c: drawn(of(c)) * (of(c).active > 0)), shed)
            return (spared - put(lambda c: drawn(of(c)))) @ net.placing(net.load_at)

        return inflow(lambda loads: loads.active), inflow(lambda loads: loads.reactive) if name == "power" else None

    def _supplies(self, name: str) -> cp.Expression:
        """Buying and exporting share a step: that is the hull where exports earn more than purchases cost."""
        net = self.frame.district.networks[name]
        bought, excess, sold = (cp.Variable((self.frame.steps, len(net.supplies)), nonneg=True) for _ in range(3))

        def times(numbers: Any, share: cp.Expression) -> cp.Expression:
            return cp.multiply(self.frame.put(lambda c: numbers(c.carriers[name].supplies)), share)

        # The excess is no share: times its penalty, a share's rounding error would show in the cost.
        self.constraints += [bought + sold <= 1, times(lambda s: 1 / (s.most + 1e-6), excess) + sold <= 1]
        paid = times(lambda s: s.price * s.rated, bought) + times(lambda s: s.price, excess)
        self.traded[name] = cp.sum(paid - times(lambda s: s.export_price * s.most_export, sold), axis=1)
        self.cost += self.traded[name]
        self.unserved += cp.sum(excess, axis=1)
        given = times(lambda s: s.rated, bought) + excess - times(lambda s: s.most_export, sold)
        return given @ net.placing(net.supply_at)

    def _power(self, active: cp.Expression, reactive: cp.Expression) -> cp.Expression:
        """Balance the reactive power, of which a supply gives any amount, and add shunts and pumps to the active."""
        district, put = self.frame.district, self.frame.put
        net = district.networks["power"]
        drawn = [cp.multiply(shunt[None], self.potential["power"]) for shunt in power.shunts(district, net)]
        balanced = net.live.copy()
        balanced[net.supply_at] = False
        if balanced.any():
            reactive += self.branches["power"].reactive_inflow - drawn[1]
            if self.fleet:
                reactive += self.fleet.reactive_inflow()
            self.constraints.append(reactive[:, balanced] == 0)
        if (district.pump_at >= 0).any():
            lift = self.potential["heat"][:, district.networks["heat"].supply_at]
            pumped = cp.multiply(put(lambda c: c.pumps.per_lift), lift) + put(lambda c: c.pumps.rest)
            self.pumped = pumped @ (district.pump_at >= 0).astype(float)
            active -= pumped @ net.placing(district.pump_at)
            self.injected -= pumped @ net.placing(district.pump_at)
        return active - drawn[0]
