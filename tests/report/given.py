"""A plan put together from given investments, without a search."""

import numpy as np
import pandas as pd

import iesenv
from iesenv.case import growth
from optim import Plan
from optim.planning import economics
from optim.planning.ledger import investment_ledger, yearly_investment
from tests.street import EAST, NORTH, street


def given_plan(case, investments):
    """Each stage is simulated. It is compared with a baseline that costs 1,000 more."""
    made, horizon = growth.read_investments(investments), economics.Horizon(case)
    ledger, per_year = investment_ledger(case, made), economics.profiles_per_year(case)
    results = {n: iesenv.simulate(growth.grow(case, made, n)) for n in range(1, horizon.stages + 1)}
    energy = pd.concat(r.balance.assign(stage=n, kwh=per_year * r.balance["kwh"]) for n, r in results.items())
    running = (r.costs.assign(stage=n, cost=r.costs["cost"] * horizon.profiles[n - 1]) for n, r in results.items())
    invested = ledger.assign(part="investment", cost=ledger["present_value"])
    costs = pd.concat([*(each.assign(part="operation") for each in running), invested])
    costs = costs.groupby(["stage", "part", "group"], as_index=False)["cost"].sum()
    total, paid = costs["cost"].sum(), yearly_investment(case, ledger)
    summary = {"format": 1, "status": "stalled", "seconds": 0, "gap": None, "lower_bound": None, "npv": 1000.0}
    summary |= {"total_cost": total, "baseline_cost": total + 1000, "investment_cost": invested["cost"].sum()}
    summary["replay"] = {"total_cost": total, "violations": 0, "unserved_kwh": 0}
    flows = {"year": np.arange(len(paid)), "investment": paid, "discount_factor": 1.0}
    return Plan(
        case,
        summary,
        ledger,
        costs,
        days=pd.DataFrame(columns=["stage", "time", "weight"]),
        history=pd.DataFrame(columns=["iteration", "seconds", "stage", "lower_bound", "best_cost"]),
        energy=energy[["stage", "carrier", "group", "kwh"]],
        limits=pd.DataFrame(columns=["stage", "table", "id", "quantity", "limit", "margin"]),
        shortfalls=pd.DataFrame(columns=["stage", "table", "id"]),
        cashflows=pd.DataFrame(flows | dict.fromkeys(["running", "baseline_investment", "baseline_running"], 0.0)),
    )


def long_street(buildings, connected):
    """The case and the investments. Houses stand every 10 m, 10 m off the street, and each needs 0.01 kW.

    The first of them join the heat network in 2030, and the others take a heat pump in 2035.
    """
    base, pipe = street(), {"length_m": 10, "status": "candidate", "options": "dn25|dn50"}
    house = {"carrier": "heat", "kw": 0.01, "bus": "far", "type": "oil", "options": "station|pump"}
    nodes, pipes, loads, investments = [{"id": "plant", "x": EAST, "y": NORTH}], [], [], []
    for n in range(buildings):
        x = EAST + 10 * (n + 1)
        nodes += [{"id": f"s{n}", "x": x, "y": NORTH}, {"id": f"h{n}", "x": x, "y": NORTH + 10}]
        pipes.append(pipe | {"id": f"s{n}", "from": f"s{n - 1}" if n else "plant", "to": f"s{n}"})
        pipes.append(pipe | {"id": f"h{n}", "from": f"s{n}", "to": f"h{n}"})
        loads.append(house | {"id": f"h{n}", "node": f"h{n}"})
        piped = [(1, "heat_pipes", f"s{n}", "dn50"), (1, "heat_pipes", f"h{n}", "dn25")]
        investments += [*piped, (1, "loads", f"h{n}", "station")] if n < connected else [(2, "loads", f"h{n}", "pump")]
    return base.replace(heat_nodes=nodes, heat_pipes=pipes, loads=loads), investments
