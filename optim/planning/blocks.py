"""The networks inside the master, for single steps that bind and for weighted means of steps.

A block has one flow per link and one potential per node, tied to the hourly set points by the nodal balances. The
branches' laws reach it as cuts. All blocks of a carrier are kept in flat arrays, so that one pass finds every cut.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optim.omef import bounds, power
from optim.omef.district import Network
from optim.omef.terms import Lines, Nodes
from optim.planning.hourly import Hourly
from optim.planning.programme import Programme, Term
from optim.planning.task import Task

Arrays = dict[str, np.ndarray]


class Block(NamedTuple):
    carrier: str
    stage: int  # from 0
    steps: tuple[int, ...]
    weights: tuple[float, ...]


class Blocks:
    """`sites` has a row per block and link, `members` per site and variant, and `entries` per member and step."""

    def __init__(self, lp: Programme, task: Task, net: Network) -> None:
        self._lp, self._task, self.net = lp, task, net
        self.blocks: list[Block] = []
        self.sites: Arrays = {}
        self.members: Arrays = {}
        self.entries: Arrays = {}

    def add(self, block: Block, hourly: Hourly) -> None:
        lp, net, graph = self._lp, self.net, self.net.graph
        steps, weights = np.array(block.steps), np.array(block.weights) / sum(block.weights)
        now = self._task.conditions[block.stage].at(steps)
        terms = now.carriers[net.carrier]
        branches = terms.branches._replace(low=np.minimum(terms.branches.low, terms.branches.high))
        nodes = Nodes(*(weights @ values for values in terms.nodes))
        potential = lp.columns(*nodes)
        members = {name: weights @ values for name, values in branches._asdict().items()}
        members["on"] = hourly.on[net.carrier]
        sites = {
            "flow": self._within(members["low"], members["high"]),
            "reversible": np.bincount(net.link, net.variants["reversible"].to_numpy(float)) > 0,
        }
        for end, at in (("tail", graph.tail), ("head", graph.head)):
            sites |= {end: potential[at], f"{end}_floor": nodes.floor[at], f"{end}_ceiling": nodes.ceiling[at]}

        def mean(at: np.ndarray, columns: np.ndarray, gives: np.ndarray) -> Term:
            return at, columns[steps], weights[:, None] * gives[steps]

        def tie(columns: np.ndarray, by_step: np.ndarray) -> None:
            row = np.arange(len(columns))
            lp.rows(np.zeros(len(row)), 0, (row, columns, -1), mean(row, by_step, np.ones(by_step.shape)))

        links, flows = hourly.crossing[net.carrier]
        tie(sites["flow"][links], flows)
        balance = [mean(*injection) for injection in hourly.injections[net.carrier]]
        balance += [(graph.head, sites["flow"], 1), (graph.tail, sites["flow"], -1)]
        if isinstance(branches, Lines):
            self._add_losses(sites, members, nodes)
            drawn, reactive_drawn = power.shunts(self._task.district, net)
            everywhere = np.arange(len(potential))
            balance += [(everywhere, potential, -drawn), *self._halves(sites["loss"])]
            reactive: list[Term] = [(graph.head, sites["reactive"], 1), (graph.tail, sites["reactive"], -1)]
            reactive += [(everywhere, potential, -reactive_drawn), *self._halves(sites["reactive_loss"])]
            reactive.append((self._task.district.device_at("power"), hourly.on["devices"], now.devices.reactive[0]))
            if "power" in hourly.shed:
                loads = self._task.conditions[block.stage].carriers["power"].loads
                reactive.append(mean(net.load_at, hourly.shed["power"], loads.reactive * (loads.active > 0)))
            balanced = net.live & ~np.isin(everywhere, net.supply_at)
            self._balance(balanced, weights @ terms.loads.reactive @ net.placing(net.load_at), reactive)
        else:
            balance += [(end[net.link], members["on"], -members["loss"] / 2) for end in (graph.tail, graph.head)]
        if net.carrier == "heat":
            tie(potential[net.supply_at], hourly.lift)
        self._balance(net.live, weights @ hourly.demand[net.carrier][steps], balance)

        entries = {name: values.T.ravel() for name, values in branches._asdict().items()}
        entries["weight"] = np.tile(weights, len(net.link))
        entries["member"] = len(self.members.get("on", ())) + np.repeat(np.arange(len(net.link)), len(steps))
        members["site"] = len(self.sites.get("flow", ())) + net.link
        for table, new in ((self.sites, sites), (self.members, members), (self.entries, entries)):
            table.update({name: np.r_[table[name], new[name]] if name in table else new[name] for name in new})
        self.blocks.append(block)
        count = np.arange(len(self.sites["flow"]) + 1)
        self.member_starts = np.searchsorted(self.members["site"], count)
        self.entry_site = self.members["site"][self.entries["member"]]
        self.entry_starts = np.searchsorted(self.entry_site, count)

    def _within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A column per link that lies within the range of some variant, or at 0."""
        link = self.net.link
        return self._lp.columns(-bounds.largest(-low[None], link)[0], bounds.largest(high[None], link)[0])

    def _add_losses(self, sites: Arrays, members: Arrays, nodes: Nodes) -> None:
        span = power.mean_potentials(self.net, members["tail_gain"], members["head_gain"], nodes)
        sites["reactive"] = self._within(members["reactive_low"], members["high"])
        for name, series, shunt in (("loss", "r", members["g"]), ("reactive_loss", "x", -members["b"])):
            least, most = power.between(shunt, *span)
            burnt = members[series] * members["most_squared_current"]
            members[f"{name}_shunt_high"] = most
            members[f"{name}_low"], members[f"{name}_high"] = (
                least + np.minimum(burnt, 0),
                most + np.maximum(burnt, 0),
            )
            sites[name] = self._within(members[f"{name}_low"], members[f"{name}_high"])

    def _halves(self, columns: np.ndarray) -> list[Term]:
        return [(end, columns, -0.5) for end in (self.net.graph.tail, self.net.graph.head)]

    def _balance(self, balanced: np.ndarray, demand: np.ndarray, terms: list[Term]) -> None:
        row = np.r_[np.where(balanced, np.cumsum(balanced) - 1, -1), -1]
        self._lp.rows(demand[balanced], demand[balanced], *((row[at], *rest) for at, *rest in terms))  # type: ignore[index, arg-type]

    @property
    def certain(self) -> np.ndarray:
        """The sites that are in service in every plan."""
        return np.tile(self.net.graph.fed[self.net.graph.head], len(self.blocks))

    @property
    def has_choice(self) -> np.ndarray:
        return ~self.certain | (np.diff(self.member_starts) > 1)

    @property
    def single_step(self) -> np.ndarray:
        return np.repeat([len(block.steps) == 1 for block in self.blocks], len(self.net.graph.head))

    @property
    def leading(self) -> np.ndarray:
        """The sites of each stage's first single step, its peak, and of its first mean."""
        kinds = [2 * block.stage + (len(block.steps) == 1) for block in self.blocks]
        first = np.isin(np.arange(len(kinds)), np.unique(kinds, return_index=True)[1])
        return np.repeat(first, len(self.net.graph.head))

    def ranks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each site's first member, its second and so on, and whether it has that many."""
        starts, stops = self.member_starts[:-1], self.member_starts[1:]
        for rank in range((stops - starts).max()):
            yield np.minimum(starts + rank, stops - 1), starts + rank < stops

    def by_site(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.member_starts[:-1])

    def by_member(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over a member's steps."""
        return np.bincount(self.entries["member"], self.entries["weight"] * values)
