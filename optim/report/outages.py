"""The report of a check of outages, and the same tables for each stage of a plan."""

from typing import TYPE_CHECKING

import pandas as pd

from iesenv import Case
from optim.grid.contingencies import SINGULAR
from optim.report import words
from optim.report.content import MAX_ROWS, Fact, Overview, Section, Table, Verdict, section
from optim.report.timetable import Timetable

if TYPE_CHECKING:
    from optim import Contingencies, Plan

_STUBS = "Nothing that exists or is on offer could feed this load in another way, so it does not count as a failure."


def overview(check: "Contingencies") -> Overview:
    summary, outages = check.summary, check.outages
    lead = f"{words.capital(words.count(summary['outages'], 'outage'))}, each of one line or transformer"
    if len(summary["times"]) > 1:
        lead += f", in the steps of greatest load and infeed: {words.listing(summary['times'])}"
    facts = [
        Fact("Survived", words.number((outages["verdict"] == "secure").sum()), "all load is served within the limits"),
        Fact("Failed", words.number(summary["failures"])),
        Fact("On stubs", words.number(summary["stubs"]), "the load beyond has no other way"),
        Fact("Most unserved", f"{words.number(summary['worst_unserved_kw'])} kW"),
    ]
    verdicts = [*(Verdict("warn", note) for note in summary["notes"]), verdict(outages)]
    failures = _failures(check.case, outages)
    return Overview("Outages", check.case.name, f"{lead}.", facts, verdicts, [failures] if failures else [])


def sections(check: "Contingencies") -> list[Section]:
    return [section("The other outages", _stubs(check.case, check.outages), _restorations(check.case, check.outages))]


def plan_section(plan: "Plan") -> Section:
    outages = plan.contingencies
    return section("Outages", *(part(plan.case, outages) for part in (_failures, _stubs, _restorations)))


def verdict(outages: pd.DataFrame) -> Verdict:
    failed, stubs = (
        len(outages[outages["verdict"] == kind].drop_duplicates(["table", "id"])) for kind in ("fails", "stub")
    )
    if failed:
        return Verdict("bad", f"N-1 is not met: no switching was found for {words.count(failed, 'outage')}.")
    if stubs:
        most = words.number(outages.loc[outages["verdict"] == "stub", "unserved_kw"].max())
        cut_off = f"The rest lies beyond {words.count(stubs, 'stub')}, where one outage cuts off up to {most} kW."
        return Verdict("warn", f"N-1 is met only for the load that has a second way to a supply. {cut_off}")
    return Verdict("good", "N-1 is met: after any one outage, switching serves all load within the limits.")


def _table(title: str, case: Case, rows: pd.DataFrame, columns: dict[str, list[str]], note: str = "") -> Table | None:
    when = {"When": list(map(Timetable.of(case).heading, rows["stage"]))} if "stage" in rows else {}
    cells = pd.DataFrame(when | {"Outage": words.assets(rows, case)} | columns).replace("", words.BLANK)
    note += " contingencies.csv has all rows." * (len(rows) > MAX_ROWS)
    return Table(title, cells, ("Unserved (kW)",), note.strip(), ("Switching",), "Outage") if len(rows) else None


def _worst_first(outages: pd.DataFrame, verdict: str) -> pd.DataFrame:
    return outages[outages["verdict"] == verdict].sort_values("unserved_kw", ascending=False, kind="stable")


def _by_name(case: Case, texts: pd.Series) -> list[str]:
    """Texts such as "open line 12; close line 93", with the names that the rest of the page uses."""
    names: dict[str, str] = {}
    for table, noun in SINGULAR.items():
        rows = pd.DataFrame({"table": table, "id": list(words.own_names(case, table))})
        names |= dict(zip(f"{noun} " + rows["id"].astype(str), words.assets(rows, case), strict=True))

    def named(part: str) -> str:
        start, mark, asset = part.partition(" " if part.startswith(("open ", "close ")) else " of ")
        return start + mark + names.get(asset, asset)

    return ["; ".join(map(named, text.split("; "))) for text in texts]


def _failures(case: Case, outages: pd.DataFrame) -> Table | None:
    rows = _worst_first(outages, "fails")
    columns = {
        "Unserved (kW)": [words.number(kw) for kw in rows["unserved_kw"]],
        "Worst at": [words.moment(time) for time in rows["time"]],
        "What stands in the way": [
            limit or "no tie reaches the load" for limit in _by_name(case, rows["broken_limit"])
        ],
        "Switching": _by_name(case, rows["switching"]),
    }
    return _table("Outages that are not survived", case, rows, columns, "Each has the best switching that was found.")


def _stubs(case: Case, outages: pd.DataFrame) -> Table | None:
    rows = _worst_first(outages, "stub").drop_duplicates(["table", "id"])
    return _table(
        "Load on stubs", case, rows, {"Unserved (kW)": [words.number(kw) for kw in rows["unserved_kw"]]}, _STUBS
    )


def _restorations(case: Case, outages: pd.DataFrame) -> Table | None:
    rows = outages[(outages["verdict"] == "secure") & (outages["switching"] != "")]
    return _table("How supply is restored", case, rows, {"Switching": _by_name(case, rows["switching"])})
