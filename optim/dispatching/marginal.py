"""What the duals of a finished search say: nodal prices, the limits that bind, and why load goes unserved."""

from typing import NamedTuple

import numpy as np

from iesenv.physics.records import HEAT
from optim.dispatching.pins import Smoothed, held_trickles
from optim.dispatching.programme import Duals
from optim.dispatching.search import Search
from optim.dispatching.slopes import NUDGE, batches, rough
from optim.dispatching.window import Point, Window, flows

PAST_JUMPS = 5e-3  # of the district's size
NO_JUMP = 1e-4  # of the district's size
RELEASES = 3
AT_LIMIT_KW = 0.01
AT_LIMIT_MARGIN = 1e-4


class Marginals(NamedTuple):
    """Arrays over the steps. The constraints are the model's limits, and then each supply's `max_kw`."""

    price: np.ndarray  # [steps, nodes], per kWh
    shadow: np.ndarray  # [steps, constraints], per unit of margin, or per kW at a supply
    cause: np.ndarray  # [steps, loads]: the constraint for which each is shed, or -1
    stored: np.ndarray  # [steps, devices]: the worth of a kWh put into each store

    @staticmethod
    def join(parts: list["Marginals"]) -> "Marginals":
        return Marginals(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def marginals(found: Search) -> Marginals:
    window, point = found.window, found.point
    held = held_trickles(window, point.states)
    trickling = np.flatnonzero(held.any(axis=1))
    pinned = held & rough(window, point, trickling)[:, None]
    priced, duals = _with_flows_held(found, pinned) if pinned.any() else (found, found.duals())
    price = _nodal_prices(priced.window, priced.point, duals)
    if not (window.model.balancing & window.heats).any():  # which cannot be left alone
        _cap_by_doing_nothing(window, point, price, trickling)
    shadow = _shadow_prices(window, point, duals.margin[:, : len(window.model.limits)], duals.flow)
    stored = np.zeros((window.steps, window.devices))
    stored[:, window.stores] = duals.stored
    return Marginals(price, shadow, _causes(found, shadow), stored)


def _with_flows_held(found: Search, held: np.ndarray) -> tuple[Search, Duals]:
    """More demand moves an optimum along the floor of its dip, so that is where marginal costs must be taken.

    Pins that no lever can keep against more demand are let go.
    """
    states = found.point.states
    window = Smoothed(found.window, states, held)
    pinned = Search(window, found.effort, window.judge(states, window.shed(found.point.levers)))
    window.pin(pinned.slopes, held, states.heat_flow_kg_per_s)
    pinned.judge_again()
    # Less from the sources stands in for more demand, to pick the side of any kink.
    less = window.levers(window.aside_kw)[:, None, : window.width]
    pull = -(less @ pinned.slopes.margin)[:, 0, window.pins] / np.maximum(less.sum(axis=2), 1e-9)
    margin = pinned.point.margin[:, window.pins]
    margin += pull * 1e-6 * window.size_kw
    for _ in range(RELEASES):
        duals = pinned.duals()
        if not (torn := duals.margin[:, window.pins] > 0.99 * window.pin_price).any():
            break
        margin[torn] = -1
    return pinned, duals


def _cap_by_doing_nothing(window: Window, point: Point, price: np.ndarray, steps: np.ndarray) -> None:
    """Heat costs no more than it does with all set points left alone, where that is smooth and breaks nothing."""
    model, extra_kw = window.model, NO_JUMP * window.size_kw
    nodes = np.flatnonzero((model.node_network >= 0) & (model.supply_carrier[model.node_network] == HEAT))
    for part in batches(steps, 3 * max(len(nodes), 1), point):
        times, step, node = (each.ravel() for each in np.meshgrid(range(3), part, nodes, indexing="ij"))
        states = window.probe(step, point.states.device_kw[step], point.states.shed_kw[step], times * extra_kw, node)
        first, second = np.diff(states.cost.reshape(3, len(part), -1), axis=0) / (extra_kw * model.step_hours)
        margin = states.margin.reshape(3, len(part), len(nodes), -1)
        fair = (margin[1:] <= np.maximum(margin[0], 0)).all(axis=(0, 3))
        fair &= np.abs(second - first) < 0.05 * np.abs(window.buy[part]).max(axis=1, keepdims=True) / model.step_hours
        at = np.ix_(part, nodes)
        price[at] = np.where(fair, np.minimum(price[at], first), price[at])


def _nodal_prices(window: Window, point: Point, duals: Duals) -> np.ndarray:
    """The duals times what a little more demand at each node does to the supplies and margins.

    More demand can always be left unserved, so no price is above that of unserved energy.
    """
    model, nudge = window.model, NUDGE * window.size_kw / 10
    nodes = np.flatnonzero(model.node_network >= 0)
    price = np.full((window.steps, len(model.node_network)), np.nan)
    if not len(nodes):
        return price
    setpoints, shed = window.setpoints(point.levers), window.shed(point.levers)

    def value(step: np.ndarray, node: np.ndarray, extra_kw: float) -> np.ndarray:
        found = np.empty(len(step))
        for part in batches(np.arange(len(step)), 1, point):
            at = step[part]
            states = window.probe(at, setpoints[at], shed[at], np.full(len(at), extra_kw), node[part])
            found[part] = (flows(states) * duals.flow[at]).sum(axis=1)
            found[part] += (window.margins.of(states) * duals.margin[at]).sum(axis=1)
        return found

    base = value(np.arange(window.steps), np.full(window.steps, nodes[0]), 0.0)
    step, node = np.arange(window.steps).repeat(len(nodes)), np.tile(nodes, window.steps)
    slope = (value(step, node, nudge) - base[step]) / nudge

    # Where a heat pipe's flow has stopped, the first kW pays for warming it. That is a jump, not a price.
    usual, beyond = duals.flow[step, model.node_network[node]], PAST_JUMPS * window.size_kw
    heat = model.supply_carrier[model.node_network[node]] == HEAT
    odd = np.flatnonzero(heat & (np.abs(slope - usual) > 2 * np.abs(window.buy[step]).max(axis=1)))
    further = (value(step[odd], node[odd], beyond + nudge) - value(step[odd], node[odd], beyond)) / nudge
    jumped = np.abs(further - usual[odd]) < np.abs(slope - usual)[odd] / 2
    slope[odd[jumped]] = further[jumped]
    price[step, node] = slope / model.step_hours
    return np.minimum(price, model.unserved_per_kwh)


def _shadow_prices(window: Window, point: Point, per_margin: np.ndarray, per_kw: np.ndarray) -> np.ndarray:
    model, flow = window.model, point.flow_kw
    limits = np.where(point.margin > -AT_LIMIT_MARGIN, per_margin, 0)
    export = np.where(flow < AT_LIMIT_KW - window.export_kw, window.sell - per_kw, 0)
    limits[:, window.export_limits] = export[:, window.exporters]
    supply = np.where(flow > model.max_kw - AT_LIMIT_KW, per_kw - window.buy, 0)
    shadow = np.hstack([limits, supply])
    return np.where(shadow > 1e-7, shadow, 0)


def _causes(found: Search, shadow: np.ndarray) -> np.ndarray:
    """Of the constraints that shedding a load eases, the one on which it saves most."""
    window = found.window
    shed = window.shed(found.point.levers) > 0
    cause = np.full(shed.shape, -1)
    step, load = np.nonzero(shed)
    if len(step):
        flow, margin = (slopes[step, window.controls + load] for slopes in found.slopes)
        margin[:, window.export_limits] = -flow[:, window.exporters]
        saving = -np.hstack([margin, flow]) * shadow[step]
        cause[step, load] = np.where(saving.max(axis=1) > window.shed_price / 100, saving.argmax(axis=1), -1)
    return cause
