"""What the duals of a finished search say: nodal prices, the limits that bind, and why load goes unserved."""

from typing import NamedTuple

import numpy as np

from optim.dispatching.prices import nodal_prices
from optim.dispatching.sensitivities import Derived
from optim.dispatching.slp import AT_LIMIT, SLP
from optim.dispatching.window import Point, Window

AT_LIMIT_KW = 0.01  # within which a supply's limit may bind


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
    derived = Derived(window, point, window.width, hold_trickles=True)
    duals = found.duals(derived)
    shadow = _shadow_prices(window, point, duals.margin, duals.flow)
    stored = np.zeros((window.steps, window.devices))
    stored[:, window.stores] = duals.stored
    price, extra = nodal_prices(found, derived), duals.linking[len(window.stores) :]
    return Marginals(price, shadow, _causes(window, point, derived, shadow), stored, extra)


def _shadow_prices(window: Window, point: Point, per_margin: np.ndarray, per_kw: np.ndarray) -> np.ndarray:
    """`Marginals.shadow`, from the duals of the limits' margins and of the supplies' flows."""
    flow = point.flow_kw
    limits = np.where(point.margin > -AT_LIMIT, per_margin, 0)
    export = np.where(flow < AT_LIMIT_KW - window.export_kw, window.sell - per_kw, 0)
    limits[:, window.export_limits] = export[:, window.exporters]
    supply = np.where(flow > window.max_kw - AT_LIMIT_KW, per_kw - window.buy, 0)
    shadow = np.hstack([limits, supply])
    return np.where(shadow > 1e-7, shadow, 0)


def _causes(window: Window, point: Point, derived: Derived, shadow: np.ndarray) -> np.ndarray:
    """`Marginals.cause`: of the constraints that shedding a load eases, the one on which it saves most."""
    shed, limits = window.shed(point.controls) > 0, point.margin.shape[1]
    cause, loads = np.full(shed.shape, -1), window.first_shed + np.arange(shed.shape[1])
    step, constraint = np.nonzero(shadow * shed.any(axis=1, keepdims=True))
    if not len(step):
        return cause
    supply, sign = np.arange(shadow.shape[1]) - limits, np.ones(shadow.shape[1])  # below 0 for a network's limit
    supply[window.export_limits], sign[window.export_limits] = window.exporters, -1
    own = supply[constraint] < 0
    per_kw = derived.flow[step, :, np.maximum(supply[constraint], 0)] * sign[constraint, None]
    per_kw[own] = derived.of_limits(step[own], constraint[own])
    saving = -per_kw[:, loads] * shadow[step, constraint, None]
    for each in np.unique(step):
        here = saving[step == each]
        explained = shed[each] & (here.max(axis=0) > window.shed_price / 100)
        cause[each, explained] = constraint[step == each][here.argmax(axis=0)[explained]]
    return cause
