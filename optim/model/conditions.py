"""From a district and some rows of its profile to the numbers of the convex model."""

from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, timeline
from iesenv.case.kinds import STORES
from iesenv.physics import laws
from iesenv.physics.states import States
from optim.model import ranges
from optim.model.district import District, Network
from optim.model.networks import gas, heat, power
from optim.model.terms import Conditions, DeviceTerms, Equipment, LoadTerms, NetworkTerms, PumpTerms, SupplyTerms


def conditions(
    district: District,
    rows: np.ndarray,
    reference: States | None = None,
    *,
    contained: bool = False,
    stage: int = 1,
    shedding: bool = True,
    rating_share: float = 1.0,
) -> Conditions:
    """Temperatures and friction are those of the `reference`. Lines may carry `rating_share` of their rating.

    A reference that is `contained` is a replay of this very district, and limits are widened as far as it breaks them.
    That dispatch is then a point of the model, which makes the model's optimum a bound on it.
    """
    case, units = district.case, (district.unit_kw, district.unit_price)
    devices, supplies = device_terms(case, district.devices, rows, *units), supply_terms(case, rows, *units)
    all_loads = _load_terms(district, rows, stage)
    replay = reference if contained else None
    networks: dict[str, NetworkTerms] = {}
    pumps = PumpTerms(np.zeros((len(rows), 0)), np.zeros((len(rows), 0)))
    most_pump = pumps.rest
    branches: Any
    for name in reversed(district.networks):  # heat first, because its pumps load the power network
        net = district.networks[name]
        own, loads = net.supplies.index, LoadTerms(*(part[:, net.loads.index] for part in all_loads))
        demand, export = ranges.demand(district, net, loads, devices, shedding), supplies.most_export[:, own]
        if replay:
            export = np.maximum(export, -replay.supply_kw[:, own] / district.unit_kw)
        export = np.minimum(export, ranges.most_export(net, demand))
        if name == "heat":
            nodes = heat.potentials(district, net, loads, replay)
            pumps = heat.pumps(district, net, rows, loads, replay)
            most_pump = np.maximum(pumps.per_lift * nodes.ceiling[:, net.supply_at] + pumps.rest, 0)
            water = heat.water(district, net, rows, loads, demand, reference)
            branches, most = heat.terms(district, net, water, demand, export, replay)
        elif name == "gas":
            nodes = gas.potentials(district, net, len(rows), replay)
            branches, most = gas.terms(district, net, demand, export, reference, contained)
        else:
            nodes = power.potentials(net, len(rows), replay)
            demand = demand._replace(high=demand.high + net.by_node(most_pump, district.pump_at))
            reactive = ranges.reactive_demand(district, net, loads, devices, shedding)
            branches, most = power.terms(district, net, nodes, demand, reactive, export, rating_share, replay)
        supplies.most[:, own], supplies.most_export[:, own] = most, export
        if reference and not replay:
            supplies.price[:, own] = _blended(net, supplies.price[:, own], reference)
        networks[name] = NetworkTerms(nodes, branches)
    equipment = Equipment(devices, all_loads, supplies._replace(rated=np.minimum(supplies.rated, supplies.most)))
    return Conditions(rows, equipment, {name: networks[name] for name in district.networks}, pumps)


def _load_terms(district: District, rows: np.ndarray, stage: int) -> LoadTerms:
    case, loads = district.case, assets.arrays(district.case, "loads")
    shape = timeline.table(case, loads["profile"], rows) * growth.load_factors(case, stage) / district.unit_kw
    return LoadTerms(shape * loads["kw"], shape * np.where(loads["carrier"] == "power", loads["kvar"], 0))


def supply_terms(case: Case, rows: np.ndarray, unit_kw: float = 1.0, unit_price: float = 1.0) -> SupplyTerms:
    """With the supplies' own limits alone."""
    supplies = assets.arrays(case, "supplies")
    price, export_price, co2, rated, export = (
        timeline.table(case, supplies[name], rows)
        for name in ("price_per_kwh", "export_price_per_kwh", "co2_kg_per_kwh", "max_kw", "export_max_kw")
    )
    price += co2 * case.settings["costs.co2_per_t"] / 1000
    most = np.full(price.shape, np.inf)
    return SupplyTerms(price / unit_price, export_price / unit_price, rated / unit_kw, most, export / unit_kw)


def _blended(net: Network, price: np.ndarray, reference: States) -> np.ndarray:
    """One price for the supplies of an island, mixed as in the reference.

    Physics decides how they share the load, but the relaxation would buy from the cheapest.
    """
    island = net.graph.island[net.supply_at]
    together = island[:, None] == island
    given = np.maximum(reference.supply_kw[:, net.supplies.index], 1e-9)
    return np.where(together.sum(axis=0) > 1, (given * price) @ together / (given @ together), price)


def device_terms(
    case: Case, forms: pd.DataFrame, rows: np.ndarray, unit_kw: float = 1.0, unit_price: float = 1.0
) -> DeviceTerms:
    every, is_store = np.ones((len(rows), len(forms))), forms["kind"].isin(STORES).to_numpy(bool)
    keep, hours = laws.storage_hours(forms, timeline.step_hours(case))
    efficiency, share = (timeline.table(case, forms[name], rows) for name in ("efficiency", "profile"))
    return DeviceTerms(
        yields=laws.device_yields(case, forms, rows),
        available=np.maximum(share, 0) * laws.numbers(forms, "capacity_kw") / unit_kw,
        reactive=every * laws.numbers(forms, "kvar") / unit_kw,
        upkeep=every * laws.numbers(forms, "om_per_kwh") / unit_price,
        size=every * is_store * laws.numbers(forms, "capacity_kwh") / unit_kw,
        keep=every * keep,
        charge_hours=hours * efficiency,
        discharge_hours=hours / efficiency,
    )
