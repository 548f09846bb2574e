"""Where and when a plan falls short, and which option the case lacks."""

from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, schema, timeline
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.records import POWER
from iesenv.physics.states import States
from optim.grid.contingencies import FAILS
from optim.planning import economics
from optim.planning.replay import violations
from optim.planning.replay.records import StageReplay

COLUMNS = ["stage", "time", "table", "id", "quantity", "amount", "steps", "advice"]
_TRACED = 50  # nodes of a stage, the worst, whose way to the supply is followed. The others mostly share it.


def shortfalls(case: Case, models: list[Model], replays: list[StageReplay], outages: pd.DataFrame) -> pd.DataFrame:
    """A row for each load, supply, limit or charger and stage, at its worst step. `steps` counts its failures."""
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
    chargers, first_charger = np.unique(model.sessions.charger), first_limit + len(limits)
    steps = {row: States(model, [row], values[None]) for row, values in replay.worst_states.items()}
    for_network = cache(lambda row, network: adviser.for_network(steps[row], network))
    at_nodes = model.limits["table"].isin(schema.NODES.values()).to_numpy()
    traced = np.argsort(-replay.worst_amount[first_limit:first_charger] * at_nodes, kind="stable")[:_TRACED]
    for k in np.flatnonzero(replay.failed_steps).tolist():
        row, amount, count = int(replay.worst_row[k]), replay.worst_amount[k], replay.failed_steps[k]
        if k < len(loads):
            network = model.load_network[k]
            advice = for_network(row, network) if network >= 0 else adviser.for_island(loads[k])
            yield row, "loads", loads[k]["id"], "unserved_kw", amount, count, advice
        elif k < first_limit:
            supply = supplies[k - len(loads)]
            yield row, "supplies", supply["id"], "max_kw", amount, count, _for_supply(supply)
        elif k >= first_charger:
            name = chargers[k - first_charger]
            yield row, "devices", name, "unserved_kwh", amount, count, _for_charger(model, name)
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


def _for_charger(model: Model, name: str) -> str:
    if (
        name not in model.ids["devices"]
        or not model.work.devices["charger"][device := model.ids["devices"].index(name)]
    ):
        return f"No charger is in service at {name}: offer one for this stage, or change its sessions' kwh to 0 in it."
    if model.device_network[device, POWER] < 0:
        return f"No supply reaches the charger {name}: offer a route to its bus."
    every, sessions = np.arange(model.steps), model.sessions.only(model.sessions.charger == name)
    (step, session, share), hours = sessions.visits(every), model.storage(every)[1][:, device]
    most_kwh = np.bincount(session, hours[step] * share * sessions.max_kw[session], len(sessions.id))
    if (lacking := sessions.kwh - most_kwh).max() > TOLERANCE_KW * model.step_hours:
        return f"Session {sessions.id[lacking.argmax()]} cannot take its kwh at its max_kw before it leaves."
    size = f"its {model.capacity_kw[device]:g} kW"
    return (
        f"Vehicles leave {name} short: offer a charger larger than {size}, or more room in the network that feeds it."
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
        if quantity == "backflow_kw":
            return f"More gas is fed in behind {name} in {table} than is drawn there: feed it in before the regulator."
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
