"""The commands that make, check and convert cases."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import iesenv
import optim
from optim.cli import options, output, progress

if TYPE_CHECKING:
    import pandas as pd


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled case, such as park.")],
    target: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder, or a workbook ending in .xlsx.")],
) -> None:
    """Copy a bundled case as a starting point."""
    from iesenv.case.writing import copy_case

    copy_case(name, target)
    output.say(f"Wrote {target}. Edit it, then run: iesenv check {target}")


def check(case: options.CaseName) -> None:
    """Find a case's errors, and warn of what looks wrong."""
    describe(iesenv.load_case(case))


def import_(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="pandapower or pandapipes JSON, MATPOWER .m, or profiles as CSV."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="DIR",
            help="A new folder or .xlsx workbook.  [default: the first file's name]",
        ),
    ] = None,
    crs: Annotated[
        str | None,
        typer.Option("--crs", metavar="CODE", help="The coordinate system of files that name none: EPSG:25832."),
    ] = None,
) -> None:
    """Make one case from pandapower, pandapipes or MATPOWER files."""
    from iesenv.case.writing import check_new, save_new
    from iesenv.convert import import_files

    out = out or Path(files[0].stem)
    check_new(out)
    with progress.bar("Importing"):
        case = import_files(files, crs=crs)
    save_new(case, out)
    describe(case)
    output.say(f"Wrote {out}")
    followed = [*case.loads["profile"], *case.devices["profile"]]
    if len(case.profiles.columns) > 1 and not any(isinstance(cell, str) for cell in followed):
        output.note("Nothing follows the profiles yet. Name one in a load's column profile: demand is kw x profile.")
    if not case.supplies["price_per_kwh"].dropna().any():
        output.note("No supply has a price yet. Fill in price_per_kwh in supplies before a dispatch or a plan.")


def _flag(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def add_profile(
    case: Annotated[str, typer.Argument(metavar="CASE", help="A case's folder or workbook. It is changed in place.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An export as it was saved: CSV, JSON or a workbook.")],
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The profile's name. One of that name is replaced.")
    ],
    column: Annotated[str | None, _flag("NAME", "The column of values, or a part of its name.")] = None,
    unit: Annotated[str | None, _flag("kw|kwh|register", "Means, the energy of each step, or meter readings.")] = None,
    stamps: Annotated[str | None, _flag("start|end", "Which end of its step a stamp marks.")] = None,
    fill: Annotated[bool, typer.Option("--fill", help="Estimate the steps that the file lacks.")] = False,
    time_zone: Annotated[str | None, _flag("ZONE", "Of the file or the case, whichever names none.")] = None,
    year: Annotated[int | None, _flag("N", "The file's year that stands for the case's.")] = None,
    where: Annotated[list[str] | None, _flag("COLUMN=VALUE", "Read only these rows. Can be repeated.")] = None,
    sheet: Annotated[str | None, _flag("NAME", "The sheet, if FILE is a workbook.")] = None,
    dates: Annotated[str | None, _flag("day-first|month-first", "How to read 03/04/2025.")] = None,
    decimal: Annotated[str | None, _flag(".|,", "The file's decimal mark.")] = None,
    factor: Annotated[float, _flag("X", "Multiply the values by this.")] = 1.0,
) -> None:
    """Add a profile to a case from an export of a meter, prices or weather."""
    pairs = [text.partition("=") for text in where or ()]
    if not all(equals for _, equals, _ in pairs) or len({label for label, _, _ in pairs}) < len(pairs):
        raise iesenv.InputError("--where takes COLUMN=VALUE, such as entity_id=sensor.grid, once for each column.")
    with progress.bar("Adding the profile"):
        profile = iesenv.add_profile(
            case,
            file,
            name,
            column=column,
            unit=unit,
            stamps=stamps,
            fill=fill,
            time_zone=time_zone,
            year=year,
            where={label: value for label, _, value in pairs},
            sheet=sheet,
            dates=dates,
            decimal=decimal,
            factor=factor,
        )
    output.say(f"Added the profile {profile.name} to {case}.", "bold")
    for line in profile.attrs["understood"]:
        output.say(f"  {line}")


def export(
    case: options.CaseName,
    out: options.Out = None,
    plan: options.PlanFolder = None,
    stage: options.Stage = None,
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format", metavar="A,B,...", help="pandapower, pandapipes, geojson or geopackage.  [default: all]"
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="ROW|TIME", help="The step to export.  [default: each carrier's peak]"),
    ] = None,
    setpoints: options.SetPoints = None,
    controls: options.Controls = None,
) -> None:
    """Write a case for pandapower and pandapipes, and as GeoJSON and GeoPackage."""
    from iesenv import convert

    today = iesenv.load_case(case)
    district, investments = options.staged(today, plan, stage), options.investments(plan) if plan else None
    with options.destination(out, case, "export", plan, setpoints, controls) as out, progress.bar("Exporting"):
        progress.announce_compiling()
        operation: dict[str, Any] = {"setpoints": setpoints, "controls": controls}
        if plan and not setpoints:
            operation = _dispatched(district, start) | ({"controls": controls} if controls else {})
        paths = convert.export(
            today, out, formats=options.names(formats) or None, start=start, plan=investments, stage=stage, **operation
        )
    for path in paths:
        output.say(f"Wrote {path}")


def _dispatched(case: "iesenv.Case", start: str | None) -> dict[str, "pd.DataFrame"]:
    """The set points and controls of the days to be exported. With its devices idle, a plan would look overloaded."""
    import pandas as pd

    from iesenv.case import timeline
    from iesenv.convert._snapshot import peak_rows

    rows = peak_rows(case).values() if start is None else timeline.window(case, start)[:1]
    day = timeline.steps_per_day(case)
    days = [optim.dispatch(case, first) for first in {row - row % day for row in rows}]
    return {name: pd.concat(getattr(each, name) for each in days) for name in ("setpoints", "controls")}


def describe(case: "iesenv.Case") -> None:
    from iesenv.case import growth, timeline
    from iesenv.case.errors import listing
    from iesenv.case.schema import ASSETS, TABLES
    from iesenv.case.warnings import find_warnings
    from optim.report import words

    found = find_warnings(case)
    for line in listing(found):
        output.complain("Warning", line)
    warnings = words.count(len(found), "warning") if found else "no warnings"
    output.say(f"{case.name} is a valid case, with {warnings}.", "bold")
    for name in (name for name in TABLES if not name.endswith("_types")):
        table = case.table(name)
        candidates = int((table["status"] == "candidate").sum()) if name in ASSETS else 0
        if len(table):
            extra = f", with {words.count(candidates, 'candidate')}" if candidates else ""
            output.say(f"  {name.replace('_', ' '):<13}{len(table):>7,}{extra}")
    output.say(f"  {'steps':<13}{timeline.steps(case):>7,} of {timeline.step_hours(case):g} h")
    years = growth.stage_years(case).tolist()
    lengths = words.count(years[0], "year") if len(set(years)) == 1 else f"{', '.join(map(str, years))} years"
    output.say(f"  {'stages':<13}{len(years):>7,} of {lengths}")
