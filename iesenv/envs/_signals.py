"""What an agent is told of the profiles, and how wrong it is told their future.

A signal is a weighted sum of profiles, such as the total power load. At step t the forecast of a profile x is

    x(r) exp(W(r) - W(t))    for a later step r,

where W is a random walk, drawn for each episode, whose exponential has mean 1. So a forecast is unbiased, its
error grows with the root of the lead, and each step's news corrects all later steps alike. Remembering old
forecasts gains nothing. Profiles that belong together, such as the prices of one carrier, share a walk.

No scale comes from a profile: it would tell the agent something about data that it may not know.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from iesenv.case import Case, assets, growth, timeline
from iesenv.case.schema import CARRIERS, NODES
from iesenv.envs._operation import NEED_HOURS
from iesenv.physics.model import Model

# The standard deviation of a forecast's logarithm, one day ahead. All other profiles are forecast exactly.
DAY_AHEAD_ERROR = {"load": 0.05, "price": 0.10, "available": 0.25}
CLOCK = ("day_sin", "day_cos", "week_sin", "week_cos", "year_sin", "year_cos")


class Signal(NamedTuple):
    name: str
    parts: list[tuple[float | NDArray[np.float64], float | str]]  # weights, each with a number or a profile's name
    walk: tuple[str, str] | None = None
    forecast: bool = True

    @property
    def varies(self) -> bool:
        return self.forecast and any(np.ndim(weight) or isinstance(value, str) for weight, value in self.parts)


@dataclass(frozen=True)
class Signals:
    """Each signal is a sum of terms, one for each walk among its profiles. Walk 0 stands still."""

    names: list[str]
    varies: NDArray[np.bool_]  # [signals]
    first_term: NDArray[np.int64]  # [signals + 1]
    terms: NDArray[np.float64]  # [rows, terms]
    term_walk: NDArray[np.int64]
    series_walk: NDArray[np.int64]  # for each column of the model's series
    day_ahead_error: NDArray[np.float64]  # [walks]
    is_share: NDArray[np.bool_]  # [walks]: an error never lifts these above 1


def find_signals(model: Model, price_scale: float, node_loads: bool) -> Signals:
    case = model.case
    signals = [*_devices(case), *_prices(case, price_scale), *_loads(case), *_temperatures(case), *_sessions(model)]
    signals += _node_loads(model) if node_loads else []
    walks: list[Any] = [None]
    walk_of: dict[float | str, int] = {}
    for signal in signals:
        for _, value in signal.parts:
            if isinstance(value, str) and signal.walk and value not in walk_of:
                walks += [] if signal.walk in walks else [signal.walk]
                walk_of[value] = walks.index(signal.walk)

    terms: dict[tuple[int, int], Any] = {}
    for index, signal in enumerate(signals):
        for weight, value in signal.parts:
            key = index, walk_of.get(value, 0)
            terms[key] = terms.get(key, 0.0) + weight * timeline.series(case, value)
    return Signals(
        names=[signal.name for signal in signals],
        varies=np.array([signal.varies for signal in signals], dtype=bool),
        first_term=np.searchsorted([index for index, _ in terms], range(len(signals) + 1)).astype(np.int64),
        terms=np.reshape(list(terms.values()), (-1, model.steps)).T,
        term_walk=np.array([walk for _, walk in terms], dtype=np.int64),
        series_walk=np.array([0, *(walk_of.get(name, 0) for name in model.series_names[1:])]),
        day_ahead_error=np.array([0.0, *(DAY_AHEAD_ERROR[kind] for kind, _ in walks[1:])]),
        is_share=np.array([False, *(kind == "available" for kind, _ in walks[1:])]),
    )


def nominal_kw(case: Case) -> NDArray[np.float64]:
    """Each load before its profile is applied."""
    return assets.arrays(case, "loads")["kw"] * growth.load_factors(case, 1)


def clock(case: Case) -> NDArray[np.float64]:
    """The sine and cosine of the local time of day, week and year, at each row and one beyond the last."""
    times = timeline.times(case)
    if not isinstance(times, pd.DatetimeIndex) or len(times) == 1:
        return np.zeros((2, len(CLOCK)))
    times = times.append(times[-1:] + pd.Timedelta(hours=timeline.step_hours(case)))
    day = (times.hour + times.minute / 60 + times.second / 3600).to_numpy() / 24
    week = (times.day_of_week.to_numpy() + day) / 7
    year = (times.day_of_year.to_numpy() - 1 + day) / (365 + times.is_leap_year)
    return np.column_stack([wave(2 * np.pi * turn) for turn in (day, week, year) for wave in (np.sin, np.cos)])


def _loads(case: Case) -> list[Signal]:
    loads, kw = assets.arrays(case, "loads"), nominal_kw(case)
    signals = []
    for carrier in CARRIERS:
        own = loads["heated"] & (carrier != "heat")  # heated by a device of their own
        for name, among, demand in ("load", ~own, carrier), ("heating", own, "heat"):
            if (mine := among & (loads["carrier"] == carrier) & (kw != 0)).any():
                parts = zip(kw[mine] / np.abs(kw[mine]).sum(), loads["profile"][mine], strict=True)
                signals.append(Signal(f"{name}.{carrier}", list(parts), ("load", demand)))
    kvar = loads["kvar"] * growth.load_factors(case, 1) * (loads["carrier"] == "power")
    shapes = loads["kvar_profile"][kvar != 0]
    if any(isinstance(own, str) for own in shapes[shapes != loads["profile"][kvar != 0]]):
        parts = zip(kvar[kvar != 0] / np.abs(kvar).sum(), shapes, strict=True)
        signals.append(Signal("load_kvar.power", list(parts), ("load", "power")))
    varying = {
        each[0]: each[1] for each in zip(loads["type"], loads["efficiency"], strict=True) if isinstance(each[1], str)
    }
    return signals + [Signal(f"heating_efficiency.{name}", [(0.2, varying[name])]) for name in sorted(varying)]


def _node_loads(model: Model) -> list[Signal]:
    kw, profiles = nominal_kw(model.case), assets.arrays(model.case, "loads")["profile"]
    names, signals = [f"load.{table}.{name}" for table in NODES.values() for name in model.ids[table]], []
    for node in np.unique(model.load_node[(model.load_node >= 0) & (kw != 0)]):
        mine = model.load_node == node
        parts = zip(kw[mine] / np.abs(kw[mine]).sum(), profiles[mine], strict=True)
        signals.append(Signal(names[node], list(parts), forecast=False))
    return signals


def _prices(case: Case, scale: float) -> list[Signal]:
    signals = []
    for supply in assets.resolved(case, "supplies").itertuples():
        walk = "price", supply.carrier
        signals.append(Signal(f"price.{supply.id}", [(1 / scale, supply.price_per_kwh)], walk))
        if supply.export_max_kw != 0:
            signals.append(Signal(f"export_price.{supply.id}", [(1 / scale, supply.export_price_per_kwh)], walk))
        if isinstance(supply.co2_kg_per_kwh, str):
            signals.append(Signal(f"co2.{supply.id}", [(1.0, supply.co2_kg_per_kwh)]))
        for name in ("max_kw", "export_max_kw"):
            if isinstance(limit := getattr(supply, name), str):
                weight = 1 / (np.abs(nominal_kw(case)).sum() or 1.0)
                signals.append(Signal(f"{name}.{supply.id}", [(weight, limit)]))
    return signals


def _devices(case: Case) -> list[Signal]:
    signals = []
    for device in assets.resolved(case, "devices").itertuples():
        if isinstance(device.profile, str):
            walk = "available", device.profile
            signals.append(Signal(f"available.{device.id}", [(1.0, device.profile)], walk))
        if isinstance(device.must_run, str):
            signals.append(Signal(f"must_run.{device.id}", [(1.0, device.must_run)]))
        if isinstance(device.efficiency, str):
            weight = 0.2 if device.kind == "heat_pump" else 1.0
            signals.append(Signal(f"efficiency.{device.id}", [(weight, device.efficiency)]))
        if isinstance(device.co2_kg_per_kwh, str):
            signals.append(Signal(f"fuel_co2.{device.id}", [(1.0, device.co2_kg_per_kwh)]))
    return signals


def _temperatures(case: Case) -> list[Signal]:
    values = [case.settings[f"heat.{key}"] for key in ("supply_c", "return_c", "ground_c")]
    for table, column in (("supplies", "supply_c"), ("devices", "supply_c"), ("loads", "return_c")):
        values += list(assets.arrays(case, table)[column])
    devices = assets.arrays(case, "devices")
    values += list(devices["source_c"][devices["carnot_share"] > 0])
    names = sorted({value for value in values if isinstance(value, str)})
    return [Signal(f"temperature.{name}", [(0.01, name)]) for name in names]


def _sessions(model: Model) -> list[Signal]:
    """Sessions count as booked, and so are forecast exactly."""
    signals = []
    for k in np.flatnonzero(model.work.devices["charger"]):
        name, size_kw = model.ids["devices"][k], model.capacity_kw[k] or 1.0
        own = model.sessions.only(model.sessions.charger == name)
        row, session, share = own.visits(np.arange(model.steps))
        plugged_kw = np.bincount(row, own.max_kw[session] * share, model.steps)
        arriving_kwh = np.bincount(row, own.kwh[session] * (own.arrival[session] >= row), model.steps)
        signals.append(Signal(f"plugged.{name}", [(plugged_kw / size_kw, 1.0)]))
        signals.append(Signal(f"arriving.{name}", [(arriving_kwh / (NEED_HOURS * size_kw), 1.0)]))
    return signals
