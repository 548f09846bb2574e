"""What a careful operator does without an optimiser."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.records import HEAT, POWER
from iesenv.physics.run import run
from optim.policies._baselines import Policy, Vector
from optim.policies._merit import clear
from optim.policies._optimising import believed
from optim.policies._safety import made_safe

# Losses move with the set points, and surplus heat would flow back into the supply, so not all are covered.
_LOSSES_COVERED = 0.8
# Chosen on the training weeks of `park`, where the cost is flat around these values.
_CHEAP, _DEAR, _LEAST_HOURS = 0.4, 0.6, 12


class RuleBased(Policy):
    """Merit order at the present prices, stores by thresholds from the forecast, and a check of the limits.

    1. The merit order without stores, on the forecast, gives the price of power and heat in each coming step.
    2. A store charges below the 40th percentile of these prices and discharges above the 60th, if the
       difference repays its losses. Near the end of an episode, the value of what is left stands in for them.
    3. The merit order with the stores sets all devices, within the supplies' limits.
    4. An action that would break a network's limit is moved to the nearest safe one. Only this moves taps and kvar
       from their defaults.
    """

    def __call__(self, observation: Vector) -> Vector:
        task, batch, model = self.env._task, self.env._batch, believed(self.env)
        rows, stored = range(model.steps), batch.episodes.stored_kwh[0]
        low, high = model.device_range(rows)
        working = ~batch.outages(0)[batch.episodes.step[0], : len(stored)]
        low[0], high[0] = low[0] * working, high[0] * working
        running = model.running_prices(rows)
        losses = _LOSSES_COVERED * self._last_losses()
        prices = clear(model, np.maximum(low, 0), high * ~model.is_store, -running, running, losses).price

        bid, ask = -running[:1], running[:1].copy()
        for bound, kw in (low, -np.inf), (high, np.inf):  # What a store holds may stop it sooner.
            reached = run(model, [0], np.where(model.is_store, kw, 0), stored_kwh=stored, balancing=False).device_kw[0]
            bound[0] = np.where(model.is_store, reached * working, bound[0])
        for k in np.flatnonzero(model.is_store).tolist():
            carrier = HEAT if model.device_node[k, HEAT] >= 0 else POWER
            bid[0, k], ask[0, k] = _thresholds(model, k, prices[1:, carrier], task.value_per_kwh[k])
        now = clear(model._replace(series=model.series[:1]), low[:1], high[:1], bid, ask, losses)
        return made_safe(self.env, task.action(now.setpoints[0]))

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
