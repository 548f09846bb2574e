"""What a release has saved keeps opening. The fixtures are made up, and are never rewritten.

A release that adds a table, a column or a setting adds a folder with a case that fills it.
"""

import csv
import json
import shutil
import tomllib

import pandas as pd
import pytest

import iesenv
import optim
from iesenv.case import fingerprint, schema
from tests.case.conftest import FIXTURES, FULL, VILLAGE


def stored_rows(file):
    with open(file, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def stored_settings(file):
    for name, entry in tomllib.loads(file.read_text("utf-8")).items():
        section = {f"{name}.{key}": value for key, value in entry.items()} if type(entry) is dict else {name: entry}
        yield from ((key, tuple(value) if type(value) is list else value) for key, value in section.items())


def assert_holds(table, file):
    """Every cell of a file, as the standard library reads it, is in the table."""
    rows = stored_rows(file)
    assert len(table) == len(rows), file.name
    for at, row in enumerate(rows):
        for column, cell in row.items():
            value = table[column].iloc[at]
            found = "" if pd.isna(value) else str(value)
            assert found == cell or (isinstance(value, float) and value == float(cell)), (file.name, at, column)


def test_every_column_and_setting_is_filled_in_some_fixture():
    folders = [file.parent for file in FIXTURES.rglob("case.toml")]
    files = [file for folder in folders for file in folder.glob("*.csv")]
    held = {(file.stem, column) for file in files for row in stored_rows(file) for column in row if row[column]}
    held |= {("settings", key) for folder in folders for key, _ in stored_settings(folder / "case.toml")}
    wanted = {(name, column) for name, table in schema.TABLES.items() for column in table.fields}
    assert (wanted | {("settings", key) for key in schema.SETTINGS}) - held == set()


@pytest.mark.parametrize("source", [VILLAGE, FULL / "village.xlsx"], ids=["folder", "workbook"])
def test_a_case_with_every_column_opens_whole(source):
    case = iesenv.load_case(source)
    for file in VILLAGE.glob("*.csv"):
        assert_holds(case.table(file.stem), file)
    assert dict(stored_settings(VILLAGE / "case.toml")).items() <= case.settings.items()
    assert fingerprint(case) == json.loads((VILLAGE.parent / "checkpoint.json").read_text("utf-8"))["case"]


@pytest.mark.parametrize("name", ["village-plan", "works-plan"])
def test_a_plan_opens_whole(name):
    plan = optim.load_plan(FULL / name)
    for file in (FULL / name).glob("*.csv"):
        assert_holds(getattr(plan, file.stem), file)
    assert json.loads((FULL / name / "summary.json").read_text("utf-8")).items() <= plan.summary.items()


def test_a_saved_plan_sizes_retires_switches_and_heats_as_its_file_says():
    last = optim.load_plan(FULL / "village-plan").case_at(2)
    devices = last.devices.set_index("id")
    assert (devices["capacity_kw"]["field"], devices["status"]["diesel"]) == (5037, "candidate")
    assert last.lines.set_index("id")["status"][["east", "tie"]].tolist() == ["existing", "open"]
    assert last.loads.set_index("id").loc["Mühle", ["type", "kw"]].tolist() == ["pump", 17.5]
    assert last.gas_regulators["type"].tolist() == ["large"]


@pytest.mark.parametrize("name", [pytest.param("village-plan", marks=pytest.mark.slow), "works-plan"])
def test_a_checkpoint_is_taken_up(tmp_path, name):
    """That of the works holds a master's bound, and that of the village a switched network's plan."""
    plan, events = optim.load_plan(FULL / name), []
    path = shutil.copy(FULL / name / "checkpoint.json", tmp_path)
    resumed = optim.plan(plan.case, gap=0.05, checkpoint=path, resume=True, progress=events.append)
    assert events and not any("first plan" in event.activity for event in events)
    assert resumed.total_cost == pytest.approx(plan.total_cost, rel=1e-3)
