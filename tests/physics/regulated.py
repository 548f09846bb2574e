"""Random power networks with tap changers, reactive controls and held voltages, and the laws that they must obey."""

import numpy as np
import pandas as pd

from iesenv import Case
from iesenv.case import assets
from iesenv.physics import laws
from tests.districts import district_tables


def regulated_district(seed, *, steps=6, couplers=0.1, **options):
    """A transformer feeds P0, and a second one in some. Holders share buses, and some have no limit on one side."""
    rng = np.random.default_rng([seed, 3])
    nodes = int(rng.integers(4, 30))
    options = {"nodes": nodes, "loops": seed % 3 * 2, "carriers": ("power",), "load": 2} | options
    settings, tables = district_tables(seed, steps=steps, **options)
    tables["buses"] = pd.concat([tables["buses"], pd.DataFrame({"id": ["high"], "base_kv": [110]})])
    tables["supplies"].loc[0, "node"] = "high"
    tables["lines"]["length_m"] *= 4 * (rng.random(len(tables["lines"])) >= couplers)
    tables["transformers"] = pd.DataFrame(
        {"id": ["t0", "t1"], "from": "high", "to": ["P0", "P2"], "tap_step_percent": [1.25, -0.5]}
    ).assign(rating_kva=8000, vk_percent=9, vkr_percent=0.6, iron_loss_kw=4, shift_degree=150, tap_min=-3, tap_max=4)[
        : 1 + (seed % 4 == 0)
    ]
    devices, level = tables["devices"], rng.uniform(0.98, 1.02, options["nodes"])
    devices["kvar_min"], devices["kvar_max"] = -rng.uniform(0, 200, len(devices)), rng.uniform(0, 200, len(devices))
    devices.loc[devices["bus"].isna(), ["kvar_min", "kvar_max"]] = np.nan
    at = rng.integers(options["nodes"], size=rng.integers(1, 6))
    holders = pd.DataFrame({"id": [f"holder{k}" for k in range(len(at))], "bus": [f"P{k}" for k in at]}).assign(
        kind="generator",
        capacity_kw=300,
        v_pu=level[at],
        kvar_min=-(10 ** rng.uniform(1, 3.5, len(at))),
        kvar_max=10 ** rng.uniform(1, 3.5, len(at)),
    )
    if seed % 2:
        holders.loc[0, "kvar_max"] = np.inf
    return Case(settings, **tables | {"devices": pd.concat([devices, holders])})


def random_wide(model, seed):
    """Set points and regulators, some of them beyond their ranges."""
    rng, regulators = np.random.default_rng([seed, 4]), model.regulators
    low, high = np.r_[-model.capacity_kw, regulators.low], np.r_[model.capacity_kw, regulators.high]
    return low + (high - low) * rng.uniform(-0.1, 1.1, (model.steps, len(low)))


def off_voltage_pu(states):
    """How far any holder is from its voltage in a direction in which it still has reactive power to spare."""
    model, devices = states.model, assets.arrays(states.model.case, "devices")
    kvar, low, high = states.device_kvar, devices["kvar_min"], devices["kvar_max"]
    assert ((low - 1e-6 <= kvar) & (kvar <= high + 1e-6))[:, model.holds_voltage].all()
    above = states.v_pu[:, model.device_node[:, 0]] - devices["v_pu"]
    spare = np.where(above > 0, kvar > low + 1e-6, kvar < high - 1e-6)
    return np.abs(above * spare)[:, model.holds_voltage].max(axis=1)


def mismatch_kva(states):
    """The worst balance of a bus in each step, from the voltages and the branches' admittances alone.

    It needs a district of power alone, in which every branch has an impedance.
    """
    model, case = states.model, states.model.case
    voltage = states.v_pu * np.exp(1j * np.radians(states.angle_degree))
    kva = np.zeros(voltage.shape, complex)
    np.add.at(kva.T, model.load_node, (model.load_kw(states.rows) + 1j * model.load_kvar(states.rows)).T)
    given = states.device_kw * model.yields(states.rows)[..., 0] + 1j * states.device_kvar
    np.add.at(kva.T, model.device_node[:, 0], -given.T)
    for table in ("lines", "transformers"):
        rows = assets.arrays(case, table)
        pi, ends = laws.power_branches(case, table, rows), (rows["from"], rows["to"])
        start, end = (pd.Index(model.ids["buses"]).get_indexer(names) for names in ends)
        tap = 0 if table == "lines" else states.regulators[:, model.regulators.whole] * rows["tap_step_percent"] / 100
        inner, outer = voltage[:, start] * np.exp(-1j * pi.shift) / (pi.ratio * (1 + tap)), voltage[:, end]
        for bus, here, there in (start, inner, outer), (end, outer, inner):
            current = (here - there) / (pi.r + 1j * pi.x) + here * (pi.g + 1j * pi.b) / 2
            np.add.at(kva.T, bus, 1000 * (here * current.conj()).T)
    return np.abs(np.delete(kva, model.supply_node, axis=1)).max(axis=1)


def substation(kw=0, device=None, bus=None, **tables):
    """A transformer `t` with taps of 2.5 % from -2 to 3. Behind it are a load, and a generator `g` with 100 kvar."""
    transformer = {"id": "t", "from": "high", "to": "low", "rating_kva": 630, "vk_percent": 6, "vkr_percent": 1}
    generator = {"id": "g", "kind": "generator", "bus": "low", "capacity_kw": 200, "kvar_min": -100, "kvar_max": 100}
    return Case(
        buses=[{"id": "high", "base_kv": 20}, {"id": "low", "base_kv": 0.4} | (bus or {})],
        transformers=[transformer | {"tap_step_percent": 2.5, "tap_min": -2, "tap_max": 3}],
        supplies=[{"id": "grid", "carrier": "power", "node": "high", "price_per_kwh": 0.2}],
        loads=[{"id": "town", "carrier": "power", "node": "low", "kw": kw}],
        devices=[generator | (device or {})],
        **tables,
    )
