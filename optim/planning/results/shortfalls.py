"""Where and when a plan falls short."""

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
from optim.planning.results.advice import Adviser, for_charger, for_supply

COLUMNS = ["stage", "time", "table", "id", "quantity", "amount", "steps", "advice"]
_TRACED = 50  # nodes of a stage, the worst, whose way to the supply is followed. The others mostly share it.


def shortfalls(case: Case, models: list[Model], replays: list[StageReplay], outages: pd.DataFrame) -> pd.DataFrame:
    """A row for each load, supply, limit or charger and stage, at its worst step. `steps` counts its failures."""
    times, caps = timeline.times(case), economics.Horizon(case).co2_max_kg
    rows = [
        (stage, times[row], *rest)
        for stage, (model, replay) in enumerate(zip(models, replays, strict=True), 1)
        for row, *rest in (*_stage(Adviser(model.case), model, replay), *_cap(model, replay, caps[stage - 1]))
    ]
    rows = sorted([*rows, *_outages(outages)], key=lambda row: row[0])
    return pd.DataFrame(rows, columns=COLUMNS).astype({"stage": int, "amount": float, "steps": int})


def _stage(adviser: Adviser, model: Model, replay: StageReplay) -> Iterator[tuple[Any, ...]]:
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
            yield row, "supplies", supply["id"], "max_kw", amount, count, for_supply(supply)
        elif k >= first_charger:
            name = chargers[k - first_charger]
            yield row, "devices", name, "unserved_kwh", amount, count, for_charger(model, name)
        else:
            limit, advice = limits[k - first_limit], "See the advice for the nodes that fall shortest."
            if k - first_limit in traced or not at_nodes[k - first_limit]:
                advice = adviser.for_limit(steps[row], limit)
            yield row, limit["table"], limit["id"], limit["quantity"], amount * limit["scale"], count, advice
    for name, group in groupby(sorted(replay.breaches), key=lambda breach: breach[0]):
        *lesser, (_, amount, row) = group
        advice = "No plan was found that meets this limit of your own."
        yield row, *violations.extra_limit(name), amount, len(lesser) + 1, advice


def _outages(outages: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    """The amount is the kW that is not served after the outage."""
    for row in outages[outages["verdict"] == FAILS].itertuples():
        obstacle = f"the {row.broken_limit} stands in the way" if row.broken_limit else "no tie reaches its load"
        advice = f"When it is lost, {obstacle}: offer a tie, a second branch or a larger type, or more switches."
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
