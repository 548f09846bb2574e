"""The arguments that several commands share, and what they stand for."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import iesenv
from iesenv import InputError
from iesenv._folders import user_path
from optim.cli import output

if TYPE_CHECKING:
    import pandas as pd

    from iesenv import Case

FAILED, BAD_INPUT, UNSOUND, INTERRUPTED = 1, 2, 3, 130


class Methods(StrEnum):
    improved = "improved"
    classical = "classical"
    paper = "paper"
    direct = "direct"


CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A case's folder or workbook, or the name of a bundled case.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", "-o", metavar="DIR", help="Where to write.  [default: results/CASE-COMMAND]"),
]
Format = Annotated[str, typer.Option(metavar="csv|parquet", help="The file format of the tables.")]
Tables = Annotated[
    list[str] | None,
    typer.Option(metavar="A,B,...", help="Write only these tables, beside the summary and the report.  [default: all]"),
]
Start = Annotated[str, typer.Option(metavar="ROW|TIME", help="The first step: a row from 0, or its time.")]
SetPoints = Annotated[Path | None, typer.Option(metavar="FILE", help="Set points: a table of time, id and kw.")]
Controls = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Taps and kvar: a table of time, table, id, quantity and value.")
]
PlanFolder = Annotated[
    Path | None, typer.Option("--plan", metavar="DIR", help="Build the investments of the plan saved here.")
]
Stage = Annotated[
    int | None,
    typer.Option(metavar="N", help="Grow the case to this stage.  [default: 1; with --plan the last]"),
]


def _by_id(metavar: str, help: str) -> Any:
    return typer.Option(metavar=f"ID={metavar}", help=f"{help} Can be repeated.")


StoredKwh = Annotated[list[str] | None, _by_id("KWH", "What a store, or a session under way, holds at the start.")]
EndKwh = Annotated[list[str] | None, _by_id("KWH", "The least that a store, or a session that stays on, ends with.")]
RunningHours = Annotated[list[str] | None, _by_id("H", "How long a unit has been on, or off if negative.")]
RunningKw = Annotated[list[str] | None, _by_id("KW", "A running unit's last set point, for its ramp.")]
PeakKw = Annotated[list[str] | None, _by_id("KW", "The peak that a supply has reached in this period.")]
Gap = Annotated[float, typer.Option(metavar="G", help="Stop within this share of the optimum: 0.01 is 1 %.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="S", help="Settle for the best plan found in so many seconds.")
]
Method = Annotated[Methods, typer.Option(help="How to search.")]
Myopic = Annotated[bool, typer.Option("--myopic", help="Plan one stage at a time, without foresight.")]
Uncoordinated = Annotated[
    bool, typer.Option("--uncoordinated", help="Plan each network alone, and build no coupling device.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in the --out folder.")]
Workers = Annotated[int, typer.Option(metavar="N", help="The number of local processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")]


@contextmanager
def destination(out: Path | None, case: str, command: str, *inputs: Path | None) -> Iterator[Path]:
    """The folder for results, held for this run alone. If it cannot be used, it is refused before the work."""
    from iesenv._publish import claim

    if out is None:
        name = re.sub(r"(\.xlsx|/case\.toml)$", "", user_path(case).resolve().as_posix(), flags=re.IGNORECASE)
        out = Path("results", f"{Path(name).name}-{command}")
    with claim(out, case, *filter(None, inputs)):
        yield user_path(out)


def names(texts: list[str] | None) -> list[str] | None:
    """The names in each `--flag A,B,...`, as one list."""
    return None if texts is None else [name.strip() for text in texts for name in text.split(",") if name.strip()]


def checked(name: str) -> "Case":
    """The case, with a word about its warnings before any long work on it."""
    from iesenv.case.warnings import find_warnings
    from optim.report import words

    case = iesenv.load_case(name)
    if found := find_warnings(case):
        output.note(f"This case has {words.count(len(found), 'warning')}. To read more: iesenv check {name}")
    return case


def staged(source: "Case | str", plan: Path | None, stage: int | None) -> "Case":
    """The case as it stands, or grown to a stage with a saved plan's investments."""
    case = iesenv.load_case(source)
    if plan is None and stage is None:
        return case
    from iesenv.case.growth import grow

    stage = case.settings["planning.stages"] if stage is None else stage
    grown = grow(case, [] if plan is None else investments(plan), stage)
    return grown.replace(settings={"name": f"{case.name}, stage {stage}"})


def investments(plan: Path) -> "pd.DataFrame":
    """The investments of a saved plan, checked, since a user may have edited them."""
    from iesenv._output import read_csv

    plan = user_path(plan)
    path = plan if plan.is_file() else plan / "investments.csv"
    if not path.is_file():
        raise InputError(f"{plan} holds no investments.csv. Give the --out folder of `iesenv plan`.")
    table = read_csv(path)
    if "variant" in table:
        raise InputError(f"{plan} holds a sweep, which has many plans. Give the --out folder of `iesenv plan`.")
    if missing := [column for column in ("stage", "table", "id", "type") if column not in table]:
        raise InputError(f"{path} has no column {', '.join(missing)}.")
    for row, stage in enumerate(table["stage"], 2):
        if not re.fullmatch(r"[1-9]\d*(\.0)?", str(stage)):
            raise InputError(f"{path}, row {row}, column stage: must be a whole number from 1, not {stage!r}.")
    for column in table.columns.intersection(["capacity_kw", "capacity_kwh"]):
        for row, size in enumerate(table[column], 2):
            if not re.fullmatch(r"|nan|\d+\.?\d*(e[+-]?\d+)?", str(size)):
                raise InputError(f"{path}, row {row}, column {column}: must be a number from 0, not {size!r}.")
        table[column] = [float(size) if size != "" else None for size in table[column]]
    for row, (action, kind) in enumerate(zip(table.get("action", ()), table["type"], strict=False), 2):
        if action and (action in ("retire", "open", "close")) == bool(kind):
            rule = "must be blank if the action is retire, open or close, and only then"
            raise InputError(f"{path}, row {row}, column type: {rule}.")
    return table.assign(stage=table["stage"].astype(float).astype(int))


def variations(texts: list[str]) -> dict[str, list[str]]:
    """The values of each `--vary KEY=A,B,...`."""
    vary: dict[str, list[str]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"--vary takes KEY=A,B,..., as in costs.co2_per_t=0,100, not {text!r}.")
        if key in vary:
            raise InputError(f"--vary names {key} twice. Give all its values at once.")
        vary[key] = values.split(",")
    return vary


def by_id(**flags: list[str] | None) -> dict[str, Any]:
    """The numbers of each `--flag ID=NUMBER`, under the name of its argument."""
    found: dict[str, dict[str, float]] = {name: {} for name in flags}
    for name, texts in flags.items():
        flag = "--" + name.replace("_", "-")
        for text in texts or ():
            id, _, value = (part.strip() for part in text.rpartition("="))
            if not (id and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", value, re.IGNORECASE)):
                raise InputError(f"{flag} takes ID=NUMBER, such as tank=1200.5, not {text!r}.")
            if id in found[name]:
                raise InputError(f"{flag} names {id} twice.")
            found[name][id] = float(value)
    return found


def workers_for(case: "Case") -> int:
    """How many workers a plan gets by default. They take seconds to start, which only a long profile repays."""
    from loky import cpu_count

    from iesenv.case import timeline

    days = timeline.steps(case) * timeline.step_hours(case) / 24 * case.settings["planning.stages"]
    return min(cpu_count(), 4) if days >= 300 else 1
