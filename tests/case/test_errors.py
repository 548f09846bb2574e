"""Each fault is named by file, row and column, once, and all come together."""

import os
import random
import shutil

import pandas as pd
import pytest

import iesenv
from iesenv.case import limits
from iesenv.case.errors import hint
from iesenv.case.growth import grow
from iesenv.case.names import name_hint
from iesenv.case.schema import TABLES
from iesenv.case.warnings import find_warnings
from tests.case.conftest import VILLAGE, edit, only_problem, problems

SLOW = bool(os.environ.get("IESENV_SLOW"))

# The file, the change, and the row, the column and some words of the one problem that it causes.
FAULTS = [
    ("lines.csv", "length_m", "lenght_m", 1, "lenght_m", "'length_m'"),
    ("lines.csv", "length_m", "length_km", 1, "length_km", "another unit"),
    ("lines.csv", "\nmain", "\n,,,m\nmain", 2, "", "row of units"),
    ("lines.csv", "max_a", "length_m", 1, "length_m", "twice"),
    ("lines.csv", "120.5", "", 2, "length_m", "blank"),
    ("lines.csv", "120.5", "NaN", 2, "length_m", "not a number"),
    ("lines.csv", "120.5", "inf", 2, "length_m", "finite"),
    ("lines.csv", "120.5", "-1", 2, "length_m", "at least 0"),
    ("lines.csv", "120.5", "1_0", 2, "length_m", "not a number"),
    ("lines.csv", "250", "nan", 2, "max_a", "not a number"),
    ("lines.csv", "NA,Mühle", "NA,Muhle", 3, "to", "'Mühle'"),
    ("lines.csv", "NA,Mühle", "NA,NA", 3, "to", "same node"),
    ("lines.csv", "spur", "main", 3, "id", "duplicate of row 2"),
    ("lines.csv", "candidate", "candidat", 3, "status", "'candidate'"),
    ("lines.csv", "al150|al240", "al150|al241", 3, "options", "'al240'"),
    ("lines.csv", "al150|al240", "al150;al240", 3, "options", "'|'"),
    ("lines.csv", ",al150|al240", "al150,", 3, "options", "candidate"),
    ("lines.csv", "spur", '"spur', 3, "", "quotation mark"),
    ("line_types.csv", "357,75", "357,", 3, "cost_per_m", "option"),
    ("gas_pipe_types.csv", "51.4", "", 2, "diameter_mm", "blank"),
    ("gas_pipe_types.csv", "50\n", "50\nTotal,51.4,0.05,3250,50\n", 3, "id", "sums"),
    ("gas_pipes.csv", "1250", '"1,250"', 2, "length_m", "thousands"),
    ("gas_pipes.csv", "2.5", "2,5", 2, "7", "comma"),
    ("transformers.csv", "007", "7", 2, "from", "leading zeros"),
    ("transformer_types.csv", "1.425", "7", 2, "vkr_percent", "above vk_percent"),
    ("buses.csv", "0.95,1.05", "1.05,0.95", 2, "v_min_pu", "above v_max_pu"),
    ("devices.csv", "gas_boiler", "gas_boilr", 4, "kind", "'gas_boiler'"),
    ("devices.csv", "0.92", "", 4, "efficiency", "blank"),
    ("devices.csv", "NA,G2", "NA,", 3, "gas_node", "chp"),
    ("devices.csv", "sun", "sunn", 2, "profile", "'sun'"),
    ("devices.csv", "true", "maybe", 4, "balancing", "true"),
    ("device_types.csv", ",50,", ",,", 3, "capacity_kwh", "option"),
    ("supplies.csv", ",1,\n", ",,\n", 3, "p_bar", "gas supply"),
    ("loads.csv", "bakery", "boiler", 4, "id", "also a device"),
    ("loads.csv", "gas,G2", "gas,H2", 4, "node", "gas_nodes"),
    ("loads.csv", "110", "-110", 5, "kw", "negative"),
    ("loads.csv", ",2,,", ",1.5,,", 3, "from_stage", "whole"),
    ("loads.csv", ",30", ",85", 5, "cooling_k", "'school'"),
    ("profiles.csv", "0.45", "", 4, "use", "gaps"),
    ("profiles.csv", "0.625", "-0.625", 2, "sun", "at least 0"),
    ("profiles.csv", "29 06", "29 12", 5, "time", "gap"),
    ("profiles.csv", "29 06", "29 00", 5, "time", "twice"),
    ("profiles.csv", "29 06", "30 06", 5, "time", "not a date"),
    ("profiles.csv", "time", "tme", 1, "tme", "'time'"),
    ("case.toml", "discount_rate", "discount", 24, "", "'planning.discount_rate'"),
    ("case.toml", "co2_per_t", "stages", 19, "", "'planning.stages'"),
    ("case.toml", "0.05", "5", 24, "", "at most 1"),
    ("case.toml", "0.05", "0,05", 24, "", "decimal point"),
    ("case.toml", "0.05", "nan", 24, "", "NaN"),
    ("case.toml", "nikuradse", "nikuradze", 11, "", "'nikuradse'"),
    ("case.toml", "format = 1", "format = 2", 2, "", "Upgrade"),
]


@pytest.mark.parametrize(("file", "old", "new", "row", "column", "words"), FAULTS)
def test_one_fault_is_one_problem(folder, file, old, new, row, column, words):
    edit(folder / file, old, new)
    problem = only_problem(folder)
    assert (problem.file, problem.row, problem.column) == (file, row, column)
    assert words in problem.message


def test_all_faults_come_at_once(folder):
    edit(folder / "case.toml", "stages", "stage")
    edit(folder / "lines.csv", "120.5", "long")
    edit(folder / "loads.csv", "H2", "H3")
    (folder / "gas_nodes.csv").write_bytes(b"PK\x03\x04")
    with pytest.raises(iesenv.CaseError) as caught:
        iesenv.load_case(folder)
    assert [problem.file for problem in caught.value.problems] == [
        "case.toml",
        "gas_nodes.csv",
        "lines.csv",
        "loads.csv",
    ]
    assert "lines.csv, row 2, column length_m: 'long' is not a number." in str(caught.value)


def test_a_return_above_the_supply_names_the_load(hamlet):
    loads = hamlet.loads.assign(cooling_k=None, return_c=[None, None, None, 80])
    assert "'school'" in only_problem(lambda: hamlet.replace(loads=loads)).message


@pytest.mark.parametrize("name", ["load.csv", "loads.csv.txt", "loads.xlsx", "Loads (1).csv"])
def test_a_misnamed_table_is_not_passed_over(folder, name):
    (folder / "loads.csv").rename(folder / name)
    assert "'loads.csv'" in only_problem(folder).message


def test_an_empty_file_is_not_an_empty_table(folder):
    (folder / "loads.csv").write_bytes(b"")
    assert "empty" in only_problem(folder).message


def test_what_is_no_case(folder):
    assert "'park'" in only_problem("parc").message
    assert "'hamlet'" in only_problem(folder.parent).message
    assert ".xlsx" in only_problem(folder / "loads.csv").message
    assert "path" in only_problem(None).message


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [("FILE_BYTES", 200, "MB"), ("ROWS", 3, "3 rows"), ("COLUMNS", 12, "columns")],
)
def test_limits(folder, monkeypatch, limit, value, words):
    monkeypatch.setattr(limits, limit, value)
    assert all(words in problem.message and "limit" in problem.message for problem in problems(folder))


def test_a_huge_file_is_refused_unread(folder):
    with open(folder / "profiles.csv", "r+b") as file:
        file.truncate(limits.FILE_BYTES + 1)
    assert "the limit is 256 MB" in only_problem(folder).message


JUNK = [
    "",
    " ",
    "0",
    "-1",
    "1e308",
    "1e14",
    "1e-300",
    "1e-9",
    "nan",
    "inf",
    "-inf",
    "1,5",
    '"',
    "NA",
    "use",
    "tariff",
    "|",
]
JUNK += [
    "open",
    "candidate",
    "battery",
    "heat",
    "H1",
    "G1",
    "2024-02-30",
    "\x00",
    "é",
    "=1+1",
    "true",
    "[]",
    "9" * 400,
    "#",
]


CONTROLS = """\
time,table,id,quantity,value
2025-01-13 00:00,transformers,station,tap,-1
2025-01-13 06:00,devices,roof,kvar,2.5
2025-01-13 12:00,devices,roof,kvar,-12.25
2025-01-13 18:00,transformers,station,tap,2
"""


def mutated(data, rng, mark=None):
    if rng.random() < 0.15:
        at = rng.randrange(len(data))
        return rng.choice([data[:at], data[at:], data[:at] + rng.randbytes(2) + data[at:]])
    mark = mark or ("," if data.count(b",") > 2 else "= ")
    rows = [line.split(mark) for line in data.decode().splitlines()]
    row, other = rng.choice(rows[1:]), rng.choice(rows)
    match rng.randrange(8):
        case 0:
            rows.remove(other)
        case 1:
            rows.insert(rng.randrange(len(rows)), other)
        case 2:
            row[rng.randrange(len(row))] = rng.choice(other)
        case _:
            row[rng.randrange(len(row))] = rng.choice(JUNK)
    return "\n".join(mark.join(row) for row in rows).encode()


@pytest.mark.parametrize(("full", "rounds"), [(False, 150), (True, 900 if SLOW else 48)])
def test_a_mutated_case_gives_a_result_or_a_case_error(folder, full, rounds, seed=0):
    """Each file has its turn. The full case has every table, and a file of controls."""
    controls = None
    if full:
        folder = shutil.copytree(VILLAGE, folder.with_name("village"))
        (controls := folder / "controls.csv").write_text(CONTROLS)
    rng, files, solved = random.Random(seed), sorted(folder.iterdir()), 0
    for turn in range(rounds):
        chosen = [files[turn % len(files)], *rng.sample(files, rng.choice([0, 0, 1]))]
        originals = {file: file.read_bytes() for file in chosen}
        for file, data in originals.items():
            file.write_bytes(mutated(data, rng))
        try:
            case = iesenv.load_case(folder)
            find_warnings(case)
            cost = iesenv.simulate(
                grow(case, [], case.settings["planning.stages"]) if full else case, controls=controls
            ).cost
        except iesenv.CaseError as error:
            assert all(problem.file and problem.message for problem in error.problems)
        else:
            assert abs(cost) < float("inf")
            solved += 1
        for file, data in originals.items():
            file.write_bytes(data)
    assert rounds / 10 < solved < rounds * 0.9


@pytest.mark.parametrize(
    ("table", "typed", "meant"),
    [
        ("supplies", "price_per_kw", "peak_price_per_kw"),
        ("supplies", "import_price_per_kwh", "price_per_kwh"),
        ("supplies", "price_per_mwh", None),
        ("supplies", "min_kw", None),
        ("devices", "efficiency_percent", None),
        ("devices", "min_up_minutes", None),
        ("devices", "max_load", None),
        ("heating_types", "cop", None),
        ("heating_types", "life_year", "life_years"),
    ],
)
def test_a_hint_keeps_the_unit_and_the_sense(table, typed, meant):
    advice = name_hint(typed, TABLES[table].fields)
    assert advice == f" Did you mean '{meant}'?" if meant else "Did you mean" not in advice


def test_a_cause_in_many_rows_and_columns_is_one_problem():
    times = pd.date_range("2025-01-01", periods=900, freq="h")
    gappy = [None if step % 3 else 1 for step in range(600)]
    found = problems(lambda: iesenv.Case(profiles={"time": times.delete(range(1, 900, 3)), "a": gappy, "b": gappy}))
    assert [(problem.column, "more rows" in problem.message) for problem in found] == [("a", True), ("time", True)]
    assert "399 more rows, up to row 600, and in 1 more column" in found[0].message


def test_an_abbreviation_is_taken_for_the_name_that_it_starts():
    assert hint("val", ["train", "validation", "test", "all"]) == " Did you mean 'validation'?"
