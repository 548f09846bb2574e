"""What a network must carry for any devices and set points, fitted to what the simulator found for one layout.

The model of a tree knows neither losses, nor cooling water, nor loops. All that is measured once, as a further draw
at each node and an offset of its potential. The model is then exact for the layout that was simulated, and nearly so
for those around it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iesenv.case import schema
from iesenv.physics import laws
from iesenv.physics.states import States
from optim.model.terms import DeviceTerms
from optim.planning.replay.sample import Sample
from optim.planning.search import radial
from optim.planning.search.network import TreeNetwork
from optim.planning.search.operation import Limits
from optim.planning.search.radial import FIRST_LOSS, FIRST_STEP, NEED, Duty
from optim.planning.search.trees import beyond, held_from, root_of, span

_STEPS = 12  # of a stage, against which a tree is sized. Each takes two bits of an integer there.
_HIGHEST_LIFT_BAR = 1e3  # where there is no limit
_NEAR_LIMIT = 0.05  # the margin within which a step counts as critical
_MEASURED_FROM = 0.3  # the loading from which a line's current for a flow is taken from the simulator,
_STRETCH_RANGE = 0.7, 1.5  # and the range of that ratio, which is about 1 over the voltage


class StepDuty(NamedTuple):
    """A `Duty` in one step of each stage. Arrays are [nodes, stages]."""

    draw: np.ndarray
    floor: np.ndarray
    held: np.ndarray
    stretch: np.ndarray


class Duties:
    """Makes a `Duty` for any devices and set points.

    Arrays are [nodes, stages, steps], and `tree` spans the network with the layout's routes.
    """

    def __init__(
        self, network: TreeNetwork, sample: Sample, devices: Sequence[DeviceTerms], layout: np.ndarray
    ) -> None:
        self.network, self._sample, self._layout = network, sample, layout
        _, is_store, _ = network.catalogue.device_traits
        self._high_kw = np.array([stage.available for stage in devices])  # [stages, steps, variants]
        self._low_kw = np.array([stage.least for stage in devices]) - self._high_kw * is_store
        self._kvar = np.array([stage.reactive[:1] for stage in devices])
        carrier, rows = network.carrier, sample.rows
        self.chosen = span(network.graph, network.in_use(layout))
        self.tree = radial.grow(network.graph, self.chosen)
        self.root, self._per_kw = root_of(self.tree), carrier.flow_per_kw(rows)
        self._held_from = held_from(network.graph, self.tree)
        self._gives = np.array([stage.yields[..., schema.CARRIERS.index(network.name)] for stage in devices])
        stages = network.stages
        shapes = np.array([now.load_shapes(stage, rows) for stage, now in enumerate(stages)])
        shapes *= (served := (network.loads_on(layout) & network.reachable[network.load_at].T)[:, None])
        self.load_kw = _placed(network.load_places, shapes * [now.loads["kw"].to_numpy(float)[None] for now in stages])
        self._draw = _placed(network.load_places, served * [now.draws(stage, rows) for stage, now in enumerate(stages)])
        self._idle_weight = np.array([now.idle_weight(rows) for now in stages])
        self._connected = network.connected(layout)
        self._offset = np.zeros(self._draw.shape)
        self._stretch = np.ones(self._draw.shape[:2])
        self._stretch[network.roots] = 1 / self._per_kw.mean()
        self._critical = np.zeros(self._draw.shape[1:])  # [stages, steps]: above 0 where a limit is or was nearly met
        self._floor, self._ceiling = np.full(network.source + 1, -np.inf), np.full(network.source + 1, np.inf)
        self._floor[: network.nodes], self._ceiling[: network.nodes] = carrier.limits()
        self._held = np.zeros(self._draw.shape)
        # The model knows no regulator that is wide open, so it asks for the set point at each inlet.
        regulators = np.flatnonzero(np.isfinite(network.set_points))
        inlet, outlet = network.graph.ends[regulators].T
        np.maximum.at(self._floor, inlet, network.set_points[regulators])
        np.maximum.at(self._held, outlet, network.set_points[regulators, None, None])
        held = carrier.held()[np.unique(network.supply_root, return_index=True)[1]]
        self._held[network.roots] = np.nan_to_num(held, nan=0)[:, None, None]
        self._automatic = np.isin(self.root, network.roots[np.isnan(held)])
        self._headroom = np.zeros(self._draw.shape)  # by which an automatic lift may still rise
        self._set_headroom(np.zeros(self._draw.shape))

    def device_kw(self, setpoints: np.ndarray) -> np.ndarray:
        """What the devices give at each node, from `setpoints[stages, steps, variants]`."""
        return _placed(self.network.device_places, setpoints * self._gives)

    def _device_flows(self, built: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """The flows that the devices' `kw` make at each node, with the reactive power of those that are `built`."""
        kvar = (built[:, None] > 0) * self._kvar * (self.network.name == "power")
        return _placed(self.network.device_places, (kw + 1j * kvar) * self._per_kw[:, None])

    def calibrate(self, stages: Sequence[States], built: np.ndarray, setpoints: np.ndarray) -> None:
        """Fit the model to the states of the layout, which had those devices and set points."""
        network, tree, choice = self.network, self.tree, self.network.choice(self._layout)
        nodes = tree.order[1:]
        potential, flow = np.full(self._draw.shape, np.nan), np.zeros_like(self._draw)
        loading = np.zeros(self._draw.shape)
        forwards = np.where(network.graph.ends[tree.branch[nodes], 1] == nodes, 1, -1)[:, None]
        for stage, states in enumerate(stages):
            potentials, flows, loadings = network.carrier.read(states)
            by_branch = np.zeros((2, len(network.route), len(states)), complex)
            by_branch[:, np.flatnonzero(network.in_service(self._layout)[stage, : network.branches])] = (
                flows.T,
                loadings.T,
            )
            supplied = states.supply_kw[:, network.carrier.supplies.index] / self._stretch[network.roots[:1], stage]
            np.add.at(by_branch[0], network.branches + network.supply_root, supplied.T)
            flow[nodes, stage] = forwards * by_branch[0, tree.branch[nodes]]
            loading[nodes, stage] = by_branch[1, tree.branch[nodes]].real
            potential[: network.nodes, stage] = potentials.T
        solved = np.array([states.solved for states in stages])
        known = self._connected[:, :, None] & solved
        draw = flow.copy()
        np.subtract.at(draw, tree.parent[nodes], flow[nodes])
        self._draw = np.where(known, draw + self._device_flows(built, setpoints * self._gives), self._draw)

        lifted = network.roots[self._automatic[network.roots]]
        self._held[lifted] = np.where(solved, np.nan_to_num(potential[lifted]), 0)
        modelled = self._held[self._held_from] - radial.total_drops(network.graph, tree, choice, flow)
        self._offset = np.nan_to_num(np.where(known, potential - modelled, 0))
        self._set_headroom(np.where(known, potential, 0))
        self._set_stretch(choice, np.abs(flow), np.where(known, loading, 0))
        with np.errstate(invalid="ignore"):
            band = np.minimum(self._ceiling - self._floor, self._floor)[:, None, None] + 1e-9
            low = np.where(self._automatic[:, None, None], np.nan, self._floor[:, None, None] - potential)
            margins = np.fmax(low, potential - self._ceiling[:, None, None]) / band
        for margin in (np.nan_to_num(margins, nan=-1, posinf=-1, neginf=-1), loading - 1):
            worst = margin.argmax(axis=2)
            near = np.clip(np.take_along_axis(margin, worst[..., None], 2)[..., 0] + _NEAR_LIMIT, 0, 1)
            np.maximum.at(self._critical, (np.arange(len(stages)), worst), near)

    def _set_headroom(self, potential: np.ndarray) -> None:
        room = np.fmin(self._ceiling[:, None, None] - potential, _HIGHEST_LIFT_BAR)
        for root in self.network.roots[self._automatic[self.network.roots]]:
            self._headroom[root] = room[self.root == root].min(axis=0)

    def _ratings(self, choice: np.ndarray) -> np.ndarray:
        """[nodes, stages] of the branch that feeds each node, or 0 where there is none."""
        variants = np.pad(choice, ((0, 0), (0, 1)), constant_values=-1)[:, self.tree.branch].T
        return np.append(self.network.graph.variants["rating"], 0)[variants]

    def _set_stretch(self, choice: np.ndarray, flow: np.ndarray, loading: np.ndarray) -> None:
        """A line's current is its flow over the voltage. This factor is measured where each branch is most loaded."""
        peak = loading.argmax(axis=2)[..., None]
        flow, loading = (np.take_along_axis(values, peak, 2)[..., 0] for values in (flow, loading))
        rating = self._ratings(choice)
        share = min(self.network.catalogue.case.settings["planning.safety_threshold"], 1.0)
        if self.network.name == "power":
            measured = (loading > _MEASURED_FROM * share) & (flow > 0)
            ratio = loading[measured] * rating[measured] / flow[measured]
            self._stretch[measured] = np.clip(ratio / share, *_STRETCH_RANGE)

    def duty(
        self,
        layout: np.ndarray,
        built: np.ndarray,
        setpoints: np.ndarray,
        prices: np.ndarray,
        pump_prices: np.ndarray,
        *,
        relief: bool = False,
        margin: float = 0.0,
    ) -> Duty:
        """For a layout's devices at these set points, with each flow raised by the share `margin`.

        `prices[roots, stages, steps]` value the energy at each supply, and `pump_prices` the power at its pump. With
        `relief`, each limit is judged as though the devices were run for its sake alone.
        """
        network, (nodes, stages, _) = self.network, self._draw.shape
        draw = low = high = self._draw - self._device_flows(built, setpoints * self._gives)
        if relief:
            ends = built[:, None] * np.array([self._low_kw * self._gives, self._high_kw * self._gives])
            low, high = (self._draw - self._device_flows(built, kw) for kw in (ends.max(axis=0), ends.min(axis=0)))
        flows = [radial.add_up(self.tree, each) for each in ((low, high) if relief else (draw,))]
        steps = self._worst_steps(flows[0], flows[-1])

        def at_steps(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values[:, np.arange(stages)[:, None], steps])

        money = np.zeros((nodes, *prices.shape[1:]))  # for a kW in each step
        money[network.roots] = prices * self._sample.hours
        channels = np.zeros((nodes, stages, FIRST_STEP + 2 * steps.shape[1]), complex)
        channels[..., NEED] = network.needed(layout)
        chord_ends = slice(network.nodes, network.source)
        channels[chord_ends, :, NEED] = self._connected[chord_ends] | network.fed[chord_ends, None]
        if network.name == "power":
            channels[..., FIRST_LOSS:FIRST_STEP] = _components(draw * np.sqrt(laws.BASE_KVA * money[self.root]))
        channels[..., FIRST_STEP::2], channels[..., FIRST_STEP + 1 :: 2] = at_steps(low), at_steps(high)
        channels[..., FIRST_STEP:] *= 1 + margin
        floor, ceiling, held = self._limits(*map(at_steps, (self._offset, self._held, self._headroom, self.load_kw)))
        kw = self.load_kw - self.device_kw(setpoints)
        # The penalty for a broken limit is far above all that could be spent.
        scale = 100 * (network.graph.variants["price"].sum() + np.abs(money).sum() * np.abs(kw).sum(axis=0).max() + 1)
        return Duty(
            channels,
            floor,
            ceiling,
            held,
            self._stretch,
            (money * self._idle_weight).sum(axis=2)[self.root],
            self._lift_prices(radial.add_up(self.tree, draw) if relief else flows[0], pump_prices),
            np.ascontiguousarray(np.einsum("nst,rst->nr", kw, money[network.roots])[:, None], complex),
            self._barred,
            scale / (np.abs(self._draw).sum(axis=0).max() + 1e-9),
            scale,
        )

    def limits(self, layout: np.ndarray, built: np.ndarray, setpoints: np.ndarray) -> list[Limits]:
        """By stage, the limits that devices could break in a layout with these routes, linear at these set points."""
        network, tree, choice = self.network, self.tree, self.network.choice(layout)
        flow = radial.add_up(tree, self._draw - self._device_flows(built, setpoints * self._gives))
        drops = radial.total_drops(network.graph, tree, choice, flow)
        floor, ceiling, held = self._limits(self._offset, self._held, self._headroom, self.load_kw)
        rating = self._ratings(choice) / self._stretch
        most = np.sqrt(np.maximum(rating[..., None] ** 2 - flow.imag**2, 0))
        most[network.roots] = np.inf  # the balance holds a supply to its limits
        potential = held[self._held_from] - drops
        room = np.concatenate([potential - floor, ceiling - potential, most - flow.real, most + flow.real])
        room[~np.tile(self._connected, (4, 1))] = np.inf

        ports, port = np.unique(network.device_at, return_inverse=True)
        effects = np.zeros((2, *room.shape, len(ports)), np.float32)  # of a kW and a kvar given at each port
        for k, node in enumerate(ports):
            if node >= 0 and node not in network.roots:
                on_the_way = beyond(tree, np.arange(len(flow))[:, None] == node)[..., None] * self._per_kw
                given = (setpoints * self._gives)[..., port == k].sum(axis=2)
                span = (self._high_kw * self._gives)[..., port == k]
                span = np.take_along_axis(span, np.abs(span).argmax(axis=2)[..., None], axis=2)[..., 0]
                # A pipe's drop is far from linear, so the slope is that over a good part of the devices' range.
                kw = np.where(np.abs(given) > np.abs(span) / 4, -given / 2, span / 4) + 1e-3
                for unit, effect in zip((1, 1j), effects, strict=True):
                    more = (radial.total_drops(network.graph, tree, choice, flow - unit * kw * on_the_way) - drops) / kw
                    through = np.broadcast_to(on_the_way * unit.real, more.shape)
                    effect[..., k] = np.concatenate([more, -more, -through, through])

        limits = []
        for stage in range(len(built)):
            row, step = np.nonzero(np.isfinite(room[:, stage]) & effects[0, :, stage].any(axis=2))
            per_kw = effects[0, row, stage, step][:, port] * self._gives[stage, step]
            if_built = effects[1, row, stage, step][:, port] * self._kvar[stage] * (network.name == "power")
            now = (per_kw * setpoints[stage, step]).sum(axis=1) + if_built @ (built[stage] > 0)
            allowed = room[row, stage, step] + now
            worst = np.maximum(per_kw * self._high_kw[stage, step], per_kw * self._low_kw[stage, step])
            worst += np.maximum(if_built, 0)
            kept = (worst.sum(axis=1) > allowed) & per_kw.any(axis=1)
            scale = np.abs(per_kw[kept]).max(axis=1, keepdims=True, initial=0)
            limits.append(Limits(step[kept], per_kw[kept] / scale, if_built[kept] / scale, allowed[kept] / scale[:, 0]))
        return limits

    def in_steps(self, steps: np.ndarray, built: np.ndarray, setpoints: np.ndarray) -> StepDuty:
        """The duty in one of the `steps` for each stage, with the devices at these set points."""
        floor, held = self._floor[:, None, None] - self._offset, self._held + self._headroom
        draw = self._draw - self._device_flows(built, setpoints * self._gives)
        then = np.s_[:, np.arange(len(steps)), steps]
        return StepDuty(draw[then], floor[then], held[then], self._stretch)

    def _worst_steps(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """[stages, some]: the peak, the steps that were critical, and those in which most branches carry their most."""
        stages, steps = low.shape[1:]
        votes, inner = np.zeros((stages, steps)), self.tree.order[1:]
        for flow in (low, -high):
            size = np.abs(flow[inner]) * (flow.real[inner] > 0)
            np.add.at(votes, (np.arange(stages), size.argmax(axis=2)), size.max(axis=2))
        votes = votes / (votes.sum(axis=1, keepdims=True) + 1e-12) + self._critical
        votes[np.arange(stages), np.maximum(low.real[inner], 0).sum(axis=0).argmax(axis=1)] = np.inf
        count = min(np.count_nonzero(votes, axis=1).max(), _STEPS)
        return np.argsort(-votes, axis=1, kind="stable")[:, :count]

    def _limits(
        self, offset: np.ndarray, held: np.ndarray, headroom: np.ndarray, load_kw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The floors, the ceilings and the held potentials, corrected by the fit's `offset`.

        An automatic lift is taken at its highest for the loaded nodes' floors, and as it was for the ceilings.
        """
        automatic, ceiling = self._automatic[:, None, None], self._ceiling[:, None, None]
        floor = np.where(automatic & (load_kw <= 0), -np.inf, self._floor[:, None, None])
        ceiling = np.where(automatic, np.maximum(ceiling, held[self.root]) + headroom[self.root], ceiling)
        return floor - offset, ceiling - offset, held + headroom

    def _lift_prices(self, flow: np.ndarray, pump_prices: np.ndarray) -> np.ndarray:
        """[nodes, stages]: the cost of a bar of automatic lift at the peak.

        Other steps need it by the square of their flow.
        """
        network, prices = self.network, np.zeros(flow.shape[:2])
        for number, root in enumerate(network.roots):
            if self._automatic[root]:
                pumped = self.load_kw[self.root == root].sum(axis=0) * self._per_kw
                through = np.maximum(flow.real[self.tree.parent == root], 0).sum(axis=0)
                share = through / (through.max(axis=1, keepdims=True) + 1e-12)
                kw_per_bar = laws.pump_kw(network.catalogue.case, pumped, share**2)
                prices[root] = (kw_per_bar * pump_prices[number] * self._sample.hours).sum(axis=1)
        return prices

    @cached_property
    def _barred(self) -> np.ndarray:
        """[variants, stages]: what the model cannot judge. In a loop, it may make nothing weaker."""
        branch, choice = self.network.branch, self.network.choice(self._layout)
        return self.network.meshed[branch, None] & (np.arange(len(branch))[:, None] < choice[:, branch].T)


def _placed(places: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """From [stages, steps, items] to [nodes, stages, steps]."""
    stages, steps, items = values.shape
    return np.ascontiguousarray((places @ values.reshape(stages * steps, items).T).reshape(-1, stages, steps))


def _components(values: np.ndarray) -> np.ndarray:
    """The leading principal components of `values[nodes, stages, steps]`, which nearly keep each sum's norm."""
    count, nodes = FIRST_STEP - FIRST_LOSS, len(values)
    parts = np.concatenate([values.real, values.imag]).transpose(1, 0, 2)
    if 2 * nodes < parts.shape[2]:  # the smaller of the two Gram matrices will do
        squares, vectors = np.linalg.eigh(parts @ parts.transpose(0, 2, 1))
        parts = (vectors * np.sqrt(np.maximum(squares, 0))[:, None])[..., -count:]
    else:
        parts = parts @ np.linalg.eigh(parts.transpose(0, 2, 1) @ parts)[1][..., -count:]
    components = np.zeros((nodes, len(parts), count), complex)
    components[..., : parts.shape[2]] = (parts[:, :nodes] + 1j * parts[:, nodes:]).transpose(1, 0, 2)
    return components
