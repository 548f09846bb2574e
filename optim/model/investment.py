"""Which plans are allowed, and what they cost to build: the paper's (15) to (21). Every method has these rows.

on[stage, variant] is 1 for each variant in service. A link has one variant once its tail is fed and, if it is a route,
it is built. A new island is fed through exactly one route. What is built stays, and a device's site is built on once.
Retiring a device is one more option of its site, with no capacity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from optim.model.district import District, Network
from optim.model.terms import LoadTerms
from optim.solvers import Expression, Problem, Solution, Variable, grouped


class Costs(NamedTuple):
    """Present values, by variant. A *spell* of service runs from the stage that builds it to one that replaces it."""

    capital: np.ndarray  # [variants, first, stop]: of a spell, without what a scalable device's size adds
    upkeep: np.ndarray  # [stages, variants]: the fixed upkeep, less that of what the asset is today
    allowed: np.ndarray  # [stages, variants]: whether it may be in service
    by_size: np.ndarray  # [stages, 2, scalable variants]: of the type's full kW and kWh, if built then

    def of(self, variants: np.ndarray, scalable: np.ndarray) -> "Costs":
        return Costs(
            self.capital[variants], self.upkeep[:, variants], self.allowed[:, variants], self.by_size[..., scalable]
        )


def scalable_shares(problem: Problem, on: Variable) -> list[Variable]:
    """The shares of their types' kW and kWh that scalable devices have [stages, devices]. They rise only with `on`."""
    shares = [problem.variable("share_of_size", 0, 1, on.shape) for _ in range(2)]
    for share in shares:
        problem.add("size_when_built", share[0] <= on[0])
        problem.add("size_when_built", share[1:] - share[:-1] <= on[1:] - on[:-1])
        problem.add("size_stays", share[1:] >= share[:-1])
    return shares


class Investments:
    """Those variables, rows and costs. Costs are in units of `money`. With `shedding`, a new load may stay off."""

    def __init__(
        self,
        problem: Problem,
        district: District,
        loads: Sequence[LoadTerms],
        costs: Costs,
        money: float,
        shedding: bool,
    ) -> None:
        self._problem, self._district, self._stages, self._money = problem, district, len(loads), money
        self._costs, devices = costs, district.parts["devices"]
        may = costs.allowed.copy()
        may[:, devices] |= ~district.devices["offered"].to_numpy(bool)  # A device that is absent has no capacity.
        self.on = self._binary("on", len(district.variants), high=may)
        self._scalable = np.flatnonzero(district.devices["scalable"])
        self.sizes = scalable_shares(problem, self.on[:, devices][:, self._scalable])
        self._totals: list[tuple[Variable, Variable]] = []  # integers that add up others, each beside one of those
        firm = np.array([cannot_be_shed(stage, shedding) for stage in loads])
        self.fed = {name: self._network(net, firm) for name, net in district.networks.items()}  # [stages, nodes]
        self._devices()
        self._pay()

    def shares(self, stage: int) -> list[Expression]:
        """By variant of a device: the shares of its kW and of its kWh that are in service."""
        columns = np.tile(self.on.columns[stage, self._district.parts["devices"]], (2, 1))
        columns[:, self._scalable] = [size.columns[stage] for size in self.sizes]
        return [Variable(each) for each in columns]

    def plan(self, solution: Solution) -> np.ndarray:
        return solution[self.on] > 0.5

    def chosen_sizes(self, solution: Solution) -> np.ndarray:
        """[2, scalable variants]."""
        return np.array([solution[size][-1] for size in self.sizes])

    def _binary(self, name: str, count: int, low: np.ndarray | int = 0, high: np.ndarray | int = 1) -> Variable:
        return self._problem.variable(name, low, high, (self._stages, count), integer=True)

    def _adds_up(self, totals: Variable, members: Variable, group: np.ndarray) -> Expression:
        """`totals` less the sums of their `members`. The pair is noted for `pseudo_costs`."""
        self._totals.append((totals[:, group], members))
        return totals - grouped(members, group, totals.shape[1])

    def _network(self, net: Network, firm: np.ndarray) -> Variable:
        """Add one network's rows. Returns whether each node is fed [stages, nodes]. `firm` loads must be."""
        problem, graph, island = self._problem, net.graph, net.graph.island
        on, islands = self.on[:, self._district.parts[net.carrier]], island.max() + 1
        there, live = (grouped(flags, island, islands) > 0 for flags in (graph.fed, net.live))
        needed = (grouped(firm[:, net.loads.index], island[net.load_at], islands) > 0) & live
        fed, routes = self._binary("fed", islands, there | needed, live), np.flatnonzero(graph.route)
        built, used = self._binary("built", len(routes)), fed.columns[:, island[graph.tail]]
        used[:, routes] = built.columns
        problem.add("one_variant", self._adds_up(Variable(used), on, net.link) == 0)
        offered = np.flatnonzero(net.variants["offered"])
        changing, link = np.unique(net.link[offered], return_inverse=True)
        problem.add("branch_stays", grouped(on[1:, offered] - on[:-1, offered], link, len(changing)) >= 0)

        new, tail, head = np.flatnonzero(live & ~there), island[graph.tail[routes]], island[graph.head[routes]]
        problem.add("one_way_in", grouped(built, np.searchsorted(new, head), len(new)) == fed[:, new])
        for a, b in sorted(set(zip(tail[~there[tail]], head[~there[tail]], strict=True))):
            between = ((tail == a) & (head == b)) | ((tail == b) & (head == a))
            problem.add("route_from_fed", built[:, between].sum(1) <= fed[:, a])
        for target in new.tolist():
            stage = int(needed[:, target].argmax()) if needed[:, target].any() else self._stages - 1
            ways = graph.maybe_beyond[routes] @ (island == target) > 0
            self._path(tail[ways], head[ways], there, target, built[stage, ways], fed[stage, target])
        return fed[:, island]

    def _path(
        self, tail: np.ndarray, head: np.ndarray, there: np.ndarray, target: int, built: Variable, fed: Variable
    ) -> None:
        """A unit of flow reaches the target along built routes, which rules out a ring that feeds itself.

        Routes stay, so one stage is enough.
        """
        on_the_way, entering = np.unique(head, return_inverse=True)
        if len(on_the_way) < 3:
            return
        leaving = np.where(np.isin(tail, on_the_way), np.searchsorted(on_the_way, tail), -1)
        flow = self._problem.variable("path", 0, there[tail] | (leaving >= 0))
        self._problem.add("path_capacity", flow <= built)
        staying = grouped(flow, entering, len(on_the_way)) - grouped(flow, leaving, len(on_the_way))
        self._problem.add("path_balance", staying == fed * (on_the_way == target))

    def _devices(self) -> None:
        """Add the rows of the devices' sites."""
        problem, district = self._problem, self._district
        frame, on = district.devices, self.on[:, district.parts["devices"]]
        offered, site = frame["offered"].to_numpy(bool), district.site
        problem.add("device_stays", on[1:, offered] >= on[:-1, offered])
        running = self._binary("running", site.max(initial=-1) + 1)
        problem.add("one_device", self._adds_up(running, on, site) == 0)
        for number, variant in enumerate(np.unique(site, return_index=True)[1]):
            nodes = ((name, district.device_at(name)[variant]) for name in district.networks)
            ports = [self.fed[name][:, node] for name, node in nodes if node >= 0]
            unsure = [fed for fed in ports if not problem.least(fed).all()]
            retired = on[:, (site == number) & frame["retires"].to_numpy(bool)]
            for fed in unsure:
                problem.add("device_connected", running[:, number] - retired.sum(1) <= fed)
            if not offered[variant] and unsure:
                problem.add("existing_device_runs", running[:, number] - sum(unsure) >= 1 - len(unsure))
            elif not offered[variant]:
                problem.narrow(running[:, number] if retired.column.size else on[:, variant], low=1)
        # The search does best to branch on whether a site has at least some size, and on how many sites have.
        sizes = frame.assign(site=site, variant=np.arange(len(frame)))[offered]
        larger = sizes.merge(sizes, on="site", suffixes=("", "_larger")).query("price_larger >= price")
        number = np.searchsorted(sizes["variant"], larger["variant"])
        at_least = self._binary("device_at_least", len(sizes))
        problem.add("device_at_least", self._adds_up(at_least, on[:, larger["variant_larger"].to_numpy()], number) == 0)
        alike = sizes.assign(region=self._regions()[offered]).groupby(["type", "region"]).ngroup().to_numpy(int)
        sites = np.bincount(alike)
        groups, group = np.unique(alike[sites[alike] > 1], return_inverse=True)
        counts = self._binary("device_count", len(groups), high=sites[groups])
        problem.add("device_count", self._adds_up(counts, at_least[:, sites[alike] > 1], group) == 0)

    def _regions(self) -> np.ndarray:
        """For each device, the region of the last of its carriers."""
        regions = np.zeros(len(self._district.devices), int)
        for name, net in self._district.networks.items():
            at = self._district.device_at(name)
            regions = np.where(at >= 0, net.graph.region[at], regions)
        return regions

    def _pay(self) -> None:
        """Add the investments and the fixed upkeep to the objective."""
        problem, stages, variants = self._problem, self._stages, self._district.variants
        cost, offered = self._costs.capital.transpose(1, 2, 0) / self._money, variants["offered"].to_numpy(bool)
        problem.minimise(self._costs.upkeep / self._money * self.on)
        for size, price in zip(self.sizes, self._costs.by_size.transpose(1, 0, 2) / self._money, strict=True):
            problem.minimise(-np.diff(price, axis=0, append=0) * size)
        # Where replacement changes nothing about an asset's cost, the stage of building says all.
        simple = offered & (variants["life_years"].isna() | (variants["table"] == "devices")).to_numpy()
        bought, on = problem.variable("bought_in", 0, 1, (stages, simple.sum())), self.on[:, simple]
        problem.add("purchase", bought[0] >= on[0])
        problem.add("purchase", bought[1:] >= on[1:] - on[:-1])
        problem.minimise(cost[:, stages, simple] * bought)

        first, stop = np.triu_indices(stages + 1, 1)
        spells = problem.variable("spell", 0, 1, (len(first), (offered & ~simple).sum()))
        for stage in range(stages):
            serving = spells[(first <= stage) & (stage < stop)].sum(0)
            problem.add("spells", serving == self.on[stage, offered & ~simple])
        problem.minimise(cost[first, stop][:, offered & ~simple] * spells)

    def pseudo_costs(self) -> tuple[np.ndarray, np.ndarray]:
        """Columns to branch on, and a first estimate of the money that depends on each."""
        variants, costs = self._district.variants, np.zeros(self._problem.width)
        own = pd.DataFrame(self._costs.capital[..., -1] + np.abs(self._costs.upkeep[::-1].cumsum(axis=0)[::-1].T))
        dearest = own.groupby([variants["table"], variants["id"]]).transform("max")
        costs[self.on.columns] = np.where(variants["offered"], own.T, dearest.T)
        for totals, members in self._totals:
            np.maximum.at(costs, totals.columns, costs[members.columns])
        return np.flatnonzero(costs), costs[costs != 0]


def cannot_be_shed(loads: LoadTerms, shedding: bool) -> np.ndarray:
    """Whether each load must be connected. Even with `shedding`, one that feeds in or draws only kvar must."""
    firm = (loads.active < 0) | ((loads.active == 0) & (loads.reactive != 0))
    return (firm if shedding else firm | (loads.active > 0)).any(axis=0)
