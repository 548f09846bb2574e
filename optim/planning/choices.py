"""Which plans are allowed, and what they cost to build: the paper's (15) to (21). Every method has these rows."""

import numpy as np

from iesenv.case import schema
from optim.omef.district import Network
from optim.planning.programme import Programme
from optim.planning.task import Task

INF = np.inf


class Choices:
    """Adds the columns `on[stages, variants]`, with their rules and their costs in units of `money`."""

    def __init__(self, lp: Programme, task: Task) -> None:
        self._lp, self._task, district = lp, task, task.district
        self.money = task.money
        self.on = lp.columns(np.zeros((task.stages, len(district.variants))), 1, integer=True)
        self._groups: list[tuple[np.ndarray, np.ndarray]] = []  # columns that add up others, and those others
        self.fed = {name: self._network(net) for name, net in district.networks.items()}  # [stages, nodes]
        self._devices()
        self._costs()
        self.stakes = np.zeros(len(lp.cost))  # roughly the money that hangs on each integer column
        self.stakes[self.on] = self._stakes()
        for sums, members in self._groups:
            np.maximum.at(self.stakes, sums, self.stakes[members])

    def plan(self, values: np.ndarray) -> np.ndarray:
        return values[self.on] > 0.5

    def exclude(self, stage: int, on: np.ndarray, among: np.ndarray | slice = slice(None)) -> None:
        """The stage must differ from `on` in some variant, of all or `among` some."""
        self._lp.rows(1 - on[among].sum(), INF, (0, self.on[stage, among], np.where(on[among], -1, 1)))

    def charge(self, stage: int, on: np.ndarray, cost: float, paid: np.ndarray) -> None:
        """The columns `paid` cost at least `cost` when the stage has exactly the variants `on`.

        With `exclude`, this keeps a plan from being found twice at the wrong price, so every search ends.
        """
        lp, cost = self._lp, cost / self.money
        relief = max(cost - np.minimum(lp.cost[paid] * lp.low[paid], lp.cost[paid] * lp.high[paid]).sum(), 0)
        differs = (0, self.on[stage], relief * np.where(on, -1, 1))
        lp.rows(cost - relief * on.sum(), INF, (0, paid, lp.cost[paid]), differs)

    def _stakes(self) -> np.ndarray:
        task, variants = self._task, self._task.district.variants
        dearest = variants.groupby(["table", "id"])["price"].transform("max").to_numpy(float)
        price = np.where(variants["offered"], variants["price"].to_numpy(float), dearest)
        return np.outer(
            [task.sample.horizon.asset_value(np.nan, stage + 1, None) for stage in range(task.stages)], price
        )

    def _sums(self, columns: np.ndarray, group: np.ndarray, count: int, most: float | np.ndarray = 1) -> np.ndarray:
        """Integer columns [stages, groups] that add up `columns[stages, members]`."""
        sums = self._lp.columns(np.zeros((len(columns), count)), most, integer=True)
        row = np.arange(sums.size).reshape(sums.shape)
        self._lp.rows(np.zeros(sums.size), 0, (row, sums, -1), (row[:, group], columns, 1))
        self._groups.append((sums[:, group], columns))
        return sums

    def _network(self, net: Network) -> np.ndarray:
        """An island that is fed has exactly one route into it, from an island that is fed. Nothing is removed."""
        lp, graph, stages = self._lp, net.graph, self._task.stages
        on, island = self.on[:, self._task.district.parts[net.carrier]], graph.island
        islands = island.max() + 1
        there, live = (np.bincount(island, flags, islands) > 0 for flags in (graph.fed, net.live))
        needed = np.array([self._needed(net, stage, islands) for stage in range(stages)]) & live
        fed = lp.columns(there | needed, live[None], integer=True)
        links = np.arange(stages * len(graph.tail)).reshape(stages, -1)
        routes = np.flatnonzero(graph.route)
        used = fed[:, island[graph.tail]]
        used[:, routes] = lp.columns(np.zeros((stages, len(routes))), 1, integer=True)
        lp.rows(np.zeros(links.size), 0, (links, used, -1), (links[:, net.link], on, 1))
        self._groups.append((used[:, net.link], on))
        offered = np.flatnonzero(net.variants["offered"])
        changing, link = np.unique(net.link[offered], return_inverse=True)
        row = np.arange((stages - 1) * len(changing)).reshape(stages - 1, len(changing))
        lp.rows(np.zeros(row.size), INF, (row[:, link], on[1:, offered], 1), (row[:, link], on[:-1, offered], -1))

        new = np.flatnonzero(live & ~there)
        tail, head = island[graph.tail[routes]], island[graph.head[routes]]
        row = np.arange(stages * len(new)).reshape(stages, -1)
        lp.rows(np.zeros(row.size), 0, (row, fed[:, new], -1), (row[:, np.searchsorted(new, head)], used[:, routes], 1))
        for a, b in sorted(set(zip(tail[~there[tail]], head[~there[tail]], strict=True))):
            between = routes[((tail == a) & (head == b)) | ((tail == b) & (head == a))]
            each = np.arange(stages)
            lp.rows(np.full(stages, -INF), 0, (each[:, None], used[:, between], 1), (each, fed[:, a], -1))
        for target in new.tolist():
            stage = int(needed[:, target].argmax()) if needed[:, target].any() else stages - 1
            ways = routes[graph.maybe_beyond[routes] @ (island == target) > 0]
            self._path(island[graph.tail[ways]], island[graph.head[ways]], there, target, used[stage, ways], fed[stage])
        return fed[:, island]

    def _needed(self, net: Network, stage: int, islands: int) -> np.ndarray:
        """The islands with a load that cannot be shed."""
        loads = self._task.conditions[stage].carriers[net.carrier].loads
        firm = (loads.active < 0) | ((loads.active == 0) & (loads.reactive != 0))
        if not self._task.shedding:
            firm |= loads.active > 0
        return np.bincount(net.graph.island[net.load_at], firm.any(axis=0), islands) > 0

    def _path(
        self, tail: np.ndarray, head: np.ndarray, there: np.ndarray, target: int, used: np.ndarray, fed: np.ndarray
    ) -> None:
        """A unit of flow reaches the target along built routes, which rules out a ring that feeds itself.

        Routes stay, so one stage is enough.
        """
        on_the_way, row = np.unique(head, return_inverse=True)
        if len(on_the_way) < 3:
            return
        flow = self._lp.columns(np.zeros(len(tail)), 1)
        self._lp.each(-INF, 0, (flow, 1), (used, -1))
        leaving = np.where(there[tail], -1, np.searchsorted(on_the_way, tail))
        usable = there[tail] | np.isin(tail, on_the_way)
        self._lp.narrow(flow[~usable], 0, 0)
        arriving = (np.searchsorted(on_the_way, target), fed[target], -1)
        self._lp.rows(np.zeros(len(on_the_way)), 0, (row, flow, 1), (np.where(usable, leaving, -1), flow, -1), arriving)

    def _devices(self) -> None:
        """A site is built on once, and a device runs only where all its nodes are fed."""
        lp, district = self._lp, self._task.district
        frame, on = district.devices, self.on[:, district.parts["devices"]]
        offered = frame["offered"].to_numpy(bool)
        lp.each(0, INF, (on[1:, offered], 1), (on[:-1, offered], -1))
        sites = frame.drop_duplicates("id")
        running = self._sums(on, frame.groupby("id", sort=False).ngroup().to_numpy(int), len(sites))
        for k, site in enumerate(sites.itertuples()):
            ports = [self.fed[name][:, getattr(site, name)] for name in schema.CARRIERS if getattr(site, name) >= 0]
            for fed in ports:
                if not lp.low[fed].all():
                    lp.each(-INF, 0, (running[:, k], 1), (fed, -1))
            if not site.offered:
                lp.each(1 - len(ports), INF, (running[:, k], 1), *((fed, -1) for fed in ports))
        # Sites of one type can stand in for each other, so the search must be able to branch on their number.
        alike = frame[offered].assign(region=self._regions()[offered]).groupby(["type", "region"]).ngroup()
        sizes = np.bincount(alike.to_numpy(int))
        shared = sizes[alike.to_numpy(int)] > 1
        groups, group = np.unique(alike.to_numpy(int)[shared], return_inverse=True)
        self._sums(on[:, offered][:, shared], group, len(groups), sizes[groups])

    def _regions(self) -> np.ndarray:
        """For each device, the region of the last of its carriers."""
        district = self._task.district
        regions = np.zeros(len(district.devices), int)
        for name, net in district.networks.items():
            at = district.device_at(name)
            regions = np.where(at >= 0, net.graph.region[at], regions)
        return regions

    def _costs(self) -> None:
        """An option's service is cut into spells, each from a stage of building to one of replacement."""
        lp, task, stages = self._lp, self._task, self._task.stages
        variants = task.district.variants
        price, life = variants["price"].to_numpy(float) / self.money, variants["life_years"].to_numpy(float)
        offered, device = variants["offered"].to_numpy(bool), (variants["table"] == "devices").to_numpy()
        for years in np.unique(life[offered]):
            alike = offered & ((life == years) | (np.isnan(life) & np.isnan(years)))
            # Where replacement changes nothing about an asset's cost, one column per stage is enough.
            simple = alike if np.isnan(years) else alike & device
            values = np.array([task.sample.horizon.asset_value(years, stage + 1, None) for stage in range(stages)])
            built = lp.columns(0, 1, np.outer(values, price[simple]))
            before = np.r_[np.full((1, simple.sum()), -1), self.on[:-1, simple]]
            lp.each(0, INF, (built, 1), (self.on[:, simple], -1), (before, 1))
            rest = alike & ~simple
            row = np.arange(stages * rest.sum()).reshape(stages, -1)
            terms = []
            for first in range(stages):
                for stop in range(first + 1, stages + 1):
                    value = task.sample.horizon.asset_value(years, first + 1, stop + 1 if stop < stages else None)
                    terms.append((row[first:stop], lp.columns(0, 1, value * price[rest]), 1))
            lp.rows(np.zeros(row.size), 0, (row, self.on[:, rest], -1), *terms)
