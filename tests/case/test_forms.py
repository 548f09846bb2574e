"""The forms in which people, Windows and spreadsheets save a table."""

import re
import shutil

import openpyxl
import pytest

import iesenv
from iesenv.case import cells, fingerprint
from iesenv.case.setpoints import read_setpoints
from iesenv.case.workbook import Book
from tests.case.conftest import VILLAGE, edit, only_problem, problems


def german(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


def in_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "semicolons and decimal commas": german,
    "semicolons and points": lambda text: text.replace(",", ";"),
    "tabs and decimal commas": lambda text: german(text).replace(";", "\t"),
    "quoted decimal commas": lambda text: each_line(lambda line: '"' + line.replace(";", '","') + '"')(german(text)),
    "a declared delimiter": lambda text: "sep=;\n" + german(text),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "a title": lambda text: "Our network, as of May\nid\n\n" + text,
    "a title with semicolons": lambda text: "Netz, Stand Mai;;;\n;;;\n" + german(text),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n , ,\n"),
    "empty columns": each_line(lambda line: f",{line},,"),
    "short rows": each_line(lambda line: line.rstrip(",")),
    "blanks around cells": lambda text: text.replace(",", " ,\u00a0"),
    "a comment": lambda text: text + "# checked in May\n",
    "a repeated header": lambda text: text + text.splitlines()[0],
    "a column of one's own": lambda text: in_header(lambda line: line[:-1] + "#owner")(text.replace("\n", ",x\n")),
    "pandas' index": lambda text: "".join(f"{at or ''},{line}\n" for at, line in enumerate(text.splitlines())),
    "Excel's text formulas": lambda text: text.replace("007", '="007"'),
    "other letter case": lambda text: (
        text.replace("id,", "ID,", 1).replace("_kw", " kW").replace("gas_boiler", "Gas boiler")
    ),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_every_table_reads_the_same(folder, hamlet, form):
    for file in folder.glob("*.csv"):
        file.write_bytes(FORMS[form](file.read_text("utf-8")).encode())
    assert fingerprint(iesenv.load_case(folder)) == fingerprint(hamlet)


@pytest.mark.parametrize("form", ["semicolons and decimal commas", "a title", "empty columns", "short rows"])
def test_the_tables_of_regulators_stages_heating_and_sessions_too(tmp_path, village, form):
    for file in shutil.copytree(VILLAGE, tmp_path / "village").glob("*.csv"):
        file.write_bytes(FORMS[form](file.read_text("utf-8")).encode())
    assert fingerprint(iesenv.load_case(tmp_path / "village")) == fingerprint(village)


@pytest.mark.parametrize(
    ("form", "shown"),
    [
        ("0.0_%", 7),
        ("0*%", 7),
        ('0" %"', 7),
        ("0\\%", 7),
        ("[$%-409]0", 7),
        ("0;0%", 7),
        ("0.0%_)", "7.00000000000000e+02%"),
    ],
)
def test_only_a_true_per_cent_format_scales_a_workbooks_number(tmp_path, form, shown):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A1"].number_format = 7, form
    book.save(tmp_path / "book.xlsx")
    assert Book(tmp_path / "book.xlsx").rows("Sheet")[0] == [(1, [shown])]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(folder, hamlet, encoding):
    for file in list(folder.iterdir()):
        file.write_bytes(file.read_text("utf-8").encode(encoding))
        file.rename(file.with_name(file.name.upper()))
    case = iesenv.load_case(folder)
    assert (fingerprint(case), case.name) == (fingerprint(hamlet), "Hamlet Süd")


@pytest.mark.parametrize("name", ["Пекарня".encode("cp1251"), "面包店".encode("gbk"), "Bä".encode() + b"\xe4"])
def test_other_encodings_are_not_guessed(folder, name):
    file = folder / "loads.csv"
    file.write_bytes(file.read_text("utf-8").encode("cp1252").replace(b"bakery", name))
    assert "encoding" in only_problem(folder).message


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
    ]
    + [
        ("0,125", 0.125),
        ("1,25", 1.25),
        ("−3", -3),
        ("1,5E+3", 1500),
        ("7 %", 0.07),
        ("€ 12.50", 12.5),
        (".5", 0.5),
    ],
)
def test_numbers_that_speak_for_themselves(cell, value):
    assert cells.to_number(cell, "") == value


@pytest.mark.parametrize("cell", ["1,250", "1.250", "1.2.3", "1,23,4", "12 kW", "1 2", "--1", True])
def test_numbers_that_do_not(cell):
    with pytest.raises(cells.BadCell):
        cells.to_number(cell, "")


@pytest.mark.parametrize(
    ("rows", "kv"),
    [
        ('id,base_kv,x\na,"1,250",0.5', None),
        ('id,base_kv,x\na,"1,250","0,5"', 1.25),
        ("id;base_kv;x\na;1.250;0,5", None),
        ("id;base_kv;x\na;1.250;0.5", 1.25),
        ("id;base_kv\na;1,250", 1.25),
        ("id,base_kv\na,1.250", 1.25),
        ("id;base_kv\n0.5;1.250", None),
        ('id,base_kv\na,"1,250"', None),
        ("id\tbase_kv\na\t1,250", None),
    ],
)
def test_a_files_other_numbers_settle_its_decimal_mark(tmp_path, rows, kv):
    (tmp_path / "case.toml").write_text("format = 1")
    (tmp_path / "buses.csv").write_text(rows)
    if kv is None:
        assert "ambiguous" in only_problem(tmp_path).message
    else:
        assert iesenv.load_case(tmp_path).buses["base_kv"][0] == kv


def test_rows_are_counted_as_an_editor_does(folder):
    edit(folder / "loads.csv", "id,", "Loads\n\nid,")
    edit(folder / "loads.csv", "bakery,gas,G2,120", '\n"bak\nery",gas,G2,x')
    edit(folder / "loads.csv", "110", "y")
    assert [problem.row for problem in problems(folder)] == [7, 9]


def test_a_header_sorted_among_the_rows_loses_none_in_silence(folder):
    lines = (folder / "loads.csv").read_text("utf-8").splitlines()
    (folder / "loads.csv").write_text("\n".join(sorted(lines)), "utf-8")
    assert [problem.row for problem in problems(folder)] == [1, 2]


def test_set_points_are_read_like_any_table(tmp_path, hamlet):
    file = tmp_path / "set.csv"
    file.write_bytes("Schedule\nTime;ID;kW\n29.02.2024 06:00;engine;12,5\n28.02.2024 12:00;houses;3\n".encode("utf-16"))
    assert [part.tolist() for part in read_setpoints(hamlet, file)] == [
        [3, 0],
        ["engine", "houses"],
        [12.5, 3],
    ]


def test_bad_set_points(tmp_path, hamlet):
    file = tmp_path / "set.csv"
    rows = [
        "2024-02-29,engin,1",
        "2024-02-29,store,1",
        "2025-01-01,roof,1",
        "2024-02-29,roof,",
        "2024-02-29,roof,2",
    ]
    file.write_text("\n".join(["time,id,kw", *rows]))
    found = {(problem.row, problem.column) for problem in problems(lambda: read_setpoints(hamlet, file))}
    assert found == {(2, "id"), (3, "id"), (4, "time"), (5, "kw"), (6, "id")}
