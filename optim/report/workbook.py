"""A plan as one Excel workbook: its business case, then its tables."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import openpyxl
import pandas as pd
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from iesenv import InputError
from iesenv._folders import replacing_file
from iesenv.case import growth, workbook_writing
from optim.report import investments, plan_verdicts, stage_figures, town_figures, words
from optim.report.plan import overview
from optim.report.timetable import Timetable
from optim.report.town import Town, is_town

if TYPE_CHECKING:
    from optim import Plan

FIRST_SHEET = "Business case"
MOST_ROWS = 2000  # of the limits and the shortfalls, which a town has by the ten thousand
_LARGEST = 15  # investments on the first sheet
_WIDTHS = (42, 16, 16, 16, 16, 16, 16)  # of the first sheet's columns
_HEAD = {
    "font": Font(bold=True, color="FFFFFF"),
    "fill": PatternFill("solid", fgColor="14283D"),
    "alignment": Alignment(wrap_text=True, vertical="center", horizontal="center"),
}
_WRAPPED = Alignment(wrap_text=True, vertical="top")


class Column(NamedTuple):
    header: str  # `{}` stands for the currency
    format: str = "General"


_WHOLE, _TENTHS, _CENTS, _FINE = "#,##0", "#,##0.0", "#,##0.00", "0.0000"
_COLUMNS = {
    "year": Column("Year", "0"),
    "first_year": Column("First year", "0"),
    "type_name": Column("Type"),
    "type": Column("Type's id"),
    "cost": Column("Cost, not discounted ({})", _WHOLE),
    "present_value": Column("Present value ({})", _WHOLE),
    "capacity_kw": Column("Capacity (kW)", _TENTHS),
    "capacity_kwh": Column("Capacity (kWh)", _TENTHS),
    "life_years": Column("Life (years)"),
    "saves_per_year": Column("Saves a year, estimated ({})", _WHOLE),
    "investment": Column("Investment, not discounted ({})", _WHOLE),
    "running": Column("Running cost a year, not discounted ({})", _WHOLE),
    "baseline_investment": Column("Baseline's investment, not discounted ({})", _WHOLE),
    "baseline_running": Column("Baseline's running cost a year, not discounted ({})", _WHOLE),
    "discount_factor": Column("Discount factor", _FINE),
    "co2_t": Column("CO₂ (t a year)", _TENTHS),
    "co2_max_t": Column("Cap on CO₂ (t a year)", _TENTHS),
    "baseline_co2_t": Column("Baseline's CO₂ (t a year)", _TENTHS),
    "co2_shadow_per_t": Column("Cost of one tonne less ({})", _CENTS),
    "curtailed_kwh": Column("Curtailed (kWh a year)", _WHOLE),
    "heat_cost_per_kwh": Column("A kWh of heat ({})", _FINE),
    "heat_kwh": Column("Heat demand at first (kWh a year)", _WHOLE),
    "kwh": Column("Into the network (kWh a year)", _WHOLE),
    "margin": Column("Beyond the limit; negative is room", "0.0%"),
    "amount": Column("Amount", _CENTS),
    "advice": Column("What would help"),
    "time": Column("Time", "yyyy-mm-dd hh:mm"),
    "weight": Column("Weight", _CENTS),
    "seconds": Column("Seconds", _TENTHS),
    "lower_bound": Column("Lower bound ({})", _WHOLE),
    "best_cost": Column("Best plan ({})", _WHOLE),
}


def write_workbook(plan: "Plan", path: Path) -> None:
    """Replace `path` in one step, unless it holds anything but a plan's workbook."""
    if path.exists() and not _is_ours(path):
        raise InputError(f"{path} is not the workbook of a plan, and would be lost. Choose another name.")

    def fill(book: Any) -> None:
        built = investments.described(plan.case, plan.investments)
        _first_sheet(_Page(book.create_sheet(FIRST_SHEET)), plan, investments.summed(plan.case, built))
        tables = _tables(plan, built)
        if is_town(plan.case):
            town = Town(plan.case, plan.investments)
            _town_sheet(_Page(book.create_sheet("Heat plan")), town, plan)
            tables = {"Buildings": (_buildings(town), "")} | tables
        for title, (frame, note) in tables.items():
            if len(frame):
                _table_sheet(book.create_sheet(title), frame, note, plan.case.currency)

    with replacing_file(path) as scratch:
        scratch.write_bytes(workbook_writing.written(fill))


def _is_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return openpyxl.load_workbook(file, read_only=True).sheetnames[0] == FIRST_SHEET
    except (OSError, ValueError, LookupError, SyntaxError, zipfile.BadZipFile):
        return False


def _cell(sheet: Any, value: Any, number_format: str = "General", **look: Any) -> Any:
    if isinstance(value, str) and not value.isprintable():
        value = "".join(letter if letter.isprintable() else " " for letter in value)
    elif isinstance(value, pd.Timestamp):
        value = value.tz_localize(None)  # Excel knows only the local clock.
    if isinstance(value, str):
        number_format = "@" if len(value) < 256 else "General"  # Excel shows a longer cell in the text format as ####.
    return workbook_writing.styled_cell(sheet, value, number_format=number_format, **look)


class _Page:
    """A sheet that is written from the top down."""

    def __init__(self, sheet: Any) -> None:
        self.sheet, self.rows = sheet, 0
        sheet.sheet_view.showGridLines = False
        sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        for place, width in enumerate(_WIDTHS, 1):
            sheet.column_dimensions[get_column_letter(place)].width = width

    def row(self, *values: Any, number_format: str = "General", **look: Any) -> None:
        self.rows += 1
        self.sheet.append([_cell(self.sheet, value, number_format, **look) for value in values])

    def paragraph(self, text: str, **look: Any) -> None:
        """Excel does not fit the height of merged cells to their text."""
        row = self.rows + 1
        self.sheet.merged_cells.add(f"A{row}:{get_column_letter(len(_WIDTHS))}{row}")
        self.sheet.row_dimensions[row].height = 3 + 15 * (1 + len(text) // sum(_WIDTHS))
        self.row(text, alignment=_WRAPPED, **look)

    def heading(self, *values: str) -> None:
        self.row()
        self.row(*values, **_HEAD)

    def figures(self, headings: list[str], rows: list[stage_figures.Row]) -> None:
        if rows:
            self.heading(*headings)
        for row in rows:
            self.row(row.label, *row.values.tolist(), number_format=f"{_WHOLE}.{'0' * row.decimals}".rstrip("."))


def _first_sheet(page: _Page, plan: "Plan", built: pd.DataFrame) -> None:
    opening, timetable, currency = overview(plan), Timetable.of(plan.case), plan.case.currency
    page.row(f"{opening.kind}: {opening.name}", font=Font(bold=True, size=16))
    for alert in opening.alerts:
        page.paragraph(alert.text, font=Font(bold=True, color="C62F3B"))
    for text in filter(None, (opening.lead, opening.note)):
        page.paragraph(text)
    page.heading("Figure", "Value", "Unit")
    for fact in opening.facts:
        size = abs(fact.number or 0)
        shown = _WHOLE if size >= 1000 else _FINE if 0 < size < 1 else _CENTS if fact.unit == currency else _TENTHS
        page.row(
            fact.label,
            fact.value if fact.number is None else fact.number,
            f" {fact.unit}",
            fact.note,
            number_format=shown,
        )
    if rows := stage_figures.stage_rows(plan):
        page.figures(["A year in each stage", *map(timetable.heading, timetable.stages)], rows)
        page.paragraph(stage_figures.stage_note(plan), font=Font(italic=True, color="5B6875"))
    if len(built):
        title = "What to build" if len(built) <= _LARGEST else f"The {_LARGEST} largest investments"
        page.heading(title, "When", words.per(currency, "Cost, not discounted"))
        for item in built.nlargest(_LARGEST, "cost").sort_index().itertuples():
            why = investments.reason(item.needed_for, item.saves_per_year, currency)
            when = f"{investments.ACTIONS[item.action]} in {timetable.onset(item.stage)}"
            what = f"{item.type_name}, {item.size}" if item.table == "loads" else item.size
            page.row(item.asset, when, item.cost, f" {what}. {why}", number_format=_WHOLE)
    page.row()
    for verdict in [*opening.verdicts, *plan_verdicts.search(plan)]:
        page.paragraph(verdict.text)


def _town_sheet(page: _Page, town: Town, plan: "Plan") -> None:
    stages, metres = [town.heading(stage) for stage in town.stages], town_figures.metres_by_size(town)
    sizes = [stage_figures.Row(size, laid.reindex(town.stages, fill_value=0), 0) for size, laid in metres.iterrows()]
    page.row(f"Heat plan: {plan.case.name}", font=Font(bold=True, size=16))
    page.figures(["Buildings by heating", *stages], town_figures.heating_rows(town))
    page.figures(["The heat network", *stages], town_figures.heat_network_rows(town, plan.energy))
    page.figures(["Heat pipes by size and when laid (m)", *stages], sizes)
    page.figures(["The gas and power networks", *stages], town_figures.other_network_rows(town))


def _buildings(town: Town) -> pd.DataFrame:
    """Each with its heating today and in every stage."""
    loads, rows = town.case._content.tables["loads"], town.buildings.drop_duplicates("row").set_index("row")
    named = town.buildings.assign(name=[town.heatings[n].name for n in town.buildings["heating"]])
    heating = named.pivot(index="row", columns="stage", values="name").fillna("").rename(columns=town.heading)
    own = {name: loads[name][heating.index] for name in ("id", "name")}
    return pd.DataFrame(own | {"heat_kwh": rows["kwh"].reindex(heating.index)}).join(heating)


def _tables(plan: "Plan", built: pd.DataFrame) -> dict[str, tuple[pd.DataFrame, str]]:
    """By title, each with a note for below its last row."""
    timetable = Timetable.of(plan.case)

    def dated(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy()
        frame.insert(1, "first_year", [timetable.start(stage) for stage in frame["stage"]])
        return frame

    def cut(frame: pd.DataFrame, name: str, which: str) -> tuple[pd.DataFrame, str]:
        note = f"The {MOST_ROWS:,} {which} of {len(frame):,} rows. {name}.csv in the plan's folder holds them all."
        return dated(frame.head(MOST_ROWS)), note if len(frame) > MOST_ROWS else ""

    shown = ["stage", "action", "asset", "type_name", "size", "cost", "present_value", "needed_for", "saves_per_year"]
    shown += ["capacity_kw", "capacity_kwh", "life_years", "table", "id", "type"]
    valued = "A present value is discounted, with renewals and less the value left at the end."
    flows = plan.cashflows.assign(year=timetable.year(0) + plan.cashflows["year"]).dropna(axis=1, how="all")
    left = "The last row holds the value left at the end. The rows times their discount factors sum to the total cost."
    switched = plan.investments[growth.is_switching(plan.investments)].filter(
        ["stage", "action", "table", "id", "name"]
    )
    grid = {"Switching": (dated(switched), ""), "Outages": cut(plan.contingencies, "contingencies", "first")}
    return {
        "Investments": (dated(built.filter(shown)), valued),
        **{title: table for title, table in grid.items() if len(table[0])},
        "Cash flows": (flows, left),
        "Stages": (plan.stages, ""),
        "Costs": (dated(plan.costs.rename(columns={"cost": "present_value"})), ""),
        "Energy": (dated(plan.energy), ""),
        "Shortfalls": cut(plan.shortfalls, "shortfalls", "first"),
        "Limits": cut(plan.limits.sort_values("margin", ascending=False, kind="stable"), "limits", "tightest"),
        "Days": (dated(plan.days), "The representative days of the search."),
        "Search": (plan.history.tail(MOST_ROWS).dropna(axis=1, how="all"), ""),
    }


def _table_sheet(sheet: Any, frame: pd.DataFrame, note: str, currency: str) -> None:
    columns = [_COLUMNS.get(name, Column(words.capital(name.replace("_", " ")))) for name in frame.columns]
    headers = [column.header.replace(" ({})", f" ({currency})" if currency else "") for column in columns]
    for place, (name, header) in enumerate(zip(frame.columns, headers, strict=True), 1):
        cells = frame[name].head(200)
        longest = 13 if cells.dtype.kind == "f" else 16 if name == "time" else cells.astype(str).str.len().max()
        width = max(longest, len(header) / 2.5, *map(len, header.split()))
        sheet.column_dimensions[get_column_letter(place)].width = min(width + 4, 70)
    sheet.row_dimensions[1].height = 48
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{len(frame) + 1}"
    sheet.append([_cell(sheet, header, **_HEAD) for header in headers])
    formats = [
        "General" if name == "time" and frame[name].dtype.kind in "iuf" else c.format
        for name, c in zip(frame, columns, strict=True)
    ]
    for row in zip(*(frame[name].tolist() for name in frame.columns), strict=True):
        sheet.append([_cell(sheet, value, shown) for value, shown in zip(row, formats, strict=True)])
    if note:
        sheet.append([])
        sheet.append([_cell(sheet, note, font=Font(italic=True, color="5B6875"))])
