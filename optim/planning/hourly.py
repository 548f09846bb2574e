"""The master's view of every step: devices, supplies and one balance per zone, with the networks inside left out.

A zone is a fed island with the new nodes that only it can reach, or a group of new nodes that several can reach.
Each row here is a sum of the subproblem's rows, so it holds for every plan.
"""

import numpy as np
from scipy.sparse import coo_array, csgraph

from iesenv.case import schema
from optim.omef import bounds, power
from optim.omef.district import Network
from optim.omef.terms import Lines, Pipes
from optim.planning.choices import Choices
from optim.planning.programme import Programme, Term
from optim.planning.task import Task

INF = np.inf
Injection = tuple[np.ndarray, np.ndarray, np.ndarray]  # nodes [items], columns and coefficients [steps, items]


def zones(net: Network) -> np.ndarray:
    graph, count = net.graph, len(net.nodes)

    def joined(links: np.ndarray) -> np.ndarray:
        edges = coo_array((np.ones(links.sum()), (graph.tail[links], graph.head[links])), shape=(count, count))
        return csgraph.connected_components(edges, directed=False)[1]

    feeding = graph.route & graph.fed[graph.tail]
    group = joined(~feeding)
    feeders = np.unique(np.c_[group[graph.head[feeding]], group[graph.tail[feeding]]], axis=0)
    contested = np.bincount(feeders[:, 0], minlength=count) > 1
    return joined(~(feeding & contested[group[graph.head]]))


class Hourly:
    """One stage. `injections[carrier]` and `demand[carrier]` give each node's balance but for its branches."""

    def __init__(self, lp: Programme, task: Task, choices: Choices, stage: int) -> None:
        self._lp, self._task, self._choices, self._stage = lp, task, choices, stage
        self._now, district = task.conditions[stage], task.district
        self._worth = task.worth[stage][:, None] / choices.money
        self._first_column = len(lp.cost)
        self.on = {name: choices.on[stage, part] for name, part in district.parts.items()}
        self.injections: dict[str, list[Injection]] = {name: [] for name in district.networks}
        self.demand: dict[str, np.ndarray] = {}
        self.shed: dict[str, np.ndarray] = {}  # columns: shares of the loads
        self.crossing: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # links between zones, and their flows
        self.loss = np.zeros((self._now.steps, 0), int)  # of power, by zone
        self._setpoints = (np.zeros((self._now.steps, 0), int),) * 2
        self._devices()
        for net in district.networks.values():
            self._loads(net)
            self._supplies(net)
        self._pumps()
        for net in district.networks.values():
            self._balances(net)
        self.paid = np.arange(self._first_column, len(lp.cost))  # the columns that make up the running cost

    def setpoints(self, values: np.ndarray) -> np.ndarray:
        """[steps, variants] in kW, right for the variants in service."""
        out, taken = self._setpoints
        return (values[out] - np.where(taken >= 0, values[taken], 0)) * self._task.district.unit_kw

    def _devices(self) -> None:
        """The options of a site that differ in size alone share one set point."""
        lp, district, terms, on = self._lp, self._task.district, self._now.devices, self.on["devices"]
        if not len(on):
            return
        site = district.devices.groupby("id", sort=False).ngroup().to_numpy()
        traits = np.r_[site[None], terms.upkeep, terms.keep, terms.charge, *np.moveaxis(terms.yields, 2, 0)]
        _, first, unit = np.unique(traits, axis=1, return_index=True, return_inverse=True)
        unit = unit.ravel()
        available = np.minimum(terms.available, self._absorbed())
        most = bounds.largest(available, unit)
        out = lp.columns(0, most, self._worth * terms.upkeep[:, first])
        stores = np.flatnonzero(np.isin(first, district.stores))
        taken = np.full(out.shape, -1)
        taken[:, stores] = lp.columns(0, most[:, stores], self._worth * terms.upkeep[:, first[stores]])
        certain = np.array(~district.devices["offered"].to_numpy(bool))
        for name, net in district.networks.items():
            at = district.device_at(name)
            certain &= (at < 0) | net.graph.fed[at]
            gives = terms.yields[:, first, schema.CARRIERS.index(name)]
            self.injections[name] += [(at[first], out, gives), (at[first], taken, -gives)]
        limited = (most > 0) & (~certain[first] | np.isin(first, district.stores))
        row = np.where(limited, np.cumsum(limited).reshape(limited.shape) - 1, -1)
        lp.rows(np.full(limited.sum(), -INF), 0, (row, out, 1), (row, taken, 1), (row[:, unit], on, -available))
        self._setpoints = out[:, unit], taken[:, unit]
        for k in stores:
            self._store(first[k], np.flatnonzero(unit == k), out[:, k], taken[:, k])

    def _absorbed(self) -> np.ndarray:
        """The set point at which each device gives all the gas or heat that its region can take.

        Without this, a small part of a large device would serve the whole demand.
        """
        district, yields = self._task.district, self._now.devices.yields
        most = np.full(yields.shape[:2], INF)
        for name in district.networks.keys() - {"power"}:
            net, gives = district.networks[name], yields[..., schema.CARRIERS.index(name)]
            takes = np.zeros((len(gives), len(net.nodes)))
            takes[:, net.graph.region[net.supply_at]] = self._now.carriers[name].supplies.most
            takes = takes[:, net.graph.region[district.device_at(name)]]
            most = np.minimum(most, np.where(gives > 0, takes / np.maximum(gives, 1e-12), INF))
        most[:, district.stores] = INF
        return most

    def _store(self, first: int, variants: np.ndarray, out: np.ndarray, taken: np.ndarray) -> None:
        lp, terms, on = self._lp, self._now.devices, self.on["devices"][variants]
        sizes, steps = terms.energy[0, variants], np.arange(self._now.steps)
        level = lp.columns(np.zeros(len(steps)), sizes.max())
        starts = np.array([period.start for period in self._task.sample.periods])
        ends = np.array([period.stop - 1 for period in self._task.sample.periods])
        before = np.where(np.isin(steps, starts), -1, level[steps - 1])
        lp.rows(
            np.zeros(len(steps)),
            0,
            (steps, level, -1),
            (steps, before, terms.keep[:, first]),
            (starts[:, None], on, terms.keep[0, first] * sizes / 2),
            (steps, taken, terms.charge[:, first]),
            (steps, out, -terms.discharge[:, first]),
        )
        lp.rows(np.full(len(steps), -INF), 0, (steps, level, 1), (steps[:, None], on, -sizes))
        row = np.arange(len(ends))
        lp.rows(np.zeros(len(ends)), INF, (row, level[ends], 1), (row[:, None], on, -sizes / 2))

    def _loads(self, net: Network) -> None:
        lp, loads, at = self._lp, self._now.carriers[net.carrier].loads, net.load_at
        self.demand[net.carrier] = loads.active @ net.placing(at) * net.live
        wanted = np.maximum(loads.active, 0)
        price = self._worth * self._task.unserved_price
        lp.columns(1, 1, (price * wanted * ~net.live[at]).sum())
        if self._task.shedding:
            wanted = wanted * net.live[at]
            self.shed[net.carrier] = shed = lp.columns(0, 1, price * wanted)
            self.injections[net.carrier].append((at, shed, wanted))
            new = net.live[at] & ~net.graph.fed[at]
            lp.each(1, INF, (shed[:, new], 1), (self._choices.fed[net.carrier][self._stage, at[new]], 1))

    def _supplies(self, net: Network) -> None:
        lp, terms, at = self._lp, self._now.carriers[net.carrier].supplies, net.supply_at
        bought = lp.columns(0, terms.rated, self._worth * terms.price)
        sold = lp.columns(0, terms.most_export, -self._worth * terms.export_price)
        ones = np.ones(bought.shape)
        self.injections[net.carrier] += [(at, bought, ones), (at, sold, -ones)]
        if self._task.shedding:
            beyond = lp.columns(0, terms.most, self._worth * (terms.price + self._task.unserved_price))
            self.injections[net.carrier].append((at, beyond, ones))
        both = (terms.export_price > terms.price) & (terms.most_export > 0) & (terms.rated > 0)
        lp.each(-INF, 1, (bought[both], 1 / terms.rated[both]), (sold[both], 1 / terms.most_export[both]))

    def _pumps(self) -> None:
        district, pumps = self._task.district, self._now.pumps
        if "heat" not in district.networks:
            return
        nodes, at = self._now.carriers["heat"].nodes, district.networks["heat"].supply_at
        self.lift = self._lp.columns(nodes.floor[:, at], nodes.ceiling[:, at])
        if "power" in district.networks:
            net = district.networks["power"]
            self.injections["power"].append((district.pump_at, self.lift, -pumps.per_lift))
            self.demand["power"] = self.demand["power"] + pumps.rest @ net.placing(district.pump_at) * net.live

    def _balances(self, net: Network) -> None:
        lp, graph, name = self._lp, net.graph, net.carrier
        branches, on = self._now.carriers[name].branches, self.on[name]
        zone = np.full(len(net.nodes), -1)
        zone[net.live] = np.unique(zones(net)[net.live], return_inverse=True)[1]
        placed = bounds.incidence(zone, zone.max() + 1)
        row = np.arange(self._now.steps * placed.shape[1]).reshape(self._now.steps, -1)
        row_at = np.c_[row, np.full(len(row), -1)][:, np.r_[zone, -1]]  # node -1, and zone -1, have no row
        terms: list[Term] = [(row_at[:, at], columns, gives) for at, columns, gives in self.injections[name]]

        links = np.flatnonzero(zone[graph.tail] != zone[graph.head])
        size = bounds.largest(bounds.Range(branches.low, branches.high).size, net.link)[:, links]
        flow = lp.columns(-size, size)
        self.crossing[name] = links, flow
        terms += [(row_at[:, graph.head[links]], flow, 1), (row_at[:, graph.tail[links]], flow, -1)]
        members = np.flatnonzero(np.isin(net.link, links))
        own = np.arange(flow.size).reshape(flow.shape)
        for sign, limit in ((1, branches.high), (-1, branches.low)):
            most = (own[:, np.searchsorted(links, net.link[members])], on[members], sign * limit[:, members])
            lp.rows(np.zeros(flow.size), INF, (own, flow, -sign), most)

        if isinstance(branches, Pipes):
            terms += [(row_at[:, end[net.link]], on, -branches.loss / 2) for end in (graph.tail, graph.head)]
        else:
            self.loss = lp.columns(*(values @ placed for values in self._power_losses(net, branches)))
            terms.append((row, self.loss, -1))
        demand = self.demand[name] @ placed
        lp.rows(demand, demand, *terms)

    def _power_losses(self, net: Network, lines: Lines) -> bounds.Range:
        """The least and the most that is lost at each node."""
        nodes = self._now.carriers["power"].nodes
        potential = power.mean_potentials(net, lines.tail_gain, lines.head_gain, nodes)
        own = power.between(lines.g, *potential)
        own = bounds.Range(own.low, own.high + lines.r * lines.most_squared_current)
        return bounds.with_branches(net, power.between(power.shunts(self._task.district, net)[0], *nodes), own)
