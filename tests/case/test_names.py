"""A name from any table stays text in whatever is written: no spreadsheet runs it, and no browser."""

import csv
import dataclasses
import re

import openpyxl
import pytest

import iesenv
import optim
from iesenv.case import fingerprint, schema
from optim.report import figures, write_report
from tests.case.conftest import FULL

ODD = "=1+1<img>"
NODES = ("from", "to", "node", "bus", "gas_node", "heat_node")
NAMING = {"id", "name", "note", "device", "row", "type", "options", *NODES}
PROFILES = {name: ODD + name for name in ("use", "sun", "cop", "tariff")}


def renamed(table):
    """With `ODD` before each id, name and note, and before the names of the `PROFILES`."""
    table = table.map(lambda cell: PROFILES.get(cell, cell)).rename(columns=PROFILES)
    for column in NAMING.intersection(table):
        table[column] = [re.sub(r"[^|]+", lambda word: ODD + word[0], cell) for cell in table[column]]
    return table


@pytest.fixture(scope="module")
def case(village):
    return village.replace({"name": ODD}, **{name: renamed(village.table(name)) for name in schema.TABLE_NAMES})


def assert_text(folder, *holding):
    """The files that are named do hold such a name."""
    found = set()
    for file in (file for file in folder.rglob("*") if file.suffix in (".csv", ".xlsx", ".html")):
        if file.suffix == ".csv":
            with open(file, encoding="utf-8", newline="") as stream:
                cells = [cell for row in csv.reader(stream) for cell in row if ODD in cell]
            assert not [cell for cell in cells if cell.startswith("=")], file.name
        elif file.suffix == ".xlsx":
            cells = [cell for sheet in openpyxl.load_workbook(file) for row in sheet for cell in row]
            cells = [cell for cell in cells if ODD in str(cell.value)]
            assert {cell.data_type for cell in cells} == {"s"}, file.name
        else:
            page = file.read_text("utf-8")
            cells = re.findall(r"=1\+1&lt;img&gt;", page)
            assert ODD not in page
        found |= {file.name} if cells else set()
    assert set(holding) <= found


def assert_figures_show_text(result):
    """Plotly reads tags in its labels."""
    labels = "".join(str(figure.to_plotly_json()) for figure in figures(result).values())
    assert "&lt;img&gt;" in labels and "<img>" not in labels


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
def test_in_a_saved_case(case, tmp_path, name):
    case.save(tmp_path / name)
    assert_text(tmp_path, *([f"{table}.csv" for table in schema.TABLE_NAMES] if name == "case" else [name]))
    assert fingerprint(iesenv.load_case(tmp_path / name)) == fingerprint(case)


def test_in_a_streamed_result(case, tmp_path):
    """The charger is off, and the bakery asks too much of its regulator."""
    case = case.replace(loads=case.loads.assign(kw=2 * case.loads["kw"]))
    result = iesenv.simulate(case, {f"{ODD}wallbox": 0, f"{ODD}van": 99}, out=tmp_path / "out")
    write_report(result, tmp_path / "figures.html")
    tables = ("gas_regulators", "sessions", "setpoints", "controls", "clipped", "violations")
    assert_text(tmp_path, "report.html", "figures.html", *(f"{table}.csv" for table in tables))
    assert_figures_show_text(result)


def test_in_a_plan(case, tmp_path):
    plan = optim.load_plan(FULL / "village-plan")
    tables = {name: renamed(getattr(plan, name)) for name in ("investments", "limits", "contingencies")}
    plan = dataclasses.replace(plan, case=case, **tables)
    plan.save(tmp_path / "out")
    assert_text(tmp_path, "report.html", "plan.xlsx", *(f"{name}.csv" for name in tables))
    assert_figures_show_text(plan)
