"""A network in the programme, with the least that any sound plan needs of it.

    an arc that feeds lies on a branch in service
    at the peak, flows within the ratings bring each node what it draws
    a heat pipe that feeds loses at least what it would at the loads' return temperature

Voltage, pressure, pumping and the losses of power are left out.
"""

import numpy as np

from iesenv.case import schema, timeline
from iesenv.physics.accounts import TOLERANCE
from optim.model.forms import devices_in
from optim.model.networks.heat import nominal
from optim.planning.heating.arcs import Arcs
from optim.planning.heating.programme import Programme
from optim.planning.search.network import TreeNetwork
from optim.planning.search.trees import beyond
from optim.solvers import INF, Expression, grouped, largest

_HIGHEST_PU = 1.5  # where a bus has no limit
_SCALE = 100  # the greatest flow, in the programme's units


class RelaxedNetwork:
    """Unless it is to be solved `whole`, options are left out that the relaxation would never prefer."""

    def __init__(self, programme: Programme, network: TreeNetwork, *, whole: bool) -> None:
        self._programme, self._network, catalogue = programme, network, programme.catalogue
        self._branch = network.branch[network.branch < network.branches]  # of each variant, without the feeds
        terms = (catalogue.device_terms(stage, programme.sample.rows) for stage in range(catalogue.stages))
        yields = [each.available * each.yields[..., schema.CARRIERS.index(network.name)] for each in terms]
        self._device_kw = np.array(yields) * (network.device_at >= 0)  # [stages, steps, variants], at full output
        self.arcs = Arcs(programme.problem, network, integer=whole)
        programme.feed(network, self.arcs.fed)
        self._carry_the_peak(whole)

    def _carry_the_peak(self, whole: bool) -> None:
        programme, network, problem = self._programme, self._network, self._programme.problem
        peak, ends, count = programme.peak(network), network.joins[: network.branches], network.source + 1
        given_kw = np.maximum(self._device_kw[np.arange(len(peak.steps)), peak.steps], 0)
        given = given_kw * network.carrier.flow_per_kw(np.zeros(1, int))
        if network.name == "heat":  # A source that is barely warm may give all the water.
            given = (given_kw > 0) * peak.flow.sum(axis=1, keepdims=True)
        fixed = grouped(peak.flow * network.plain, network.load_at, count) - grouped(given, network.device_at, count)
        carried = self._most_flows(np.maximum(peak.most + fixed, 0), (fixed[:, ~network.is_root] >= 0).all())
        capacity = np.minimum(self._ratings(), carried[:, self._branch])

        variants = np.arange(len(self._branch)) if whole else self._undominated(capacity)
        programme.choose(network.name, network.variants.start + variants)
        on = programme.on[:, network.variants.start + variants] * ~network.graph.absent[variants].T
        problem.add("fed_by_branch", self.arcs.used <= grouped(on, self._branch[variants], len(ends)))
        flow, unit = problem.variable("flow", shape=carried.shape), max(carried.max(initial=0) / _SCALE, 1e-9)
        room = grouped(on * (capacity[:, variants] / unit), self._branch[variants], len(ends))
        problem.add("crossing_limits", flow <= room)
        problem.add("crossing_limits", -flow <= room)
        spare = grouped(flow, ends[:, 1], count) - grouped(flow, ends[:, 0], count) - (peak.drawn + fixed) / unit
        problem.add("nodal_balance", spare[:, ~network.is_root & network.reached] >= 0)

    def _most_flows(self, most: np.ndarray, only_outwards: bool) -> np.ndarray:
        """[stages, branches], from the most that each node draws."""
        network, tree = self._network, self._network.spanning_tree
        tail, head = network.joins[: network.branches].T
        behind = beyond(tree, most.T).T[:, np.where(tree.branch[tail] == np.arange(len(tail)), tail, head)]
        return np.where(network.bridges[: network.branches] & only_outwards, behind, most.sum(axis=1, keepdims=True))

    def _ratings(self) -> np.ndarray:
        """By variant. A line carries its rated current at the highest voltage."""
        network, records = self._network, self._network.graph.variants[: len(self._branch)]
        rating = records["rating"] * (1 + TOLERANCE)
        if network.name != "power":
            return np.where(network.name == "heat" and self._has_hotter_devices(), INF, rating)
        highest_pu = np.minimum(np.sqrt(network.carrier.limits()[1]), _HIGHEST_PU)[network.joins[self._branch]]
        return rating * highest_pu.max(axis=1) * np.sqrt(np.maximum(1 - records["tap"], 1))

    def _has_hotter_devices(self) -> bool:
        """Whether a device gives hotter water than the supplies.

        The loads could then do with less water than the model gives them.
        """
        network, rows = self._network, self._programme.sample.rows
        forms = network.catalogue.forms["devices"][network.device_at >= 0]
        for stage, now in enumerate(network.stages, 1):
            own_c = timeline.table(now.case, devices_in(now.case, forms, stage)["supply_c"], rows)
            if (own_c > nominal(now.case, rows).supply_c).any():
                return True
        return False

    def _undominated(self, capacity: np.ndarray) -> np.ndarray:
        """Without the options that cost more than the first which can carry all that may flow."""
        graph, variants = self._network.graph, np.arange(len(self._branch))
        enough = (capacity >= largest(capacity, self._branch)[:, self._branch]).all(axis=0)
        enough &= graph.variants["offered"][variants] & ~graph.absent[variants].any(axis=1)
        first = np.full(self._network.branches, len(variants) - 1)
        np.minimum.at(first, self._branch[enough], variants[enough])
        cheaper = (graph.spell_costs[variants] < graph.spell_costs[first[self._branch]]).any(axis=(1, 2))
        return variants[(variants <= first[self._branch]) | cheaper]

    def most_kw(self) -> np.ndarray:
        """[stages, steps]: all that loads and devices could draw and give."""
        stages, rows = enumerate(self._network.stages), self._programme.sample.rows
        loads_kw = [np.abs(now.load_shapes(s, rows)) @ np.abs(now.loads["kw"].to_numpy(float)) for s, now in stages]
        return loads_kw + np.abs(self._device_kw).sum(axis=2)

    def losses(self, most_kw: np.ndarray) -> tuple[Expression, np.ndarray]:
        """[stages, steps, zones]: the least and the most. `most_kw` is that of all networks.

        Short of collapse, a power network loses less than it carries.
        """
        programme, network, idle = self._programme, self._network, self._network.graph.variants["idle"]
        zone = programme.zones.of_node[network.name]
        own = np.isin(np.arange(programme.zones.size), zone) / programme.unit_kw
        if network.name == "heat":
            thinnest = np.full(len(network.route), INF)
            np.minimum.at(thinnest, network.branch, idle)
            warmth = np.array([self._least_warmth(stage) for stage in range(len(most_kw))])[..., None]
            least = programme.heat_losses(self.arcs.on * thinnest[self.arcs.branch], zone[self.arcs.head], warmth)
            nominal_k = np.array([now.idle_weight(programme.sample.rows) for now in network.stages])
            return least, 2 * idle.sum() * nominal_k[..., None] * own
        if network.name == "gas":
            return Expression.of(0.0), np.zeros(())
        shunt_kw = np.r_[network.carrier.nodes["shunt_kw"], idle] * _HIGHEST_PU**2
        least = Expression.of(np.minimum(shunt_kw, 0).sum() * own)
        return least, (most_kw[..., None] + np.abs(shunt_kw).sum()) * own

    def _least_warmth(self, stage: int) -> np.ndarray:
        """By step: the least kelvins above the ground, out and back together, of a pipe that leads to a load.

        Water must arrive above the return temperature r. In a tree it cools by one factor on both ways, so where it is
        s on the way out it is at least r² / s on the way back, and the two add up to 2 r or more. A source inside the
        network can stop a pipe, and a load with a fixed cooling takes water however cold.
        """
        network, now, rows = self._network, self._network.stages[stage], self._programme.sample.rows
        loads, inside = now.loads[network.live[stage]], ~network.is_root[network.device_at]
        if (self._device_kw[..., inside] > 0).any() or loads.empty or loads["cooling_k"].notna().any():
            return np.zeros(len(rows))
        returned, shape = (timeline.table(now.case, set(loads[name]), rows) for name in ("return_c", "profile"))
        warmth = np.maximum(returned.min(axis=1) - nominal(now.case, rows).ground_c[:, 0], 0)
        return warmth * (shape > 0).all(axis=1) * (1 if len(network.chords) else 2)
