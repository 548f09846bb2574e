"""The heat and the pumps of networks whose flows are of water. `heat_bounds` derives the numbers.

    the heat that the ledger injects into a region = its loss        least loss <= loss <= most loss
    water into a node >= what its heat takes - what its heat gives
    pump power >= the sum over the loads of water * the pressure difference that a source must have given it

A region is all the nodes that branches and routes could join.
"""

from collections.abc import Callable

import numpy as np

from iesenv._graphs import reachable
from optim.model.district import District, Network
from optim.model.ledger import Injection, Ledger
from optim.model.terms import Conditions, HeatBounds
from optim.solvers import Affine, Constraint, Expression, Variable, filled, grouped, largest


def balanced(inflow: Expression, of_water: bool) -> Constraint:
    """Water may be left over, since loads take more than their least and sources give less than their most."""
    return inflow >= 0 if of_water else inflow == 0


def anchors(net: Network) -> np.ndarray:
    """For each node, the farthest one upstream that all its water passes, with no source after it."""
    graph, anchor = net.graph, np.arange(len(net.nodes))
    open_to_others = np.isin(anchor, np.r_[net.supply_at, net.head[net.reversible]])
    onward, ways = np.c_[graph.tail, graph.head][~open_to_others[graph.head]], np.zeros(len(anchor), int)
    for entry in np.flatnonzero(open_to_others):
        reached = reachable(len(anchor), onward, np.array([entry]))
        ways[reached] += 1
        anchor[reached] = np.where(ways[reached] == 1, entry, reached)
    return anchor


class HeatBalance:
    """The rows above. `on` is 1 for each pipe's variant that is in service. Without it, all are.

    `lost_beyond` bounds what is lost in pipes that the district leaves out, by step and by the node that feeds them.
    """

    def __init__(
        self,
        ledger: Ledger,
        district: District,
        now: Conditions,
        on: Variable | None,
        lost_beyond: tuple[Affine, Affine] | None = None,
    ) -> None:
        assert isinstance(now.heat, HeatBounds)
        self._ledger, self._problem, self._district, self.bounds = ledger, ledger.problem, district, now.heat
        self._net = net = district.networks["heat"]
        self._everywhere = district.numbering(net, np.arange(len(net.nodes)))
        ledger.water += [self._with_water(injection) for injection in ledger.active]

        self._region = np.full(len(net.nodes), -1)
        regions, self._region[net.live] = np.unique(net.graph.region[net.live], return_inverse=True)
        self._regions = len(regions)
        loss = ledger.inflow(district.numbering(net, self._region), len(regions))
        chosen = np.ones(len(net.variants)) if on is None else on
        least, most = self._least_loss(chosen), self._by_region(now.heat.losses.most * chosen, net.head)
        if lost_beyond:
            least, most = (
                a + grouped(b, self._region, len(regions)) for a, b in zip((least, most), lost_beyond, strict=True)
            )
        self._problem.add("least_heat_loss", loss - least >= 0)
        self._problem.add("most_heat_loss", loss - most <= 0)

        pumps = self._problem.variable("pump_power", 0, now.heat.most_pump)
        ledger.active.append(Injection(district.pump_at, pumps, -1.0))
        self.pumped = pumps.sum(1)

    def lift_each_step(self, potential: Variable) -> None:
        """Add the row of the pumps' power, for each step."""
        lifted = self.bounds.per_bar * potential[:, anchors(self._net)]
        self._problem.add("pump_power", self.pumped >= lifted.sum(1))

    def lift_mean(self, steps: np.ndarray, weights: np.ndarray, lifted: Callable[[np.ndarray], Expression]) -> None:
        """For a weighted mean of steps. `lifted` sums weights by node, each times its anchor's mean potential."""
        per_bar = self.bounds.per_bar[steps]
        if (scale := per_bar.sum(axis=1)).all():
            pumped = (weights / scale * scale.mean() * self.pumped[steps]).sum()
            self._problem.add("pump_power", pumped >= lifted((per_bar / scale[:, None]).min(axis=0) * scale.mean()))

    def _by_region(self, values: Affine, at: np.ndarray) -> Affine:
        return grouped(values, self._region[at], self._regions)

    def _with_water(self, injection: Injection) -> Injection:
        """An injection of heat as one of water: the most that it gives, or the least that it takes."""
        node, flow, gain = injection
        at, gain = self._everywhere[node], filled(gain, flow.shape, float)
        gives = gain > 0 if isinstance(flow, Expression) else gain * flow > 0
        water = np.where(gives, self.bounds.giving[:, at], self.bounds.taking[:, at])
        return Injection(np.where(at >= 0, node, -1), flow, gain * water)

    def _least_loss(self, on: Affine) -> Affine:
        """[steps, regions]: a lower bound on the pipes' losses.

        A source beyond a pipe *relieves* it: its flow falls, and so may its loss. Pipes that have the same sources
        beyond them share one variable for that.
        """
        net, losses, ledger = self._net, self.bounds.losses, self._ledger
        giving = [
            each._replace(gain=np.maximum(each.gain, 0)) for each in ledger.water if isinstance(each.flow, Expression)
        ]
        given = ledger.inflow(self._everywhere, len(net.nodes), of=giving)
        sources = np.unique(given.entry[given.weight != 0] % len(net.nodes))
        beyond = net.graph.maybe_beyond[:, sources].toarray() > 0
        relieved = beyond.any(axis=1)[net.link] & (losses.relief > 0).any(axis=0)
        lost = self._by_region((losses.least * ~relieved - losses.gained) * on, net.head)
        if not relieved.any():
            return lost
        links, link = np.unique(net.link[relieved], return_inverse=True)
        avoidable = net.graph.route[links] & ~net.graph.surely_beyond[links][:, sources].toarray().any(axis=1)
        kinds, first, kind = np.unique(np.c_[beyond[links], avoidable], axis=0, return_index=True, return_inverse=True)
        relief = grouped(largest(losses.relief[:, relieved], link), kind, len(kinds))
        which, source = np.nonzero(kinds[:, :-1])
        saved = relief * grouped(given[:, sources[source]], which, len(kinds))
        left = self._problem.variable("relieved_loss", 0, grouped(losses.most[:, relieved], kind[link], len(kinds)))
        unrelieved = grouped((losses.least * on)[:, relieved], kind[link], len(kinds))
        self._problem.add("relieved_loss", left + saved >= unrelieved)
        if avoidable.any():
            at_stake = largest(losses.least[:, relieved], link) * self._feeding(links, sources, on)
            spared = grouped(at_stake, kind, len(kinds))
            self._problem.add("relieved_loss", (left + spared - unrelieved)[:, avoidable[first]] >= 0)
        return self._by_region(left, net.graph.head[links[first]]) + lost

    def _feeding(self, routes: np.ndarray, sources: np.ndarray, on: Affine) -> Affine:
        """For each route, a number that is at least 1 if a plan has a source beyond it.

        The route into that source's island then starts beyond it too.
        """
        net, graph = self._net, self._net.graph
        entering = graph.route[net.link] & np.isin(graph.island[net.head], graph.island[sources])
        route, variant = np.nonzero(graph.maybe_beyond[routes][:, net.tail].toarray() * entering)
        return grouped(on[variant], route, len(routes))
