"""The result of a sweep."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from iesenv import Case, InputError
from iesenv._output import write_csv, write_json
from iesenv.case.errors import hint, quoted
from iesenv.case.growth import CAPACITIES, grow, is_switching
from optim._saving import save
from optim.sweeping.journal import FORMAT, Record
from optim.sweeping.records import COMPARISON, DECISION, EMISSIONS, FIGURES, plan_key
from optim.sweeping.variants import Values, varied

TABLES = ("variants", "investments", "choices", "regrets")


class Sweep:
    """The plans of all variants of a case. Plans are numbered from 1, and equal plans share a number.

    variants: a row for each, with its values, `plan`, `status`, costs, `gap`, replay, any `error`, `npv` and tonnes.
    investments: what each variant builds.
    choices: each asset and type that is ever built or retired, in how many `variants`, and whether all do (`shared`).
    regrets: each `plan` replayed under each `variant`. `regret` is its cost over the cheapest sound plan's.
    summary: the content of summary.json.
    case: the case that was varied.
    """

    def __init__(
        self,
        case: Case,
        points: dict[str, Values],
        plans: dict[str, Record],
        replays: dict[str, dict[str, Record]],
        *,
        seconds: float,
    ) -> None:
        self.case, self._points = case, points
        planned = {name: plans[name] for name in points if plans[name]["status"] != "failed"}
        numbers = {key: n for n, key in enumerate(dict.fromkeys(map(plan_key, planned.values())), 1)}
        self.variants = _variants(points, plans, {name: numbers[plan_key(r)] for name, r in planned.items()})
        self.investments = pd.DataFrame(
            [{"variant": name} | row for name, record in planned.items() for row in record["investments"]],
            columns=["variant", *DECISION, "cost", "action", *CAPACITIES],
        ).astype(dict.fromkeys(CAPACITIES, float))
        self.choices = _choices(self.investments[~is_switching(self.investments)], len(planned))
        self.regrets = _regrets(planned, replays, numbers)
        self.summary: dict[str, Any] = {
            "format": FORMAT,
            "case": case.name,
            "currency": case.currency,
            "keys": list(next(iter(points.values()))),
            "variants": len(points),
            "failed": len(points) - len(planned),
            "failed_replays": int((self.regrets["error"] != "").sum()),
            "plans": len(numbers),
            "shared_investments": int(self.choices["shared"].sum()),
            "seconds": seconds,
        }

    def case_at(self, variant: str, stage: int) -> Case:
        """A variant's district in a stage, with its plan built."""
        if variant not in self._points:
            raise InputError(f"There is no variant {quoted(variant)}.{hint(str(variant), self._points)}")
        if error := self.variants.set_index("variant").at[variant, "error"]:
            raise InputError(f"The variant {variant} has no plan. {error}")
        own = self.investments[self.investments["variant"] == variant]
        return grow(varied(self.case, self._points[variant]), own, stage)

    def save(self, out: str | PathLike[str]) -> None:
        """Write the tables, `summary.json` and `report.html` to the folder `out`."""
        save(self, out)

    def _write(self, folder: Path) -> None:
        for name in TABLES:
            write_csv(getattr(self, name), folder / f"{name}.csv")
        write_json(self.summary, folder / "summary.json")

    def __repr__(self) -> str:
        counts = ", ".join(f"{self.summary[key]} {key}" for key in ("variants", "plans", "failed"))
        return f"<Sweep of {self.case.name!r}: {counts}>"

    def _repr_html_(self) -> str:
        from optim.report.notebook import html

        return html(self)


def _variants(points: dict[str, Values], plans: dict[str, Record], numbers: dict[str, int]) -> pd.DataFrame:
    rows = []
    for name, values in points.items():
        record = plans[name]
        row = {"variant": name, **values, "plan": numbers.get(name), "status": record["status"]}
        row |= {key: record.get(key) for key in FIGURES}
        row |= _replay(record.get("replay", record), cost="replay_cost")
        rows.append(row | {key: record.get(key) for key in (*COMPARISON, *EMISSIONS)})
    numeric = dict.fromkeys((*FIGURES, *COMPARISON, *EMISSIONS), float)
    table = pd.DataFrame(rows).astype({"plan": "Int64", "violations": "Int64"} | numeric)
    return table.assign(cap_missed=table["co2_excess_t"] > 0)


def _replay(record: Record, cost: str) -> Record:
    unserved, violations = record.get("unserved_kwh"), record.get("violations")
    return {
        cost: record.get("total_cost"),
        "unserved_kwh": unserved,
        "violations": violations,
        "sound": unserved == 0 and violations == 0,
        "error": record.get("error", ""),
    }


def _choices(investments: pd.DataFrame, planned: int) -> pd.DataFrame:
    choices = investments.groupby(["table", "id", "type"], as_index=False).agg(
        variants=("variant", "nunique"), first_stage=("stage", "min"), last_stage=("stage", "max")
    )
    choices["shared"] = choices["variants"] == planned
    for name in CAPACITIES:
        sizes = investments.groupby(["table", "id", "type"])[name]
        choices[f"min_{name}"], choices[f"max_{name}"] = sizes.min().to_numpy(), sizes.max().to_numpy()
    return choices.sort_values(["variants", "first_stage"], ascending=[False, True], ignore_index=True)


def _regrets(
    planned: dict[str, Record], replays: dict[str, dict[str, Record]], numbers: dict[str, int]
) -> pd.DataFrame:
    rows = []
    for name, record in planned.items():
        own = replays[name] | {plan_key(record): record["replay"]}
        rows += [
            {"variant": name, "plan": number} | _replay(own[key], cost="total_cost")
            for key, number in numbers.items()
            if key in own
        ]
    table = pd.DataFrame(rows).astype({"violations": "Int64"})
    cost, by = table["total_cost"], table["variant"]
    best = cost.where(table["sound"]).groupby(by).transform("min").fillna(cost.groupby(by).transform("min"))
    table.insert(3, "regret", cost - best)
    return table
