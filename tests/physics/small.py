"""Networks small enough to solve by hand, and the reference feeders as cases."""

import numpy as np
import pandas as pd

from iesenv import Case
from iesenv._ledger import flows
from iesenv.case.kinds import KINDS
from iesenv.case.schema import PORTS

HEAT_CAPACITY = 4.186  # kJ/(kg K), the default
WATER = {"heat.supply_c": 80, "heat.return_c": 45, "heat.ground_c": 10}
_NETWORKS = {
    "power": ("buses", {"base_kv": 10}, "lines", {"r_ohm_per_km": 1.0, "x_ohm_per_km": 0.0}, {}),
    "gas": ("gas_nodes", {}, "gas_pipes", {"diameter_mm": 50, "roughness_mm": 0.1}, {"p_bar": 2.0}),
    "heat": (
        "heat_nodes",
        {},
        "heat_pipes",
        {"diameter_mm": 50, "roughness_mm": 0.1, "u_w_per_m_k": 0.25},
        {},
    ),
}


def network(
    carrier,
    routes="ab",
    loads=None,
    *,
    node=None,
    branch=None,
    supply=None,
    load=None,
    at="a",
    settings=None,
    **tables,
):
    """Nodes are letters, and `routes` lists branches of 1 km such as "ab bc".

    Supplies stand at the letters of `at`. `loads` maps a node to its kW. `node`, `branch`, `supply` and
    `load` add columns: one value, or a list of them.
    """
    node_table, node_data, branch_table, branch_data, supply_data = _NETWORKS[carrier]
    pairs, loads = routes.split(), loads or {}
    names = sorted({*at, *loads, *(letter for pair in pairs for letter in pair[:2])})
    ends = {
        "id": pairs,
        "from": [pair[0] for pair in pairs],
        "to": [pair[1] for pair in pairs],
        "length_m": 1000.0,
    }
    columns = {
        node_table: {"id": names} | node_data | (node or {}),
        branch_table: ends | branch_data | (branch or {}),
        "supplies": {"id": [f"supply{k}" for k in range(len(at))], "carrier": carrier, "node": list(at)}
        | supply_data
        | (supply or {}),
        "loads": {
            "id": [f"load-{n}" for n in loads],
            "carrier": carrier,
            "node": list(loads),
            "kw": list(loads.values()),
        }
        | (load or {}),
    }
    made = {name: pd.DataFrame(data) for name, data in columns.items() if len(data["id"])}
    return Case(WATER | (settings or {}), **made, **tables)


def one_node_each(devices, *, power=0.0, gas=0.0, heat=0.0, **tables):
    """A node, a supply and a load for each carrier, all named after it, with no branch and so no loss."""
    carriers = {"power": power, "gas": gas, "heat": heat}
    return Case(
        WATER,
        buses=[{"id": "n", "base_kv": 10}],
        gas_nodes=[{"id": "n"}],
        heat_nodes=[{"id": "n"}],
        supplies=[{"id": c, "carrier": c, "node": "n"} | ({"p_bar": 1} if c == "gas" else {}) for c in carriers],
        loads=[{"id": f"{c}-load", "carrier": c, "node": "n", "kw": kw} for c, kw in carriers.items()],
        devices=[{PORTS[c]: "n" for c in KINDS[row["kind"]].carriers} | row for row in devices],
        **tables,
    )


def profiles(minutes=60, steps=None, **columns):
    steps = steps or len(next(iter(columns.values())))
    return pd.DataFrame({"time": pd.date_range("2030-01-01", periods=steps, freq=f"{minutes}min"), **columns})


def by_id(table, column):
    return table.set_index("id")[column]


def imbalance(states):
    """The worst energy balance of any carrier and step, as a share of what passes through it."""
    parts, worst = flows(states), 0.0
    for carrier in {carrier for carrier, _ in parts}:
        kw = np.array([values for key, values in parts.items() if key[0] == carrier])
        worst = np.maximum(worst, (np.abs(kw.sum(axis=0)) / (np.abs(kw).sum(axis=0) / 2 + 1e-3)).max())
    return worst


def feeder(folder, name, **tables):
    """One of the radial feeders among the reference data.

    With `profiles`, its loads follow the one named `load`.
    """
    buses, branches = (pd.read_csv(folder / f"{name}_{part}.csv") for part in ("buses", "branches"))
    ids = buses["bus"].astype(str)
    lines = {
        "id": branches.index.astype(str),
        "from": branches["from_bus"].astype(str),
        "to": branches["to_bus"].astype(str),
    }
    lines |= {"length_m": 1000, "r_ohm_per_km": branches["r_ohm"], "x_ohm_per_km": branches["x_ohm"]}
    loads = {
        "id": "load" + ids,
        "carrier": "power",
        "node": ids,
        "kw": buses["p_kw"],
        "kvar": buses["q_kvar"],
    }
    return Case(
        buses=pd.DataFrame({"id": ids, "base_kv": buses["base_kv"]}),
        lines=pd.DataFrame(lines | {"status": np.where(branches["in_service"], "existing", "open")}),
        supplies=[{"id": "grid", "carrier": "power", "node": "1"}],
        loads=pd.DataFrame(loads | ({"profile": "load"} if tables else {}))[buses["p_kw"] != 0],
        **tables,
    )
