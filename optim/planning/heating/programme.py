"""The buildings' heating and the devices in all stages, with each stage's operation on a copper plate for each zone.

    a zone's surplus = what the buildings draw by the types that they have + its losses
    a building has a type, or a site a new device, only while the nodes that it needs are fed

Buildings that draw in one shape are added up first, so the size of a stage's operation does not grow with the town.
What it takes to feed a node is left to the two users: `estimate.py` estimates it, and `bound.py` bounds it.
"""

from typing import NamedTuple

import numpy as np

from iesenv.case import growth
from optim.model.investment import scalable_shares
from optim.model.operation import Operation
from optim.planning.replay.sample import Sample
from optim.planning.search.catalogue import FORBIDDEN, Catalogue
from optim.planning.search.network import TreeNetwork
from optim.planning.search.operation import StageInputs, Zones, fuel_bills, operated
from optim.solvers import Expression, Problem, Solution, Variable, between, grouped, largest


class HeatingStage(NamedTuple):
    """Power is in the programme's unit."""

    operation: Operation
    surplus: Expression  # [steps, zones], before any losses
    emitted_kg: Expression  # over the whole profile
    running: Expression  # its cost, in the programme's money


class Peak(NamedTuple):
    """The step of each stage in which a network could draw most."""

    steps: np.ndarray
    flow: np.ndarray  # [stages, loads]
    drawn: Expression  # [stages, nodes]: by the buildings,
    most: np.ndarray  # and the most that they could


def units(catalogue: Catalogue, sample: Sample) -> tuple[float, float]:
    """The programme's units of power and of money, in which the town peaks at about 100 and costs some thousands."""
    unit_kw = max(catalogue.building_kw.sum(axis=1).max() / 300, 1e-3)
    price = catalogue.case.settings["costs.unserved_per_kwh"] or 10.0  # the one price that every case has
    return unit_kw, unit_kw * sample.hours.sum() * price / 10_000


class Programme:
    """`on[stages, variants]` is by the catalogue's variants, and is 0 for those that `choose` has not been given."""

    def __init__(self, catalogue: Catalogue, networks: dict[str, TreeNetwork], sample: Sample, zones: Zones) -> None:
        self.catalogue, self.networks, self.sample, self.zones = catalogue, networks, sample, zones
        self.problem = problem = Problem()
        self._shapes = {
            name: np.array([now.load_shapes(stage, sample.rows) for stage, now in enumerate(network.stages)])
            for name, network in networks.items()
        }
        self.unit_kw, self.money = units(catalogue, sample)
        nothing = problem.variable("on", 0, 0, ()).columns
        self.on = Variable(np.full((catalogue.stages, catalogue.first[-1]), nothing))
        self._spells: dict[str, tuple[np.ndarray, Variable]] = {}  # by part: each spell's variant, and its share
        for part in ("devices", "loads"):
            self.choose(part, np.arange(catalogue.variants[part].start, catalogue.variants[part].stop))
        self._sizes = self._size_devices()
        self.stages = [self._stage(stage) for stage in range(catalogue.stages)]

    def choose(self, part: str, variants: np.ndarray) -> None:
        """Let each asset of these variants have one of them in each stage, in spells."""
        catalogue, problem, stages = self.catalogue, self.problem, self.catalogue.stages
        first, stop = np.triu_indices(stages + 1, 1)
        costs, offered = catalogue.spell_costs[variants][:, first, stop], catalogue.offered[variants, None]
        allowed = np.where(offered, (stop == stages) | (part != "devices"), first == 0) & (costs < FORBIDDEN / 2)
        variant, spell = np.nonzero(allowed)
        spells = problem.variable("spell", 0, 1, variant.shape)
        on = problem.variable("on", 0, 1, (stages, len(variants)), integer=True)
        problem.minimise(spells * (costs[allowed] / self.money))
        for stage in range(stages):
            serving = (first[spell] <= stage) & (stage < stop[spell])
            problem.add("spells", grouped(spells[serving], variant[serving], len(variants)) == on[stage])
        assets, asset = np.unique(catalogue.asset[variants], return_inverse=True)
        needed = np.tile(catalogue.existing[assets] >= 0, (stages, 1))
        if part == "loads":
            needed |= grouped(catalogue.building_kw, asset, len(assets)) > 0
        problem.add("one_variant", between(needed, chosen := grouped(on, asset, len(assets)), 1))
        problem.add("branch_stays", (chosen[1:] - chosen[:-1])[~needed[1:]] >= 0)
        self.on.columns[:, variants], self._spells[part] = on.columns, (variants[variant], spells)
        self.on = Variable(self.on.columns)

    def _size_devices(self) -> list[Variable]:
        """The spells of scalable devices are priced at their full size, so what they lack of it is paid back."""
        catalogue, on = self.catalogue, self.on[:, self.catalogue.scalable]
        sizes = scalable_shares(self.problem, on)
        for size, price in zip(sizes, catalogue.costs.by_size.transpose(1, 0, 2) / self.money, strict=True):
            self.problem.minimise(np.diff(price, axis=0, append=0) * (on - size))
        return sizes

    def _stage(self, stage: int) -> HeatingStage:
        catalogue, span, devices = self.catalogue, self.sample.span(stage), self.catalogue.variants["devices"]
        shares = np.tile(self.on.columns[stage, devices], (3, 1))
        shares[1:, catalogue.scalable - devices.start] = [size.columns[stage] for size in self._sizes]
        plain_kw, drawn = np.zeros((len(span.rows), self.zones.size)), Expression.of(0.0)
        for name, network in self.networks.items():
            kw = self._shapes[name][stage] * network.stages[stage].loads["kw"].to_numpy(float)
            plain_kw += grouped(kw * network.plain, self.zones.of_node[name][network.load_at], self.zones.size)
            drawn += self._drawn(network, stage)
        inputs = StageInputs(stage, span, catalogue.device_terms(stage, span.rows), plain_kw, np.inf, False)
        operation, surplus, cost = operated(self.problem, catalogue, self.zones, inputs, Variable(shares), self.unit_kw)
        heatings = self.on[stage, catalogue.variants["loads"]]
        fuel_cost, fuel_kg = ((heatings * bill).sum() for bill in fuel_bills(catalogue, stage, span))
        self.problem.minimise(running := (cost + catalogue.horizon.profiles[stage] * fuel_cost) / self.money)
        return HeatingStage(
            operation, surplus - drawn, (operation.ledger.emitted() * span.counts).sum() + fuel_kg, running
        )

    def _drawn(self, network: TreeNetwork, stage: int) -> Expression:
        """[steps, zones]: by the buildings."""
        now, zone = network.stages[stage], self.zones.of_node[network.name][network.load_at[network.heatings]]
        loads, variants = now.loads.iloc[network.heatings].assign(zone=zone), network.heating_variants
        group = loads.groupby(["zone", "profile", "efficiency"], sort=False).ngroup().to_numpy(int)
        alike = loads.iloc[np.unique(group, return_index=True)[1]]
        kw = self.catalogue.building_kw[stage, variants - self.catalogue.variants["loads"].start] / self.unit_kw
        total = self.problem.variable("total", 0, np.bincount(group, kw))
        self.problem.add("group_total", grouped(self.on[stage, variants] * kw, group, len(alike)) == total)
        shapes = growth.draw_shapes(now.case, alike, self.sample.rows)
        return grouped(total * shapes, alike["zone"].to_numpy(int), self.zones.size)

    def heat_losses(self, cooling: Expression, zone: np.ndarray, warmth: np.ndarray) -> Expression:
        """[stages, steps, zones], from the kW per kelvin [stages, pipes], each pipe's `zone`, and the kelvins."""
        scale = warmth.max(initial=1)
        total = self.problem.variable("total", shape=(len(cooling), self.zones.size))
        self.problem.add("group_total", grouped(cooling * (scale / self.unit_kw), zone, self.zones.size) == total)
        return total[:, None] * (warmth / scale)

    def surcharge(self, heatings: np.ndarray, costs: np.ndarray) -> None:
        """Add costs to these variants of buildings, once for each spell."""
        variants, spells = self._spells["loads"]
        self.problem.minimise(spells * grouped(costs, heatings, self.on.shape[1])[variants])

    def peak(self, network: TreeNetwork) -> Peak:
        flows = self._shapes[network.name] * [now.load_flows(self.sample.rows).real for now in network.stages]
        flows *= network.reachable[network.load_at].T[:, None]
        steps, count = flows.sum(axis=2).argmax(axis=1), network.source + 1
        flow, at = flows[np.arange(len(steps)), steps], network.load_at[network.heatings]
        _, one, building = np.unique(self.catalogue.asset[network.heating_variants], True, True)
        drawn = grouped(self.on[:, network.heating_variants] * flow[:, network.heatings], at, count)
        return Peak(steps, flow, drawn, grouped(largest(flow[:, network.heatings], building), at[one], count))

    def feed(self, network: TreeNetwork, fed: Expression) -> None:
        """Tie the loads and the new devices to the nodes that are `fed[stages, nodes]`.

        What no plan can reach is left unserved, as it is in the simulator.
        """
        catalogue, problem, variants = self.catalogue, self.problem, network.heating_variants
        plain = grouped(network.live * network.plain, network.load_at, network.source + 1) > 0
        problem.add("load_fed", fed[plain & network.reachable.T] >= 1)
        drawing = network.live[:, network.heatings] & self._heatable[:, catalogue.asset[variants]]
        problem.add("load_fed", (fed[:, network.load_at[network.heatings]] >= self.on[:, variants]).where(drawing))
        new = np.flatnonzero((network.device_at >= 0) & catalogue.offered[catalogue.variants["devices"]])
        built = self.on[:, catalogue.variants["devices"].start + new]
        problem.add("device_connected", fed[:, network.device_at[new]] >= built)

    @property
    def _heatable(self) -> np.ndarray:
        """[stages, assets]: the buildings with some type that a supply could serve."""
        served = np.ones(self.on.shape, bool)
        for network in self.networks.values():
            served[:, network.heating_variants] = network.reachable[network.load_at[network.heatings]].T
        return np.logical_or.reduceat(served, self.catalogue.first[:-1], axis=1)

    def layout(self, solution: Solution, otherwise: np.ndarray) -> np.ndarray:
        """The layout of a solution. The assets that it had no choice about stay as in the layout `otherwise`."""
        catalogue, layout, variants = self.catalogue, otherwise.copy(), np.arange(self.on.shape[1])
        layout[:, catalogue.asset[np.concatenate([chosen for chosen, _ in self._spells.values()])]] = -1
        sizes = np.transpose([solution[size][-1] for size in self._sizes])
        for option, shares in zip(catalogue.scalable, sizes, strict=True):
            variants[option] = catalogue.sized(option, shares) if shares[0] > 1e-6 else -1
        stage, variant = np.nonzero(solution[self.on] > 0.5)
        layout[stage, catalogue.asset[variant]] = variants[variant]
        return layout
