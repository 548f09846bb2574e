"""What is kept of a replay. A year's states of a town would not fit the memory."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv import _ledger
from iesenv.case import Case, assets
from iesenv.case.schema import CARRIERS
from iesenv.case.sheet import Columns
from iesenv.physics import laws
from iesenv.physics.model import Model
from iesenv.physics.peaks import peak_charges
from iesenv.physics.records import HEAT, POWER
from iesenv.physics.states import States
from optim.model.extra import Extra
from optim.planning.replay import violations
from optim.planning.replay.violations import Rules


class DayRecord(NamedTuple):
    cost: float  # without charges on the peak
    co2_kg: float
    supply_kw: np.ndarray
    final_state: np.ndarray  # the simulator's


class StageReplay(NamedTuple):
    """The sums and the worst steps of some days of one stage. Replays of other days are `joined` to it."""

    days: dict[int, DayRecord]
    severity: dict[int, float]  # of the days that are unsound
    costs: pd.Series  # by group
    kwh: pd.Series  # by carrier and group
    sums: pd.Series  # `curtailed_kwh` and `heat_cost`
    margin: np.ndarray  # the worst of each limit
    violations: int
    unserved_kwh: float
    # By the columns of `violations.failures`: the steps in which it fails, the worst amount, and its row.
    failed_steps: np.ndarray
    worst_amount: np.ndarray
    worst_row: np.ndarray
    worst_states: dict[int, np.ndarray]  # by those rows
    breaches: list[tuple[str, float, int]]  # of the user's own limits: the name, the excess and the row
    uncharged: bool  # whether a vehicle leaves short
    # Once all days are there:
    peak_cost: float = 0.0
    co2_price: float = 0.0  # per kg, at the cap

    @classmethod
    def of(cls, days: dict[int, States], rules: Rules, extra: Extra) -> "StageReplay":
        states = States.join(list(days.values()))
        starts = np.cumsum([0, *map(len, days.values())])[:-1]
        audit, costs = extra.audit(states), _ledger.costs(states).groupby("group")["cost"].sum()
        severity, cost = np.add.reduceat(rules.severity(states, audit), starts), states.cost
        if audit.cost.any():
            cost = cost + audit.by_step(audit.cost, len(states))
            costs = costs.add(pd.Series(audit.cost).groupby(audit.rows.name).sum(), fill_value=0)
        amounts, missed = violations.failures(states), np.flatnonzero(audit.excess)
        worst, failed = amounts.argmax(axis=0), np.count_nonzero(amounts, axis=0)
        records = (
            DayRecord(paid, float(day.co2_kg.sum()), day.supply_kw.copy(), day.state_after(-1))
            for paid, day in zip(np.add.reduceat(cost, starts).tolist(), days.values(), strict=True)
        )
        curtailed_kwh = float(states.curtailed_kw.sum()) * states.model.step_hours
        return cls(
            dict(zip(days, records, strict=True)),
            {day: float(value) for day, value in zip(days, severity, strict=True) if value},
            costs,
            _ledger.balance(states).set_index(["carrier", "group"])["kwh"],
            pd.Series({"curtailed_kwh": curtailed_kwh, "heat_cost": _heat_cost(states)}),
            states.margin.max(axis=0),
            int(states.violations.sum() + len(missed)),
            float(states.unserved_kwh.sum()),
            failed,
            amounts.max(axis=0),
            states.rows[worst],
            {int(states.rows[step]): states.values[step].copy() for step in np.unique(worst[failed > 0])},
            [(audit.rows.name[k], audit.excess[k], states.rows[audit.rows.booked[k]]) for k in missed],
            bool(violations.missing_kwh(states).any()),
        )

    def joined(self, other: "StageReplay") -> "StageReplay":
        rows = np.where(other.worst_amount > self.worst_amount, other.worst_row, self.worst_row)
        failed, states = self.failed_steps + other.failed_steps, self.worst_states | other.worst_states
        return StageReplay(
            self.days | other.days,
            self.severity | other.severity,
            self.costs.add(other.costs, fill_value=0),
            self.kwh + other.kwh,
            self.sums + other.sums,
            np.maximum(self.margin, other.margin),
            self.violations + other.violations,
            self.unserved_kwh + other.unserved_kwh,
            failed,
            np.maximum(self.worst_amount, other.worst_amount),
            rows,
            {row: states[row] for row in np.unique(rows[failed > 0]).tolist()},
            self.breaches + other.breaches,
            self.uncharged or other.uncharged,
        )

    def charged(self, model: Model) -> "StageReplay":
        """With the charges on the peaks of the whole profile."""
        peaks = peak_charges(model.case, range(model.steps))
        paid = peaks.price * peaks.highest_kw(np.concatenate([self.days[day].supply_kw for day in sorted(self.days)]))
        carrier = model.supply_carrier[peaks.supply]
        by_group = pd.Series(paid).groupby([f"{CARRIERS[number]} peak" for number in carrier]).sum()
        sums = self.sums + [0, paid[carrier == HEAT].sum()]
        return self._replace(costs=self.costs.add(by_group, fill_value=0), sums=sums, peak_cost=float(paid.sum()))

    @property
    def cost(self) -> float:
        return sum(day.cost for day in self.days.values()) + self.peak_cost

    @property
    def co2_kg(self) -> float:
        return sum(day.co2_kg for day in self.days.values())


def heat_shares(case: Case, devices: Columns) -> np.ndarray:
    """The share of each device's costs that its heat bears. A CHP's are split by the energy that it gives."""
    heats, shares = laws.yield_terms(devices)[:, HEAT].any(axis=1), np.zeros(len(devices["id"]))
    given = np.maximum(laws.device_yields(case, {name: devices[name][heats] for name in devices}).mean(axis=0), 0)
    shares[heats] = given[:, HEAT] / np.maximum(given.sum(axis=1), 1e-12)
    return shares


def _heat_cost(states: States) -> float:
    """What is paid for heat, and to run its devices, its pumps and the buildings' own heating.

    The power and gas that those take count at their supply's price in that step, or at its export price.
    """
    model, (buy, sell) = states.model, states.model.prices(states.rows)
    if not (model.ids["heat_nodes"] or len(model.work.heatings)):
        return 0.0
    price = np.c_[np.where(states.supply_kw < -1e-6, sell, buy), np.zeros(len(states))]  # by network
    taken_kw = -np.minimum(model.yields(states.rows), 0) * states.device_kw[..., None]
    fuel = (taken_kw * price[:, model.device_network])[..., :HEAT].sum(axis=(0, 2)) * model.step_hours
    by_device = fuel + (states.device_cost + states.device_co2_cost).sum(axis=0)
    pumped = states.pump_kw.sum(axis=1) @ price[:, np.append(np.flatnonzero(model.supply_carrier == POWER), -1)[0]]
    bought = (price[:, :-1] * states.supply_kw)[:, model.supply_carrier == HEAT].sum() + pumped
    own = np.flatnonzero((model.work.loads["heating"] >= 0) & (model.load_carrier != HEAT))
    drawn_kw = (states.load_kw - states.unserved_kw)[:, own] / model.load_efficiency(states.rows)[:, own]
    bought += (drawn_kw * price[:, model.load_network[own]]).sum()
    by_devices = by_device @ heat_shares(model.case, assets.arrays(model.case, "devices"))
    return float(bought * model.step_hours + by_devices + (states.fuel_cost + states.fuel_co2_cost).sum())
