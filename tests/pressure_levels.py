"""Made-up gas networks with pressure regulators."""

import numpy as np

import iesenv

AIR_BAR = 1.01325
# An ideal gas and a constant friction factor, so that a pipe's drop is a number times its squared flow.
PLAIN = {"gas.friction": 0.02, "gas.compressibility_per_bar": 0.0}


def squared_drop(kw, length_m, diameter_mm):
    """p1^2 - p2^2 in bar^2 under `PLAIN`, with the default gas at 10 °C."""
    kg_per_s, bore = kw / 3600 / 13.2, diameter_mm / 1000
    pa2 = 16 * 0.02 * length_m * 283.15 * 101325 * kg_per_s * abs(kg_per_s) / (np.pi**2 * bore**5 * 0.733 * 273.15)
    return pa2 / 1e10


def branch(start, end, **columns):
    return {"id": f"{start}-{end}", "from": start, "to": end} | columns


def pipe(start, end, length_m, diameter_mm, **columns):
    return branch(start, end, length_m=length_m, diameter_mm=diameter_mm, **columns)


def load(node, kw, **columns):
    return {"id": f"at-{node}", "carrier": "gas", "node": node, "kw": kw} | columns


def network(pipes, regulators, loads, *, floors=None, settings=None, **tables):
    """Fed at the node "gate" with 4 bar, at 0.03 a kWh."""
    names = dict.fromkeys(row[end] for row in pipes + regulators for end in ("from", "to"))
    return iesenv.Case(
        PLAIN | (settings or {}),
        gas_nodes=[{"id": name, "p_min_bar": (floors or {}).get(name)} for name in names],
        gas_pipes=pipes,
        gas_regulators=regulators,
        loads=loads,
        supplies=[{"id": "gate", "carrier": "gas", "node": "gate", "p_bar": 4.0, "price_per_kwh": 0.03}],
        **tables,
    )


def two_stations(kw, east_bar=0.05, **tables):
    """A street between two stations, with its load 100 m from the west end and 400 m from the east end."""
    pipes = [pipe("gate", "main", 2000, 80), pipe("west", "street", 100, 80), pipe("east", "street", 400, 80)]
    regulators = [branch("main", "west", p_bar=0.05), branch("main", "east", p_bar=east_bar)]
    return network(pipes, regulators, [load("street", kw)], **tables)


def random_levels(seed, size=5, *, steps=4, odd=False):
    """Three meshed pressure levels, each fed by several stations. The load swings from nothing to too much.

    If `odd`, there are also valves, heights, a second supply, feed-in, and regulators between any two nodes.
    """
    rng, pipes, regulators, loads = np.random.default_rng(seed), [], [], []
    levels = [["gate", *(f"h{k}" for k in range(size - 1))], *([f"{tag}{k}" for k in range(size)] for tag in "ml")]
    for level, (nodes, bar, bore) in enumerate(zip(levels, (4.0, 0.8, 0.05), (50, 70, 110), strict=True)):
        ends = [(nodes[rng.integers(k)], nodes[k]) for k in range(1, size)]
        ends += [rng.choice(nodes, 2, replace=False) for _ in range(rng.integers(size // 2 + 1))]
        lengths = rng.uniform(50, 1500, len(ends)) * (rng.random(len(ends)) > 0.1 * odd)
        pipes += [pipe(*pair, m, bore * rng.uniform(0.7, 1.3)) for pair, m in zip(ends, lengths, strict=True)]
        for _ in range(rng.integers(1, 2 + size // 2) if level else 0):
            inlet, set_bar = rng.choice(levels[rng.integers(level)]), bar * rng.choice([1, 1, 0.9, 1.1])
            regulators.append(branch(inlet, rng.choice(nodes), p_bar=set_bar, max_kw=rng.choice([np.inf, 3000, 900])))
        loads += [load(node, rng.uniform(-700 * odd, 1500) / size, profile="use") for node in nodes]
    every = [node for nodes in levels for node in nodes]
    regulators += [branch(*rng.choice(every, 2, replace=False), p_bar=rng.uniform(0, 1))] * (odd and rng.random() < 0.3)
    pipes, regulators = ([row | {"id": str(k)} for k, row in enumerate(rows)] for rows in (pipes, regulators))
    profiles = {"time": np.arange(steps).astype("datetime64[h]"), "use": np.r_[0, np.geomspace(0.3, 5, steps - 1)]}
    case = network(pipes, regulators, loads, profiles=profiles)
    if not odd:
        return case
    second = {"id": "biogas", "carrier": "gas", "node": rng.choice(levels[1]), "p_bar": 0.8, "export_max_kw": np.inf}
    return case.replace(
        {"gas.friction": ["colebrook", "nikuradse", 0.02][seed % 3], "gas.compressibility_per_bar": -0.0022},
        gas_nodes=case.gas_nodes.assign(height_m=rng.uniform(0, 60 * (seed % 2), len(every))),
        gas_pipes=case.gas_pipes.assign(roughness_mm=0.1, loss_coefficient=0.5),
        supplies=[*case.supplies.to_dict("records"), *[second] * (seed % 5 == 0)],
    )
