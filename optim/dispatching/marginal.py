"""What the duals of a finished search say: nodal prices, the limits that bind, and why load goes unserved."""

from typing import NamedTuple

import numpy as np

from iesenv.case import assets
from iesenv.physics import laws
from iesenv.physics.records import HEAT
from iesenv.physics.states import States
from optim.dispatching.programme import Duals
from optim.dispatching.sensitivities import NUDGE, batches
from optim.dispatching.slp import SLP
from optim.dispatching.window import Point, Window, flows

PAST_JUMPS = 5e-3  # of the district's size
AT_LIMIT_KW = 0.01
AT_LIMIT_MARGIN = 1e-4


class Marginals(NamedTuple):
    """Arrays over the steps. The constraints are the model's limits, and then each supply's `max_kw`."""

    price: np.ndarray  # [steps, nodes], per kWh
    shadow: np.ndarray  # [steps, constraints], per unit of margin, or per kW at a supply
    cause: np.ndarray  # [steps, loads]: the constraint for which each is shed, or -1
    stored: np.ndarray  # [steps, devices]: the value of a kWh put into each store
    extra: np.ndarray  # the dual of each of the user's own rows

    @staticmethod
    def join(parts: list["Marginals"]) -> "Marginals":
        return Marginals(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def marginals(found: SLP) -> Marginals:
    window, point = found.window, found.point
    duals = found.duals()
    shadow = _shadow_prices(window, point, duals.margin, duals.flow)
    stored = np.zeros((window.steps, window.devices))
    stored[:, window.stores] = duals.stored
    price, extra = _nodal_prices(window, point, duals), duals.linking[len(window.stores) :]
    return Marginals(price, shadow, _causes(found, shadow), stored, extra)


def with_relaxed_prices(found: Marginals, states: States, price: np.ndarray) -> Marginals:
    """With the relaxation's `price` of heat in the steps in which some pipe's flow is a trickle, below U L / c.

    A trickle arrives cold, so the simulator's state has cusps and jumps there, and its sensitivities mean nothing. The
    relaxation holds each pipe's loss, and lets a trickle stay one. It knows no balancing devices, though.
    """
    model, flow = states.model, np.abs(states.heat_flow_kg_per_s)
    if model.balancing[model.device_node[:, HEAT] >= 0].any():
        return found
    trickle = laws.cooling_kg_per_s(model.case, assets.arrays(model.case, "heat_pipes"))
    steps = ((flow > 0) & (flow < trickle)).any(axis=1)
    heat = np.arange(len(model.node_network)) >= len(model.node_network) - len(model.ids["heat_nodes"])
    return found._replace(price=np.where(np.outer(steps, heat), np.minimum(price, model.unserved_per_kwh), found.price))


def _nodal_prices(window: Window, point: Point, duals: Duals) -> np.ndarray:
    """The duals times what a little more demand at each node does to the supplies and margins.

    More demand can always be left unserved, so no price is above that of unserved energy.
    """
    model, nudge = window.model, NUDGE * window.size_kw / 10
    nodes = np.flatnonzero(model.node_network >= 0)
    price = np.full((window.steps, len(model.node_network)), np.nan)
    if not len(nodes):
        return price
    setpoints, shed = window.decisions(point.controls), window.shed(point.controls)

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
    flow = point.flow_kw
    limits = np.where(point.margin > -AT_LIMIT_MARGIN, per_margin, 0)
    export = np.where(flow < AT_LIMIT_KW - window.export_kw, window.sell - per_kw, 0)
    limits[:, window.export_limits] = export[:, window.exporters]
    supply = np.where(flow > window.max_kw - AT_LIMIT_KW, per_kw - window.buy, 0)
    shadow = np.hstack([limits, supply])
    return np.where(shadow > 1e-7, shadow, 0)


def _causes(found: SLP, shadow: np.ndarray) -> np.ndarray:
    """Of the constraints that shedding a load eases, the one on which it saves most."""
    window = found.window
    shed = window.shed(found.point.controls) > 0
    cause = np.full(shed.shape, -1)
    step, load = np.nonzero(shed)
    if len(step):
        flow, margin = (sensitivities[step, window.first_shed + load] for sensitivities in found.tangents)
        margin[:, window.export_limits] = -flow[:, window.exporters]
        saving = -np.hstack([margin, flow]) * shadow[step]
        cause[step, load] = np.where(saving.max(axis=1) > window.shed_price / 100, saving.argmax(axis=1), -1)
    return cause
