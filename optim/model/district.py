"""Everything in a district that is or could be in service, indexed for the convex model.

A *variant* is one form that an asset can take: a link with the branch that is there, a link with one of its options,
a device that is there, or a device site with one of its options. A district in service is a choice of variants.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, schema, timeline
from iesenv.physics import laws
from iesenv.physics.equipment import device_nodes
from iesenv.physics.graph import Names
from iesenv.physics.states import States
from optim._per_case import per_case
from optim.model.forms import COMMON, RATINGS, branch_forms, device_forms, device_traits, devices_in, without
from optim.model.ledger import Places
from optim.model.orientation import Orientation, merged, orient
from optim.solvers import grouped

RATING = {carrier: names[-1] for carrier, names in RATINGS.items()}
NOMINAL_K = 35.0  # the spread at which a unit of water carries a unit of heat


@dataclass(eq=False)
class Network:
    """One carrier's network.

    `variants` has a row for each link and each branch that it could hold. Beside the asset's own columns, it has
    `table`, `offered`, `link`, `tail` and `head`.
    """

    carrier: str
    nodes: pd.DataFrame
    first: int  # the simulator's number of its first node. Here they count from 0.
    graph: Orientation
    variants: pd.DataFrame
    supplies: pd.DataFrame  # with `at`, the node's position; the index is the simulator's number
    loads: pd.DataFrame  # likewise
    live: np.ndarray  # the nodes that a supply reaches, or can reach
    apart: bool = False  # whether its branches are left out

    def __post_init__(self) -> None:
        self.link, self.tail, self.head = (self.variants[name].to_numpy(int) for name in ("link", "tail", "head"))
        self.rating = laws.numbers(self.variants, RATING[self.carrier])
        self.supply_at, self.load_at = (frame["at"].to_numpy(int) for frame in (self.supplies, self.loads))
        self.unsupplied = self.live & ~np.isin(np.arange(len(self.nodes)), self.supply_at)

    @property
    def reversible(self) -> np.ndarray:
        """Whether each variant's flow can run towards its tail, or stop although there is load beyond it."""
        return self.variants["reversible"].to_numpy(bool)

    @cached_property
    def fed_island(self) -> np.ndarray:
        """For each node, a number from 0 for its island, or -1 if that has no supply."""
        supplied = np.unique(self.graph.island[self.supply_at])
        return np.where(self.graph.fed, np.searchsorted(supplied, self.graph.island), -1)

    def without(self, nodes: np.ndarray, fed: np.ndarray) -> "Network":
        """Without the links into these nodes, which then have no supply unless they count as `fed`."""
        kept = ~nodes[self.graph.head]
        variants = self.variants.assign(link=(np.cumsum(kept) - 1)[self.link])[kept[self.link]].reset_index(drop=True)
        graph = self.graph.only(kept)._replace(fed=self.graph.fed | fed)
        return replace(self, graph=graph, variants=variants, live=(self.live & ~nodes) | fed)

    def waiving(self, limits: Collection[tuple[str, str, str]]) -> "Network":
        """Without these limits, each given by its table, id and quantity."""
        nodes, variants, supplies = self.nodes.copy(), self.variants.copy(), self.supplies.copy()
        for table, name, quantity in limits:
            if table == schema.NODES[self.carrier]:
                nodes.loc[nodes["id"] == name, quantity] = (
                    np.inf if "_max_" in quantity else -np.inf if self.carrier == "gas" else 0
                )
            elif schema.BRANCHES.get(table) == self.carrier:
                variants.loc[(variants["table"] == table) & (variants["id"] == name), RATINGS[self.carrier]] = np.inf
            elif quantity == "export_max_kw":
                supplies.loc[supplies["id"] == name, quantity] = np.inf
        return replace(self, nodes=nodes, variants=variants, supplies=supplies)

    def of_variants(self, replay: States, values: np.ndarray, *, signed: bool = False) -> np.ndarray:
        """Turn a replay's values by branch into values by variant. NaN where the replay had no such branch."""
        tables = [table for table, carrier in schema.BRANCHES.items() if carrier == self.carrier]
        number = {key: k for k, key in enumerate((table, name) for table in tables for name in replay.model.ids[table])}
        columns = [number.get(key, -1) for key in zip(self.variants["table"], self.variants["id"], strict=True)]
        found = np.c_[values, np.full(len(values), np.nan)][:, columns]
        return np.where(self.variants["flipped"], -found, found) if signed else found

    def by_node(self, values: Any, at: np.ndarray) -> Any:
        """The sums of an array or expression [..., items] by the node that each item is `at`."""
        return grouped(values, at, len(self.nodes))

    def position(self, ids: pd.Series) -> np.ndarray:
        return pd.Index(self.nodes["id"]).get_indexer(ids)


@dataclass(frozen=True, eq=False)
class District:
    """The networks and the devices. Variants are numbered through the networks, in order, and then the devices."""

    case: Case
    networks: dict[str, Network]
    devices: pd.DataFrame  # with `offered`, and the number of a node for each carrier
    unit_kw: float  # the model's unit of power, and
    unit_price: float  # of money per kWh: near the case's own sizes, so that the solvers see numbers near 1

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where the variants of each carrier, and of "devices", stand among all variants."""
        return slices({name: len(net.variants) for name, net in self.networks.items()} | {"devices": len(self.devices)})

    @cached_property
    def variants(self) -> pd.DataFrame:
        frames = [net.variants for net in self.networks.values()] + [self.devices]
        return pd.DataFrame({name: np.concatenate([f[name].to_numpy() for f in frames]) for name in COMMON})

    @cached_property
    def places(self) -> Places:
        names, tables = Names(self.case), (assets.arrays(self.case, table) for table in ("loads", "supplies"))
        load_node, supply_node = (names.find(table["carrier"], table["node"]) for table in tables)
        load_node[~_live(self.networks)[load_node]] = -1
        devices = *device_traits(self.devices), self.devices[list(schema.CARRIERS)].to_numpy(int)
        unit_cost = self.unit_kw * self.unit_price * timeline.step_hours(self.case)
        return Places(*devices, load_node, supply_node, self.unit_kw, unit_cost)

    @cached_property
    def site(self) -> np.ndarray:
        """A number for each variant of a device, the same for those of one site."""
        return pd.factorize(self.devices["id"])[0]

    def in_stage(self, case: Case, stage: int) -> "District":
        """A district with options as it is in a stage, from 1, whose values `case` has."""

        def changed(table: str, rows: pd.DataFrame) -> pd.DataFrame:
            return assets.resolved(case, table).loc[rows.index].assign(at=rows["at"])

        networks = {
            name: replace(net, supplies=changed("supplies", net.supplies), loads=changed("loads", net.loads))
            for name, net in self.networks.items()
        }
        return replace(self, case=case, networks=networks, devices=devices_in(case, self.devices, stage))

    def waiving(self, limits: Collection[tuple[str, str, str]]) -> "District":
        return replace(self, networks={name: net.waiving(limits) for name, net in self.networks.items()})

    @property
    def unserved_price(self) -> float:
        return self.case.settings["costs.unserved_per_kwh"] / self.unit_price

    def per_rating(self, carrier: str) -> float:
        """The flow of a plan's model that one unit of a branch's rating stands for."""
        water = self.case.settings["heat.heat_capacity_j_per_kg_k"] / 1000 * NOMINAL_K
        return {"power": laws.BASE_KVA, "gas": 1, "heat": water}[carrier] / self.unit_kw

    def device_at(self, carrier: str) -> np.ndarray:
        """Each variant's node in that network, or -1."""
        return np.maximum(self.places.device_node[:, schema.CARRIERS.index(carrier)] - self.networks[carrier].first, -1)

    def numbering(self, net: Network, group: np.ndarray) -> np.ndarray:
        """Extend a `group` for each of one network's nodes to all nodes, as `Ledger.inflow` takes it."""
        numbers = np.full(sum(len(each.nodes) for each in self.networks.values()) + 1, -1)
        numbers[net.first : net.first + len(group)] = group
        return numbers

    @cached_property
    def pump_at(self) -> np.ndarray:
        """The bus at which each heat supply's network draws its pump power, or -1."""
        heat = self.networks.get("heat")
        if heat is None or "power" not in self.networks:
            return np.full(0 if heat is None else len(heat.supplies), -1)
        return self.networks["power"].position(heat.supplies["bus"])


def survey(
    case: Case, *, options: bool = False, barred_kinds: tuple[str, ...] = (), apart: tuple[str, ...] = ()
) -> District:
    """The district as it stands or, with `options`, with all that could be built but devices of `barred_kinds`.

    The carriers that are `apart` get no branches, and their nodes are joined without limit or loss.
    """
    networks, first = {}, 0
    for carrier, table in schema.NODES.items():
        if count := len(assets.arrays(case, table)["id"]):
            networks[carrier], first = _network(case, carrier, first, options, carrier in apart), first + count
    devices = device_forms(case, options, barred_kinds)
    nodes, live = device_nodes(devices, Names(case)), _live(networks)
    devices = devices.assign(**dict(zip(schema.CARRIERS, nodes.T, strict=True)))
    reached = live[nodes].all(axis=1)
    if options:
        devices = devices[reached].reset_index(drop=True)
    else:  # They keep the simulator's numbers.
        devices = without(devices, ~reached).assign(capacity_kwh=devices["capacity_kwh"])
    stages = [(case, devices)]
    for stage in np.unique(case._content.tables["changes"]["from_stage"]).astype(int).tolist() if options else ():
        stages.append((now := growth.changed(case, stage), devices_in(now, devices, stage)))
    networks = {name: _marking_reversible(net, stages) for name, net in networks.items()}
    return District(case, networks, devices, _unit_kw(case, devices), _unit_price(case, devices))


def _live(networks: dict[str, Network]) -> np.ndarray:
    """Whether a supply can reach each node of the district. A last entry, true, is for node -1."""
    return np.concatenate([*(net.live for net in networks.values()), [True]])


@per_case
def standing(case: Case) -> District:
    """The district as it stands, with no options."""
    return survey(case)


def slices(sizes: dict[str, int]) -> dict[str, slice]:
    """Where parts of these sizes stand, one after another."""
    return {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, accumulate(sizes.values()), strict=True)}


def _network(case: Case, carrier: str, first: int, options: bool, apart: bool) -> Network:
    nodes = assets.resolved(case, schema.NODES[carrier])
    ids = pd.Index(nodes["id"])
    supplies, loads = (
        frame[frame["carrier"] == carrier].assign(at=lambda rows: ids.get_indexer(rows["node"]))
        for frame in (assets.resolved(case, "supplies"), assets.resolved(case, "loads"))
    )
    forms = branch_forms(case, carrier, options)
    forms = forms[~forms["retires"]]  # A network that can do without a branch is bounded apart.
    forms = forms.assign(branch=forms.groupby(["table", "id"], sort=False).ngroup().astype(int))
    branches = forms.drop_duplicates("branch")
    ends = np.c_[ids.get_indexer(branches["from"]), ids.get_indexer(branches["to"])]
    route, supply_at = branches["offered"].to_numpy(bool), supplies["at"].to_numpy(int)
    graph = merged(len(nodes), ends, supply_at) if apart else orient(len(nodes), ends, route, supply_at)
    links = pd.DataFrame({name: getattr(graph, name) for name in ("branch", "tail", "head", "flipped", "route")})
    variants = links.assign(link=np.arange(len(links))).merge(forms, on="branch")
    variants = variants.sort_values(["link", "offered", "price"], kind="stable", ignore_index=True)
    live = graph.fed.copy()
    live[graph.head], live[graph.tail] = True, True
    return Network(carrier, nodes, first, graph, variants, supplies, loads, live, apart)


def _marking_reversible(net: Network, stages: list[tuple[Case, pd.DataFrame]]) -> Network:
    """The network with its variants' column `reversible`.

    A flow can reverse in a loop, and where anything beyond it can feed in, in any stage. That of a gas regulator
    cannot.
    """
    sources = np.zeros(len(net.nodes))
    for case, devices in stages:
        gives = (laws.device_yields(case, devices)[..., schema.CARRIERS.index(net.carrier)] > 0).any(axis=0)
        loads = assets.resolved(case, "loads").loc[net.loads.index]
        injects = (timeline.table(case, loads["profile"]) * loads["kw"].to_numpy(float) < 0).any(axis=0)
        sources[np.r_[devices[net.carrier].to_numpy(int)[gives] - net.first, net.load_at[injects]]] = 1
    reversible = ~net.graph.radial | (net.graph.maybe_beyond @ sources > 0)
    one_way = net.graph.radial[net.link] & (net.variants["table"] == "gas_regulators").to_numpy(bool)
    return replace(net, variants=net.variants.assign(reversible=reversible[net.link] & ~one_way))


def _unit_kw(case: Case, devices: pd.DataFrame) -> float:
    """The power of ten at or below a fifth of the peak demand."""
    loads = assets.resolved(case, "loads")
    peaks = {value: np.abs(timeline.series(case, value)).max() for value in set(loads["profile"])}
    demand = sum(abs(kw) * peaks[profile] for kw, profile in zip(loads["kw"], loads["profile"], strict=True))
    return float(10 ** np.floor(np.log10(max(demand / 5 or devices["capacity_kw"].sum() / 5, 1e-3))))


def _unit_price(case: Case, devices: pd.DataFrame) -> float:
    """The mean price of the dearest supply."""
    prices = [np.abs(timeline.series(case, v)).mean() for v in assets.resolved(case, "supplies")["price_per_kwh"]]
    return float(max(prices, default=0.0) or max(devices["om_per_kwh"], default=0.0) or 0.1)
