"""A case's supplies, loads and devices as records, joined to its graph."""

import numpy as np

from iesenv.case import Case, assets, heating, timeline
from iesenv.case.kinds import CHARGERS, KINDS, RENEWABLES, STORES
from iesenv.case.schema import CARRIERS, PORTS
from iesenv.physics import laws, records
from iesenv.physics.graph import Graph, Names, by_id

SeriesColumns = dict[str, int]  # each profile's column in `Model.series`


def carriers(table: dict[str, np.ndarray]) -> np.ndarray:
    """-1 for a load that no network feeds."""
    return np.array([CARRIERS.index(name) if name in CARRIERS else -1 for name in table["carrier"].tolist()], np.intp)


def set_series(target: np.ndarray, field: str, cells: np.ndarray | list, columns: SeriesColumns) -> None:
    """A number is that times the column of ones, and a profile's name is 1 times its column."""
    cells = list(cells)
    target[field] = [1.0 if isinstance(cell, str) else cell for cell in cells]
    target[field + "_at"] = [columns[cell] if isinstance(cell, str) else 0 for cell in cells]


def make_settings(case: Case, columns: SeriesColumns) -> np.ndarray:
    settings = np.zeros(1, records.SETTINGS)
    settings["step_hours"] = timeline.step_hours(case)
    settings["unserved_per_kwh"] = case.settings["costs.unserved_per_kwh"]
    settings["co2_per_kg"] = case.settings["costs.co2_per_t"] / 1000
    settings["compressibility_per_bar"] = case.settings["gas.compressibility_per_bar"]
    settings["lapse_per_m"] = laws.gas_lapse_per_m(case)
    settings["heat_capacity"] = case.settings["heat.heat_capacity_j_per_kg_k"] / 1000
    settings["density"] = case.settings["heat.density_kg_per_m3"]
    settings["pump_efficiency"] = case.settings["heat.pump_efficiency"]
    for name in ("ground_c", "return_c"):
        set_series(settings, name, [case.settings[f"heat.{name}"]], columns)

    return settings


def make_supplies(case: Case, names: Names, graph: Graph, columns: SeriesColumns) -> np.ndarray:
    """In the order of their ids.

    Of several at one node the first holds it, and they share its feed by `max_kw`.
    """
    table = assets.arrays(case, "supplies")
    heat, supplies = table["carrier"] == "heat", np.zeros(len(table["id"]), records.SUPPLY)
    supplies["row"] = np.arange(len(supplies))
    supplies["node"] = nodes = graph.position[names.find(table["carrier"], table["node"])]
    supplies["pump_bus"] = np.where(heat, graph.position[names.find("power", table["bus"])], -1)
    supplies["voltage"] = table["v_pu"] * np.exp(1j * np.radians(table["angle_degree"]))
    absolute_bar = np.maximum(table["p_bar"] + graph.nodes["air_bar"][nodes], 0)
    supplies["potential"] = np.where(heat, np.nan_to_num(table["lift_bar"]) / 2, absolute_bar**2)
    supplies["automatic"] = heat & np.isnan(table["lift_bar"])
    supplies["share"], supplies["sharing"] = 1.0, np.bincount(nodes)[nodes] > 1
    for name in ("max_kw", "export_max_kw"):
        set_series(supplies, name, table[name], columns)
    set_series(supplies, "price", table["price_per_kwh"], columns)
    set_series(supplies, "export_price", table["export_price_per_kwh"], columns)
    set_series(supplies, "co2", table["co2_kg_per_kwh"], columns)
    set_series(supplies, "supply_c", table["supply_c"], columns)
    supplies = np.take(supplies, by_id(table["id"]))
    held, first = np.unique(supplies["node"], return_index=True)
    graph.nodes["supply"][held], graph.nodes["root"][held] = first, True
    return supplies


def make_networks(case: Case, graph: Graph, supplies: np.ndarray, substations: np.ndarray) -> np.ndarray:
    networks, region = np.zeros(len(supplies), records.NETWORK), graph.region[supplies["node"]]
    networks["number"] = np.arange(len(supplies))
    networks["carrier"] = carriers(assets.arrays(case, "supplies"))[supplies["row"]]
    members = {
        "node": graph.region,
        "edge": graph.region[graph.edges["start"]],
        "substation": graph.region[substations["node"]],
    }
    for name, regions in members.items():
        networks[f"first_{name}"] = np.searchsorted(regions, region, "left")
        networks[f"last_{name}"] = np.searchsorted(regions, region, "right")
    networks["first_core"] = np.searchsorted(2 * graph.region + graph.core, 2 * region + 1)
    networks["first_core_edge"] = networks["first_edge"] + (networks["first_core"] - networks["first_node"])
    return networks


def make_loads(case: Case, nodes: np.ndarray, columns: SeriesColumns) -> np.ndarray:
    table = assets.arrays(case, "loads")
    loads = np.zeros(len(nodes), records.LOAD)
    set_series(loads, "kw", table["profile"], columns)
    set_series(loads, "kvar", table["kvar_profile"], columns)
    for name in ("kw", "kvar"):
        loads[name] *= assets.is_there(table, 1) * table[name]
    loads["node"], loads["substation"] = np.maximum(nodes, 0), -1
    loads["heating"] = np.where(table["heated"], np.cumsum(table["heated"]) - 1, -1)
    return loads


def make_heatings(case: Case, columns: SeriesColumns) -> np.ndarray:
    table = assets.arrays(case, "loads")
    carrier = table["carrier"][table["heated"]]
    heatings = np.zeros(len(carrier), records.HEATING)
    for field, name in {"efficiency": "efficiency", "price": "price_per_kwh", "co2": "co2_kg_per_kwh"}.items():
        set_series(heatings, field, table[name][table["heated"]], columns)
    heatings["networked"], heatings["fuel"] = np.isin(carrier, CARRIERS), carrier == heating.FUEL
    return heatings


def device_nodes(table: laws.Frame, names: Names) -> np.ndarray:
    """[devices, carriers], with -1 where a device's kind has no such port."""
    nodes = np.stack([names.find(carrier, table[column]) for carrier, column in PORTS.items()], axis=1)
    used = [[carrier in KINDS[kind].carriers for carrier in CARRIERS] for kind in table["kind"].tolist()]
    return np.where(np.array(used, bool).reshape(-1, 3), nodes, -1)


def make_devices(case: Case, nodes: np.ndarray, columns: SeriesColumns) -> tuple[np.ndarray, np.ndarray]:
    """The devices and their ports."""
    table = assets.arrays(case, "devices")
    devices = np.zeros(len(nodes), records.DEVICE)
    set_series(devices, "available", table["profile"], columns)
    set_series(devices, "efficiency", table["efficiency"], columns)
    set_series(devices, "co2", table["co2_kg_per_kwh"], columns)
    set_series(devices, "must_run", table["must_run"], columns)
    devices["available"] *= table["capacity_kw"]
    devices["default_kw"] = table["setpoint_kw"]
    devices["store"], devices["renewable"] = np.isin(table["kind"], STORES), np.isin(table["kind"], RENEWABLES)
    devices["charger"], devices["unit"] = np.isin(table["kind"], CHARGERS), -1
    devices["v_pu"] = np.where(nodes[:, records.POWER] >= 0, np.nan_to_num(table["v_pu"]), 0)
    devices["capacity_kwh"] = np.where(devices["store"], table["capacity_kwh"], 0)
    devices["keep"], devices["hours"] = laws.storage_hours(table, timeline.step_hours(case))
    for name in ("kvar", "kvar_min", "kvar_max", "om_per_kwh", "balancing"):
        devices[name] = table[name]
    owner, carrier = np.nonzero(nodes >= 0)
    ports = np.zeros(len(owner), records.PORT)
    ports["carrier"], ports["node"], ports["substation"] = carrier, nodes[owner, carrier], -1
    terms = laws.yield_terms(table)[owner, carrier]
    ports["constant"], ports["times"], ports["over"] = terms.T
    devices["first_port"] = np.searchsorted(owner, np.arange(len(devices)), "left")
    devices["last_port"] = np.searchsorted(owner, np.arange(len(devices)), "right")
    feeding = np.flatnonzero(terms.sum(axis=1) > 0)
    np.maximum.at(devices["follows"], owner[feeding], feeding)  # heat before gas before power
    return devices, ports


def make_substations(
    case: Case, graph: Graph, loads: np.ndarray, ports: np.ndarray, held: np.ndarray, columns: SeriesColumns
) -> np.ndarray:
    """The substations, region by region with the spare one last. `held` are the heat supplies' nodes."""
    load_table, device_table = assets.arrays(case, "loads"), assets.arrays(case, "devices")
    heat_loads = np.flatnonzero(load_table["carrier"] == "heat")
    heat_ports = np.flatnonzero(ports["carrier"] == records.HEAT)
    heat_devices = np.array(["heat" in KINDS[kind].carriers for kind in device_table["kind"].tolist()], bool)
    spares = held[np.unique(graph.region[held], return_index=True)[1]]
    substations = np.zeros(len(heat_loads) + len(heat_ports) + len(spares), records.SUBSTATION)
    substations["node"] = np.concatenate([loads["node"][heat_loads], ports["node"][heat_ports], spares])
    substations["cooling_k"] = np.inf
    for name in ("supply_c", "return_c"):
        set_series(substations, name, [case.settings[f"heat.{name}"]] * len(substations), columns)
    at_loads, at_ports, _ = np.split(substations, np.cumsum([len(heat_loads), len(heat_ports)]))
    set_series(at_loads, "return_c", load_table["return_c"][heat_loads], columns)
    at_loads["cooling_k"] = np.nan_to_num(load_table["cooling_k"][heat_loads], nan=np.inf)
    at_ports["balancing"] = device_table["balancing"][heat_devices]
    set_series(at_ports, "supply_c", device_table["supply_c"][heat_devices], columns)
    order = np.argsort(graph.region[substations["node"]], kind="stable")
    loads["substation"][heat_loads], ports["substation"][heat_ports], _ = np.split(
        np.argsort(order), np.cumsum([len(at_loads), len(at_ports)])
    )
    return np.take(substations, order)
