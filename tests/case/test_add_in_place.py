"""A new profile changes one file of its case, by one column."""

import os
import zipfile

import openpyxl
import pytest
from openpyxl.chart import LineChart, Reference

import iesenv
from iesenv.case import fingerprint
from tests.case.conftest import edit
from tests.case.test_add_profile import table
from tests.case.test_forms import FORMS, german

VALUES = [1.125, -2, 30.5, 0]
NAMES = ['=HYPERLINK("x";"y")', "+1-a", "<b>&amp;,Пекарня", "007"]


@pytest.fixture
def export(tmp_path, hamlet):
    (tmp_path / "export.csv").write_text(table(hamlet.profiles["time"], VALUES))
    return tmp_path / "export.csv"


def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def check(path, hamlet, name="new", values=VALUES):
    case = iesenv.load_case(path)
    assert case.profiles[name].tolist() == values
    assert fingerprint(case.replace(profiles=case.profiles.drop(columns=name))) == fingerprint(hamlet)


@pytest.mark.parametrize("form", FORMS)
def test_into_every_form_of_profiles(folder, hamlet, export, form):
    (folder / "profiles.csv").write_bytes(FORMS[form]((folder / "profiles.csv").read_text("utf-8")).encode())
    before = files(folder)
    iesenv.add_profile(folder, export, "new", factor=3)
    iesenv.add_profile(folder, export, "new")
    check(folder, hamlet)
    after = files(folder)
    old, new = (each.pop("profiles.csv").splitlines() for each in (before, after))
    assert after == before and all(line.startswith(was) for was, line in zip(old, new, strict=True))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_the_files_own_notation(folder, hamlet, export, encoding):
    header, *rows = german((folder / "profiles.csv").read_text("utf-8")).splitlines()
    lines = ["Süd", f"{header};# who", f'{rows[3]};"two\r\nlines; ""here"""', *rows[2::-1]]
    (folder / "profiles.csv").write_bytes("\r\n".join(lines).encode(encoding))
    iesenv.add_profile(folder, export, "Mühle")
    added = ["", ";Mühle", ";0", ";;30,5", ";;-2", ";;1,1250"]
    assert (folder / "profiles.csv").read_bytes() == "\r\n".join(map(str.__add__, lines, added)).encode(encoding)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text(folder, hamlet, export, tmp_path, name):
    hamlet.save(tmp_path / "book.xlsx")
    for path in (folder, tmp_path / "book.xlsx"):
        iesenv.add_profile(path, export, name)
        check(path, hamlet, name)
    header = (folder / "profiles.csv").read_text("utf-8").splitlines()[0]
    assert not any(f",{quote}{sign}" in header for quote in ("", '"') for sign in "=+")
    cell = openpyxl.load_workbook(tmp_path / "book.xlsx")["profiles"][1][-1]
    assert (cell.value, cell.data_type) == (name, "s")


def test_a_workbook_keeps_all_else(tmp_path, hamlet, export):
    hamlet.save(path := tmp_path / "book.xlsx")
    book, chart = openpyxl.load_workbook(path), LineChart()
    chart.add_data(Reference(book["profiles"], 2, 1, 2, 5))
    book["profiles"].add_chart(chart, "K9")
    book["profiles"]["Z3"].number_format = "0%"
    book.create_sheet("notes")["A1"] = "=1+1"
    book.save(path)

    def parts():
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    before = parts()
    iesenv.add_profile(path, export, "new", factor=2)
    with pytest.warns(UserWarning, match="formula"):
        iesenv.add_profile(path, export, "new")
    check(path, hamlet)
    assert len(dict(parts().items() - before.items())) == 1 and parts().keys() == before.keys()
    assert len(openpyxl.load_workbook(path)["profiles"]._charts) == 1


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
def test_a_case_that_names_profiles_before_it_has_them(tmp_path, export, name):
    loads = [{"id": it, "carrier": "power", "node": "a", "kw": 1, "profile": it} for it in ("x", "y")]
    profiles = {"time": ["2025-01-01"], "x": [1], "y": [1]}
    iesenv.Case(buses=[{"id": "a", "base_kv": 0.4}], loads=loads, profiles=profiles).save(path := tmp_path / name)
    if path.is_dir():
        (path / "profiles.csv").unlink()
    else:
        del (book := openpyxl.load_workbook(path))["profiles"]
        book.save(path)
    with pytest.warns(UserWarning, match="'y' is neither"):
        iesenv.add_profile(path, export, "x")
    iesenv.add_profile(path, export, "y", factor=2)
    assert iesenv.load_case(path).profiles["y"].tolist() == [2 * value for value in VALUES]


@pytest.mark.parametrize(("name", "words"), [("sun", "at least 0"), ("Sun", "'sun'"), ("Time", "name"), ("#a", "name")])
def test_a_refusal_changes_nothing(folder, export, name, words):
    before = files(folder)
    with pytest.raises(iesenv.InputError, match=words):
        iesenv.add_profile(folder, export, name)
    assert files(folder) == before


def test_nor_does_a_full_disk(folder, export, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = files(folder)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(iesenv.InputError, match="No space"):
        iesenv.add_profile(folder, export, "new")
    assert files(folder) == before


def test_what_cannot_be_added_to(folder, export):
    with pytest.raises(iesenv.InputError, match="iesenv new park"):
        iesenv.add_profile("park", export, "new")
    edit(folder / "profiles.csv", "0.45", "")
    with pytest.raises(iesenv.CaseError, match="profiles.csv, row 4"):
        iesenv.add_profile(folder, export, "new")
