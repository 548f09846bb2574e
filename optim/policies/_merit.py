"""The merit order: who runs in a step, if each carrier were a single node."""

from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.records import GAS, HEAT, POWER

_HALVINGS = 22


class Bids(NamedTuple):
    """Arrays [steps, devices].

    A device charges, down to `low`, while its carrier's price is below `bid`. It gives, up to `high`, while
    what it makes is worth more than `ask`. A `low` above 0 runs, and a `high` below 0 charges, at any price.
    """

    low: np.ndarray
    high: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    losses_kw: np.ndarray  # by carrier

    def first(self) -> "Bids":
        return Bids(self.low[:1], self.high[:1], self.bid[:1], self.ask[:1], self.losses_kw)


class Offers(NamedTuple):
    """Every device and supply makes two offers in each step: to stop taking (below 0 kW), and to give.

    Arrays are [steps, offers]. The offers to stop taking are the first half. In each, devices come first.
    """

    kw: np.ndarray
    price: np.ndarray  # per kW of set point, with gas at its supply's price
    power: np.ndarray  # kW into the carrier per kW of set point
    heat: np.ndarray


class Market(NamedTuple):
    setpoints: np.ndarray  # [steps, devices]
    price: np.ndarray  # [steps, carriers]
    supplied_kw: np.ndarray  # [steps, supplies]; 0 for gas
    cost: np.ndarray  # of an hour of each step, but for a constant. A kW too many or too few counts as unserved.


def clear(model: Model, bids: Bids) -> Market:
    """Meet the loads and losses of every row of `model` from the cheapest offers.

    Heat depends on the price of power, which is found by bisection.
    """
    low, high, bid, ask, losses_kw = bids
    rows, devices = range(model.steps), len(model.capacity_kw)
    drawn_kw = model.load_kw(rows) / model.load_efficiency(rows)
    demand = drawn_kw @ (np.eye(3)[model.load_carrier] * (model.load_network >= 0)[:, None]) + losses_kw
    forced = np.maximum(low, 0) + np.minimum(high, 0)
    demand -= np.einsum("td,tdc->tc", forced, model.yields(rows))
    offers, gas_price = _offers(model, low - forced, high - forced, bid, ask, demand)
    taking = slice(offers.kw.shape[1] // 2)
    power_kw = demand[:, POWER] + (offers.kw * offers.power)[:, taking].sum(axis=1)
    heat_kw = demand[:, HEAT] + (offers.kw * offers.heat)[:, taking].sum(axis=1)

    def surplus(accepted: np.ndarray) -> np.ndarray:
        return (accepted * offers.power).sum(axis=1) - power_kw

    dear = np.full(model.steps, 4 * np.abs(offers.price).max(initial=0) + model.unserved_per_kwh + 1e-9)
    cheap = -dear
    for _ in range(_HALVINGS):
        middle = (cheap + dear) / 2
        enough = surplus(_accept(offers, middle, heat_kw)[0]) >= 0
        cheap, dear = np.where(enough, cheap, middle), np.where(enough, middle, dear)

    # The marginal offer is taken in part.
    (less, _), (more, heat_price) = _accept(offers, cheap, heat_kw), _accept(offers, dear, heat_kw)
    part = np.clip(-surplus(less) / np.maximum(surplus(more) - surplus(less), 1e-12), 0, 1)
    taken = less + part[:, None] * (more - less)
    unbalanced = np.abs(surplus(taken)) + np.abs((taken * offers.heat).sum(axis=1) - heat_kw)
    net = taken.copy()
    net[:, taking] -= offers.kw[:, taking]
    forced_cost = (forced * offers.price[:, taking.stop :][:, :devices]).sum(axis=1)
    cost = (net * offers.price).sum(axis=1) + forced_cost + model.unserved_per_kwh * unbalanced
    setpoints = low + taken.reshape(model.steps, 2, -1).sum(axis=1)[:, :devices]
    supplied_kw = net.reshape(model.steps, 2, -1).sum(axis=1)[:, devices:] * (model.supply_carrier != GAS)
    return Market(setpoints, np.column_stack([dear, gas_price, heat_price]), supplied_kw, cost)


def _offers(
    model: Model, low: np.ndarray, high: np.ndarray, bid: np.ndarray, ask: np.ndarray, demand: np.ndarray
) -> tuple[Offers, np.ndarray]:
    rows = range(model.steps)
    yields, (buy, sell) = model.yields(rows), model.prices(rows)
    gas = model.supply_carrier == GAS
    gas_price = buy[:, gas].mean(axis=1) if gas.any() else np.zeros(model.steps)
    fuel = -yields[:, :, GAS] * gas_price[:, None]
    supplied = np.broadcast_to(np.eye(3)[model.supply_carrier], (*buy.shape, 3))
    gains = np.concatenate([yields, supplied] * 2, axis=1)
    plenty = np.abs(demand).sum(axis=1) + (np.abs(yields).sum(axis=2) * (high - low)).sum(axis=1)
    most, export = (np.minimum(limit, plenty[:, None]) for limit in model.supply_limits(rows))
    kw = np.hstack([-low, export, high, most])
    price = np.hstack([bid + fuel, np.minimum(sell, buy), ask + fuel, buy])
    return Offers(kw, price, gains[:, :, POWER], gains[:, :, HEAT]), gas_price


def _accept(offers: Offers, power_price: np.ndarray, heat_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kW taken of each offer at this price of power, and the price of the last heat taken."""
    cost = offers.price - offers.power * power_price[:, None]
    heats = offers.heat > 0
    per_heat = np.divide(cost, offers.heat, out=np.full_like(cost, np.inf), where=heats)
    order = np.arange(len(cost))[:, None], np.argsort(per_heat, axis=1, kind="stable")
    heat = (offers.kw * offers.heat)[order]
    taken = np.empty_like(heat)
    taken[order] = np.clip(heat_kw[:, None] - (heat.cumsum(axis=1) - heat), 0, heat)
    accepted = np.divide(taken, offers.heat, out=offers.kw * (cost < 0), where=heats)
    last = np.where(taken > 0, per_heat, -np.inf).max(axis=1, initial=-np.inf)
    return accepted, np.where(np.isfinite(last), last, 0.0)
