"""The published feeders with tie switches of ../shared/data/reconfiguration, as cases in memory."""

import numpy as np
import pandas as pd

import iesenv

PRICE = 0.1
BASE_MVA = 50  # of the impedances of bus533


def feeder(folder, name, v_min_pu=None):
    """Every branch is switchable and 1 km long. One between two voltages is a transformer."""
    buses, branches = (pd.read_csv(folder / f"{name}_{part}.csv", dtype={"bus": str}) for part in ("buses", "branches"))
    kv = buses.set_index("bus").base_kv
    rows = pd.DataFrame({"id": branches.branch, "from": branches["from"], "to": branches["to"]}).astype(str)
    rows = rows.assign(status=np.where(branches.closed, "existing", "open"), switchable=True)
    own_kv, tables = rows["to"].map(kv), {}
    if "r_pu" in branches:
        ohms = {f"{part}_ohm_per_km": branches[f"{part}_pu"] * own_kv**2 / BASE_MVA for part in "rx"}
        lines = rows.assign(**ohms, length_m=1000, max_a=1000 * branches.rating_mva / (3**0.5 * own_kv))
        percent = 100 * branches.rating_mva / BASE_MVA
        transformers = rows.assign(
            rating_kva=1000 * branches.rating_mva,
            vk_percent=percent * np.hypot(branches.r_pu, branches.x_pu),
            vkr_percent=percent * branches.r_pu,
        )
        level = rows["from"].map(kv) == own_kv
        tables = {"lines": lines[level], "transformers": transformers[~level]}
    else:
        tables["lines"] = rows.assign(length_m=1000, r_ohm_per_km=branches.r_ohm, x_ohm_per_km=branches.x_ohm)
    loads = buses[(buses.kw != 0) | (buses.kvar != 0)]
    return iesenv.Case(
        {"name": name},
        buses={"id": buses.bus, "base_kv": buses.base_kv, "v_min_pu": [v_min_pu] * len(buses)},
        loads=pd.DataFrame(
            {"id": loads.bus, "carrier": "power", "node": loads.bus, "kw": loads.kw, "kvar": loads.kvar}
        ),
        supplies=[{"id": "grid", "carrier": "power", "node": "1", "price_per_kwh": PRICE}],
        **tables,
    )


def loss_kw(case):
    result = iesenv.simulate(case)
    return result.lines.loss_kw.sum() + result.transformers.loss_kw.sum()
