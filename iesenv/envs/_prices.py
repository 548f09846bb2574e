"""The prices that an environment sets itself: of the energy that an episode leaves, and of a broken limit."""

import numpy as np
from numpy.typing import NDArray

from iesenv.case import assets
from iesenv.physics.model import Model
from iesenv.physics.records import POWER

Floats = NDArray[np.float64]
Rows = NDArray[np.int64]

# Quantiles of a network's price. The second leaves out spikes, which a refill would wait out.
CHEAP, DEAR = 0.25, 0.95
_LOSSES = 0.1
_DAYS = {"year": 365, "month": 365 / 12}


def cheap_prices(model: Model, rows: Rows) -> Floats:
    """By device: what a kWh costs in a cheap hour."""
    return _quantiles(model, rows, CHEAP)


def refill_prices(model: Model, rows: Rows) -> Floats:
    """By store and charger: what it costs to put a kWh in, in a dear hour that also sets a day's peak."""
    supplies = assets.arrays(model.case, "supplies")
    daily = supplies["peak_price_per_kw"] / np.array([_DAYS.get(period, 365) for period in supplies["peak_period"]])
    peak = (_feeds(model) * daily).max(axis=1, initial=0)
    devices = model.work.devices
    efficiency = devices["efficiency"] * model.series[rows].mean(axis=0)[devices["efficiency_at"]]
    return np.minimum((_quantiles(model, rows, DEAR) + peak) / efficiency, model.unserved_per_kwh)


def _feeds(model: Model) -> NDArray[np.bool_]:
    """[devices, supplies]: those of the network that a store or a charger is on."""
    return np.asarray(model.device_network.max(axis=1, initial=-1)[:, None] == model.supply_network)


def _quantiles(model: Model, rows: Rows, share: float) -> Floats:
    """By store and charger: of the price with CO2 at its network's cheapest supply."""
    price, feeds = np.zeros(len(model.capacity_kw)), _feeds(model)
    for k in np.flatnonzero((model.is_store | model.work.devices["charger"]) & feeds.any(axis=1)):
        price[k] = max(np.quantile(model.prices(rows)[0][:, feeds[k]].min(axis=1), share), 0.0)
    return price


def most_gain(model: Model, sheddable_kw: float, peak_price: float) -> float:
    """More than any change of the controls can save in a step, per hour of it. `peak_price` is an episode's, per kW.

    Each device swings through its whole range at the prices that favour that most. Charging and shed load count as
    energy that would else go unserved, and the networks' losses as a tenth of the loads.
    """
    rows, hours = range(model.steps), model.step_hours
    prices, of_carrier = np.stack(model.prices(rows)), model.supply_carrier == np.arange(3)[:, None]
    dearest = (np.abs(prices).max(axis=(0, 1), initial=0) * of_carrier).max(axis=1, initial=0)
    dearest[POWER] += peak_price / hours
    per_kw = np.abs(model.yields(rows)).max(axis=0) @ dearest + np.abs(model.running_prices(rows)).max(axis=0)
    per_kw += model.unserved_per_kwh * model.work.devices["charger"]
    devices = (per_kw * (1 + model.is_store)) @ model.capacity_kw + model.work.units["start_cost"].sum() / hours
    losses = _LOSSES * np.abs(model.load_kw(rows)).max(axis=0) @ np.append(dearest, 0)[model.load_carrier]
    return float(devices + losses + model.unserved_per_kwh * sheddable_kw)
