"""A heat network to first order. The laws are those of `iesenv.physics.heat` and `thermal`.

A node has the equations of its mass, and of the mixing on its hot and its cold side. Its unknowns are its potential,
or at a supply the feed, and the two temperatures above the ground's. An automatic lift is one more unknown.

Where water stands still, the state has kinks and jumps, and the derivatives are those of more demand:

- A supply that gives nothing is about to give, and a pipe without flow is about to carry water away from the supplies.
- The first kW drawn at a cold node must warm all the pipes to it. That jump is left out: the substation is
  *stranded*, and counts as being at the nearest warm node. So does a source on still water.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from iesenv._graphs import arcs, components
from iesenv.physics.formulas import pump_power_kw
from iesenv.physics.records import HEAT
from iesenv.physics.thermal import LEAST_WARMING_K
from optim.dispatching.linearised.changes import Differential, Equations
from optim.solvers import grouped

_STILL = 1e-7  # of the flow through all substations: the precision of the simulator's flows
_LEAST_KG_PER_S = 1e-10  # in a pipe, so that still water has an equation
_LEAST_SPAN_K = 1e-6  # between a substation's inlet and outlet
_ABOVE_FREEZING_C = 1.0
_AT_MINIMUM_BAR = 1e-7


class _Heat:
    """Nodes are numbered among the heat nodes. Arrays of substations have one for each input that draws heat."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.model, self.states = equations, equations.model, equations.states
        model, states, nodes = self.model, self.states, equations.nodes[HEAT]
        self.first, self.count, self.slot, self.fed = nodes[0], len(nodes), equations.slot[nodes], equations.held[nodes]
        self.settings, self.series = model.work.settings[0], model.series[states.rows]
        self.ground = self._value(model.work.settings, "ground_c")
        self.back = self._value(model.work.settings, "return_c") - self.ground
        self.hot, self.cold = (np.nan_to_num(side - self.ground) for side in (states.supply_c, states.return_c))
        self.dp_bar, self.network = np.nan_to_num(states.dp_bar), model.node_network[nodes]
        self.edges, start, end = equations.branches(HEAT)
        self.start, self.end = start - self.first, end - self.first

        self.supplies, self.share = equations.supplies(HEAT)
        self.records = model.work.supplies[np.argsort(model.work.supplies["row"])[self.supplies]]
        self.root = model.supply_node[self.supplies] - self.first
        self.feed_hot = self._sum(self.share * (self._value(self.records, "supply_c") - self.ground), self.root)
        holder = model.work.nodes["supply"][model.position[nodes]]
        self.automatic = (holder >= 0) & model.work.supplies["automatic"][holder]
        lift = equations.unknown(equations.lift_slot[self.network])
        self.d_potential = equations.unknown(self.slot) * ~self.fed + lift * self.automatic

        self._find_substations()
        pipe_flow = states.heat_flow_kg_per_s
        self.still = _STILL * self.flow.sum(axis=1, keepdims=True) + _LEAST_KG_PER_S
        self.stopped = np.abs(pipe_flow) <= self.still
        self.heading = np.where(self.stopped, self._outwards() if self.stopped.any() else 0, np.sign(pipe_flow))
        self.pipe_flow = np.maximum(np.abs(pipe_flow), _LEAST_KG_PER_S)
        ends = np.r_[self.start, self.end]
        self.wet = self._sum(np.tile(~self.stopped, 2), ends) + self._sum(self.flow > 0, self.node) > 0
        signed = self.heading * self.pipe_flow
        feed = self._sum(np.hstack([signed, -signed, self.sign * self.flow]), np.r_[ends, self.node])
        self.forward = self.fed & (feed >= -self.still)
        leaving = self._sum(np.maximum(np.hstack([signed, -signed]), 0), ends)
        self.feed = np.where(self.forward, np.where(self.wet, np.maximum(feed, 0), leaving), feed * self.fed)
        self.hot = np.where(self.forward & ~self.wet, self.feed_hot, self.hot)
        self.upstream = np.where(self.heading > 0, self.start, self.end)
        self.exponent = model.work.edges["cooling_kg_per_s"][self.edges] / self.pipe_flow

    def find_trickles(self) -> None:
        """A supply with nothing but trickles is given the temperatures that it has in service."""
        arriving = np.take_along_axis(self.hot, self.upstream, 1) * np.exp(-self.exponent)
        self.equations.trickles = trickles = arriving < self.back
        running = self._sum(np.tile(~(self.stopped | trickles), 2), np.r_[self.start, self.end])
        idle = self.forward & (running + self._sum(self.flow > 0, self.node) == 0)
        self.hot, self.cold = np.where(idle, self.feed_hot, self.hot), np.where(idle, self.back, self.cold)

    @cached_property
    def temperature(self) -> np.ndarray:
        """[steps, slots]"""
        temperature = np.zeros((self.equations.steps, self.equations.slots))
        temperature[:, self.slot + 1], temperature[:, self.slot + 2] = self.hot, self.cold
        return temperature

    def _value(self, records: np.ndarray, name: str) -> np.ndarray:
        return records[name] * self.series[:, records[f"{name}_at"]]

    def _sum(self, values: np.ndarray, node: np.ndarray) -> np.ndarray:
        return np.asarray(grouped(values, node, self.count))

    def _outwards(self) -> np.ndarray:
        """1 for a pipe that starts nearer to a supply than it ends, and else -1."""
        graph = arcs(self.count, np.c_[self.start, self.end])
        hops = csgraph.dijkstra(graph, directed=False, indices=self.root, unweighted=True, min_only=True)
        return np.where(hops[self.start] <= hops[self.end], 1, -1)

    def _find_substations(self) -> None:
        """Those of more demand at a node, and of a store's charging, have no flow of their own."""
        equations, model, states, work = self.equations, self.model, self.states, self.model.work
        at, changes = zip(*equations.draws(HEAT), strict=True)
        self.node = np.concatenate(at) - self.first
        self.d_kw = Differential.join(changes)
        devices, loads = np.flatnonzero(model.device_node[:, HEAT] >= 0), np.flatnonzero(model.load_carrier == HEAT)
        ports, stores = work.ports["substation"][work.ports["carrier"] == HEAT], model.is_store[devices]
        spares = np.full(self.count, work.networks["last_substation"].max() - 1)
        records = work.substations[np.r_[spares, ports, ports[stores], work.loads["substation"][loads]]]
        given = states.device_kw[:, devices] * equations.yields[:, devices, HEAT]
        drawn = (states.load_kw - states.shed_kw)[:, loads] / equations.load_efficiency[:, loads]
        none = np.zeros_like(self.hot)
        self.source = np.hstack([none > 0, given >= 0, given[:, stores] > 0, drawn < 0])
        self.sign, kw = np.where(self.source, -1, 1), np.abs(np.hstack([none, given, 0 * given[:, stores], drawn]))
        self.cooling_k, self.supply_k = records["cooling_k"], self._value(records, "supply_c") - self.ground
        least = np.maximum(_ABOVE_FREEZING_C - self.ground, 0)
        self.floor = np.where(self.cooling_k < np.inf, least, self._value(records, "return_c") - self.ground)
        _, _, span = self._temperatures(np.broadcast_to(self.node, kw.shape))
        served = (span > -_LEAST_SPAN_K) & (self.network[self.node] >= 0) & (kw > 1e-9)
        self.flow = served * kw / (self.settings["heat_capacity"] * np.maximum(span, _LEAST_SPAN_K))

    def _temperatures(self, node: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the substations if they are at `node`: the outlet, whether it follows the inlet, and the span between."""
        hot, cold = (np.take_along_axis(side, node, 1) for side in (self.hot, self.cold))
        fixed = np.where(self.source, self.supply_k, self.floor)
        outlet = np.maximum(fixed, np.where(self.source, cold + LEAST_WARMING_K, hot - self.cooling_k))
        return outlet, outlet > fixed, np.where(self.source, outlet - cold, hot - outlet)

    def _nearest_warm(self) -> np.ndarray:
        """[steps, nodes]. A node with none in reach has itself."""
        warm = (self.hot > self.back + _LEAST_SPAN_K) | (self.network < 0)
        own = np.broadcast_to(np.arange(self.count), warm.shape)
        if warm.all() or not warm.any():
            return own
        step, pipe = np.nonzero(~(warm[:, self.start] & warm[:, self.end]))
        graph = arcs(warm.size, np.c_[self.start[pipe], self.end[pipe]] + self.count * step[:, None])
        _, _, nearest = csgraph.dijkstra(
            graph, directed=False, indices=np.flatnonzero(warm), return_predecessors=True, min_only=True
        )
        return np.where(nearest.reshape(warm.shape) >= 0, nearest.reshape(warm.shape) % self.count, own)

    def _mix(
        self, slot: np.ndarray, flow: np.ndarray, d_flow: Differential, arriving: np.ndarray, d_carried: Differential
    ) -> None:
        """Water joins a node's side. `arriving` is the temperature that more of it has, and `d_carried` is the change
        in flow times temperature at a steady flow.
        """
        slot = np.broadcast_to(slot, flow.shape)
        mixed = np.take_along_axis(self.temperature, slot, 1)
        self.equations.add(slot, d_flow * (arriving - mixed) + d_carried - self.equations.unknown(slot) * flow)

    def add_pipes(self) -> None:
        equations, pipes, flow = self.equations, self.model.work.edges, self.pipe_flow
        _, slope = equations.drops(self.edges, self.heading * flow)
        d_signed = (self.d_potential[self.start] - self.d_potential[self.end]) * (1 / slope)
        equations.add(self.slot[self.start], d_signed)
        equations.add(self.slot[self.end], -d_signed)
        d_flow, kept, upstream = d_signed * self.heading, np.exp(-self.exponent), self.upstream
        up, down = self.slot[upstream], self.slot[self.start + self.end - upstream]
        for origin, to in (up + 1, down + 1), (down + 2, up + 2):
            arriving = kept * (1 + self.exponent) * np.take_along_axis(self.temperature, origin, 1)
            arriving = np.where(equations.trickles, np.take_along_axis(self.temperature, to, 1), arriving)
            self._mix(to, flow, d_flow, arriving, equations.unknown(origin) * (flow * kept))
        equations.limit("heat_loading", d_flow * pipes["per_max_flow"][self.edges])
        equations.results.append((equations.first_pipe + np.arange(len(self.edges)), d_signed))
        equations.limit("dp_bar", self.d_potential * 2.0)

    def add_substations(self) -> None:
        equations, capacity = self.equations, self.settings["heat_capacity"]
        _, _, span = self._temperatures(np.broadcast_to(self.node, self.flow.shape))
        moved = np.where(self.source, ~self.wet[:, self.node], span < _LEAST_SPAN_K) & (self.flow == 0)
        node = np.where(moved, self._nearest_warm()[:, self.node], self.node)
        outlet, follows, span = self._temperatures(node)
        equations.stranded[:, self.d_kw.variables[0, 0] - equations.steps * equations.slots] = node != self.node
        slot = self.slot[node]
        d_inlet = equations.unknown(slot + 1 + self.source)
        per_span = ((span > 0) | (self.flow > 0)) * self.sign / np.maximum(span, _LEAST_SPAN_K)
        d_flow = self.d_kw * (per_span / capacity) - d_inlet * (per_span * self.flow * ~follows)
        equations.add(slot, d_flow * self.sign)
        self._mix(slot + 2 - self.source, self.flow, d_flow, outlet, d_inlet * (self.flow * follows))

        # The first supply of a network that has a bus draws the devices' pumping too.
        bus = np.full(len(self.model.supply_node) + 1, -1)
        pumped = self.model.work.supplies[self.model.work.supplies["pump_bus"] >= 0][::-1]
        bus[self.model.supply_network[pumped["row"]]] = pumped["pump_bus"]
        own = np.flatnonzero(self.source.any(axis=0))
        on = self.source[:, own]
        self._pump(bus[self.network[self.node[own]]], self.node[own], self.flow[:, own] * on, d_flow[own] * on)

    def _pump(self, bus: np.ndarray, node: np.ndarray, flow: np.ndarray, d_flow: Differential) -> None:
        """`bus` is a position in `Work.nodes`, or -1."""
        dp_bar, settings = self.dp_bar[:, node], self.settings
        per_unit = pump_power_kw(settings["density"], settings["pump_efficiency"], 1.0, 1.0) * (bus >= 0)
        d_kw = (d_flow * np.maximum(dp_bar, 0) + self.d_potential[node] * (2 * flow * (dp_bar > 0))) * per_unit
        self.equations.add(self.equations.slot[self.equations.node_at[bus]], d_kw)

    def add_supplies(self) -> None:
        """Water that flows back is cooled to the return temperature. It counts by its mass unless it may be sold."""
        equations, slot, backward, root = self.equations, self.slot, self.fed & ~self.forward, self.root
        d_feed, d_hot, d_cold = (equations.unknown(slot + k) for k in range(3))
        equations.add(slot, d_feed * -1.0 * self.fed)
        trace = 1e-4 * _LEAST_KG_PER_S  # gives an equation to a side that no pipe leads to
        given, taken = np.maximum(self.feed, 0) + trace, np.maximum(-self.feed, 0) + trace
        self._mix(slot + 1, given, d_feed * self.forward, self.feed_hot, d_hot * 0.0)
        cooled = self.hot > self.back
        d_returned = d_hot * (taken * backward * ~cooled)
        self._mix(slot + 2, taken, d_feed * -1.0 * backward, np.minimum(self.back, self.hot), d_returned)

        forward, sold = self.forward[:, root], self._value(self.records, "export_max_kw") > 0
        warming = (self.feed_hot - self.cold)[:, root]
        by_mass = np.maximum(self.feed_hot - self.back, LEAST_WARMING_K)[:, root]
        span = np.where(forward, warming, np.where(sold, np.maximum(self.hot - self.back, 0)[:, root], by_mass))
        d_heat = d_feed[root] * span - d_cold[root] * (given[:, root] * forward)
        d_heat -= d_hot[root] * (sold * (taken * backward * cooled)[:, root])
        equations.results.append((self.supplies, d_heat * (self.share * self.settings["heat_capacity"])))
        share = self.share * forward
        self._pump(self.records["pump_bus"], root, self.feed[:, root] * share, d_feed[root] * share)

    def add_lifts(self) -> None:
        """An automatic lift holds the neediest loaded node at its least pressure. Beside fixed lifts, it may instead be
        just enough to keep its own supplies from flowing back.
        """
        equations, model = self.equations, self.model
        lacking = model.work.nodes["dp_min_bar"][model.position[self.first + np.arange(self.count)]] - self.dp_bar
        loaded = self._sum((self.flow > 0) & ~self.source, self.node) > 0
        for network in np.unique(self.network[self.root]):
            own, slot = self.network == network, equations.lift_slot[network, None]
            automatic, fixed = np.flatnonzero(own & self.automatic), own & self.fed & ~self.automatic
            lifted = own & self._joined(automatic, fixed) if fixed.any() else own
            wanting = np.where(lifted & loaded, lacking, -np.inf)
            neediest, holds = wanting.argmax(axis=1)[:, None], wanting.max(axis=1)[:, None] > -_AT_MINIMUM_BAR
            at_supply = self.automatic[neediest]
            equations.add(slot, equations.unknown(self.slot[neediest]) * (holds & ~at_supply))
            resting = ~holds & (np.abs(self.feed[:, automatic].sum(axis=1, keepdims=True)) < self.still)
            resting &= fixed.any() & (self.dp_bar[:, automatic] > 0).any(axis=1, keepdims=True)
            equations.add(slot, equations.unknown(self.slot[automatic]) * resting)
            equations.add(slot, equations.unknown(slot) * ((at_supply | ~holds) & ~resting))

    def _joined(self, nodes: np.ndarray, barred: np.ndarray) -> np.ndarray:
        """Which nodes can be reached from these without passing one that is `barred`."""
        free = ~(barred[self.start] | barred[self.end])
        part = components(self.count, np.c_[self.start[free], self.end[free]])
        return np.isin(part, part[nodes])


def add_heat(equations: Equations, *, hold_trickles: bool) -> None:
    heat = _Heat(equations)
    if hold_trickles:
        heat.find_trickles()
    heat.add_pipes()
    heat.add_substations()
    heat.add_supplies()
    heat.add_lifts()
