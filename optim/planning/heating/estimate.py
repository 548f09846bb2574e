"""A network in the programme, as the tree of one layout: what it costs to feed its nodes, and what it then loses.

    a node is fed only if its parent is, and its branch is in service
    a route costs a fixed part once it feeds, and a part for each kW that it carries

Those two parts are the tangent to a route's cost at the layout's flow. One that is not built takes all that could flow.
"""

import numpy as np

from iesenv.physics.accounts import TOLERANCE_KW
from optim.planning.heating.programme import Programme
from optim.planning.search import radial
from optim.planning.search.catalogue import FORBIDDEN
from optim.planning.search.design import Designer
from optim.planning.search.network import TreeNetwork
from optim.planning.search.trees import beyond, from_the_source
from optim.solvers import INF, Expression, Solution, grouped

_PRESSURE_SHARE = 0.05  # the price of pressure, as the share of the routes' cost that the drops at the peak add to it
_MOST_BY_FLOW = 0.9  # the greatest share of a route's cost that goes with its flow
TINY = 1e-9


class Estimate:
    """Flows are [stages, nodes], into each node at the peak: `least`, `present` and `most`, by the buildings' part."""

    def __init__(self, programme: Programme, designer: Designer, network: TreeNetwork) -> None:
        self.programme, self.designer, self.network = programme, designer, network
        self.tree = tree = designer.duties[network.name].tree
        problem, nodes, count = programme.problem, tree.order[1:], network.source + 1
        self.fed = problem.variable("fed", 0, network.reachable.T | (np.arange(count) == network.source))
        problem.add("fed_by_parent", self.fed[:, nodes] <= self.fed[:, tree.parent[nodes]])
        programme.feed(network, self.fed)
        self.head = np.full(len(network.route), -1)  # the node that each branch feeds
        self.head[tree.branch[nodes]] = nodes

        self.peak = peak = programme.peak(network)
        present = grouped(peak.flow * network.loads_on(designer.layout) * ~network.plain, network.load_at, count)
        now = designer.duties[network.name].in_steps(peak.steps, designer.built(designer.layout), designer.dispatched)
        self.rest = now._replace(draw=now.draw - present.T)  # without the buildings
        self.least = beyond(tree, self.rest.draw.real).T
        self.present, self.most = (self.least + beyond(tree, each.T).T for each in (present, peak.most))

        self._routes = np.flatnonzero(network.route & (self.head >= 0))
        self._sizes = self._price_routes()
        self.chosen = self._choose_existing()

    def _price_routes(self) -> np.ndarray:
        """Add the routes' costs to the programme. Returns the variant that each is expected to have."""
        network, problem, heads = self.network, self.programme.problem, self.head[self._routes]
        choice, price = network.choice(self.designer.layout)[:, self._routes], network.graph.variants["price"]
        present, most = (np.maximum(each[:, heads].max(axis=0), TINY) for each in (self.present, self.most))
        flow = np.where(choice[-1] >= 0, present, most)
        sizes, _, lost = self._cheapest(flow, 0.0)
        pressure = _PRESSURE_SHARE * price[sizes].sum() / (lost.sum() or INF)
        sizes = np.where(choice[-1] >= 0, choice[-1], self._cheapest(flow, pressure)[0])
        low, high = flow / 2, np.clip(most, flow, 2 * flow)
        slope = (self._cheapest(high, pressure)[1] - self._cheapest(low, pressure)[1]) / (high - low)
        by_flow = np.clip(slope * flow / np.maximum(price[sizes], TINY), 0, _MOST_BY_FLOW)

        costs = network.graph.spell_costs[sizes, :, -1].T  # by the stage that builds it
        costs = np.where(costs < FORBIDDEN / 2, costs, 0) / self.programme.money
        problem.add("branch_stays", self.fed[1:, heads] >= self.fed[:-1, heads])
        problem.minimise(self.fed[:, heads] * (-np.diff(costs, axis=0, append=0) * (1 - by_flow)))

        per_flow = np.zeros(network.source + 1)
        per_flow[heads] = costs[(choice >= 0).argmax(axis=0), np.arange(len(heads))] * by_flow / flow
        shares = self.peak.flow.max(axis=0) * from_the_source(self.tree, per_flow)[network.load_at]
        self.programme.surcharge(network.heating_variants, shares[network.heatings])
        return sizes

    def _cheapest(self, flow: np.ndarray, pressure_price: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each route at its flow: the best variant, its price with the pressure's, and flow times drop."""
        variants = np.flatnonzero(np.isin(self.network.branch, self._routes))
        route = np.searchsorted(self._routes, self.network.branch[variants])
        records = self.network.graph.variants[variants]
        lost = flow[route] * np.abs(radial.drops(records, flow[route]))
        cost = records["price"] + pressure_price * lost
        order = np.lexsort((cost, np.maximum(flow[route] - records["rating"], 0), route))
        best = order[np.unique(route[order], return_index=True)[1]]
        return variants[best], cost[best], lost[best]

    def _choose_existing(self) -> np.ndarray:
        """Let the programme replace or retire existing branches, and return the variants that it chooses among.

        A chord may go only if one of its ends is no longer fed.
        """
        programme, network, graph = self.programme, self.network, self.network.graph
        free = ~network.route & (np.diff(graph.first_variant) > 1) & (self.head >= 0)
        variants, chord = np.flatnonzero(free[network.branch]), np.isin(np.arange(len(free)), network.chords)
        programme.choose(network.name, network.variants.start + variants)
        stands = ~graph.absent[variants].T
        on = programme.on[:, network.variants.start + variants] * stands
        there, possible = (grouped(each, network.branch[variants], len(free)) for each in (on, stands))
        programme.problem.add("fed_by_branch", self.fed[:, self.head[free & ~chord]] <= there[:, free & ~chord])
        both_ends = self.fed[:, network.joins[free & chord]].sum(2) - 1
        programme.problem.add("fed_by_branch", (there[:, free & chord] - both_ends)[possible[:, free & chord] > 0] >= 0)
        return variants

    def losses(self) -> Expression:
        """[stages, steps, zones]. Those of heat go with the pipes that are fed, and the others stay as they are."""
        programme, network, designer = self.programme, self.network, self.designer
        zone, count = designer.zones.of_node[network.name], designer.zones.size
        loads_kw = grouped(designer.duties[network.name].load_kw.transpose(1, 2, 0), zone, count)
        lost_kw = (designer.demand_kw / (1 + designer.terms.margin) - loads_kw) * np.isin(np.arange(count), zone)
        if network.name != "heat":
            return Expression.of(lost_kw / programme.unit_kw)
        variants = network.choice(designer.layout)[-1]
        variants[self._routes] = self._sizes
        idle = grouped(network.graph.variants["idle"][variants], self.head, network.source + 1)
        warmth = np.array([now.idle_weight(designer.sample.rows) for now in network.stages])[..., None]
        flowing = beyond(self.tree, network.drawing(designer.layout)).T > 0
        modelled_kw = grouped(flowing * idle, zone, count)[:, None] * warmth
        simulated = (modelled_kw > TOLERANCE_KW) & bool(designer.states)
        warmth = warmth * np.where(simulated, lost_kw / np.maximum(modelled_kw, TOLERANCE_KW), 1)
        return programme.heat_losses(self.fed * idle, zone, warmth)

    def put_routes(self, solution: Solution, layout: np.ndarray) -> None:
        """Write the routes that a solution feeds into a layout, in the sizes that were expected."""
        choice = self.network.choice(layout)
        choice[:, self._routes] = np.where(solution[self.fed[:, self.head[self._routes]]] > 0.5, self._sizes, -1)
        self.network.put(choice, layout)
