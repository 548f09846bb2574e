"""A quick model of the whole district around one layout: devices on a copper plate, and each network as a tree."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.physics.states import States
from optim.planning.replay.sample import Sample
from optim.planning.search import routing, sizing
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.duties import Duties
from optim.planning.search.network import TreeNetwork
from optim.planning.search.operation import Dispatcher, Limits, StageInputs, StageOperation, Zones, fuel_bills, zones_of
from optim.planning.search.radial import Duty

_TRUST = 0.9  # the share of a change in a drop that the model of a tree is sure of
_TRUST_IN_FLOWS = 0.99  # and of a flow


class Resized(NamedTuple):
    layout: np.ndarray
    cost: float  # of the networks: investments, losses and pumps
    penalty: float  # the part of it for limits that no sizes can keep


class DesignTerms(NamedTuple):
    shedding: bool
    co2_max_kg: np.ndarray  # by stage
    margin: float  # the share by which all flows and demands are raised


class Designer:
    """The quick model around `layout`. Given its `states` in each stage, the model is fitted to the simulator."""

    def __init__(
        self,
        catalogue: Catalogue,
        networks: dict[str, TreeNetwork],
        sample: Sample,
        layout: np.ndarray,
        states: Sequence[States],
        terms: DesignTerms,
    ) -> None:
        self.catalogue, self.networks, self.sample, self.layout = catalogue, networks, sample, layout
        self.states, self.terms = states, terms
        self._devices = [catalogue.device_terms(stage, sample.rows) for stage in range(len(layout))]
        self.duties = {name: Duties(network, sample, self._devices, layout) for name, network in networks.items()}
        self.usable = np.ones(len(catalogue.forms["devices"]), bool)  # the variants whose nodes are within reach
        for network in networks.values():
            self.usable &= (network.device_at < 0) | network.reached[network.device_at]
        self.dispatched = np.zeros((len(layout), len(sample.rows), len(self.usable)))  # the simulator's set points
        for kw, variants, there in zip(self.dispatched, catalogue.devices_in_service(layout), states, strict=False):
            kw[:, variants] = there.device_kw
        for duties in self.duties.values() if states else ():
            duties.calibrate(states, self.built(layout), self.dispatched)
        self._sized: dict[tuple[str, int], routing.Routed] = {}
        self._linearised: dict[tuple[str, bytes], list[Limits]] = {}
        self._dispatchers: dict[tuple[int, bytes], Dispatcher] = {}

    def shares(self, layout: np.ndarray) -> np.ndarray:
        """[stages, 3, variants of devices]: 1 for those that the layout has, and their shares of the kW and the kWh."""
        catalogue = self.catalogue
        variants = np.arange(catalogue.variants["devices"].start, catalogue.variants["devices"].stop)
        standing = layout[:, catalogue.asset[variants]]
        there = (catalogue.templates(standing) == variants) & self.usable
        return (catalogue.shares[standing] * there[..., None]).transpose(0, 2, 1).copy()

    def built(self, layout: np.ndarray) -> np.ndarray:
        """[stages, variants of devices]: the share of its kW that each has in service."""
        return self.shares(layout)[:, 1]

    @cached_property
    def zones(self) -> Zones:
        of_node, first = {}, 0
        for name, network in self.networks.items():
            zone = np.full(network.source + 1, -1)
            zone[network.roots] = first + network.root_zone
            of_node[name], first = zone[self.duties[name].root], first + network.root_zone.max(initial=-1) + 1
        return zones_of(self.catalogue, self.networks, of_node)

    @cached_property
    def demand_kw(self) -> np.ndarray:
        """[stages, steps, zones]: the loads, and in a fitted model also the losses and the pumps."""
        demand = np.zeros((*self.dispatched.shape[:2], self.zones.size))
        for name, network in self.networks.items():
            zone, duties, supplies = self.zones.of_node[name], self.duties[name], network.carrier.supplies.index
            kw = duties.load_kw
            if self.states:  # What the supplies and devices gave holds the losses and the pumps too.
                given = duties.device_kw(self.dispatched)
                supplied = np.array([states.supply_kw[:, supplies] for states in self.states]).transpose(2, 0, 1)
                np.add.at(given, network.roots[network.supply_root], supplied)
                solved = np.array([states.solved for states in self.states])
                kw = np.where(network.connected(self.layout)[:, :, None] & solved, given, kw)
            for number in np.unique(zone[zone >= 0]):
                demand[..., number] = kw[zone == number].sum(axis=0) * (1 + self.terms.margin)
        return demand

    @cached_property
    def copper_plates(self) -> list[Dispatcher]:
        """For each stage, its operation if the networks had no limits."""
        plates = [self._dispatcher(0)]
        for stage in range(1, len(self.layout)):
            plates.append(self._dispatcher(stage, alike=plates[-1]))
        return plates

    def dispatchers(self, layout: np.ndarray) -> list[Dispatcher]:
        """For each stage, its operation within the linearised limits of a layout that has this one's routes."""
        branches = slice(self.catalogue.assets["devices"].start)
        keys = [(stage, variants[branches].tobytes()) for stage, variants in enumerate(layout)]
        if not self.networks:
            return self.copper_plates
        if not self._dispatchers.keys() >= set(keys):
            by_carrier = [self._limits(name, layout) for name in self.networks]
            for key, parts in zip(keys, zip(*by_carrier, strict=True), strict=True):
                if key not in self._dispatchers:
                    limits = Limits(*map(np.concatenate, zip(*parts, strict=True)))
                    plate = self.copper_plates[key[0]]
                    self._dispatchers[key] = self._dispatcher(key[0], limits, plate) if len(limits.room) else plate
        return [self._dispatchers[key] for key in keys]

    def _limits(self, name: str, layout: np.ndarray) -> list[Limits]:
        key = name, layout[:, self.networks[name].assets].tobytes()
        if key not in self._linearised:
            self._linearised[key] = self.duties[name].limits(layout, self.built(self.layout), self.dispatched)
        return self._linearised[key]

    def _dispatcher(self, stage: int, limits: Limits | None = None, alike: Dispatcher | None = None) -> Dispatcher:
        given = self.sample.span(stage), self._devices[stage], self.demand_kw[stage], self.terms.co2_max_kg[stage]
        return self.dispatcher(self.with_fuel(StageInputs(stage, *given, self.terms.shedding)), limits, alike)

    def with_fuel(self, inputs: StageInputs) -> StageInputs:
        """The inputs with the cost and the emissions of the buildings that burn their own fuel."""
        if not len(self.catalogue.forms["loads"]):
            return inputs
        on = self.catalogue.has(self.layout, self.catalogue.variants["loads"])[inputs.stage]
        cost, kg = fuel_bills(self.catalogue, inputs.stage, inputs.span) @ on
        return inputs._replace(co2_max_kg=inputs.co2_max_kg - kg, fuel_cost=cost)

    def dispatcher(
        self, inputs: StageInputs, limits: Limits | None = None, alike: Dispatcher | None = None
    ) -> Dispatcher:
        return Dispatcher(self.catalogue, self.zones, inputs, limits, alike)

    def estimate(self, layout: np.ndarray) -> float:
        """The cost of a layout that has this one's routes, at this one's losses."""
        stages = zip(self.dispatchers(layout), self.shares(layout), strict=True)
        return self.catalogue.investment_costs(layout).sum() + sum(each.operate(built).cost for each, built in stages)

    def connecting(self, layout: np.ndarray) -> np.ndarray:
        """The layout, with the networks resized that do not yet reach its devices."""
        layout = layout.copy()
        for network in self.networks.values():
            if not network.connects(layout):
                layout[:, network.assets] = self.resize(layout, self.copper_plate_setpoints(layout)).layout[
                    :, network.assets
                ]
        return layout

    def on_copper_plates(self, layout: np.ndarray) -> list[StageOperation]:
        """How a layout's devices would run on the copper plates."""
        return [plate.operate(built) for plate, built in zip(self.copper_plates, self.shares(layout), strict=True)]

    def copper_plate_setpoints(self, layout: np.ndarray) -> np.ndarray:
        """[stages, steps, variants]: the set points of a layout's devices, if the networks had no limits."""
        return np.array([operation.setpoints for operation in self.on_copper_plates(layout)])

    @cached_property
    def _prices(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """[roots, stages, steps]: the marginal price of each carrier, and of power for its pumps."""
        by_zone = np.array([operation.prices for operation in self.on_copper_plates(self.layout)]).transpose(2, 0, 1)
        by_zone = np.concatenate([by_zone, np.zeros((1, *by_zone.shape[1:]))])
        prices = {}
        for name, network in self.networks.items():
            pump_zone = np.full(len(network.roots), -1)
            if name == "heat" and "power" in self.networks:
                buses = pd.Index(self.networks["power"].carrier.nodes["id"]).get_indexer(
                    network.carrier.supplies["bus"]
                )
                np.maximum.at(pump_zone, network.supply_root, self.zones.of_node["power"][buses])
            prices[name] = by_zone[self.zones.of_node[name][network.roots]], by_zone[pump_zone]
        return prices

    def duty(self, name: str, layout: np.ndarray, setpoints: np.ndarray, *, relief: bool = False) -> Duty:
        """What one network must carry for a layout's devices at these set points. See `Duties.duty`."""
        duties, built = self.duties[name], self.built(layout)
        return duties.duty(layout, built, setpoints, *self._prices[name], relief=relief, margin=self.terms.margin)

    def resize(self, layout: np.ndarray, setpoints: np.ndarray, *, relief: bool = False) -> Resized:
        """A layout's devices at these set points, with the cheapest sizes for them on the present routes."""
        layout, cost, penalty, built = layout.copy(), 0.0, 0.0, self.built(layout)
        for name, network in self.networks.items():
            if network.switchboard:
                network.switchboard.reach(layout, network.wanted(layout))
                continue
            # A device at the only supply's node, or on another carrier, makes no difference to this network.
            felt = (network.device_at >= 0) & ~np.isin(network.device_at, network.roots[: len(network.roots) == 1])
            key = name, hash((built[:, felt].tobytes(), setpoints[..., felt].tobytes(), relief and felt.any()))
            if key not in self._sized:
                duty = self.duty(name, layout, setpoints, relief=relief)
                duty = duty._replace(bill=np.zeros_like(duty.bill))  # the copper plate counts that
                self._sized[key] = routing.sized(network.graph, duty, self.duties[name].chosen)
            network.put(self._sized[key].choice, layout)
            cost, penalty = cost + self._sized[key].cost, penalty + self._sized[key].penalty
        return Resized(layout, cost, penalty)

    def running_costs(self, helpers: np.ndarray) -> np.ndarray:
        """[variants, stages]: what each branch would lose in this form, the others being as they are.

        It is inf where no dispatch of the devices `helpers[stages, variants]` could make that sound.
        """
        costs = np.zeros((len(self.catalogue.asset), len(self.layout)))
        for name, network in self.networks.items():
            duty = self.duties[name].duty(self.layout, helpers, self.dispatched, *self._prices[name], relief=True)
            duty = duty._replace(stretch=duty.stretch * _TRUST_IN_FLOWS, barred=np.zeros_like(duty.barred))
            tree, choice = self.duties[name].tree, network.choice(self.layout)
            with_feeds = sizing.alternatives(network.graph, tree, duty, choice, _TRUST)
            costs[network.variants] = with_feeds[: network.variants.stop - network.variants.start]
        return costs
