"""A plan's investments in words: what each is, how large, and why it is made."""

import numpy as np
import pandas as pd

from iesenv import Case
from iesenv.case import assets, growth, merging
from optim.report import words
from optim.report.content import Table
from optim.report.sizes import SizeTexts
from optim.report.timetable import Timetable
from optim.report.town import is_town

ACTIONS = {"build": "Build", "replace": "Reinforce", "retire": "Retire", "equip": "Equip"}
# What a plan of the first release lacks.
_LATER = {"capacity_kw": np.nan, "capacity_kwh": np.nan, "needed_for": "", "saves_per_year": np.nan}
# How each start of `needed_for` reads after "Needed to".
_NEEDS = {
    "connecting": "connect",
    "serving": "serve",
    "carrying": "carry",
    "surviving": "survive",
    "avoiding": "avoid",
    "the collapse": "prevent the collapse",
    "": "keep to ",
}
_MOST_NAMED = 4  # devices, in the opening sentence
_MOST_LISTED = 8  # A town's branches of one kind are summed if the plan has more.


def described(case: Case, investments: pd.DataFrame) -> pd.DataFrame:
    """By stage, the dearest first, with `asset`, `type_name`, `size`, `length_m`, and a device's `kind` and `brief`.

    Switching is left out.
    """
    investments = investments[~growth.is_switching(investments)]
    built = investments.assign(**{name: blank for name, blank in _LATER.items() if name not in investments})
    built = built.sort_values(["stage", "cost"], ascending=[True, False], kind="stable", ignore_index=True)
    sizes = SizeTexts(case)
    rows = built.to_dict("records")
    return built.assign(
        action=built["action"].mask(built["table"] == "loads", "equip"),
        asset=words.assets(built, case),
        type_name=words.types(built, case),
        kind=[sizes.device(row, row["stage"])["kind"] if row["table"] == "devices" else "" for row in rows],
        brief=[sizes.brief(row) if row["table"] == "devices" else "" for row in rows],
        size=[sizes.text(row) for row in rows],
        length_m=lengths(case, built),
    )


def lengths(case: Case, investments: pd.DataFrame) -> np.ndarray:
    """Of each row that is a line or a pipe. NaN for the others."""
    found = np.full(len(investments), np.nan)
    for table, rows in investments.groupby("table").indices.items():
        if "length_m" in (columns := case._content.tables[table]):
            found[rows] = columns["length_m"][merging.positions(columns["id"], investments["id"].to_numpy()[rows])]
    return found


def in_bulk(case: Case, investments: pd.DataFrame) -> pd.Series:
    """Which rows a reader wants in sums: a town's buildings, and those of its lines and pipes that are many."""
    many = investments.groupby("table")["id"].transform("nunique") > _MOST_LISTED
    summed = (investments["table"] == "loads") | (many & ~np.isnan(lengths(case, investments)))
    return summed & is_town(case)


def summed(case: Case, built: pd.DataFrame) -> pd.DataFrame:
    """`described` rows, with one for each stage's buildings of a type, and one for its many branches of a kind."""
    bulk, sums = in_bulk(case, built), []
    for (stage, table), rows in built[bulk].groupby(["stage", "table"]):
        for _, own in rows.groupby("type" if table == "loads" else "action"):
            types, noun = own["type_name"].unique(), "building" if table == "loads" else words.name(table)
            sums.append(
                {
                    "stage": stage,
                    "table": table,
                    "action": "equip" if table == "loads" else own["action"].iloc[0],
                    "asset": words.count(len(own), noun),
                    "type_name": types[0] if len(types) == 1 else f"{len(types)} sizes",
                    "size": _total_size(case, stage, own),
                    "cost": own["cost"].sum(),
                    "needed_for": "",
                    "saves_per_year": np.nan,
                }
            )
    if not sums:
        return built
    rows = pd.DataFrame([*built[~bulk].to_dict("records"), *sums])
    return rows.sort_values(["stage", "cost"], ascending=[True, False], kind="stable", ignore_index=True)


def _total_size(case: Case, stage: int, alike: pd.DataFrame) -> str:
    if alike["table"].iloc[0] != "loads":
        return words.length(alike["length_m"].sum())
    loads = assets.arrays(growth.changed(case, stage), "loads")
    return f"{words.number(loads['kw'][merging.positions(loads['id'], alike['id'].to_numpy())].sum(), 3)} kW"


def summary(case: Case, built: pd.DataFrame, heating: str = "") -> str:
    """What the plan does and what that takes. `heating` is the sentence on what the buildings do."""
    if built.empty:
        return f"{heating} Build nothing.".strip()
    works = built.assign(bulk=in_bulk(case, built))[built["table"] != "loads"]
    steps = [f"{verb.lower()} {_tally(own)}" for a, verb in ACTIONS.items() if len(own := works[works["action"] == a])]
    what = f"{heating} {words.capital('; '.join(steps))}.".strip() if steps else heating
    outlay, now = built["cost"].sum(), due_now(built)
    if not outlay:
        return what
    when = f"in {year}" if (year := case.settings["planning.first_year"]) else "now"
    timing = f"of which {words.money(now, case.currency)} is due {when}" if now else f"none of it due {when}"
    return f"{what} That takes {words.money(outlay, case.currency)}, {f'all due {when}' if now == outlay else timing}."


def due_now(built: pd.DataFrame) -> float:
    return float(built.loc[built["stage"] == 1, "cost"].sum())


def _tally(built: pd.DataFrame) -> str:
    devices = built[built["table"] == "devices"]
    metres = built[built["bulk"]].groupby("table")["length_m"].sum()
    others = [
        f"{words.length(metres[table])} of {words.name(table)}s"
        if table in metres
        else words.count(n, words.name(table))
        for table, n in built["table"].value_counts().items()
        if table != "devices"
    ]
    if len(devices) <= _MOST_NAMED:
        return words.listing([*devices["brief"], *others])
    names = ", ".join(map(words.name, devices["kind"].unique()))
    return words.listing([f"{words.count(len(devices), 'device')} ({names})", *others])


def schedule(case: Case, built: pd.DataFrame) -> Table | None:
    return None if built.empty else _listed("What to build when", case, summed(case, built))


def _listed(title: str, case: Case, built: pd.DataFrame) -> Table:
    cost, timetable = words.per(case.currency, "Cost"), Timetable.of(case)
    cells = {
        "Stage": built["stage"].tolist(),
        "Year": [timetable.start(stage) for stage in built["stage"]],
        "Action": built["action"].map(ACTIONS).tolist(),
        "Asset": built["asset"].tolist(),
        "Type": [name or words.BLANK for name in built["type_name"]],
        "Size": built["size"].tolist(),
        cost: words.amounts(built["cost"]),
    }
    note = "At the prices of that year, not discounted, and without later renewals."
    note += "" if timetable.first_year else " Years count from 0."
    spare = ("Stage", "Type", "Size") if timetable.first_year else ("Year", "Size")
    return Table(title, pd.DataFrame(cells), (cost,), note, spare, subject="Asset")


def switching(case: Case, investments: pd.DataFrame) -> Table | None:
    rows, timetable = investments[growth.is_switching(investments)], Timetable.of(case)
    rows = rows.sort_values(["stage", "action"], ascending=[True, False], kind="stable")
    cells = {
        "When": [words.capital(timetable.onset(stage)) for stage in rows["stage"]],
        "Action": [words.capital(action) for action in rows["action"]],
        "Asset": words.assets(rows, case),
    }
    note = "Each stays so until it is switched again. A new branch that is opened at once is a tie for emergencies."
    return Table("What to switch when", pd.DataFrame(cells), note=note, subject="Asset") if len(rows) else None


def cables(case: Case, built: pd.DataFrame) -> Table | None:
    """Each investment in the power network, which a town's schedule may only sum."""
    own = built[built["table"].isin(["lines", "transformers"])]
    return _listed("The cables and transformers, one by one", case, own) if in_bulk(case, own).any() else None


def reason(needed_for: str, saves_per_year: float, currency: str) -> str:
    sentences = []
    if needed_for:
        start = next(start for start in _NEEDS if needed_for.startswith(start))
        sentences.append(f"Needed to {_NEEDS[start]}{needed_for.removeprefix(start)}.")
    if words.known(saves_per_year):
        about = f"about {words.money(float(f'{abs(saves_per_year):.3g}'), currency)} a year"
        sentences.append(f"Saves {about}." if saves_per_year >= 0 else f"Adds {about} to running costs.")
    return " ".join(sentences)


def reasons(case: Case, built: pd.DataFrame) -> Table | None:
    large = built[(built["needed_for"] != "") | built["saves_per_year"].notna()]
    if large.empty:
        return None
    large = large.sort_values("cost", ascending=False, kind="stable")
    cost, timetable = words.per(case.currency, "Cost"), Timetable.of(case)
    why = zip(large["needed_for"], large["saves_per_year"], strict=True)
    cells = {
        "Asset": large["asset"].tolist(),
        "When": [
            f"{ACTIONS[action]} in {timetable.onset(stage)}"
            for action, stage in zip(large["action"], large["stage"], strict=True)
        ],
        cost: words.amounts(large["cost"]),
        "Why": [reason(*row, case.currency) for row in why],
    }
    note = (
        "Each was left out in turn, with the rest of the plan kept. A saving is in running costs, and is an estimate "
        "from the representative days. Savings overlap, so they do not add up to the plan's. Costs are not discounted."
    )
    return Table("Why each large investment is made", pd.DataFrame(cells), (cost,), note, subject="Asset")
