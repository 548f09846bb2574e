"""The networks inside the master, for single steps that bind and for weighted means of steps.

A block has one flow per link and one potential per node, tied to the hourly set points by the nodal balances. The
branches' laws reach it as cuts. All blocks of a carrier are kept in flat arrays, so that one pass finds every cut.
"""

from typing import Any, NamedTuple

import numpy as np

from optim.model.district import District, Network
from optim.model.ledger import Ledger
from optim.model.networks import power
from optim.model.networks.heat_balance import balanced
from optim.model.networks.section import carried
from optim.model.networks.zonal import Zonal
from optim.model.terms import Conditions, Lines, Nodes
from optim.solvers import Expression, Problem, Variable, largest

Arrays = dict[str, np.ndarray]


class Block(NamedTuple):
    carrier: str
    stage: int  # from 0
    steps: tuple[int, ...]
    weights: tuple[float, ...]  # that add up to 1

    def mean(self, by_step: Any) -> Any:
        """Of an array or expression whose first axis has the block's steps."""
        return (np.reshape(self.weights, (-1,) + (1,) * (len(by_step.shape) - 1)) * by_step).sum(0)


class Blocks:
    """All blocks of one carrier, in three tables.

    `sites` has a row for each block and link, `members` one for each site and variant, and `entries` one for each
    member and step.
    """

    def __init__(self, problem: Problem, district: District, net: Network) -> None:
        self._problem, self._district, self.net = problem, district, net
        self.blocks: list[Block] = []
        self.sites: Arrays = {}
        self.members: Arrays = {}
        self.entries: Arrays = {}

    def add(self, block: Block, now: Conditions, ledger: Ledger, zonal: Zonal, on: Variable) -> Variable:
        """Add a block's variables and balances, and return its potentials.

        The other arguments are those of its stage.
        """
        problem, district, net, graph = self._problem, self._district, self.net, self.net.graph
        steps, weights = np.array(block.steps), np.array(block.weights)
        by_step, branches = now.at(steps).networks[net.carrier]
        branches = branches._replace(low=np.minimum(branches.low, branches.high))  # where a variant is too small
        nodes, on = Nodes(*(weights @ values for values in by_step)), on[district.parts[net.carrier]]
        members = {name: weights @ values for name, values in branches._asdict().items()} | {"on": on.columns}
        potential, flow = problem.variable("potential", *nodes), self._within("flow", members["low"], members["high"])
        sites = {
            "flow": flow.columns,
            "reversible": np.bincount(net.link, net.reversible) > 0,
        }
        for end, at in (("tail", graph.tail), ("head", graph.head)):
            sites |= {end: potential.columns[at], f"{end}_floor": nodes.floor[at], f"{end}_ceiling": nodes.ceiling[at]}

        links, crossing = zonal.crossing[net.carrier]
        problem.add("block_mean", flow[links] == block.mean(crossing[steps]))
        everywhere = district.numbering(net, np.arange(len(net.nodes))), len(net.nodes)
        of_water = net.carrier == "heat"
        active = block.mean(ledger.inflow(*everywhere, steps, of=ledger.water if of_water else None))
        if isinstance(branches, Lines):
            reactive, loss, reactive_loss = self._add_losses(sites, members, nodes)
            drawn, reactive_drawn = power.shunts(district, net)
            active += self._carrying(flow, loss) - drawn * potential
            inflow = block.mean(ledger.inflow(*everywhere, steps, of=ledger.reactive))
            inflow += self._carrying(reactive, reactive_loss)
            problem.add("reactive_balance", (inflow - reactive_drawn * potential)[net.unsupplied] == 0)
        else:
            active += self._carrying(flow, 0)
        problem.add("nodal_balance", balanced(active[net.live], of_water))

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
        return potential

    def _within(self, name: str, low: np.ndarray, high: np.ndarray) -> Variable:
        """A column per link that lies within the range of some variant, or at 0."""
        link = self.net.link
        return self._problem.variable(name, -largest(-low[None], link)[0], largest(high[None], link)[0])

    def _add_losses(self, sites: Arrays, members: Arrays, nodes: Nodes) -> list[Variable]:
        """The reactive flow, the loss and the reactive loss."""
        lines = Lines(*(members[name] for name in Lines._fields))
        span = power.mean_potentials(self.net, power.gains(self.net, lines), nodes)
        added = {"reactive": self._within("reactive_flow", members["reactive_low"], members["reactive_high"])}
        for name, series, shunt in (("loss", "r", members["g"]), ("reactive_loss", "x", -members["b"])):
            least, most = power.drawn_by(shunt, *span)
            burnt = members[series] * members["most_squared_current"]
            members[f"{name}_shunt_high"] = most
            members[f"{name}_low"], members[f"{name}_high"] = least + np.minimum(burnt, 0), most + np.maximum(burnt, 0)
            added[name] = self._within(name, members[f"{name}_low"], members[f"{name}_high"])
        sites |= {name: variable.columns for name, variable in added.items()}
        return list(added.values())

    def _carrying(self, flow: Expression, loss: Expression | float) -> Expression:
        net = self.net
        at_tail, at_head = carried(flow, loss)
        return net.by_node(at_tail, net.graph.tail) + net.by_node(at_head, net.graph.head)

    @property
    def certain(self) -> np.ndarray:
        """The sites that are in service in every plan."""
        return np.tile(self.net.graph.fed[self.net.graph.head], len(self.blocks))

    def by_site(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.member_starts[:-1])

    def by_member(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over a member's steps."""
        return np.bincount(self.entries["member"], self.entries["weight"] * values)
