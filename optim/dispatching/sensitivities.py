"""How the supplies' flows and the limits' margins answer to the controls.

A few controls are probed in the simulator, one at a time. For many, that would take time and memory as the square of
the network. Their sensitivities are then derived from its linearisation, and those of a limit only when asked for.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.records import HEAT
from optim.dispatching.linearised import Linearised
from optim.dispatching.window import Point, Window, flows

NUDGE = 1e-5  # of the district's size: far above the simulator's error, far below its curvature
TRACE = 8 * NUDGE  # more heat than a nudged heat pump gives
NOISE = 1e-11  # a change of margin that may be rounding
PROBED_VALUES = 4_000_000  # how many numbers one call of the simulator may return
MOST_PROBED = 64  # controls in a step: about as many take as long as a linearisation
_KW_PER_KG_PER_S = 150.0  # what a flow of water carries, roughly, so that its row weighs like the others
_UNSTIRRED = 1e-5  # kW of such a flow, for a random kW of every control
_FAINT = 1e-7  # what a derived margin may owe to rounding, for a move of the district's size


class Probed(NamedTuple):
    """The sensitivities [n, supplies or limits] of n controls, each in one step."""

    step: np.ndarray
    control: np.ndarray
    flow: np.ndarray
    margin: np.ndarray


class Sensitivities(NamedTuple):
    """Arrays [steps, controls, supplies or limits], per kW of a control."""

    flow: np.ndarray
    margin: np.ndarray  # empty where the networks are left out

    @property
    def networked(self) -> bool:
        return bool(self.margin.size)

    def of_limits(self, step: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """[n, controls] for n limits, each in one step."""
        return self.margin[step, :, limit]

    def moved(self, move: np.ndarray) -> np.ndarray:
        """[steps, limits]: what a `move` [steps, controls] adds to the margins."""
        return (move[:, None] @ self.margin)[:, 0]

    def replaced(self, probed: Probed) -> "Sensitivities":
        flow, margin = self.flow.copy(), self.margin.copy()
        flow[probed.step, probed.control], margin[probed.step, probed.control] = probed.flow, probed.margin
        return Sensitivities(flow, margin)


class Derived:
    """Stands in for the `Sensitivities` of the first `width` controls. Results are numbered as in `Linearised`.

    In a step that the simulator could not solve, the lossless sensitivities stand in.
    """

    networked = True

    def __init__(self, window: Window, point: Point, width: int, *, hold_trickles: bool = False) -> None:
        states = point.states
        self._linear = linear = Linearised(states, hold_trickles=hold_trickles)
        self._size_kw, self._supplies = window.size_kw, point.flow_kw.shape[1]
        self._limits = slice(self._supplies, self._supplies + point.margin.shape[1])
        self._scale = np.ones(linear.shape)  # of each result, over the simulator's own
        self._scale[:, self._limits] = window.margins.slopes(states) * states.solved[:, None]
        self._scale[:, self._limits.stop :] = _KW_PER_KG_PER_S
        self._inputs, gain = slice(linear.nodes, linear.nodes + width), np.ones(window.top.shape[1])
        gain[window.regulators] /= window.regulation.unit
        self._gain = gain[:width]  # of each input, per unit of its control
        self.stranded, self.trickles = linear.stranded[:, self._inputs], linear.trickles
        self._by_supply = np.zeros((self._supplies, *linear.stranded.shape))
        for supply, weights in enumerate(np.eye(self._supplies)):
            self._by_supply[supply] = linear.gradient(np.tile(weights, (window.steps, 1)))
        self.flow = self._by_supply[..., self._inputs].transpose(1, 2, 0) * self._gain[:, None]
        if not states.solved.all():
            self.flow[~states.solved] = lossless(window, width).flow[~states.solved]
        self.flow[np.abs(self.flow) < 1e-8] = 0
        self._probed: list[Probed] = []

    def replaced(self, probed: Probed) -> "Derived":
        other = copy(self)
        other.flow, other._probed = self.flow.copy(), [*self._probed, probed]
        other.flow[probed.step, probed.control] = probed.flow
        return other

    def of_limits(self, step: np.ndarray, limit: np.ndarray) -> np.ndarray:
        per_kw = self._gradients(step, self._supplies + limit, self._inputs) * self._gain
        for probed in self._probed:
            row, own = np.nonzero(step[:, None] == probed.step)
            per_kw[row, probed.control[own]] = probed.margin[own, limit[row]]
        return per_kw

    def moved(self, move: np.ndarray) -> np.ndarray:
        move, margin = move.copy(), np.zeros_like(self._scale[:, self._limits])
        for probed in reversed(self._probed):
            np.add.at(margin, probed.step, probed.margin * move[probed.step, probed.control, None])
            move[probed.step, probed.control] = 0
        return np.asarray(margin + self._moved(move)[:, self._limits])

    def _moved(self, move: np.ndarray) -> np.ndarray:
        inputs = np.zeros(self._linear.stranded.shape)
        inputs[:, self._inputs] = move * self._gain
        return np.asarray(self._linear.moved(inputs) * self._scale)

    def of_trickles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step, the result and the sensitivities [n, controls] of each trickle that a control can change."""
        free = ~self.stranded
        stirred = self._moved(free * np.random.default_rng(0).normal(size=free.shape))[:, self._limits.stop :]
        step, pipe = np.nonzero(self.trickles & (np.abs(stirred) > _UNSTIRRED))
        result = self._limits.stop + pipe
        return step, result, self._gradients(step, result, self._inputs) * (self._gain * free)[step]

    def of_demand(self, step: np.ndarray, result: np.ndarray) -> np.ndarray:
        """[n, nodes]: what a kW of demand does to n results, each in one step."""
        return self._gradients(step, result, slice(0, self._linear.nodes))

    def by_demand(self, weights: np.ndarray) -> np.ndarray:
        """[steps, nodes]: what it does to each step's sum of the results times `weights`."""
        return self._linear.gradient(weights * self._scale)[:, : self._linear.nodes]

    def _gradients(self, step: np.ndarray, result: np.ndarray, inputs: slice) -> np.ndarray:
        """[n, inputs]. Steps are independent, so each solve serves one result of every step."""
        found, known = np.empty((len(step), inputs.stop - inputs.start)), result < self._supplies
        found[known], left = self._by_supply[result[known], step[known], inputs], np.flatnonzero(~known)
        while len(left):
            first, weights = np.unique(step[left], return_index=True)[1], np.zeros(self._scale.shape)
            now, left = left[first], np.delete(left, first)
            weights[step[now], result[now]] = self._scale[step[now], result[now]]
            gradient = self._linear.gradient(weights)[step[now], inputs]
            found[now] = gradient * (np.abs(gradient) > _FAINT / self._size_kw)
        return found


def shares_supplies(model: Model) -> bool:
    """Whether some network has several. Only the physics says how they share its load."""
    return len(set(model.supply_network)) < len(model.supply_network)


def lossless(window: Window, width: int | None) -> Sensitivities:
    """The sensitivities of a district without networks, whose supplies share each network's balance equally."""
    model = window.model
    share = (np.arange(len(model.supply_network))[:, None] == model.supply_network).astype(float)
    share /= np.maximum(share.sum(axis=1, keepdims=True), 1)
    share = np.vstack([share, np.zeros(share.shape[1])])  # the last row is network -1, which nothing reaches
    devices = -np.einsum("tdc,dcs->tds", window.device_terms.yields, share[model.device_network])
    loads = -share[model.load_network] / window.load_efficiency[..., None]
    regulators = np.zeros((window.steps, window.regulation.count, share.shape[1]))
    flow = np.concatenate([devices, -devices[:, window.stores], regulators, loads], axis=1)
    return Sensitivities(flow[:, :width], np.empty(0))


def tangents(window: Window, point: Point, top: np.ndarray | None = None) -> Sensitivities | Derived:
    """Of the controls that can rise to `top`. Probes are one-sided, away from the nearer bound.

    A derivative does not see the jump where a heat pipe starts to flow. So heat devices are always probed, and so are
    loads that are shed so far that their water stands still.
    """
    top = window.top[:, : window.width] if top is None else top
    bottom = window.bottom[:, : top.shape[1]]
    nudge = np.minimum(NUDGE * window.size_kw, (top - bottom) / 100)
    moves = np.where(point.controls[:, : top.shape[1]] > (bottom + top) / 2, -nudge, nudge)
    traced = _dry_supply_nodes(window, point)
    if np.count_nonzero(moves) > MOST_PROBED * moves.any(axis=1).sum() and window.goal.outages is None:
        heats = np.isin(np.arange(top.shape[1]), np.flatnonzero(np.append(window.heats, window.heats[window.stores])))
        derived = Derived(window, point, top.shape[1])
        return derived.replaced(secants(window, point, moves * (heats | derived.stranded), traced))
    found = Sensitivities(*(np.zeros((*moves.shape, each.shape[1])) for each in (point.flow_kw, point.margin)))
    step, control, *probed = secants(window, point, moves, traced)
    found.flow[step, control], found.margin[step, control] = probed
    return found


def _dry_supply_nodes(window: Window, point: Point) -> np.ndarray:
    """For each step, the node of a heat supply that a nudge could push into backflow, or -1.

    The sensitivities on the two sides of that kink differ, so a trace of demand there keeps all on the allowed side.
    """
    model = window.model
    dry = (model.supply_carrier == HEAT) & (np.abs(flows(point.states)) < TRACE * window.size_kw)
    return np.append(model.supply_node, -1)[np.column_stack([dry, np.ones(window.steps, bool)]).argmax(axis=1)]


def secants(window: Window, point: Point, moves: np.ndarray, traced: np.ndarray | None = None) -> Probed:
    """The sensitivities over the given move of each control that has one, one at a time.

    Each step has a trace of demand at its `traced` node. Where the simulator finds no state to compare, the lossless
    sensitivities stand in.
    """
    moving = np.nonzero(np.abs(moves) > 1e-7)
    found = Probed(*moving, *(np.empty((len(moving[0]), each.shape[1])) for each in (point.flow_kw, point.margin)))
    for part in batches(np.arange(len(found.step)), 1, point):
        step, control = found.step[part], found.control[part]
        (steps, at), move = np.unique(step, return_inverse=True), moves[step, control]
        asked = np.append(steps, step)
        controls = point.controls[asked]
        controls[len(steps) + np.arange(len(step)), control] += move
        setpoints, shed = window.decisions(controls), window.shed(controls)
        trace = () if traced is None else (np.full(len(asked), TRACE * window.size_kw), traced[asked])
        states = window.probe(asked, setpoints, shed, *trace)
        given, margins = flows(states), window.margins.of(states)
        fair = states.solved[len(steps) :] & states.solved[at]
        change = margins[len(steps) :] - margins[at]
        found.flow[part] = (given[len(steps) :] - given[at]) / move[:, None]
        found.margin[part] = np.where((np.abs(change) > NOISE) & fair[:, None], change, 0) / move[:, None]
        if not fair.all():
            found.flow[part[~fair]] = lossless(window, moves.shape[1]).flow[step[~fair], control[~fair]]
    found.flow[np.abs(found.flow) < 1e-8] = 0
    return found


def batches(items: np.ndarray, probes_each: int, point: Point) -> list[np.ndarray]:
    """`items` in parts that are small enough to be probed at once."""
    size = max(PROBED_VALUES // (probes_each * point.states.values.shape[1]), 1)
    return [items[first : first + size] for first in range(0, len(items), size)]
