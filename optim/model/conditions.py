"""From a district and some rows of its profile to the numbers of the convex model."""

from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, timeline
from iesenv.case.heating import FUEL
from iesenv.case.kinds import STORES
from iesenv.physics import laws
from iesenv.physics.accounts import TOLERANCE
from iesenv.physics.states import States
from optim.model import ranges
from optim.model.district import District
from optim.model.networks import gas, heat, heat_bounds, power
from optim.model.terms import (
    Conditions,
    DeviceTerms,
    Equipment,
    HeatBounds,
    HeatingTerms,
    LoadTerms,
    NetworkTerms,
    Nodes,
    PumpTerms,
    SupplyTerms,
)


def conditions(
    district: District,
    rows: np.ndarray,
    replay: States | None = None,
    *,
    stage: int = 1,
    shedding: bool = True,
    rating_share: float = 1.0,
) -> Conditions:
    """Numbers that admit every sound state of every plan, in which lines carry up to `rating_share` of their rating.

    With a `replay` of this very district, temperatures and friction are held at the replay's instead, and limits are
    widened as far as it breaks them. That dispatch is then a point of the model.
    """
    case, units = district.case, (district.unit_kw, district.unit_price)
    seen_kvar = np.abs(replay.device_kvar).max(initial=0) if replay else 0.0
    devices = device_terms(case, district.devices, rows, *units, seen_kvar)
    supplies = supply_terms(case, rows, *units)
    all_loads = _load_terms(district, rows, stage)
    networks: dict[str, NetworkTerms] = {}
    heat_terms: PumpTerms | HeatBounds | None = None
    most_pump = np.zeros((len(rows), 0))
    branches: Any
    for name in reversed(district.networks):  # heat first, because its pumps load the power network
        net = district.networks[name]
        own, loads = net.supplies.index, LoadTerms(*(part[:, net.loads.index] for part in all_loads))
        demand, export = ranges.demand(district, net, loads, devices, shedding), supplies.most_export[:, own]
        export = np.where((net.supplies["export_max_kw"] == np.inf).to_numpy(bool), np.inf, export)  # or waived
        if replay:
            export = np.maximum(export, -replay.supply_kw[:, own] / district.unit_kw)
        export = np.minimum(export, ranges.most_export(net, demand))
        if name == "power":
            nodes = _tolerant(power.potentials(district, net, len(rows), replay), replay)
            demand = demand._replace(high=demand.high + net.by_node(most_pump, district.pump_at))
            reactive = ranges.reactive_demand(district, net, loads, devices, shedding)
            branches, most = power.terms(district, net, nodes, demand, reactive, export, rating_share, replay)
        elif name == "gas":
            nodes = _tolerant(gas.potentials(district, net, demand, replay), replay)
            branches, most = gas.terms(district, net, nodes, demand, export, replay)
        elif replay:
            nodes, heat_terms = heat.potentials(net, loads, replay), heat.pumps(district, net, loads, replay)
            most_pump = np.maximum(heat_terms.per_lift * nodes.ceiling[:, net.supply_at] + heat_terms.rest, 0)
            branches, most = heat.terms(district, net, loads, demand, export, replay)
        else:
            nodes = _tolerant(heat.potentials(net, loads, None, shedding), None)
            branches, most, heat_terms = heat_bounds.terms(district, net, rows, nodes, loads, demand, export, shedding)
            most_pump = heat_terms.most_pump
        supplies.most[:, own], supplies.most_export[:, own] = most, export
        networks[name] = NetworkTerms(nodes, branches)
    supplies, table = supplies._replace(rated=np.minimum(supplies.rated, supplies.most)), assets.arrays(case, "loads")
    heating = heating_terms(case, table, rows, *units) if table["heated"].any() else None
    equipment = Equipment(devices, all_loads, supplies, heating)
    return Conditions(rows, equipment, {name: networks[name] for name in district.networks}, heat_terms)


def _tolerant(nodes: Nodes, replay: States | None) -> Nodes:
    """The potentials' limits, widened by the simulator's tolerance, which counts twice in a square."""
    margin = 0 if replay else 2 * TOLERANCE * (nodes.floor < nodes.ceiling)
    return Nodes(nodes.floor - margin * np.abs(nodes.floor), nodes.ceiling + margin * np.abs(nodes.ceiling))


def _load_terms(district: District, rows: np.ndarray, stage: int) -> LoadTerms:
    case, loads = district.case, assets.arrays(district.case, "loads")
    grown = growth.load_factors(case, stage)
    shapes = growth.draw_shapes(case, loads, rows), timeline.table(case, loads["kvar_profile"], rows)
    active, reactive = (shape * grown / district.unit_kw for shape in shapes)
    return LoadTerms(active * loads["kw"], reactive * np.where(loads["carrier"] == "power", loads["kvar"], 0))


def heating_terms(
    case: Case, loads: growth.Loads, rows: np.ndarray, unit_kw: float = 1.0, unit_price: float = 1.0
) -> HeatingTerms:
    names = "efficiency", "price_per_kwh", "co2_kg_per_kwh"
    efficiency, price, co2 = (timeline.table(case, loads[name], rows) for name in names)
    burns_fuel = np.broadcast_to(np.asarray(loads["carrier"] == FUEL), price.shape)
    price += co2 * case.settings["costs.co2_per_t"] / 1000
    return HeatingTerms(efficiency, burns_fuel, price / unit_price, co2 * unit_kw * timeline.step_hours(case))


def supply_terms(case: Case, rows: np.ndarray, unit_kw: float = 1.0, unit_price: float = 1.0) -> SupplyTerms:
    """With the supplies' own limits alone."""
    supplies = assets.arrays(case, "supplies")
    price, export_price, co2, rated, export = (
        timeline.table(case, supplies[name], rows)
        for name in ("price_per_kwh", "export_price_per_kwh", "co2_kg_per_kwh", "max_kw", "export_max_kw")
    )
    price += co2 * case.settings["costs.co2_per_t"] / 1000
    most, kg = np.full(price.shape, np.inf), co2 * unit_kw * timeline.step_hours(case)
    return SupplyTerms(price / unit_price, export_price / unit_price, rated / unit_kw, most, export / unit_kw, kg)


def device_terms(
    case: Case,
    forms: pd.DataFrame,
    rows: np.ndarray,
    unit_kw: float = 1.0,
    unit_price: float = 1.0,
    seen_kvar: float = 0.0,
) -> DeviceTerms:
    """No reactive output goes beyond `ranges.unlimited_kvar`, or twice `seen_kvar` if that is more."""
    every, is_store = np.ones((len(rows), len(forms))), forms["kind"].isin(STORES).to_numpy(bool)
    keep, hours = laws.storage_hours(forms, timeline.step_hours(case))
    names = "efficiency", "profile", "must_run", "co2_kg_per_kwh"
    efficiency, share, must_run, co2 = (timeline.table(case, forms[name], rows) for name in names)
    available = np.maximum(share, 0) * laws.numbers(forms, "capacity_kw") / unit_kw
    available *= np.maximum(share, 0) >= laws.numbers(forms, "min_load") - 1e-12
    kvar = np.array([laws.numbers(forms, name) for name in ("kvar", "kvar_min", "kvar_max")])
    if (kvar[1] < kvar[2]).any():
        most = max(ranges.unlimited_kvar(case), 2 * seen_kvar)
        kvar = np.clip(kvar, -most, most)
    return DeviceTerms(
        yields=laws.device_yields(case, forms, rows),
        available=available,
        least=available * must_run * ~is_store,
        reactive=every * kvar[0] / unit_kw,
        reactive_low=every * kvar[1] / unit_kw,
        reactive_high=every * kvar[2] / unit_kw,
        upkeep=(laws.numbers(forms, "om_per_kwh") + co2 * case.settings["costs.co2_per_t"] / 1000) / unit_price,
        co2=co2 * unit_kw * timeline.step_hours(case),
        size=every * is_store * laws.numbers(forms, "capacity_kwh") / unit_kw,
        keep=every * keep,
        charge_hours=hours * efficiency,
        discharge_hours=hours / efficiency,
    )
