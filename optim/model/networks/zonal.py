"""The networks as one balance per zone, with what lies inside a zone left out.

    what the ledger injects + what crosses into the zone - its losses = 0        low * on <= crossing <= high * on

A zone is a fed island with the new nodes that only it can reach, or a group of new nodes that several can reach. Each
row is a sum of the nodal form's rows, so it holds for every plan.
"""

import numpy as np

from iesenv._graphs import components
from optim.model import ranges
from optim.model.district import District, Network
from optim.model.ledger import Ledger
from optim.model.networks import power
from optim.model.networks.heat_balance import HeatBalance, balanced
from optim.model.ranges import Range
from optim.model.terms import Conditions, Lines, Nodes, Pipes
from optim.solvers import Affine, Variable, grouped, largest


def zones(net: Network) -> np.ndarray:
    """The zone of each node, or -1 for one that no plan can feed."""
    graph, count = net.graph, len(net.nodes)
    ends, feeding = graph.island[np.c_[graph.tail, graph.head]], graph.route & graph.fed[graph.tail]
    group = components(count, ends[~feeding])
    feeders = np.unique(group[ends[feeding]], axis=0)
    contested = np.bincount(feeders[:, 1], minlength=count) > 1
    zone, joined = np.full(count, -1), components(count, ends[~(feeding & contested[group[ends[:, 1]]])])
    zone[net.live] = np.unique(joined[graph.island[net.live]], return_inverse=True)[1]
    return zone


class Zonal:
    """The rows above. `on` is 1 for each of the district's variants that is in service.

    `heat_lost_beyond` bounds what is lost in pipes that the district leaves out, as [steps, feeding nodes].
    """

    def __init__(
        self,
        ledger: Ledger,
        district: District,
        conditions: Conditions,
        on: Variable,
        heat_lost_beyond: tuple[Affine, Affine] | None = None,
    ) -> None:
        self._ledger, self._problem, self._district = ledger, ledger.problem, district
        self.crossing: dict[str, tuple[np.ndarray, Variable]] = {}  # the links between zones, and their flows
        if "power" in district.networks:
            power.add_new_shunts(ledger, district, district.networks["power"], conditions.networks["power"].nodes)
        if "heat" in district.networks:
            self.heat = HeatBalance(ledger, district, conditions, on[district.parts["heat"]], heat_lost_beyond)
        for name, net in district.networks.items():
            self._balance(net, *conditions.networks[name], on[district.parts[name]])

    def _balance(self, net: Network, nodes: Nodes, branches: Lines | Pipes, on: Variable) -> None:
        zone, graph, ledger, of_water = zones(net), net.graph, self._ledger, net.carrier == "heat"
        count, links = zone.max() + 1, np.flatnonzero(zone[graph.tail] != zone[graph.head])
        flow = self._crossing(net, links, branches, on)
        if of_water and not len(links):  # The balance of heat says more.
            return
        inflow = ledger.inflow(self._district.numbering(net, zone), count, of=ledger.water if of_water else None)
        inflow += grouped(flow, zone[graph.head[links]], count) - grouped(flow, zone[graph.tail[links]], count)
        if isinstance(branches, Lines):
            least, most = (grouped(side, zone, count) for side in self._power_losses(net, nodes, branches))
            inflow -= self._problem.variable("zone_loss", least, most)
        self._problem.add("zone_balance", balanced(inflow, of_water))

    def _crossing(self, net: Network, links: np.ndarray, branches: Lines | Pipes, on: Variable) -> Variable:
        members = np.flatnonzero(np.isin(net.link, links))
        link = np.searchsorted(links, net.link[members])
        span = Range(branches.low[:, members], branches.high[:, members])
        size = largest(span.size, link)
        flow = self._problem.variable("crossing", -size, size)
        self._problem.add("crossing_limits", flow <= grouped(on[members] * span.high, link, len(links)))
        self._problem.add("crossing_limits", flow >= grouped(on[members] * span.low, link, len(links)))
        self.crossing[net.carrier] = links, flow
        return flow

    def _power_losses(self, net: Network, nodes: Nodes, lines: Lines) -> Range:
        """The least and the most that is lost at each node."""
        own = power.drawn_by(lines.g, *power.mean_potentials(net, power.gains(net, lines), nodes))
        own = Range(own.low, own.high + lines.r * lines.most_squared_current)
        return ranges.with_branches(net, power.drawn_by(power.shunts(self._district, net)[0], *nodes), own)
