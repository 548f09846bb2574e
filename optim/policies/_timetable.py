"""An operator's rules for what spans several steps: when a unit runs, and when vehicles charge."""

import numpy as np

from iesenv.physics.records import HEAT, POWER
from optim.model.components.charging import Stays
from optim.policies._merit import Bids, Market, clear
from optim.policies._outlook import Outlook

_SUPPLY_USED = 0.97  # Charging leaves the rest of a supply's limit for losses and the forecast's errors.
_RUN_HOURS = 4.0  # When the room in the stores is shared out, a run is taken to last at least so long.
_HALVINGS = 8


def commit(outlook: Outlook, bids: Bids, least_kw: np.ndarray, most_kw: np.ndarray) -> None:
    """Narrow the first step of the `bids` to each unit's being on or off, the largest first.

    `least_kw` and `most_kw` are what the units' rules allow in that step.
    """
    model, state, low, high = outlook.model, outlook.goal.state(outlook.model), bids.low, bids.high
    room_kwh, locked_hours = model.capacity_kwh - outlook.goal.stored_kwh, 0.0
    for unit in model.work.units[np.argsort(-model.capacity_kw[model.units], kind="stable")]:
        k, running = unit["device"], state["running_hours"][unit["device"]] > 0
        # The stores take what they have room for throughout a run, and give nothing.
        taking = np.maximum(low, np.where(model.is_store, -room_kwh / max(unit["min_up_hours"], _RUN_HOURS), 0))
        taking[0] = low[0] if running else taking[0]
        taking[:, model.is_store] = np.minimum(taking[:, model.is_store], 0)
        taking[:, k] = np.minimum(np.maximum(low[:, k], unit["least_kw"]), high[:, k])
        trial = bids._replace(low=taking, high=high * ~model.is_store)
        on = least_kw[k] > 0 or (
            most_kw[k] > 0 and _worth_running(_saving(outlook, trial, k), unit, running, model.step_hours)
        )
        lowest_kw = max(taking[0, k], np.nan_to_num(state["last_kw"][k]) - unit["ramp_kw"])
        low[0, k], high[0, k] = on * min(lowest_kw, most_kw[k]), on * most_kw[k]
        if on and model.device_node[k, HEAT] >= 0:
            locked_hours = max(locked_hours, unit["min_up_hours"] - max(state["running_hours"][k], 0))
    if locked_hours > model.step_hours:  # Keep room for the heat of a unit that cannot stop.
        tanks = model.is_store & (model.device_node[:, HEAT] >= 0)
        low[0, tanks] = np.maximum(low[0, tanks], -room_kwh[tanks] / locked_hours)
        high[0, tanks] = np.maximum(high[0, tanks], low[0, tanks])


def _saving(outlook: Outlook, bids: Bids, k: int) -> np.ndarray:
    """In each step, by the merit order with device k and without."""
    others = np.arange(bids.low.shape[1]) != k
    without = clear(outlook.model, bids._replace(low=bids.low * others, high=bids.high * others))
    return (without.cost - clear(outlook.model, bids).cost) * outlook.model.step_hours


def _worth_running(saving: np.ndarray, unit: np.void, running: bool, step_hours: float) -> bool:
    """Whether a unit that is free to switch should run now, given what it would save in each coming step.

    It starts for a run that repays the start, and stays on through a spell that loses less than stopping would.
    """
    up, down = (max(round(unit[f"min_{way}_hours"] / step_hours), 1) for way in ("up", "down"))
    # The most that can be saved from each step on, if it is then on, or off, and free to switch.
    on, off = np.zeros((2, len(saving) + max(up, down)))
    for step in reversed(range(len(saving))):
        staying, starting = saving[step] + on[step + 1], saving[step : step + up].sum() + on[step + up]
        on[step], off[step] = max(staying, off[step + down]), max(starting - unit["start_cost"], off[step + 1])
    return bool(on[0] > off[down] if running else off[0] > off[1])


def charging_kw(outlook: Outlook, k: int, market: Market, high_kw: np.ndarray) -> np.ndarray:
    """The timetable of charger k, which it adds to what the `market` draws from its supplies."""
    (model, rows, _, peaks, _), stays = outlook, outlook.stays
    feeding = model.supply_network == model.device_network[k, POWER]
    needed = stays.needed_kwh * (stays.charger == model.ids["devices"][k]) / model.storage(rows)[1][:, k].mean()
    price, bought_kw = market.price[:, POWER], market.supplied_kw[:, feeding].sum(axis=1)
    room_kw = np.minimum(high_kw, _SUPPLY_USED * model.supply_limits(rows)[0][:, feeding].sum(axis=1) - bought_kw)
    best_kw = _in_cheapest_steps(stays, needed, price, room_kw)
    if (charged := feeding[peaks.supply]).any():  # Find the lowest peak under which as much fits.
        low, high = max(peaks.reached_kw[charged].max(), bought_kw.max()), (bought_kw + best_kw).max()
        wanted = 0.999 * best_kw.sum()
        for _ in range(_HALVINGS if low < high else 0):
            middle = (low + high) / 2
            kw = _in_cheapest_steps(stays, needed, price, np.minimum(room_kw, middle - bought_kw))
            low, high, best_kw = (low, middle, kw) if kw.sum() >= wanted else (middle, high, best_kw)
    market.supplied_kw[:, feeding] += best_kw[:, None] / max(feeding.sum(), 1)
    return best_kw


def shave_peak(outlook: Outlook, k: int, market: Market, bids: Bids) -> None:
    """Narrow the first step of store k, so that the `market` draws no more than the lowest peak that it can hold."""
    model, _, goal, peaks, _ = outlook
    feeding = model.supply_network == model.device_network[k].max()
    if not (charged := feeding[peaks.supply]).any():
        return
    _, charge, discharge = (factor[..., k].item() for factor in model.storage([0]))
    bought_kw, size_kw = market.supplied_kw[:, feeding].sum(axis=1), model.capacity_kw[k]
    low = max(peaks.reached_kw[charged].max(), bought_kw.max() - size_kw)
    levels_kw = np.linspace(low, max(low, bought_kw.max()), 2**_HALVINGS)
    above_kw = np.maximum(bought_kw[:, None] - levels_kw, -size_kw)
    # What it must hold before each step, to keep each level from then on.
    reserve_kwh = np.zeros((len(bought_kw) + 1, len(levels_kw)))
    for step, kw in reversed(list(enumerate(above_kw))):
        reserve_kwh[step] = np.maximum(reserve_kwh[step + 1] + kw * np.where(kw > 0, discharge, charge), 0)
    held = (reserve_kwh[0] <= goal.stored_kwh[k]) & (reserve_kwh.max(axis=0) <= model.capacity_kwh[k])
    level = held.argmax()
    spare_kwh = goal.stored_kwh[k] - reserve_kwh[1, level]
    least_kw, most_kw = above_kw[0, level], spare_kwh / (discharge if spare_kwh > 0 else charge)
    bids.low[0, k] = max(bids.low[0, k], least_kw)
    bids.high[0, k] = max(min(bids.high[0, k], most_kw), bids.low[0, k])


def _in_cheapest_steps(stays: Stays, needed: np.ndarray, price: np.ndarray, room_kw: np.ndarray) -> np.ndarray:
    """The total in each step, if the least flexible stay chooses first. `needed` is in kW times steps."""
    total_kw, possible = np.zeros(len(price)), np.bincount(stays.stay, stays.most_kw, len(needed))
    for stay in np.argsort(-needed / np.maximum(possible, 1e-9), kind="stable")[: np.count_nonzero(needed)]:
        visits = np.flatnonzero(stays.stay == stay)
        visits = visits[np.argsort(price[stays.step[visits]], kind="stable")]
        steps = stays.step[visits]
        kw = np.clip(room_kw[steps] - total_kw[steps], 0, stays.most_kw[visits])
        total_kw[steps] += np.clip(needed[stay] - (kw.cumsum() - kw), 0, kw)
    return total_kw
