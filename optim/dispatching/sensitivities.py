"""How the supplies' flows and the limits' margins answer to the controls, by asking the simulator."""

from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.records import HEAT
from optim.dispatching.window import Point, Window, flows

NUDGE = 1e-5  # of the district's size: far above the simulator's error, far below its curvature
TRACE = 8 * NUDGE  # more heat than a nudged heat pump gives
NOISE = 1e-11  # a change of margin that may be rounding
PROBED_VALUES = 4_000_000  # how many numbers one call of the simulator may return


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


def tangents(window: Window, point: Point, top: np.ndarray | None = None) -> Sensitivities:
    """One-sided differences for the controls that can rise to `top`, taken away from the nearer bound."""
    top = window.top[:, : window.width] if top is None else top
    bottom = window.bottom[:, : top.shape[1]]
    nudge = np.minimum(NUDGE * window.size_kw, (top - bottom) / 100)
    moves = np.where(point.controls[:, : top.shape[1]] > (bottom + top) / 2, -nudge, nudge)
    return secants(window, point, moves, _dry_supply_nodes(window, point))


def _dry_supply_nodes(window: Window, point: Point) -> np.ndarray:
    """For each step, the node of a heat supply that a nudge could push into backflow, or -1.

    The sensitivities on the two sides of that kink differ, so a trace of demand there keeps all on the allowed side.
    """
    model = window.model
    dry = (model.supply_carrier == HEAT) & (np.abs(flows(point.states)) < TRACE * window.size_kw)
    return np.append(model.supply_node, -1)[np.column_stack([dry, np.ones(window.steps, bool)]).argmax(axis=1)]


def secants(window: Window, point: Point, moves: np.ndarray, traced: np.ndarray | None = None) -> Sensitivities:
    """The sensitivities over the given move of each control, one at a time. A control without a move gets none.

    Each step has a trace of demand at its `traced` node. Where the simulator finds no state to compare, the lossless
    sensitivities stand in.
    """
    flow = np.zeros((*moves.shape, point.flow_kw.shape[1]))
    margin = np.zeros((*moves.shape, point.margin.shape[1]))
    moves = np.where(np.abs(moves) > 1e-7, moves, 0)
    for steps in batches(np.flatnonzero(moves.any(axis=1)), moves.shape[1] + 1, point):
        at, control = np.nonzero(moves[steps])
        step, move = steps[at], moves[steps[at], control]
        asked = np.append(steps, step)
        controls = point.controls[asked]
        controls[len(steps) + np.arange(len(step)), control] += move
        setpoints, shed = window.decisions(controls), window.shed(controls)
        trace = () if traced is None else (np.full(len(asked), TRACE * window.size_kw), traced[asked])
        states = window.probe(asked, setpoints, shed, *trace)
        given, margins = flows(states), window.margins.of(states)
        fair = states.solved[len(steps) :] & states.solved[at]
        change = margins[len(steps) :] - margins[at]
        flow[step, control] = (given[len(steps) :] - given[at]) / move[:, None]
        margin[step, control] = np.where((np.abs(change) > NOISE) & fair[:, None], change, 0) / move[:, None]
        if not fair.all():
            flow[step[~fair], control[~fair]] = lossless(window, moves.shape[1]).flow[step[~fair], control[~fair]]
    flow[np.abs(flow) < 1e-8] = 0
    return Sensitivities(flow, margin)


def batches(items: np.ndarray, probes_each: int, point: Point) -> list[np.ndarray]:
    """`items` in parts that are small enough to be probed at once."""
    size = max(PROBED_VALUES // (probes_each * point.states.values.shape[1]), 1)
    return [items[first : first + size] for first in range(0, len(items), size)]
