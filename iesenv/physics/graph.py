"""A case's nodes and branches as the records of one graph."""

from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets, gas_graph
from iesenv.case.schema import BRANCHES, NODES
from iesenv.physics import laws, records
from iesenv.physics.formulas import BASE_KVA
from iesenv.physics.ordering import order_nodes

# Newton's step divides by a branch's impedance. This floor changes the step, and not the solution. It is a reactance,
# so that a coupler between two held voltages carries active power.
_LEAST_IMPEDANCE_PU = 1e-10j


class Names:
    """Numbers the nodes as callers see them: buses, then gas nodes, then heat nodes."""

    def __init__(self, case: Case) -> None:
        self._numbers: dict[str, dict[str, int]] = {}
        first = 0
        for carrier, table in NODES.items():
            ids = assets.arrays(case, table)["id"].tolist()
            self._numbers[carrier] = dict(zip(["", *ids], [-1, *range(first, first + len(ids))], strict=True))
            first += len(ids)

    def find(self, carriers: str | np.ndarray, ids: np.ndarray) -> np.ndarray:
        """-1 for a blank id."""
        if isinstance(carriers, str):
            return np.fromiter(map(self._numbers[carriers].__getitem__, ids.tolist()), np.intp, len(ids))
        found = np.full(len(ids), -1, np.intp)
        for carrier in NODES:
            mine = carriers == carrier
            found[mine] = self.find(carrier, ids[mine])
        return found


class Graph(NamedTuple):
    nodes: np.ndarray
    edges: np.ndarray
    buses: np.ndarray
    lines: np.ndarray
    gas_regulators: np.ndarray
    links: np.ndarray
    entries: np.ndarray
    water: np.ndarray
    position: np.ndarray  # in `nodes`, of each node as callers number them, and a last -1 that -1 leads to
    region: np.ndarray  # of each of `nodes`, rising
    core: np.ndarray


def by_id(ids: np.ndarray) -> np.ndarray:
    """The rows in the order of their ids.

    What is laid out in this order does not depend on that of the rows.
    """
    return np.argsort(np.asarray(ids, dtype=str), kind="stable")


def make_graph(case: Case, names: Names, supply_nodes: np.ndarray) -> Graph:
    nodes, rank = _nodes(case)
    edges, edge_rank = _edges(case, names)
    regulators = assets.arrays(case, "gas_regulators")
    in_core = [supply_nodes, *(names.find("gas", regulators[end]) for end in ("from", "to"))]
    ordering = order_nodes(rank, edges["start"], edges["end"], np.concatenate(in_core))
    position = np.append(np.argsort(ordering.nodes), -1)
    nodes = np.take(nodes, ordering.nodes)
    edges["start"], edges["end"] = position[edges["start"]], position[edges["end"]]
    edge_order = np.lexsort((edge_rank, np.minimum(edges["start"], edges["end"])))
    edges = np.take(edges, edge_order)
    buses, lines = _buses(case, position), _lines(case, np.argsort(edge_order))
    entries = _entries(nodes, edges, *position[ordering.places])
    water = _dead_ends(nodes, edges, ordering.core)
    branches = lines, _gas_regulators(case, np.argsort(edge_order)), _links(nodes, edges)
    return Graph(nodes, edges, buses, *branches, entries, water, position, ordering.region, ordering.core)


def _sections(tables: list[dict[str, np.ndarray]], dtype: np.dtype) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Blank records for the rows of several tables, a view for each, and each row's rank by table and id."""
    sizes = [len(table["id"]) for table in tables]
    whole, firsts = np.zeros(sum(sizes), dtype), np.cumsum([0, *sizes[:-1]])
    whole["row"] = np.concatenate([np.arange(size) for size in sizes])
    rank = np.concatenate([first + np.argsort(by_id(t["id"])) for first, t in zip(firsts, tables, strict=True)])
    return whole, np.split(whole, firsts[1:]), rank


def _nodes(case: Case) -> tuple[np.ndarray, np.ndarray]:
    _, gas, heat = tables = [assets.arrays(case, table) for table in NODES.values()]
    nodes, (_, at_gas, at_heat), rank = _sections(tables, records.NODE)
    nodes["supply"] = -1
    at_gas["air_bar"] = laws.air_bar(gas["height_m"])
    at_heat["dp_min_bar"] = heat["dp_min_bar"]
    return nodes, rank


def _edges(case: Case, names: Names) -> tuple[np.ndarray, np.ndarray]:
    _, _, gas, regulators, heat = tables = [assets.arrays(case, table) for table in BRANCHES]
    edges, sections, rank = _sections(tables, records.EDGE)
    edges["asset"] = len(assets.arrays(case, "devices")["id"]) + np.arange(len(edges))

    for section, table, carrier in zip(sections, tables, BRANCHES.values(), strict=True):
        section["start"] = names.find(carrier, table["from"])
        section["end"] = names.find(carrier, table["to"])
    at_lines, at_transformers, at_gas, at_regulators, at_heat = sections
    at_transformers["row"] += len(at_lines)
    at_regulators["row"] += len(at_gas)
    _fill_pipes(at_gas, laws.gas_pipes(case, gas), gas["max_kw"])
    _fill_pipes(at_regulators, laws.gas_regulators(regulators, _set_abs_bar(case)), regulators["max_kw"])
    _fill_pipes(at_heat, laws.heat_pipes(case, heat), heat["max_kg_per_s"])
    heights, first = assets.arrays(case, "gas_nodes")["height_m"], len(assets.arrays(case, "buses")["id"])
    for section in at_gas, at_regulators:
        section["rise_m"] = heights[section["end"] - first] - heights[section["start"] - first]
    at_heat["cooling_kg_per_s"] = laws.cooling_kg_per_s(case, heat)
    return edges, rank


def _buses(case: Case, position: np.ndarray) -> np.ndarray:
    table, buses = assets.arrays(case, "buses"), np.zeros(len(position) - 1, records.BUS)
    buses["own_shunt"][position[: len(table["id"])]] = (table["shunt_kw"] - 1j * table["shunt_kvar"]) / BASE_KVA
    return buses


def _lines(case: Case, position: np.ndarray) -> np.ndarray:
    """`position` is that of each branch among the edges."""
    lines = np.zeros(len(position), records.LINE)
    for table in ("lines", "transformers"):
        branches = laws.power_branches(case, table, assets.arrays(case, table))
        at, position = np.split(position, [len(branches.r)])
        lines["impedance"][at] = impedance = branches.r + 1j * branches.x
        small = np.abs(impedance) < abs(_LEAST_IMPEDANCE_PU)
        lines["admittance"][at] = 1 / np.where(small, _LEAST_IMPEDANCE_PU, impedance)
        lines["half_shunt"][at] = (branches.g + 1j * branches.b) / 2
        lines["turns"][at] = np.exp(-1j * branches.shift) / branches.ratio
        lines["per_max_start"][at] = 1 / branches.max_current_from
        lines["per_max_end"][at] = 1 / branches.max_current_to
    return lines


def _set_abs_bar(case: Case) -> np.ndarray:
    heights = assets.arrays(case, "gas_nodes")["height_m"][gas_graph.ends(case, "gas_regulators")[:, 1]]
    return assets.arrays(case, "gas_regulators")["p_bar"] + laws.air_bar(heights)


def _gas_regulators(case: Case, position: np.ndarray) -> np.ndarray:
    """`position` is that of each branch among the edges."""
    outlets = gas_graph.ends(case, "gas_regulators")[:, 1]
    if not len(outlets):
        return np.zeros(0, records.GAS_REGULATOR)
    first = sum(len(assets.arrays(case, table)["id"]) for table in ("lines", "transformers", "gas_pipes"))
    at, regulators = position[first : first + len(outlets)], np.zeros(len(position), records.GAS_REGULATOR)
    zone = gas_graph.zones(case)[outlets]
    leader = np.full(zone.max() + 2, len(position))
    np.minimum.at(leader, zone, at)
    regulators["set_point"][at], regulators["row"][at] = _set_abs_bar(case) ** 2, np.arange(len(at))
    regulators["zone"][at] = np.where(zone < 0, -1, leader[zone])
    return regulators


def _fill_pipes(edges: np.ndarray, pipes: np.ndarray, rating: np.ndarray) -> None:
    for name in pipes.dtype.names or ():
        edges[name] = pipes[name]
    edges["per_max_flow"] = 1 / rating


def _dead_ends(nodes: np.ndarray, edges: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Give each node of a dead end its edge and parent, which no outage changes.

    Returns the water records.
    """
    edges["core"] = core[edges["start"]] & core[edges["end"]]
    outer, water = np.flatnonzero(~edges["core"]), np.zeros(len(nodes), records.WATER)
    tip, parent = np.sort(np.stack([edges["start"][outer], edges["end"][outer]]), axis=0)
    nodes["edge"][tip], nodes["parent"][tip] = outer, parent
    water["cooling_kg_per_s"][tip], water["parent"][tip] = edges["cooling_kg_per_s"][outer], parent
    return water


def _links(nodes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    ends = np.stack([edges["start"], edges["end"]], axis=1).ravel()
    counts = np.bincount(ends, minlength=len(nodes))
    nodes["first_link"], nodes["last_link"] = np.cumsum(counts) - counts, np.cumsum(counts)
    return (np.argsort(ends, kind="stable") // 2).astype(np.uint32)


def _entries(nodes: np.ndarray, edges: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The places below the diagonal, column by column and rising within each, and the place of each edge."""
    counts, size = np.bincount(columns, minlength=len(nodes)), len(nodes)
    nodes["first_entry"], nodes["last_entry"] = np.cumsum(counts) - counts, np.cumsum(counts)
    keys = np.sort(columns * size + rows)
    ends = np.sort(np.stack([edges["start"], edges["end"]]).astype(np.int64), axis=0)
    edges["entry"] = np.searchsorted(keys, ends[0] * size + ends[1])
    entries = np.zeros(len(keys), records.ENTRY)
    entries["node"] = keys % max(size, 1)
    return entries
