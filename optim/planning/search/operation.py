"""A stage's operation as a linear programme. Without limits it is a copper plate.

    balance   bought - sold + the devices' yields + short - spilt = a zone's loads and losses
    stores    level = keep level before + charge kW in - discharge kW out
    limits    the sum over the devices of sensitivity * set point <= room, for those that a solution has broken

A *zone* is the nodes of one carrier that hang together.
Every device on offer is in the linear programme, with bounds of 0 unless it is built. The reduced costs then price
each one at the margin, and since the cost is convex in the capacities, they bound that of every other choice.
"""

from typing import NamedTuple

import numpy as np

from iesenv.case import assets, schema, timeline
from iesenv.physics import laws
from optim.dispatching.linear import Draft, Linear
from optim.omef.district import series
from optim.planning.days import Sample
from optim.planning.search.catalogue import Catalogue

_IDLE = 1e-6  # money per kWh that keeps a device from running for nothing
_SLACK_KW = 0.05
_SHORTAGE = 1e-3  # the share of the peak demand whose lack is worth the dearest device


class Fleet:
    """Every variant of every device on the steps of a sample. Arrays are [steps, variants]."""

    def __init__(self, catalogue: Catalogue, sample: Sample) -> None:
        case, forms, rows = catalogue.case, catalogue.forms["devices"], sample.rows
        self.yields = laws.device_yields(case, forms)[rows]  # with a last axis for the carriers
        self.high_kw = np.maximum(series(case, forms["profile"], rows), 0) * forms["capacity_kw"].to_numpy(float)
        self.stores = np.flatnonzero(forms["kind"].isin(schema.STORES))
        self.low_kw = -self.high_kw * forms["kind"].isin(schema.STORES).to_numpy()
        self.kvar, self.om_per_kwh = forms["kvar"].to_numpy(float), forms["om_per_kwh"].to_numpy(float)
        stores = forms.iloc[self.stores]
        efficiency = series(case, stores["efficiency"], rows)
        self.keep, hours = laws.storage_hours(stores, timeline.step_hours(case))
        self.charge, self.discharge = hours * efficiency, hours / efficiency
        self.capacity_kwh = stores["capacity_kwh"].to_numpy(float)


class Zones(NamedTuple):
    """Numbered through all carriers."""

    demand_kw: np.ndarray  # [stages, steps, zones]
    of_device: np.ndarray  # [variants, carriers]; -1 where it has no such port
    of_supply: np.ndarray


class Limits(NamedTuple):
    """Rows in the devices' variants: per_kw @ set points of the step + if_built @ built <= room, in kW."""

    step: np.ndarray
    per_kw: np.ndarray
    if_built: np.ndarray
    room: np.ndarray


class Operation(NamedTuple):
    cost: float  # present value
    slopes: np.ndarray  # what each variant adds to it at the margin
    setpoints: np.ndarray  # [steps, variants]
    prices: np.ndarray  # [steps, zones] per kWh
    short: bool  # whether some zone cannot be balanced


class Dispatcher:
    """One stage."""

    def __init__(
        self,
        catalogue: Catalogue,
        sample: Sample,
        fleet: Fleet,
        zones: Zones,
        stage: int,
        shedding: bool,
        limits: Limits | None = None,
    ) -> None:
        self._fleet, draft, case = fleet, Draft(), catalogue.case
        demand, hours = zones.demand_kw[stage], sample.hours[stage]
        # A day that stands for no other is still operated with sense.
        self._unit, self._weight = hours.mean(), np.maximum(hours / hours.mean(), 1e-4)[:, None]
        self._balance = draft.rows(demand, demand)
        self._sized: list[tuple[np.ndarray, ...]] = []  # columns, their variant, and their bounds if it is built
        dearest = self._add_supplies(draft, catalogue, sample, zones, demand)
        self._most_price = 5 * max(dearest, fleet.om_per_kwh.max(initial=0))
        investment = catalogue.price[catalogue.variants["devices"]].max(initial=0) / self._unit
        penalty = 100 * (self._most_price + 1) * self._weight + investment / (_SHORTAGE * np.abs(demand).max(initial=1))
        if shedding:
            penalty = case.settings["costs.unserved_per_kwh"] * self._weight
        self._missed = draft.columns(penalty, 0, np.full((2, *demand.shape), np.inf))
        draft.terms(self._balance, self._missed, np.array([1, -1])[:, None, None])
        self._add_devices(draft, sample, zones)
        self._limits, self._penalty = limits, penalty[:, 0]
        self._unwatched = np.ones(len(limits.room) if limits else 0, bool)
        self._columns, self._variant, self._low, self._high = map(np.concatenate, zip(*self._sized, strict=True))
        self._linear = Linear()
        self._linear.load(draft)
        self._known: dict[bytes, Operation] = {}

    def _add_supplies(
        self, draft: Draft, catalogue: Catalogue, sample: Sample, zones: Zones, demand: np.ndarray
    ) -> float:
        """Returns the highest price."""
        case, fleet = catalogue.case, self._fleet
        supplies = assets.resolved(case, "supplies")
        price, co2, export = (
            series(case, supplies[f"{name}_per_kwh"], sample.rows) for name in ("price", "co2_kg", "export_price")
        )
        price = price + co2 * case.settings["costs.co2_per_t"] / 1000
        # No more can be sold than is made, which limits what buying to sell can gain where exports pay more.
        made = np.maximum(-demand, 0)
        for carrier, at in enumerate(zones.of_device.T):
            np.add.at(made.T, at[at >= 0], (np.maximum(fleet.yields[..., carrier], 0) * fleet.high_kw).T[at >= 0])
        most_sold = np.minimum(supplies["export_max_kw"].to_numpy(float), made[:, zones.of_supply])
        bought = draft.columns(
            self._weight * price, 0, np.broadcast_to(supplies["max_kw"].to_numpy(float), price.shape)
        )
        draft.terms(self._balance[:, zones.of_supply], bought, 1)
        draft.terms(self._balance[:, zones.of_supply], draft.columns(-self._weight * export, 0, most_sold), -1)
        return float(np.abs(price).max(initial=0))

    def _add_devices(self, draft: Draft, sample: Sample, zones: Zones) -> None:
        fleet, stores = self._fleet, self._fleet.stores

        def columns(variants: np.ndarray, cost: np.ndarray | float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            new = draft.columns(cost, 0, np.zeros(high.shape))
            self._sized.append(tuple(np.broadcast_to(part, new.shape).ravel() for part in (new, variants, low, high)))
            return new

        running = self._weight * (fleet.om_per_kwh + _IDLE)
        self._out = columns(np.arange(len(fleet.kvar)), running, np.zeros(1), fleet.high_kw)
        self._built = columns(np.arange(len(fleet.kvar)), 0.0, np.ones(1), np.ones(len(fleet.kvar)))
        self._into = columns(stores, running[:, stores], np.zeros(1), fleet.high_kw[:, stores])
        for carrier, at in enumerate(zones.of_device.T):
            gives = fleet.yields[..., carrier] * (at >= 0)
            draft.terms(self._balance[:, at], self._out, gives)
            draft.terms(self._balance[:, at[stores]], self._into, -gives[:, stores])
        # A level counts from half full, where each day starts and at least ends.
        half = np.broadcast_to(fleet.capacity_kwh / 2, self._into.shape)
        first, last = np.zeros((2, len(half), 1), bool)
        first[[day.start for day in sample.periods]] = last[[day.stop - 1 for day in sample.periods]] = True
        level, rows = columns(stores, 0.0, -half * ~last, half), draft.rows(0, np.zeros(half.shape))
        draft.terms(rows, level, 1)
        draft.terms(rows, np.roll(level, 1, axis=0), -fleet.keep * ~first)
        draft.terms(rows, self._built[stores], (1 - fleet.keep) * half)
        draft.terms(rows, self._into, -fleet.charge)
        draft.terms(rows, self._out[:, stores], fleet.discharge)

    def operate(self, built: np.ndarray) -> Operation:
        """With those variants in service."""
        if built.tobytes() not in self._known:
            self._known[built.tobytes()] = self._solve(built)
        return self._known[built.tobytes()]

    def _solve(self, built: np.ndarray) -> Operation:
        linear, on = self._linear, built[self._variant]
        # A store that loses more than it can take in would leave the programme without a solution.
        for low in (self._low * on, np.minimum(self._low * on, 0)):
            linear.bound_columns(self._columns, low, self._high * on)
            if (values := linear.solve()) is not None:
                break
        while values is not None and self._watch(self._setpoints(values), built):
            values = linear.solve()
        assert values is not None
        reduced = linear.reduced_costs()[self._columns]
        slopes = np.bincount(self._variant, np.minimum(reduced * self._low, reduced * self._high), len(built))
        prices = np.clip(linear.row_duals()[self._balance] / self._weight, 0, self._most_price)
        cost, short = float(linear.cost @ values), bool(values[self._missed].max(initial=0) > 1e-3)
        return Operation(cost * self._unit, slopes * self._unit, self._setpoints(values), prices, short)

    def _setpoints(self, values: np.ndarray) -> np.ndarray:
        setpoints = values[self._out]
        setpoints[:, self._fleet.stores] -= values[self._into]
        return setpoints

    def _watch(self, setpoints: np.ndarray, built: np.ndarray) -> bool:
        """Add a row for the limit that each step breaks most. Says whether there was any."""
        if not (limits := self._limits):
            return False
        breach = np.einsum("kv,kv->k", limits.per_kw, setpoints[limits.step]) + limits.if_built @ built - limits.room
        new = np.flatnonzero((breach > _SLACK_KW) & self._unwatched)
        new = new[np.argsort(-breach[new], kind="stable")]
        new = new[np.unique(limits.step[new], return_index=True)[1]]
        self._unwatched[new], step, per_kw = False, limits.step[new], limits.per_kw[new]
        if len(new):
            columns = np.c_[self._out[step], self._into[step], np.tile(self._built, (len(new), 1))]
            values = np.c_[per_kw, -per_kw[:, self._fleet.stores], limits.if_built[new]]
            self._linear.add_soft_rows(columns, values, limits.room[new] + _SLACK_KW, self._penalty[step])
        return bool(len(new))
