"""Seeded, made-up cases for the planner: towns with many street loops, and districts of the paper's size.

Each seed gives another layout. The sizes and prices are plausible, and are not those of any real place.

python -m benchmarks.generated town|district SEED FOLDER [BUILDINGS]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph
from scipy.spatial import Delaunay

import iesenv

HOURS = np.arange(24)
Rows = list[dict[str, Any]]


def _day(*bumps: tuple[float, float], base: float) -> np.ndarray:
    """A day with a peak of 1, from a base and bumps at (hour, height)."""
    shape = base + sum(height * np.exp(-(((HOURS - hour) / 2.5) ** 2)) for hour, height in bumps)
    return shape / shape.max()


def _profiles(**columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"time": pd.date_range("2030-01-15", periods=len(HOURS), freq="h"), **columns})


def _neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of the Delaunay triangulation, their lengths, and which of them make the shortest spanning tree."""
    corners = Delaunay(points).simplices
    edges = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]], axis=1), axis=0)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    tree = csgraph.minimum_spanning_tree(coo_array((lengths, tuple(edges.T)), shape=(len(points),) * 2))
    return edges, lengths, np.asarray(tree[edges[:, 0], edges[:, 1]]).ravel() > 0


def town(seed: int, buildings: int = 1000) -> iesenv.Case:
    """A heat network to lay from one plant, with a street loop for about every 20 buildings."""
    rng = np.random.default_rng(seed)
    side = max(round(np.sqrt(buildings / 9)), 3)
    crossings = (np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (side**2, 2))) * 130
    edges, lengths, in_tree = _neighbours(crossings)
    spare = np.flatnonzero(~in_tree & (lengths < 190))
    streets = np.r_[edges[in_tree], edges[rng.choice(spare, min(buildings // 20, len(spare)), replace=False)]]
    density = rng.gamma(2, size=len(streets))
    points, pipes, houses = list(crossings), [], []
    for (a, b), count in zip(streets, rng.multinomial(buildings, density / density.sum()), strict=True):
        along, last = crossings[b] - crossings[a], a
        across = np.array([along[1], -along[0]]) / np.linalg.norm(along)
        for share in np.sort(rng.uniform(0.05, 0.95, count)):
            tee = crossings[a] + share * along
            points += [tee, tee + across * rng.uniform(8, 20) * rng.choice([-1, 1])]
            pipes += [(last, len(points) - 2), (len(points) - 2, len(points) - 1)]
            last = len(points) - 2
            houses.append(len(points) - 1)
        pipes.append((last, b))
    bores = np.array([22, 29, 37, 55, 70, 107, 160, 210, 313, 444, 596, 797])
    types = pd.DataFrame(
        {
            "id": [f"d{bore}" for bore in bores],
            "diameter_mm": bores,
            "roughness_mm": 0.05,
            "u_w_per_m_k": 0.12 + 0.0012 * bores,
            "max_kg_per_s": 2.5 * np.pi / 4 * bores**2 / 1000,  # at 2.5 m/s
            "cost_per_m": 330 + 3.0 * bores,
        }
    )
    xy, ends = np.round(points, 1), np.array(pipes)
    return iesenv.Case(
        {
            "name": f"Town {seed} of {buildings} buildings (made up)",
            "heat": {"supply_c": 90, "return_c": 55, "ground_c": 8},
            "planning": {"years_per_stage": 40, "discount_rate": 0.06, "days_per_year": 140},
        },
        heat_nodes=pd.DataFrame({"id": np.arange(len(xy)).astype(str), "x": xy[:, 0], "y": xy[:, 1]}).assign(
            dp_min_bar=0.5, dp_max_bar=8
        ),
        heat_pipe_types=types,
        heat_pipes=pd.DataFrame(ends.astype(str), columns=["from", "to"]).assign(
            id=np.arange(len(ends)).astype(str),
            length_m=np.linalg.norm(xy[ends[:, 0]] - xy[ends[:, 1]], axis=1).round(1) + 0.1,
            status="candidate",
            options="|".join(types["id"]),
        ),
        loads=[
            {"id": f"house{node}", "carrier": "heat", "node": str(node), "kw": kw, "profile": "heat"}
            for node, kw in zip(houses, rng.lognormal(2.5, 0.6, buildings).round(1), strict=True)
        ],
        supplies=[{"id": "plant", "carrier": "heat", "node": str(rng.integers(side**2)), "price_per_kwh": 0.07}],
        profiles=_profiles(heat=_day((7, 0.5), (19, 0.35), base=0.55)),
    )


LINES = [("al50", 0.64, 0.13, 140, 60), ("al95", 0.32, 0.12, 220, 75), ("al185", 0.16, 0.11, 330, 100)]
LINES += [("al300", 0.1, 0.1, 490, 140), ("al630", 0.05, 0.09, 740, 210)]
GAS_PIPES = [("pe63", 51, 3200, 50), ("pe110", 90, 10000, 65), ("pe160", 131, 21000, 85), ("pe225", 184, 41000, 120)]
HEAT_PIPES = [("dn50", 55, 0.17, 5.6, 350), ("dn80", 83, 0.2, 13, 430), ("dn125", 133, 0.24, 33, 560)]
HEAT_PIPES += [("dn200", 210, 0.3, 84, 780)]
DEVICES = {  # what they share; their sizes in kW; the price of the smallest per kW
    "heat_pump": ({"efficiency": 3}, (400, 900, 1800), 1700),
    "chp": ({"efficiency": 0.4, "heat_efficiency": 0.46}, (1000, 2000, 3500), 1200),
    "p2g": ({"efficiency": 0.6}, (300, 600, 1200), 1200),
}


def _network(
    rng: np.random.Generator, letter: str, counts: tuple[int, int, int, int], metres: float, sizes: list[str]
) -> tuple[Rows, Rows, np.ndarray]:
    """Nodes, branches, and each node's first stage, from the `counts` of nodes, supplies, old nodes and loops."""
    nodes, supplies, existing, spare = counts
    points = rng.uniform(0, metres, (nodes, 2))
    points[:supplies] = rng.uniform(0.2 * metres, 0.8 * metres, (supplies, 2))
    edges, lengths, _ = _neighbours(points)
    # What exists has grown from the supplies, and the later loads lie further out.
    reached, tree = list(range(supplies)), []
    while len(reached) < nodes:
        inside = np.isin(edges, reached)
        leaving = np.flatnonzero(inside[:, 0] != inside[:, 1])
        tree.append(leaving[(lengths[leaving] * rng.uniform(0.6, 1.4, len(leaving))).argmin()])
        reached.append(int(edges[tree[-1]][~inside[tree[-1]]][0]))
    there = tree[: existing - supplies]
    others = [k for k in np.argsort(lengths) if k not in tree and not np.isin(edges[k], reached[:existing]).all()]
    branches = [
        {"id": f"{letter}{a}-{b}", "from": f"{letter}{a}", "to": f"{letter}{b}", "length_m": round(1.2 * lengths[k])}
        | ({"type": sizes[1], "options": "|".join(sizes[2:])} if k in there else {"options": "|".join(sizes)})
        | {"status": "existing" if k in there else "candidate"}
        for k in tree + others[:spare]
        for a, b in [edges[k]]
    ]
    first_stage = np.ones(nodes, int)
    first_stage[reached[existing:]] = np.sort(rng.integers(1, 6, nodes - existing))
    rows = [{"id": f"{letter}{k}", "x": round(x), "y": round(y)} for k, (x, y) in enumerate(points)]
    return rows, branches, first_stage


def district(seed: int, *, loops: int = 1, anywhere: bool = False) -> iesenv.Case:
    """Five stages of 23 buses, 38 gas nodes and 22 heat nodes, with ten sites for coupling devices.

    `loops` multiplies the 24 spare routes. With `anywhere`, a site may also be at nodes that are yet to be connected.
    """
    rng = np.random.default_rng(seed)
    tables: dict[str, Any] = {"loads": []}
    sites_at = {}
    for carrier, nodes, branches, counts, metres, types, limits, (low, high), growth in (
        ("power", "buses", "lines", (23, 2, 13, 9 * loops), 4500, LINES, {"base_kv": 10.5}, (300, 750), 0.08),
        ("gas", "gas_nodes", "gas_pipes", (38, 1, 10, 7 * loops), 5000, GAS_PIPES, {}, (220, 600), 0.06),
        ("heat", "heat_nodes", "heat_pipes", (22, 2, 6, 8 * loops), 1700, HEAT_PIPES, {}, (150, 450), 0.045),
    ):
        letter = carrier[0].upper()
        rows, tables[branches], first_stage = _network(rng, letter, counts, metres, [kind[0] for kind in types])
        limits |= {
            "power": {"v_min_pu": 0.95, "v_max_pu": 1.05},
            "gas": {"p_min_bar": 1.3, "p_max_bar": 2.5},
            "heat": {"dp_min_bar": 0.5, "dp_max_bar": 8},
        }[carrier]
        tables[nodes] = [row | limits for row in rows]
        sited = [row for row in tables[branches] if anywhere or "type" in row]
        sites_at[carrier] = sorted({row[end] for row in sited for end in ("from", "to")})
        tables["loads"] += [
            {"id": f"{letter}{k}-load", "carrier": carrier, "node": f"{letter}{k}", "profile": carrier}
            | {"kw": (kw := round(rng.uniform(low, high))), "kvar": round(0.3 * kw) * (carrier == "power")}
            | {"from_stage": first_stage[k], "growth_per_stage": growth}
            for k in range(counts[1], counts[0])
        ]
    ports = {"bus": "power", "gas_node": "gas", "heat_node": "heat"}
    sites = {"heat_pump": (5, "bus", "heat_node"), "chp": (2, *ports), "p2g": (3, "bus", "gas_node")}
    tables["devices"] = [
        {"id": "pv", "kind": "pv", "capacity_kw": 2000, "profile": "sun", "bus": rng.choice(sites_at["power"])},
        {"id": "wind", "kind": "wind", "capacity_kw": 3000, "profile": "wind", "bus": rng.choice(sites_at["power"])},
    ] + [
        {"id": f"{kind}{k}", "status": "candidate", "options": "|".join(f"{kind}-{kw}" for kw in DEVICES[kind][1])}
        | {port: rng.choice(sites_at[ports[port]]) for port in own}
        for kind, (count, *own) in sites.items()
        for k in range(count)
    ]
    tables["device_types"] = [
        {"id": f"{kind}-{kw}", "kind": kind, "capacity_kw": kw, "om_per_kwh": 0.005, **shared}
        | {"cost": round(dearness * per_kw * kw * (sizes[0] / kw) ** 0.12, -3)}
        for (kind, (shared, sizes, per_kw)), dearness in zip(DEVICES.items(), rng.uniform(0.8, 1.2, 3), strict=True)
        for kw in sizes
    ]
    columns = ["id", "r_ohm_per_km", "x_ohm_per_km", "max_a", "cost_per_m"]
    tables["line_types"] = pd.DataFrame(LINES, columns=columns)
    columns = ["id", "diameter_mm", "max_kw", "cost_per_m"]
    tables["gas_pipe_types"] = pd.DataFrame(GAS_PIPES, columns=columns).assign(roughness_mm=0.05)
    columns = ["id", "diameter_mm", "u_w_per_m_k", "max_kg_per_s", "cost_per_m"]
    tables["heat_pipe_types"] = pd.DataFrame(HEAT_PIPES, columns=columns).assign(roughness_mm=0.1)
    gas_price, heat_price = rng.uniform(0.027, 0.04), rng.uniform(0.06, 0.085)
    tables["supplies"] = [
        *(
            {"id": f"grid{k}", "carrier": "power", "node": f"P{k}", "price_per_kwh": "tariff", "v_pu": 1.03}
            for k in "01"
        ),
        {"id": "gate", "carrier": "gas", "node": "G0", "price_per_kwh": gas_price, "p_bar": 2},
        *(
            {"id": f"plant{k}", "carrier": "heat", "node": f"H{k}", "price_per_kwh": heat_price, "bus": f"P{k}"}
            for k in "01"
        ),
    ]
    tables["profiles"] = _profiles(
        power=_day((11, 0.4), (19, 0.45), base=0.55),
        gas=_day((7, 0.4), (18, 0.5), base=0.5),
        heat=_day((7, 0.4), (20, 0.3), base=0.6),
        sun=0.7 * np.clip(np.cos((HOURS - 12.5) / 3.2), 0, None) * (abs(HOURS - 12.5) < 6),
        wind=0.55 + 0.4 * np.cos((HOURS - rng.uniform(0, 5)) * np.pi / 12),
        tariff=np.select([HOURS < 7, (HOURS > 16) & (HOURS < 22)], [0.055, 0.15], 0.11) * rng.uniform(0.85, 1.15),
    )
    planning = {"stages": 5, "years_per_stage": 5, "discount_rate": 0.07, "days_per_year": 228}
    return iesenv.Case({"name": f"District {seed} (made up)", "heat.ground_c": 8, "planning": planning}, **tables)


if __name__ == "__main__":
    kind, seed, folder, *size = sys.argv[1:]
    {"town": town, "district": district}[kind](int(seed), *map(int, size)).save(folder)
