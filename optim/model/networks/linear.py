"""The networks around a replay as a few linear rows in each step, which hold at every point of the nodal form.

    least loss <= what the ledger injects into an island <= most loss        which are equal for gas and heat
    loss factors * injections >= their least                                 from `loss_cuts.py`
    low <= the heat drawn beyond a pipe <= high                              in a tree
    lift >= a node's floor + the tangents of the drops on the way to it      likewise

The last three are added where a point breaks them. Voltages, currents, gas pressures and the pipes of loops are left
out. For the steps in which they matter, `with_cones` puts the nodal form in the place of the rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iesenv._graphs import components
from optim.model.components.pumps import pumps
from optim.model.district import District, Network
from optim.model.horizon import Periods
from optim.model.ledger import Injection, Ledger
from optim.model.networks.loss_cuts import LossCuts
from optim.model.networks.nodal import Nodal
from optim.model.ranges import Range
from optim.model.terms import KNEE, Conditions, Pipes, PumpTerms
from optim.solvers import INF, Expression, Problem, Solution, between, grouped

_BROKEN = 1e-6  # by how much a point must break a row for it to be added
_MOST_LOSS_FACTOR = 5  # A tangent so far beyond what a network can carry would only cost the solver its accuracy.

Injections = dict[str, np.ndarray]  # by carrier: a value of `LinearNetworks.given`


class NetworkCut(NamedTuple):
    """low <= weights @ what is given to one network <= high, each row in its `step`."""

    carrier: str
    step: np.ndarray
    weights: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def where(self, wanted: np.ndarray) -> "NetworkCut":
        return NetworkCut(self.carrier, self.step[wanted], self.weights[wanted], self.low[wanted], self.high[wanted])

    def breach(self, point: Injections) -> np.ndarray:
        value = (self.weights * point[self.carrier][self.step]).sum(axis=1)
        return np.maximum(self.low - value, value - self.high)


class Form(NamedTuple):
    """A problem, with the cuts and the cones that stand for its networks."""

    problem: Problem
    cuts: list[NetworkCut]
    cones: dict[str, tuple[np.ndarray, np.ndarray]]  # the steps, and the row or -1 that each entry of `given` is in


class LinearNetworks:
    """Those rows, added to the ledger's problem, which must have its objective by now.

    `given` is what the components give to each carrier's network, as [steps, 2 * nodes]: each node's active power, and
    then its reactive power or its lift. `potential` is that of the buses in the replay.
    """

    def __init__(self, ledger: Ledger, district: District, conditions: Conditions, potential: np.ndarray) -> None:
        self._ledger, self._district, self._conditions = ledger, district, conditions
        self.lift = ledger.problem.variable("lift", shape=(ledger.steps, 0))
        if isinstance(conditions.heat, PumpTerms):
            at, (floor, ceiling) = district.networks["heat"].supply_at, conditions.networks["heat"].nodes
            self.lift = ledger.problem.variable("lift", floor[:, at], ceiling[:, at])
            pumps(ledger, conditions.heat, district.pump_at, self.lift)
        self.given = {name: self._given(net) for name, net in district.networks.items() if net.live.any()}
        if "power" in self.given:
            self._losses = LossCuts(district, district.networks["power"], conditions.networks["power"], potential)
        self._without_networks, self.form = ledger.problem.copy(), Form(ledger.problem, [], {})
        for name in self.given:
            self._add(self.form, self._balance(district.networks[name]))

    def at(self, values: np.ndarray) -> Injections:
        return {name: given.at(values) for name, given in self.given.items()}

    def add_tangents(self, point: Injections) -> None:
        """Add the rows that are tightest at a point of the nodal form."""
        for cut in self._tangents(point):
            self._add(self.form, cut)

    def broken(self, point: Injections, tangents: bool) -> list[NetworkCut]:
        """Rows that the point breaks: limits of heat pipes, and on request tangents."""
        cuts = [*self._pipe_limits(point), *(self._tangents(point) if tangents else ())]
        return [broken for cut in cuts if len((broken := cut.where(cut.breach(point) > _BROKEN)).step)]

    def add(self, cut: NetworkCut) -> None:
        self._add(self.form, cut)

    def with_cones(self, wanted: dict[str, np.ndarray], idle_gas: np.ndarray) -> Form:
        """Another problem, with the nodal form of each carrier in the steps in which it is `wanted`.

        The gas nodes that are idle make up whole branches of a tree, which then have no pressures and no ratings.
        """
        form = Form(self._without_networks.copy(), [], {})
        for cut in self.form.cuts:
            self._add(form, cut.where(~wanted[cut.carrier][cut.step]))
        for name, steps in wanted.items():
            if steps.any():
                steps, net = np.flatnonzero(steps), self._district.networks[name]
                idle = idle_gas if name == "gas" else np.zeros(len(net.nodes), bool)
                form.cones[name] = steps, self._add_nodal(form.problem, net, steps, idle)
        return form

    def learn(self, form: Form, solution: Solution) -> None:
        """Add a Lagrangian cut for each step that has cones in `form`.

        Valued at the duals of the `solution`, no network can be given less than it is there. A cut may be missed at a
        price of 1, so that errors in the duals add up to no more than the solver's own.
        """
        for name, (steps, rows) in form.cones.items():
            priced = (self.given[name][steps] * np.append(solution.duals, 0)[rows]).sum(1)
            self.form.problem.add_soft("priced_network", -priced <= -solution[priced], 1.0)

    def _given(self, net: Network) -> Expression:
        count = len(net.nodes)
        first, second = (self._district.numbering(net, np.arange(count) + start) for start in (0, count))
        given = self._ledger.inflow(first, 2 * count)
        if net.carrier == "power":
            return given + self._ledger.inflow(second, 2 * count, of=self._ledger.reactive)
        return given + grouped(self.lift, count + net.supply_at, 2 * count) if net.carrier == "heat" else given

    def _add(self, form: Form, cut: NetworkCut) -> None:
        if len(cut.step):
            body = (self.given[cut.carrier][cut.step] * cut.weights).sum(1)
            form.problem.add("network_cut", between(cut.low, body, cut.high))
            form.cuts.append(cut)

    def _add_nodal(self, problem: Problem, net: Network, steps: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """Returns the row that each entry of `given` is in. The `idle` nodes are joined to the last one before them."""
        count, given, now = len(net.nodes), self.given[net.carrier][steps], self._conditions.at(steps)
        part = components(count, np.c_[net.tail, net.head][idle[net.head]])
        first = np.zeros(count, int)
        first[part[~idle]] = np.flatnonzero(~idle)
        at, kept, terms = first[part], net.without(idle, np.zeros(count, bool)), now.networks[net.carrier]
        terms = terms._replace(branches=type(terms.branches)(*(each[:, ~idle[net.head]] for each in terms.branches)))
        ledger = Ledger(problem, self._ledger.places, Periods((len(steps),)))
        ledger.active.append(Injection(net.first + at, given[:, :count]))
        ledger.reactive.append(Injection(net.first + at, given[:, count:]))
        district = replace(self._district, networks=self._district.networks | {net.carrier: kept})
        nodal = Nodal(ledger, district, now._replace(networks={net.carrier: terms}, heat=None))
        rows = np.full(given.shape, -1)
        rows[:, np.flatnonzero(kept.live)] = nodal.balance[net.carrier]
        rows[:, :count] = rows[:, at]
        if nodal.reactive_balance.size:
            rows[:, count + np.flatnonzero(net.unsupplied)] = nodal.reactive_balance
        if net.carrier == "heat":
            lifted = self.lift[steps] == nodal.potential["heat"][:, net.supply_at]
            rows[:, count + net.supply_at] = problem.add("pump_lift", lifted)
        return rows

    def _balance(self, net: Network) -> NetworkCut:
        ones = np.ones((self._ledger.steps, len(net.nodes)))
        if net.carrier == "power":
            return _by_island(net, ones, 0 * ones, self._losses.losses())
        lost = grouped(self._pipes(net).loss, net.fed_island[net.head], net.fed_island.max() + 1)
        return _by_island(net, ones, 0 * ones, Range(lost, lost))

    def _pipes(self, net: Network) -> Pipes:
        pipes = self._conditions.networks[net.carrier].branches
        assert isinstance(pipes, Pipes)
        return pipes

    def _tangents(self, point: Injections) -> Iterator[NetworkCut]:
        networks = self._district.networks
        if "power" in point and len(networks["power"].variants):
            with np.errstate(all="ignore"):
                active, reactive, least = self._losses.tangent(*np.hsplit(point["power"], 2))
            cut = _by_island(networks["power"], active, reactive, Range(least, least + INF))
            yield cut.where((np.abs(cut.weights).max(axis=1) < _MOST_LOSS_FACTOR) & np.isfinite(cut.low))
        if "heat" in point and networks["heat"].graph.radial.any():
            yield from self._lifts(networks["heat"], point["heat"])

    def _heat_flows(self, net: Network, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the radial pipes, with the part of them that is loss."""
        half, beyond = self._pipes(net).loss / 2, net.graph.surely_beyond[net.link]
        lost = (beyond @ (net.by_node(half, net.tail) + net.by_node(half, net.head)).T).T
        return lost - (beyond @ given[:, : len(net.nodes)].T).T, lost

    def _lifts(self, net: Network, given: np.ndarray) -> Iterator[NetworkCut]:
        """The least lift of each supply, as a tangent at the node of its tree that needs most."""
        pipes, beyond, count = self._pipes(net), net.graph.surely_beyond[net.link], len(net.nodes)
        flow, lost = self._heat_flows(net, given)
        knee = KNEE * np.maximum(-pipes.low, 0)
        touching = np.where(net.reversible, np.maximum(flow, knee), flow)
        slope, offset = pipes.linear + 2 * pipes.square * touching, -pipes.square * touching**2 - pipes.slack
        floor, steps = self._conditions.networks["heat"].nodes.floor, np.arange(len(given))
        needed = floor + (slope * flow + offset) @ beyond
        tree = components(count, np.c_[net.tail, net.head][net.graph.radial[net.link]])
        for supply in net.supply_at:
            node = np.where(tree == tree[supply], needed, -INF).argmax(axis=1)
            on_way = beyond[:, node].toarray().T
            weights = np.c_[(on_way * slope) @ beyond, np.zeros((len(steps), count))]
            weights[:, count + supply] = 1
            least = floor[steps, node] + (on_way * (slope * lost + offset)).sum(axis=1)
            yield NetworkCut("heat", steps, weights, least, least + INF)

    def _pipe_limits(self, point: Injections) -> Iterator[NetworkCut]:
        """In each step, the rating of the radial heat pipe that is most overloaded."""
        net = self._district.networks.get("heat")
        if net and net.graph.radial.any():
            pipes, (flow, lost) = self._pipes(net), self._heat_flows(net, point["heat"])
            low, high = np.minimum(pipes.low, 0), np.maximum(pipes.high, 0)
            steps = np.arange(len(flow))
            pipe = np.where(net.graph.radial[net.link], np.maximum(low - flow, flow - high), -INF).argmax(axis=1)
            beyond = net.graph.surely_beyond[net.link[pipe]].toarray()
            yield NetworkCut(
                "heat", steps, np.c_[-beyond, 0 * beyond], (low - lost)[steps, pipe], (high - lost)[steps, pipe]
            )


def _by_island(net: Network, active: np.ndarray, reactive: np.ndarray, sides: Range) -> NetworkCut:
    """A row for each step and island, whose `sides` are [steps, islands]."""
    step, island = np.indices(sides.low.shape).reshape(2, -1)
    weights = np.c_[active, reactive][step] * (np.tile(net.fed_island, 2) == island[:, None])
    return NetworkCut(net.carrier, step, weights, sides.low.ravel(), sides.high.ravel())
