"""What a careful operator does without an optimiser."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.records import HEAT, POWER
from iesenv.physics.run import run
from optim.policies._baselines import Baseline, Vector
from optim.policies._merit import Bids, clear
from optim.policies._outlook import Outlook, believed
from optim.policies._timetable import charging_kw, commit, shave_peak

# Losses move with the set points, and surplus heat would flow back into the supply, so not all are covered.
_LOSSES_COVERED = 0.8
# Chosen on the training weeks of `park`, where the cost is flat around these values.
_CHEAP, _DEAR, _LEAST_HOURS = 0.4, 0.6, 12
_REGULATOR_WEIGHT = 0.01  # Taps and kvar cost next to nothing, so they move before any device does.


class RuleBased(Baseline):
    """Merit order at the present prices, stores by thresholds from the forecast, and a check of the limits.

    1. The merit order without stores, on the forecast, gives the price of power and heat in each coming step.
    2. A store charges below the 40th percentile of these prices and discharges above the 60th, if the
       difference repays its losses. Near the end of an episode, the value of what is left stands in for them.
       Where it has to be refilled, it heads for its first level in the best steps that remain.
    3. Vehicles take their cheapest steps before they leave, within the supply's limit and the charger's own set point,
       and as far as they can below the peak so far. From `District-v1` on, a battery sets no new peak, and keeps
       enough to shave the coming one.
    4. A unit runs if what it saves over the forecast repays its start, given its least load and least times.
    5. The merit order with the stores sets all devices, within the supplies' limits.
    6. An action that would break a network's limit is moved to the nearest safe one. Only this moves taps and kvar
       from their defaults, and from `District-v1` on it moves them first.
    """

    def _choose(self) -> Vector:
        task, outlook = self.env._task, believed(self.env, self._steps_left())
        model, rows, goal, *_ = outlook
        low, high = model.device_range(rows)
        working = np.ones(len(model.is_store), bool) if goal.outages is None else ~goal.outages[0, : low.shape[1]]
        low[0], high[0], running = low[0] * working, high[0] * working, model.running_prices(rows)
        bids = Bids(low, high, -running, running, _LOSSES_COVERED * self._last_losses())
        giving = ~model.is_store & ~model.work.devices["charger"]
        market = clear(model, bids._replace(low=np.maximum(low, 0), high=high * giving))

        # What a store holds, and a unit's rules, may narrow this step's range.
        least_kw, most_kw = (_reached(outlook, kw) * working for kw in (-np.inf, np.inf))
        for k in task.stores.tolist():
            carrier = HEAT if model.device_node[k, HEAT] >= 0 else POWER
            low[0, k], high[0, k] = least_kw[k], most_kw[k]
            price, value = market.price[:, carrier], task.value_per_kwh[k]
            bids.bid[:, k], bids.ask[:, k] = _thresholds(model, k, price[1:], price.mean() if task.strict else value)
            if task.strict and len(rows) == self._steps_left():
                _head_for_first_level(outlook, k, price, value, bids)
        for k in task.chargers.tolist():
            low[:, k] = charging_kw(outlook, k, market, np.minimum(high[:, k], model.default_kw[k] or np.inf))
            low[0, k] = max(low[0, k], self.env._batch.episodes.least_kw[0, k])
            high[:, k] = low[:, k]
        for k in task.stores.tolist() if task.strict else ():
            shave_peak(outlook, k, market, bids)
        commit(outlook, bids, least_kw, most_kw)
        now = clear(model._replace(series=model.series[:1]), bids.first())
        weight = _REGULATOR_WEIGHT if task.strict else 1.0
        return self.env._batch.made_safe(task.action(now.setpoints[0])[None], weight)[0][0]

    def _last_losses(self) -> np.ndarray:
        """What the meters of each carrier showed as lost in the last step."""
        states, losses = self.env._batch.stepper.states, np.zeros(3)
        if self.env._batch.episodes.step[0]:
            losses[POWER], losses[HEAT] = np.nansum(states.loss_kw), np.nansum(states.heat_loss_kw)
        return losses


def _thresholds(model: Model, k: int, later: np.ndarray, end_value: float) -> tuple[float, float]:
    """The price below which store k charges, and the price above which it discharges."""
    _, charge, discharge = (factor[..., k].item() for factor in model.storage([0]))
    wear, round_trip = model.running_prices([0])[0, k], charge / discharge
    missing = max(round(_LEAST_HOURS / model.step_hours) - len(later), 1)
    prices = np.sort(np.append(later, [end_value] * missing))
    count = max(round(_CHEAP * len(prices)), 1)
    pays, earns = prices[:count].mean(), prices[-count:].mean()
    cheap, dear = np.quantile(prices, [_CHEAP, _DEAR])
    # Under a tariff of few levels the present price often equals a percentile, and the store should then act.
    tie = 1e-3 * np.ptp(prices)
    bid = min(cheap + tie, (earns - wear) * round_trip - wear)
    return bid, max(dear - tie, (pays + wear) / round_trip + wear, bid)


def _head_for_first_level(outlook: Outlook, k: int, price: np.ndarray, refill_price: float, bids: Bids) -> None:
    """Keep store k where the better steps that remain can bring it back to the level at which it began."""
    model, _, goal, *_ = outlook
    keep, charge, discharge = (factor[..., k].item() for factor in model.storage([0]))
    now, later, kw = price[0], price[1:], model.capacity_kw[k]
    surplus_kwh = keep * goal.stored_kwh[k] - goal.final_low_kwh[k]
    sellable_kwh = kw * discharge * np.count_nonzero(later * charge > now * discharge)
    refillable_kwh = kw * charge * np.count_nonzero(later * discharge < now * charge)
    low = min(max(bids.low[0, k], (surplus_kwh - sellable_kwh) / charge), 0)
    high = max(min(bids.high[0, k], (surplus_kwh + refillable_kwh) / discharge), 0)
    lacking_kwh = -surplus_kwh - kw * charge * np.count_nonzero(later < now)
    spare_kwh = surplus_kwh - kw * discharge * np.count_nonzero(later > now)
    if lacking_kwh > 0 and now >= bids.bid[0, k]:
        low, high = max(low, -lacking_kwh / charge), 0
        bids.bid[0, k] = refill_price * charge / model.step_hours
    elif spare_kwh > 0 and now <= bids.ask[0, k]:
        low, high = 0, min(high, spare_kwh / discharge)
        bids.ask[0, k] = model.running_prices([0])[0, k]
    bids.low[0, k], bids.high[0, k] = low, high


def _reached(outlook: Outlook, kw: float) -> np.ndarray:
    """What each device does in the coming step if it is asked for this."""
    return run(outlook.model, [0], kw, state=outlook.goal.state(outlook.model), balancing=False).device_kw[0]
