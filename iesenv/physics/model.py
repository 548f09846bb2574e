"""A case as flat arrays: what the compiled step works on, and what optimisers need to know about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, gas_graph, growth, heating, timeline
from iesenv.case.schema import BRANCHES, NODES
from iesenv.physics import equipment, records
from iesenv.physics.commitment import ROUNDING, make_units
from iesenv.physics.formulas import device_yield
from iesenv.physics.graph import Graph, Names, make_graph
from iesenv.physics.limits import make_limits
from iesenv.physics.records import Work
from iesenv.physics.regulators import Regulators, find_regulators, make_regulators
from iesenv.physics.sessions import Sessions, find_sessions, make_bays

Rows = Sequence[int] | np.ndarray
_NODE_STATES = " ".join(records.COLUMNS[table] for table in NODES.values()).split()


class Spares(list[Work]):
    """Workspaces that no call is using. Copying one costs more than a step. They are not pickled."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Spares, ()


class Model(NamedTuple):
    """Arrays are in the row order of `assets.resolved`, and must not be changed.

    Nodes are numbered through buses, gas nodes and heat nodes in turn, and branches through lines,
    transformers, gas pipes, gas regulators and heat pipes. A network has the number of one of its supplies, and -1
    means that no supply reaches.
    """

    case: Case
    step_hours: float
    series: np.ndarray  # [steps, columns]: ones, then every profile. Replace it to step through a forecast.
    series_names: list[str]
    ids: dict[str, list[str]]
    limits: pd.DataFrame  # table, id, quantity, limit, scale, tolerance
    columns: dict[str, slice]  # of each quantity in a row of results
    capacity_kw: np.ndarray
    capacity_kwh: np.ndarray
    is_store: np.ndarray
    balancing: np.ndarray
    default_kw: np.ndarray
    holds_voltage: np.ndarray  # by device
    regulators: Regulators
    sessions: Sessions
    device_node: np.ndarray  # [devices, carriers]; -1 where there is no such port
    device_network: np.ndarray
    load_node: np.ndarray  # where it draws. This and the next two are -1 for a building that no network feeds.
    load_network: np.ndarray
    load_carrier: np.ndarray
    burns_fuel: np.ndarray  # by load
    supply_node: np.ndarray
    supply_network: np.ndarray
    supply_carrier: np.ndarray
    node_network: np.ndarray
    unserved_per_kwh: float
    co2_per_t: float
    work: Work  # to be copied, never stepped
    spares: Spares
    position: np.ndarray  # of each node in `work.nodes`
    first_row: int = 0  # of the case's profiles, with which a forecast's series begins

    @property
    def steps(self) -> int:
        return len(self.series)

    @property
    def units(self) -> np.ndarray:
        """The committed devices."""
        return self.work.units["device"].astype(np.intp)

    def first_state(self, stored_kwh: np.ndarray | None = None) -> np.ndarray:
        """As a horizon begins: stores are half full, units are off and free to start, and sessions are on schedule."""
        state, devices = np.zeros(len(self.work.state), records.STATE), len(self.capacity_kwh)
        state["stored_kwh"][:devices] = self.capacity_kwh / 2 if stored_kwh is None else stored_kwh
        state["stored_kwh"][devices:] = np.nan
        state["running_hours"][self.units] = -self.work.units["min_down_hours"]
        return state

    def limits_on(self, quantity: str) -> np.ndarray:
        """The positions among `limits` of those on one of the `columns`."""
        column, span = self.work.limits["column"], self.columns[quantity]
        return np.flatnonzero((span.start <= column) & (column < span.stop))

    def load_kw(self, rows: Rows) -> np.ndarray:
        return self._values(rows, self.work.loads, "kw", "kw_at")

    def load_kvar(self, rows: Rows) -> np.ndarray:
        return self._values(rows, self.work.loads, "kvar", "kvar_at")

    def load_efficiency(self, rows: Rows) -> np.ndarray:
        """[n, loads]: the demand that each meets with a kW that it draws. It is 1 but for a building's heating."""
        return self._of_heatings(rows, "efficiency", 1.0)

    def fuel_co2(self, rows: Rows) -> np.ndarray:
        """[n, loads]: the kg in a kWh of each building's own fuel."""
        return self._of_heatings(rows, "co2", 0.0)

    def _of_heatings(self, rows: Rows, name: str, otherwise: float) -> np.ndarray:
        values = np.full((len(rows), len(self.load_node)), otherwise)
        values[:, self.work.loads["heating"] >= 0] = self._values(rows, self.work.heatings, name, f"{name}_at")
        return values

    def device_range(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest set points [n, devices], whatever is in store."""
        reached = ((self.device_node < 0) | (self.device_network >= 0)).all(axis=1)
        high = reached * np.maximum(self._values(rows, self.work.devices, "available", "available_at"), 0)
        high[:, self.units] *= high[:, self.units] >= self.work.units["least_kw"] - ROUNDING
        must_run = self._values(rows, self.work.devices, "must_run", "must_run_at")
        return np.where(self.is_store, -high, must_run * high), high

    def yields(self, rows: Rows) -> np.ndarray:
        """kW into each carrier per kW of set point, as [n, devices, carriers]."""
        ports, (owner, carrier) = self.work.ports, np.nonzero(self.device_node >= 0)
        efficiency = self._values(rows, self.work.devices, "efficiency", "efficiency_at")
        yields = np.zeros((*efficiency.shape, 3))
        yields[:, owner, carrier] = device_yield(ports["constant"], ports["times"], ports["over"], efficiency[:, owner])
        return yields

    def storage(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factors of stored' = keep[devices] * stored + charge[n, devices] * kW in - discharge * kW out."""
        devices = self.work.devices
        efficiency = self._values(rows, devices, "efficiency", "efficiency_at")
        hours = (self.is_store | devices["charger"]) * devices["hours"]
        return np.where(self.is_store, devices["keep"], 1.0), hours * efficiency, hours / efficiency

    def prices(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """What a kWh costs with its CO2, and what one earns, as [n, supplies]."""
        price, co2, export = (self._of_supplies(rows, name) for name in ("price", "co2", "export_price"))
        return price + co2 * (self.co2_per_t / 1000), export

    def running_prices(self, rows: Rows) -> np.ndarray:
        """What a kWh of each device's set point costs in upkeep and in the CO2 of its own fuel, as [n, devices]."""
        return self.work.devices["om_per_kwh"] + self.emissions(rows)[1] * (self.co2_per_t / 1000)

    def emissions(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The kg of CO2 in a kWh that is bought [n, supplies], and in one of a set point [n, devices]."""
        return self._of_supplies(rows, "co2"), self._values(rows, self.work.devices, "co2", "co2_at")

    def supply_limits(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The kW that each may give, and take, as [n, supplies]."""
        return self._of_supplies(rows, "max_kw"), self._of_supplies(rows, "export_max_kw")

    def limit_values(self, rows: Rows) -> np.ndarray:
        return self._values(rows, self.work.limits, "limit", "limit_at")

    def _of_supplies(self, rows: Rows, name: str) -> np.ndarray:
        return self._values(rows, self.work.supplies, name, f"{name}_at")[:, np.argsort(self.work.supplies["row"])]

    def _values(self, rows: Rows, table: np.ndarray, number: str, column: str) -> np.ndarray:
        return np.take(self.series[as_rows(rows)], table[column], axis=1) * table[number]


def as_rows(rows: Rows) -> np.ndarray:
    if isinstance(rows, range):
        return np.arange(rows.start, rows.stop, rows.step, dtype=np.int64)
    return np.array(rows, dtype=np.int64).reshape(-1)


def build(case: Case) -> Model:
    """The model of a case at stage 1, with what exists. It is kept with the case."""
    if ("model",) not in case._cache:
        case._cache["model",] = _build(growth.changed(case))
    return case._cache["model",]


def _build(case: Case) -> Model:
    tables = {
        table: assets.arrays(case, table) for table in (*NODES.values(), *BRANCHES, "supplies", "devices", "loads")
    }
    supplies, loads, names = tables["supplies"], tables["loads"], Names(case)
    ids = {table: columns["id"].tolist() for table, columns in tables.items()}
    supply_node, load_node = (names.find(table["carrier"], table["node"]) for table in (supplies, loads))
    device_node = equipment.device_nodes(tables["devices"], names)
    graph = make_graph(case, names, supply_node)
    profiles = list(assets.profiles(case))
    regulators = find_regulators(case, device_node[:, records.POWER] >= 0)
    series_column = {name: 1 + k for k, name in enumerate(profiles)}
    work = _make_work(case, names, graph, load_node, device_node, regulators, series_column)
    columns = _columns(ids, work)
    network = _node_networks(graph, work.supplies)
    if ids["gas_regulators"]:
        network[len(ids["buses"]) + np.flatnonzero(~gas_graph.fed(case))] = -1
    fixed = network[supply_node[(supplies["carrier"] == "heat") & ~np.isnan(supplies["lift_bar"])]]
    heat_network = network[len(ids["buses"]) + len(ids["gas_nodes"]) : -1]
    limits, limit_records = make_limits(case, columns, series_column, np.isin(heat_network, fixed))
    return Model(
        case=case,
        step_hours=timeline.step_hours(case),
        series=np.column_stack([np.ones(timeline.steps(case)), *(timeline.series(case, name) for name in profiles)]),
        series_names=["", *profiles],
        ids=ids,
        limits=limits,
        columns=columns,
        capacity_kw=tables["devices"]["capacity_kw"],
        capacity_kwh=work.devices["capacity_kwh"].copy(),
        is_store=work.devices["store"].copy(),
        balancing=work.devices["balancing"].copy(),
        default_kw=work.devices["default_kw"].copy(),
        holds_voltage=work.devices["v_pu"] > 0,
        regulators=regulators,
        sessions=find_sessions(case),
        device_node=device_node,
        device_network=network[device_node],
        load_node=load_node,
        load_network=network[load_node],
        load_carrier=equipment.carriers(loads),
        burns_fuel=loads["carrier"] == heating.FUEL,
        supply_node=supply_node,
        supply_network=network[supply_node],
        supply_carrier=equipment.carriers(supplies),
        node_network=network[:-1],
        unserved_per_kwh=case.settings["costs.unserved_per_kwh"],
        co2_per_t=case.settings["costs.co2_per_t"],
        work=_with_results(work, columns, limit_records),
        spares=Spares(),
        position=graph.position,
    )


def _make_work(
    case: Case,
    names: Names,
    graph: Graph,
    load_node: np.ndarray,
    device_node: np.ndarray,
    regulators: Regulators,
    profiles: dict[str, int],
) -> Work:
    supplies = equipment.make_supplies(case, names, graph, profiles)
    loads = equipment.make_loads(case, graph.position[load_node], profiles)
    devices, ports = equipment.make_devices(case, graph.position[device_node], profiles)
    units, (bays, sessions) = make_units(case), make_bays(case, devices)
    devices["unit"][units["device"]] = np.arange(len(units))
    heat = assets.arrays(case, "supplies")["carrier"][supplies["row"]] == "heat"
    substations = equipment.make_substations(case, graph, loads, ports, supplies["node"][heat], profiles)
    settings, size = equipment.make_settings(case, profiles), len(graph.nodes)
    follows_power = devices["balancing"] & (ports["carrier"][devices["follows"]] == records.POWER)
    settings["gas_again"] = (follows_power & (device_node[:, records.GAS] >= 0)).any()
    return Work(
        settings=settings,
        layout=np.zeros(1, records.LAYOUT),
        nodes=graph.nodes,
        demand=np.zeros(size, records.DEMAND),
        edges=graph.edges,
        buses=graph.buses,
        lines=graph.lines,
        holds=np.zeros(size if devices["v_pu"].any() else 0, records.HOLD),
        regulators=make_regulators(case, graph, regulators),
        gas_regulators=graph.gas_regulators,
        links=graph.links,
        order=np.zeros(size, np.uint32),
        queue=np.zeros(size, np.uint32),
        flowing=np.zeros(len(graph.edges), np.uint32),
        tree=np.zeros(size, records.TREE_BUS),
        water=graph.water,
        entries=graph.entries,
        blocks=np.zeros(size + 2 * len(graph.entries), records.BLOCK),
        vector=np.zeros(size, records.VECTOR),
        networks=equipment.make_networks(case, graph, supplies, substations),
        supplies=supplies,
        loads=loads,
        heatings=equipment.make_heatings(case, profiles),
        devices=devices,
        units=units,
        bays=bays,
        sessions=sessions,
        controls=np.zeros(len(devices) + len(bays), records.CONTROLS),
        state=np.zeros(len(devices) + len(bays), records.STATE),
        ports=ports,
        substations=substations,
        limits=np.zeros(0, records.LIMIT),
        blank=np.zeros(0),
    )


def _columns(ids: dict[str, list[str]], work: Work) -> dict[str, slice]:
    counts = {table: len(names) for table, names in ids.items()}
    counts |= {name: len(getattr(work, name)) for name in ("regulators", "units", "bays")}
    counts |= {"step": 1, "power_branches": counts["lines"] + counts["transformers"]}
    counts["gas_branches"] = counts["gas_pipes"] + counts["gas_regulators"]
    columns, width = {}, 0
    for owner, quantities in records.COLUMNS.items():
        for name in quantities.split():
            columns[name] = slice(width, width + counts[owner])
            width += counts[owner]
    return columns


def _with_results(work: Work, columns: dict[str, slice], limits: np.ndarray) -> Work:
    layout = np.array([tuple(part.start for part in columns.values())], records.LAYOUT)
    blank = np.zeros(max(part.stop for part in columns.values()))
    for name in _NODE_STATES:
        blank[columns[name]] = np.nan
    return work._replace(layout=layout, limits=limits, blank=blank)


def _node_networks(graph: Graph, supplies: np.ndarray) -> np.ndarray:
    """The network of each node, and a last -1 that -1 leads to."""
    regions, first = np.unique(graph.region[supplies["node"]], return_index=True)
    network = np.full(len(graph.nodes), -1)
    network[regions] = supplies["row"][first]
    return np.append(network[graph.region[graph.position[:-1]]], -1)
