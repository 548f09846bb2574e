"""A window: consecutive steps as the search sees them, with their controls, bounds, costs and penalties.

The controls are an array [steps, controls]. Its columns are, in this order:

    devices      each set point, or for a store its discharging
    intakes      each store's charging
    regulators   each reactive output and tap. Only these can be negative.
    sheds        the kW shed of each load
    bays         the kW of each charging session. These only share out a charger's set point, so the networks
                 do not feel them, and they have neither sensitivities nor move limits.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.peaks import NO_PEAKS, peak_charges
from iesenv.physics.records import HEAT, POWER
from iesenv.physics.run import probe, run
from iesenv.physics.states import States
from optim.dispatching.goal import Goal
from optim.dispatching.margins import Margins
from optim.dispatching.regulation import RegulatorControls
from optim.dispatching.vehicles import Vehicles
from optim.model.horizon import LinkingRows, final_levels
from optim.model.ledger import Places
from optim.model.terms import DeviceTerms, Equipment, HeatingTerms, LoadTerms, SupplyTerms

# By how much a search may pass a limit: a twentieth and a hundredth of the simulator's tolerances.
SLACK_KW = 5e-4
SLACK_MARGIN = 1e-6
SLACK_CO2 = 1e-5  # of a cap
GREEN = 1e-5  # money per kW and step, by which sun and wind are preferred where curtailing them would cost nothing


class Point(NamedTuple):
    """Controls as the simulator applied them, with their flows, margins and costs."""

    controls: np.ndarray
    states: States
    flow_kw: np.ndarray  # from each supply
    margin: np.ndarray  # [steps, limits], above 0 where a limit is broken
    linked: np.ndarray  # the value of each linking row
    cost: np.ndarray  # of each step
    penalty: np.ndarray  # of each step, for the limits that it breaks
    excess: np.ndarray  # each step's worst violation, in units of the slack allowed

    @property
    def merit(self) -> float:
        """Cost plus penalties, which the search minimises."""
        return float(self.cost.sum() + self.penalty.sum())

    @property
    def holds(self) -> bool:
        """Whether every limit is kept, within the slack."""
        return bool(self.excess.max() <= 1)


def flows(states: States) -> np.ndarray:
    """Each supply's kW. A heat supply's backflow counts by its mass, even if the water is too cold to carry heat."""
    return np.where(states.backflow_kw > 0, -states.backflow_kw, states.supply_kw)


def decisions(states: States) -> np.ndarray:
    """[steps, devices + regulators + bays]: the set points that replay these states."""
    return np.hstack([states.device_kw, states.regulators, states.session_kw])


class Window:
    """The data of some rows, and an exact penalty function over their controls.

    `bottom` and `top` are the controls' bounds. `size_kw` is the district's size, the larger of its peak load and its
    devices' capacity. `revision` counts the changes to the window, so that a programme knows when to rebuild itself.
    """

    def __init__(self, model: Model, rows: range | np.ndarray, goal: Goal) -> None:
        self.model, self.rows, self.goal, self.revision = model, np.asarray(rows), goal, 0
        self.steps, self.devices = len(self.rows), len(model.capacity_kw)
        self.stores = np.flatnonzero(model.is_store)
        self.heats = model.device_network[:, HEAT] >= 0  # the devices on a heat network
        self.first_regulator = self.devices + len(self.stores)
        self.first_shed = self.first_regulator + len(model.regulators.id)
        self.intakes = np.arange(self.devices, self.first_regulator)
        self.regulators = slice(self.first_regulator, self.first_shed)
        self.first_bay = self.first_shed + len(model.load_node)
        self.sheds, self.bays = slice(self.first_shed, self.first_bay), slice(self.first_bay, None)
        self.parts = slice(self.devices), self.regulators, self.sheds
        self.units, self.state = model.units, goal.state(model)
        self.vehicles = Vehicles(model, self.rows, self.state, goal.charged_kwh)
        self.balancing_controls = np.flatnonzero(np.append(model.balancing, model.balancing[self.stores]))
        self.low_kw, self.high_kw = model.device_range(self.rows)
        if goal.outages is not None:
            # Asked for its most, a device that is out, or that an outage cuts off, gives nothing.
            working = self.probe(np.arange(self.steps), self.high_kw).device_kw > 0
            self.low_kw, self.high_kw = self.low_kw * working, self.high_kw * working
        self.load_kw, self.load_efficiency = model.load_kw(self.rows), model.load_efficiency(self.rows)
        self.load_co2 = model.fuel_co2(self.rows) * model.step_hours
        self.fuel_kg = (self.load_kw / self.load_efficiency * self.load_co2).sum(axis=1)  # which no control changes
        self.sheddable_kw = np.maximum(self.load_kw, 0) * (model.load_network >= 0)
        self.size_kw = max(np.abs(self.load_kw).sum(axis=1).max(), model.capacity_kw.sum(), 1e-3)
        self.regulation = RegulatorControls(model, self.size_kw, goal.anchor_regulators, free=goal.regulate)
        self.bottom, self.top = np.zeros((2, self.steps, self.first_bay + model.sessions.bays))
        self.bottom[:, : self.devices], self.top[:, : self.devices] = np.maximum(self.low_kw, 0), self.high_kw
        self.top[:, self.intakes] = -self.low_kw[:, self.stores]
        self.bottom[:, self.regulators], self.top[:, self.regulators] = self.regulation.bottom, self.regulation.top
        self.shedding = np.zeros(self.steps, bool)  # the steps in which load may be shed
        if goal.on is not None:
            self._commit(goal.on)
        if goal.held_kw is not None:
            self._hold(*np.hsplit(goal.held_kw, [len(model.load_node)]))
        self.export_limits = model.limits_on("backflow_kw")
        self.max_kw, self.export_kw = model.supply_limits(self.rows)
        self.exporters = np.flatnonzero(np.isfinite(self.export_kw[0]))  # the supplies of those limits
        self.peaks = peak_charges(model.case, self.rows) if goal.peaks is None else goal.peaks
        self.supply_co2, self.device_co2 = (kg * model.step_hours for kg in model.emissions(self.rows))
        self.margins = Margins(model)
        # Where a limit cannot be met, this and `export_kw` are eased to what can be.
        self.allowed_margin = np.zeros((self.steps, 1)) + goal.leeway * model.work.limits["tolerance"]
        ends = final_levels(self.steps, model.is_store, goal.final_low_kwh, goal.final_high_kwh, goal.end_value)
        self.linking = LinkingRows.join([ends, goal.linking, goal.extra.rows_for(model, self.rows)])
        # Missing one of these linking rows is a cost, and no violation.
        self.priced = slice(max(len(self.stores) * goal.at_seam, len(goal.shortfall_price)))
        self._set_prices()
        self.device_terms = self._device_terms()

    def _commit(self, on: np.ndarray) -> None:
        """Bound the units' set points to the steps in which they are `on`."""
        least_kw = np.maximum(self.low_kw[:, self.units], self.model.work.units["least_kw"])
        self.top[:, self.units] = on * self.high_kw[:, self.units]
        self.bottom[:, self.units] = np.minimum(least_kw, self.top[:, self.units])

    def _hold(self, shed_kw: np.ndarray, bay_kw: np.ndarray) -> None:
        """Fix the shedding of loads and the kW of sessions, where these are not NaN."""
        self.sheddable_kw = np.where(np.isnan(shed_kw), self.sheddable_kw, np.minimum(shed_kw, self.sheddable_kw))
        self.bottom[:, self.sheds] = ~np.isnan(shed_kw) * self.sheddable_kw
        self.allow_shedding(self.bottom[:, self.sheds].sum(axis=1) > 0)
        self.bottom[:, self.bays] = np.nan_to_num(bay_kw)
        self.bottom[:, : self.devices] += self.vehicles.hold(bay_kw)

    def committed(self, on: np.ndarray) -> "Window":
        """A copy in which the units run in these steps."""
        other = copy(self)
        for name in ("bottom", "top", "shedding", "allowed_margin"):
            setattr(other, name, getattr(self, name).copy())
        other.goal = self.goal._replace(on=on)
        other._commit(on)
        return other

    def running(self, controls: np.ndarray) -> np.ndarray:
        """[steps, units]: whether each is on."""
        return controls[:, self.units] > 0

    def _set_prices(self) -> None:
        """The objective's coefficients, in money per kW and step."""
        model, hours = self.model, self.model.step_hours
        buy, sell = model.prices(self.rows)
        own = self.linking.price[len(self.stores) :] / hours
        running = model.running_prices(self.rows)
        prices = buy, sell, running, self.goal.end_value, own
        dearest = max(np.abs(part).max(initial=1e-3) for part in prices)
        self.buy, self.sell = buy * hours, sell * hours
        running = running * hours - GREEN * self._ties(running * hours)
        running = np.hstack([running, running[:, self.stores], np.zeros((self.steps, self.regulation.count))])
        self.start_cost = model.work.units["start_cost"] * (self.goal.anchor_kw is None)
        prohibitive = max(max(model.unserved_per_kwh, 100 * dearest) * hours, self.peaks.price.sum())
        if self.goal.anchor_kw is not None:  # The distance from the anchor takes the place of money.
            self.buy, self.sell, running = 0 * buy, 0 * sell, 0 * running
            self.peaks = NO_PEAKS
            self.distance = ~model.balancing / np.maximum(model.capacity_kw, 1e-3)
            self.regulator_distance = 1 / np.maximum(self.regulation.top - self.regulation.bottom, 1e-3)
            prohibitive = 100 * np.r_[self.distance, self.regulator_distance * self.goal.regulate].max(initial=1e-3)
        self.shed_price = 10 * prohibitive if self.goal.serve_all else model.unserved_per_kwh * hours
        self.control_price = np.zeros_like(self.top)
        self.control_price[:, : self.first_shed], self.control_price[:, self.sheds] = running, self.shed_price
        self._set_penalties(prohibitive, dearest)

    def _set_penalties(self, prohibitive: float, dearest_per_kwh: float) -> None:
        """Each is far above the one before it, so the search gives things up in this order:

        the cap on CO2, load, a store's final level, an export limit or a linking row, a network's limit, and last a
        state that the simulator can solve. `prohibitive` is more than a kW can be worth in any step.
        """
        goal, hours, stores = self.goal, self.model.step_hours, slice(len(self.stores))
        dirtiest = max(self.supply_co2.max(initial=0.2 * hours), self.device_co2.max(initial=0))
        self.co2_penalty = self.shed_price / (5 * dirtiest) if goal.co2_price is None else goal.co2_price
        self.backflow_price = max(self.shed_price, prohibitive) * 100
        self.linking_penalty = np.full(len(self.linking.name), self.backflow_price)
        self.linking_penalty[stores] /= 10 * hours
        if goal.at_seam:  # More than a kWh is worth on any day, and less than one that is not served.
            per_kwh = 10 * dearest_per_kwh + 2 * (goal.co2_price or 0) * dirtiest / hours
            self.linking_penalty[stores] = min(per_kwh, self.shed_price / hours / 4)
        self.linking_penalty[: len(goal.shortfall_price)] = goal.shortfall_price
        self.collapse_price = 1000 * self.backflow_price * self.size_kw
        self.margin_price = self.collapse_price / 100

    def _ties(self, running: np.ndarray) -> np.ndarray:
        """[steps, devices]: where running on sun or wind costs just what the power is worth."""
        supply, ties = self.model.device_network[:, POWER], np.zeros(running.shape, bool)
        green = np.flatnonzero(self.model.work.devices["renewable"] & (supply >= 0))
        for price in self.buy, np.where(self.export_kw > 0, self.sell, np.inf):
            ties[:, green] |= np.abs(running[:, green] - price[:, supply[green]]) < GREEN
        return ties

    def _device_terms(self) -> DeviceTerms:
        model, none = self.model, np.zeros_like(self.high_kw)
        keep, *hours = model.storage(self.rows)
        upkeep, size = self.control_price[:, : self.devices], none + model.capacity_kwh
        yields, kw = model.yields(self.rows), (self.high_kw, self.bottom[:, : self.devices])
        return DeviceTerms(yields, *kw, none, none, none, upkeep, self.device_co2, size, none + keep, *hours)

    @property
    def places(self) -> Places:
        model, ids, own = self.model, np.array(self.model.ids["devices"], object), np.arange(self.devices)
        return Places(ids, model.is_store, own, model.device_node, model.load_node, model.supply_node)

    @property
    def terms(self) -> Equipment:
        """The components' numbers, in kW and money per kW and step. Reactive power is left to the simulator."""
        unlimited = np.full_like(self.buy, np.inf)
        supplies = SupplyTerms(self.buy, self.sell, self.max_kw, unlimited, self.export_kw, self.supply_co2)
        none, burns_fuel = 0 * self.load_kw, np.broadcast_to(self.model.burns_fuel, self.load_kw.shape)
        heating = HeatingTerms(self.load_efficiency, burns_fuel, none, self.load_co2)
        loads = LoadTerms(self.load_kw / self.load_efficiency, none)
        return Equipment(self.device_terms, loads, supplies, heating if len(self.model.work.heatings) else None)

    @property
    def width(self) -> int:
        """How many controls have sensitivities. The sheds count only once some step may shed."""
        return self.first_bay if self.shedding.any() else self.first_shed

    def balancers(self) -> list[tuple[int, np.ndarray]]:
        """Each network that has balancing devices, with those devices."""
        work = self.model.work
        carrier = work.ports["carrier"][work.devices["follows"]]
        network = self.model.device_network[np.arange(self.devices), carrier]
        network = np.where(self.model.balancing, network, -1)
        return [(each, np.flatnonzero(network == each)) for each in np.unique(network[network >= 0])]

    def allow_shedding(self, steps: np.ndarray) -> None:
        self.shedding |= steps
        self.revision += 1
        self.top[steps, self.sheds] = self.sheddable_kw[steps]

    def controls(self, setpoints: np.ndarray, shed: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `decisions`. The regulators' values and the bays' kW may be left off the `setpoints`."""
        kw, values, bay_kw = np.hsplit(setpoints, [self.devices, self.devices + self.regulation.count])
        controls = np.zeros_like(self.top)
        controls[:, self.bays] = bay_kw if bay_kw.size else self.vehicles.held_kw
        controls[:, : self.devices], controls[:, self.intakes] = np.maximum(kw, 0), np.maximum(-kw[:, self.stores], 0)
        if values.size:
            controls[:, self.regulators] = self.regulation.controls(values)
        if shed is not None:
            controls[:, self.sheds] = shed
        return controls

    def setpoints(self, controls: np.ndarray) -> np.ndarray:
        """[steps, devices]. That of a store is its discharging less its charging."""
        setpoints = controls[:, : self.devices].copy()
        setpoints[:, self.stores] -= controls[:, self.intakes]
        return setpoints

    def decisions(self, controls: np.ndarray) -> np.ndarray:
        """The set points, followed by the regulators' values and the bays' kW."""
        values = self.regulation.values(controls[:, self.regulators])
        return np.hstack([self.setpoints(controls), values, controls[:, self.bays]])

    def drawn_kwh(self, controls: np.ndarray) -> np.ndarray:
        """[steps, stores]: by how much the controls lower each level."""
        terms, stores = self.device_terms, self.stores
        taken = controls[:, stores] * terms.discharge_hours[:, stores]
        return taken - controls[:, self.intakes] * terms.charge_hours[:, stores]

    def shed(self, controls: np.ndarray) -> np.ndarray:
        return controls[:, self.sheds].copy()

    def replay(self, controls: np.ndarray) -> Point:
        """Run the controls through the simulator, one step after another."""
        shed, outages = self.shed(controls), self.goal.outages
        states = run(self.model, self.rows, self.decisions(controls), shed, state=self.state, outages=outages)
        margin = self.margins.of(states) - self.allowed_margin
        margin[:, self.export_limits] = -1  # These are held in kW, through `export_kw`.
        applied = self.controls(decisions(states), shed)
        point = self.judge(applied, states, flows(states), margin, states.stored_kwh[:, self.stores])
        if (collapsed := ~states.solved).any():
            point.penalty[collapsed] += self.collapse_price
            point.excess[collapsed] = np.inf
        return point

    def probe(self, steps: np.ndarray, setpoints: np.ndarray, *more: np.ndarray) -> States:
        """Simulate some steps independently of each other. Balancing devices follow their set points too."""
        outages = None if self.goal.outages is None else self.goal.outages[steps]
        return probe(self.model, self.rows[steps], setpoints, *more, outages=outages, balancing=False)

    def judge(
        self, controls: np.ndarray, states: States, flow: np.ndarray, margin: np.ndarray, stored_kwh: np.ndarray
    ) -> Point:
        """The costs and penalties of a replay, or of a forecast from `states`. `stored_kwh` is by store."""
        setpoints, linking = self.setpoints(controls), self.linking
        linked = linking.values((setpoints, stored_kwh, flow))
        cost, (penalty, excess) = self._costs(controls, setpoints, flow, linked), self._network_penalties(flow, margin)
        if (most_kg := self.goal.co2_max_kg) < np.inf:
            kg = (self.supply_co2 * np.maximum(flow, 0)).sum() + (self.device_co2 * np.abs(setpoints)).sum()
            kg += self.fuel_kg.sum()
            if self.goal.co2_price is not None:
                cost += self.co2_penalty * max(kg - most_kg, 0) / self.steps
            else:
                slack = SLACK_CO2 * most_kg + SLACK_KW
                penalty += self.co2_penalty * max(kg - most_kg - slack, 0) / self.steps
                excess = np.maximum(excess, (kg - most_kg) / slack)
        breach = linking.breach(linked)
        cost[-1] += self.linking_penalty[self.priced] @ np.maximum(breach[self.priced], 0)
        breach[self.priced] = 0
        if breach.max(initial=0) > 0:
            penalty += np.bincount(linking.booked, self.linking_penalty * np.maximum(breach - SLACK_KW, 0), self.steps)
            np.maximum.at(excess, linking.booked, breach / SLACK_KW)
            np.maximum.at(excess, linking.step, breach[linking.row] / SLACK_KW)
        return Point(controls, states, flow, margin, linked, cost, penalty, excess)

    def _costs(self, controls: np.ndarray, setpoints: np.ndarray, flow: np.ndarray, linked: np.ndarray) -> np.ndarray:
        """By step: running, shedding, trade, starts, sessions left short, the user's own costs and peak charges."""
        traded = np.where(flow > 0, self.buy, self.sell) * flow
        cost = (controls * self.control_price).sum(axis=1) + traded.sum(axis=1)
        if len(self.units):
            on = np.vstack([self.state["running_hours"][self.units] > 0, self.running(controls)])
            cost += (on[1:] & ~on[:-1]) @ self.start_cost
        cost += self.shed_price * self.vehicles.missing_kw(controls[:, self.bays])
        if self.goal.anchor_kw is not None:
            cost += np.abs(setpoints - self.goal.anchor_kw) @ self.distance
            cost += np.abs(controls[:, self.regulators]) @ self.regulator_distance
        cost += np.bincount(self.linking.booked, self.linking.price * linked, self.steps)
        if len(self.peaks.price):
            cost += self.peaks.costs(flow).sum(axis=1)
        return cost

    def _network_penalties(self, flow: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By step: the `penalty` and the `excess` of a `Point`, for the limits of the supplies and the networks."""
        penalty, excess = np.zeros((2, self.steps))
        for breach, slack, price in (
            (flow - self.max_kw, SLACK_KW, self.shed_price),
            (-flow - self.export_kw, SLACK_KW, self.backflow_price),
            (margin, SLACK_MARGIN, self.margin_price),
        ):
            if breach.max(initial=0) > 0:
                excess = np.maximum(excess, breach.max(axis=1) / slack)
                penalty += price * np.maximum(breach - slack, 0).sum(axis=1)
        return penalty, excess

    def turnover(self, point: Point) -> float:
        """The money that changes hands. It scales tolerances, since the cost is 0 where income meets expense."""
        least = 1e-2 * self.size_kw * np.abs(self.buy).max(axis=1, initial=0).sum()
        unserved = self.shed_price * self.vehicles.missing_kw(point.controls[:, self.bays])
        return float(np.abs(point.cost - unserved).sum() + least + 1e-9)

    def missed(self, point: Point) -> np.ndarray:
        """Which linking rows the point breaks. The stores' final levels are the first."""
        missed = self.linking.breach(point.linked) > SLACK_KW
        missed[self.priced] = False
        return missed

    def waive(self, stuck: Point, fallback: Point) -> None:
        """Relax each limit that `stuck` still breaks, by as much as `fallback` breaks it."""
        self.allowed_margin += np.where(stuck.margin > SLACK_MARGIN, np.maximum(fallback.margin, 0), 0)
        backflow = -stuck.flow_kw - self.export_kw > SLACK_KW
        self.export_kw = np.where(backflow, np.maximum(self.export_kw, -fallback.flow_kw), self.export_kw)
        missed = self.missed(stuck)
        self.linking = self.linking.eased(stuck.linked).eased(np.where(missed, fallback.linked, stuck.linked))
        self.revision += 1
