"""Where and when a plan falls short, and which option the case lacks."""

from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, schema, timeline
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.grid.contingencies import FAILS
from optim.planning import economics
from optim.planning.replay import violations
from optim.planning.replay.records import StageReplay

COLUMNS = ["stage", "time", "table", "id", "quantity", "amount", "steps", "advice"]
_TRACED = 50  # nodes of a stage, the worst, whose way to the supply is followed. The others mostly share it.


def shortfalls(case: Case, models: list[Model], replays: list[StageReplay], outages: pd.DataFrame) -> pd.DataFrame:
    """A row for each load, supply or limit and stage, at its worst step. `steps` counts the steps that it fails in."""
    times, caps = timeline.times(case), economics.Horizon(case).co2_max_kg
    rows = [
        (stage, times[row], *rest)
        for stage, (model, replay) in enumerate(zip(models, replays, strict=True), 1)
        for row, *rest in (*_stage(_Adviser(model.case), model, replay), *_cap(model, replay, caps[stage - 1]))
    ]
    rows = sorted([*rows, *_outages(outages)], key=lambda row: row[0])
    return pd.DataFrame(rows, columns=COLUMNS).astype({"stage": int, "amount": float, "steps": int})


def _stage(adviser: "_Adviser", model: Model, replay: StageReplay) -> Iterator[tuple[Any, ...]]:
    loads, supplies = (assets.resolved(adviser.case, table).to_dict("records") for table in ("loads", "supplies"))
    limits, first_limit = model.limits.to_dict("records"), len(loads) + len(supplies)
    steps = {row: States(model, [row], values[None]) for row, values in replay.worst_states.items()}
    for_network = cache(lambda row, network: adviser.for_network(steps[row], network))
    at_nodes = model.limits["table"].isin(schema.NODES.values()).to_numpy()
    traced = np.argsort(-replay.worst_amount[first_limit:] * at_nodes, kind="stable")[:_TRACED]
    for k in np.flatnonzero(replay.failed_steps).tolist():
        row, amount, count = int(replay.worst_row[k]), replay.worst_amount[k], replay.failed_steps[k]
        if k < len(loads):
            network = model.load_network[k]
            advice = for_network(row, network) if network >= 0 else adviser.for_island(loads[k])
            yield row, "loads", loads[k]["id"], "unserved_kw", amount, count, advice
        elif k < first_limit:
            supply = supplies[k - len(loads)]
            yield row, "supplies", supply["id"], "max_kw", amount, count, _for_supply(supply)
        else:
            limit, advice = limits[k - first_limit], "See the advice for the nodes that fall shortest."
            if k - first_limit in traced or not at_nodes[k - first_limit]:
                advice = adviser.for_limit(steps[row], limit)
            yield row, limit["table"], limit["id"], limit["quantity"], amount * limit["scale"], count, advice
    for name, group in groupby(sorted(replay.breaches), key=lambda breach: breach[0]):
        *lesser, (_, amount, row) = group
        yield (
            row,
            *violations.extra_limit(name),
            amount,
            len(lesser) + 1,
            "No plan was found that meets this limit of your own.",
        )


def _outages(outages: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    """The amount is the kW that is not served after the outage."""
    for row in outages[outages["verdict"] == FAILS].itertuples():
        hindrance = f"the {row.broken_limit} stands in the way" if row.broken_limit else "no tie reaches its load"
        advice = f"When it is lost, {hindrance}: offer a tie, a second branch or a larger type, or more switches."
        yield row.stage, row.time, row.table, row.id, "outage", row.unserved_kw, 1, advice


def _cap(model: Model, replay: StageReplay, most_kg: float) -> Iterator[tuple[Any, ...]]:
    """The amount is in tonnes a year."""
    if violations.co2_excess(replay.co2_kg, most_kg):
        least, most = np.array([replay.co2_kg, most_kg]) * economics.profiles_per_year(model.case) / 1000
        advice = (
            f"The least that any plan found emits is {least:,.1f} t of CO₂ a year, {least - most:,.1f} t above the cap "
            f"of {most:,.1f} t: raise the cap, or offer cleaner devices or supplies."
        )
        yield 0, "settings", "planning.co2_max_t", "co2_t", least - most, model.steps, advice


def _for_supply(supply: Any) -> str:
    most = f"that {supply['max_kw']} allows" if isinstance(supply["max_kw"], str) else f"its {supply['max_kw']:g} kW"
    return (
        f"Supply {supply['id']} gives all {most}: raise its max_kw, or offer a device that gives {supply['carrier']}."
    )


class _Adviser:
    def __init__(self, case: Case) -> None:
        self.case = case
        self._options: dict[tuple[str, str], str] = {}
        self._on_routes: set[tuple[str, str]] = set()  # (carrier, node)
        for table, carrier in schema.BRANCHES.items():
            rows = case._content.tables[table]
            for name, a, b, options in zip(rows["id"], rows["from"], rows["to"], rows["options"], strict=True):
                self._options[table, name] = options
                self._on_routes.update([(carrier, a), (carrier, b)] if options else [])

    def for_island(self, load: Any) -> str:
        if not load["node"]:
            return "It has no heating yet: give it one of its options."
        if (load["carrier"], node := load["node"]) in self._on_routes:
            return f"No built route leads from a supply to node {node}: offer one that can carry its load all the way."
        table = next(table for table, carrier in schema.BRANCHES.items() if carrier == load["carrier"])
        return f"No route leads to node {node}: add a candidate to {table}."

    def for_network(self, step: States, network: int) -> str:
        """Where load is shed in it."""
        model = step.model
        for _, limit in violations.reached_limits(step).iterrows():
            if violations.network_of(model, limit["table"], limit["id"]) == network:
                return self.for_limit(step, limit)
        for k in np.flatnonzero((model.supply_network == network) & violations.exhausted(step)[0]):
            return _for_supply(assets.resolved(self.case, "supplies").iloc[k])
        return "Serving it would cost more than costs.unserved_per_kwh, or break a limit in another step or network."

    def for_limit(self, step: States, limit: Any) -> str:
        table, name, quantity, carrier = (
            limit["table"],
            limit["id"],
            limit["quantity"],
            violations.carrier_of(limit["table"]),
        )
        if carrier is None:
            if quantity == "collapse":
                return f"The network of supply {name} cannot carry its load at all: offer larger branches."
            return f"More flows back to supply {name} than it takes: raise its export_max_kw, or offer a store."
        if table in schema.BRANCHES:
            return f"{name} in {table} is at its rating: {self._larger(table, name)}."
        if not (branch := violations.steepest(step, carrier, name, quantity)):
            return f"Node {name} is beyond its {quantity} whatever is built: check the limit and the supply."
        change = "rise" if quantity in ("v_max_pu", "p_max_bar") else "drop"
        return (
            f"Node {name} is at its {quantity}, and the largest {change} on the way is in {branch[1]} of {branch[0]}: "
            f"{self._larger(*branch)}."
        )

    def _larger(self, table: str, name: str) -> str:
        types = self._options[table, name].replace("|", " or ")
        lacking = f"offer a larger option than {types}" if types else "it has no options, so offer a larger type"
        return f"{lacking}, or a device beyond it"
