"""Where and when a plan falls short, and which option the case lacks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, schema, timeline
from iesenv.physics.states import States
from optim.planning import faults

COLUMNS = ["stage", "time", "table", "id", "quantity", "amount", "steps", "advice"]


def shortfalls(case: Case, replays: list[States]) -> pd.DataFrame:
    """A row for each load, supply or limit and stage, at its worst step. `steps` counts the steps that it fails in."""
    times = timeline.times(case)
    rows = [
        (stage, times[step], *rest) for stage, states in enumerate(replays, 1) for step, *rest in _stage(case, states)
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"stage": int, "amount": float, "steps": int})


def _worst(amounts: np.ndarray) -> Iterator[tuple[int, int, float, int]]:
    for column in np.flatnonzero((amounts > 0).any(axis=0)).tolist():
        step = int(amounts[:, column].argmax())
        yield column, step, amounts[step, column], int((amounts[:, column] > 0).sum())


def _stage(case: Case, states: States) -> Iterator[tuple[Any, ...]]:
    counted = (states.unserved_kwh > 0)[:, None]
    loads, supplies = assets.resolved(case, "loads"), assets.resolved(case, "supplies")
    for k, step, kw, steps in _worst(states.unserved_kw * counted):
        load = loads.iloc[k]
        reached = states.model.load_network[k] >= 0
        advice = _for_load(case, states[step], k) if reached else _for_island(case, load)
        yield step, "loads", load["id"], "unserved_kw", kw, steps, advice
    for k, step, kw, steps in _worst(states.excess_kw * counted):
        yield step, "supplies", supplies["id"][k], "max_kw", kw, steps, _for_supply(supplies.iloc[k])
    if states.violations.any():
        for k, step, margin, steps in _worst(faults.broken(states, frozenset())):
            limit = states.model.limits.iloc[k]
            advice = _for_limit(case, states[step], limit)
            yield step, limit["table"], limit["id"], limit["quantity"], margin * limit["scale"], steps, advice


def _for_island(case: Case, load: pd.Series) -> str:
    tables = [table for table, carrier in schema.BRANCHES.items() if carrier == load["carrier"]]
    offered = any(
        load["node"] in {*assets.offered(case, table)["from"], *assets.offered(case, table)["to"]} for table in tables
    )
    if offered:
        return (
            f"No built route leads from a supply to node {load['node']}: offer one that can carry its load all the way."
        )
    return f"No route leads to node {load['node']}: add a candidate to {tables[0]}."


def _for_supply(supply: pd.Series) -> str:
    return (
        f"Supply {supply['id']} gives all its {supply['max_kw']:g} kW: raise its max_kw, "
        f"or offer a device that gives {supply['carrier']}."
    )


def _for_load(case: Case, step: States, load: int) -> str:
    model = step.model
    for _, limit in faults.reached_limits(step).iterrows():
        if faults.network_of(model, limit["table"], limit["id"]) == model.load_network[load]:
            return _for_limit(case, step, limit)
    full = (model.supply_network == model.load_network[load]) & faults.exhausted(step)[0]
    for k in np.flatnonzero(full):
        return _for_supply(assets.resolved(case, "supplies").iloc[k])
    return "Serving it would cost more than costs.unserved_per_kwh, or break a limit in another step or network."


def _for_limit(case: Case, step: States, limit: pd.Series) -> str:
    table, name, carrier = limit["table"], limit["id"], faults.carrier_of(limit["table"])
    if carrier is None:
        if limit["quantity"] == "collapse":
            return f"The network of supply {name} cannot carry its load at all: offer larger branches."
        return f"More flows back to supply {name} than it takes: raise its export_max_kw, or offer a store."
    if table in schema.BRANCHES:
        return f"{name} in {table} is at its rating: {_larger(case, table, name)}."
    way = faults.steepest(step, carrier, name)
    if not way:
        return f"Node {name} is beyond its {limit['quantity']} whatever is built: check the limit and the supply."
    return (
        f"Node {name} is at its {limit['quantity']}, and the largest drop on the way is in {way[0][1]} of {way[0][0]}: "
        f"{_larger(case, *way[0])}."
    )


def _larger(case: Case, table: str, name: str) -> str:
    offered = assets.offered(case, table)
    types = offered.loc[offered["id"] == name, "type"].tolist()
    lacking = (
        f"offer a larger option than {' or '.join(types)}" if types else "it has no options, so offer a larger type"
    )
    return f"{lacking}, or a device beyond it"
