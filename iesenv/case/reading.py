"""Finding a case, and reading its folder or workbook."""

import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from iesenv._folders import user_path
from iesenv.case import cells, header, limits, text
from iesenv.case.case import Case
from iesenv.case.content import assemble
from iesenv.case.errors import CaseError, Problem, hint, nearest, quoted, refusal
from iesenv.case.profiles import TIME_NAMES
from iesenv.case.schema import TABLE_NAMES, TABLES
from iesenv.case.settings import Entries, flatten
from iesenv.case.sheet import Sheet

BUNDLED = Path(__file__).resolve().parents[1] / "cases"
WORKBOOKS = (".xlsx", ".xlsm")
_TABULAR = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", "")
_PROSE = ("notice", "notes", "readme", "license", "licence")


@dataclass
class Found:
    """What the files gave: a table that could not be read is None, and `problems` says why."""

    entries: Entries
    sheets: dict[str, Sheet | None] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    notes: list[Problem] = field(default_factory=list)

    def read_tables(self, names: Mapping[str, str], read: Callable[[str, str], Sheet]) -> None:
        """`names` maps each file or sheet to the table that its name spells."""
        for source, table in names.items():
            if table in self.sheets:
                self.problems.append(Problem(source, None, "", f"the table {table} is there twice."))
            elif table in TABLE_NAMES:
                try:
                    self.sheets[table] = read(source, table)
                except CaseError as error:
                    self.sheets[table] = None
                    self.problems += error.problems

    def checked(self) -> Case:
        return Case._of(assemble(self.entries, self.sheets, self.problems, notes=self.notes))

    def stray(self, source: str, name: str, suffix: str) -> None:
        """A file or sheet that is no table. It is an error if it looks like one that is missing."""
        meant = nearest(name, [*TABLE_NAMES, *([] if suffix else ["settings"])], cutoff=0.72)
        if meant and meant not in self.sheets and not (meant == "settings" and self.entries.values):
            advice = f"is not the name of a table. Did you mean {quoted(meant + suffix)}?"
            self.problems.append(Problem(source, None, "", advice))
            self.sheets[meant] = None
        elif name not in _PROSE and source.casefold().endswith(suffix):
            self.notes.append(Problem(source, None, "", "is not a table of a case, and was not read."))


def bundled_names() -> list[str]:
    return sorted(path.parent.name for path in BUNDLED.glob("*/case.toml"))


def locate(source: str | os.PathLike[str]) -> Path:
    """The folder or workbook that is meant. A case on disk comes before a bundled one of the same name."""
    if not isinstance(source, str | os.PathLike) or not str(source).strip():
        raise CaseError(f"A case is a path, the name of a bundled case or a Case, not {quoted(source)}.")
    path = user_path(source)
    if os.path.isfile(path) and cells.key(path.name) == "case.toml":
        return path.parent
    if str(source) in bundled_names() and not os.path.isfile(path / "case.toml"):
        return BUNDLED / source
    if not os.path.exists(path):
        near = nearest(path.name, bundled_names() + _listing(path.parent), cutoff=0.7)
        advice = f" Did you mean {quoted(near)}?" if near else ""
        names = ", ".join(bundled_names())
        raise refusal(str(source), f"there is no such folder or file.{advice} The bundled cases are: {names}.")
    if not path.is_dir() and path.suffix.casefold() not in WORKBOOKS:
        advice = " For a network's file, use iesenv import." if path.suffix in (".json", ".m") else ""
        raise refusal(str(source), f"a case is a folder with case.toml, or an .xlsx workbook.{advice}")
    return path


def load_case(source: str | os.PathLike[str] | Case) -> Case:
    """Read and check a folder, an .xlsx workbook or the bundled case of that name.

    Raises `CaseError`, which lists every fault with its file, row and column.
    """
    if isinstance(source, Case):
        return source
    return read_case(locate(source)).checked()


def read_case(path: Path) -> Found:
    found = _read_folder(path) if path.is_dir() else _read_workbook(path)
    if "name" not in dict(found.entries.values):
        name = path.resolve().name if path.is_dir() else path.stem
        found.entries.values.append(("name", cells.printable(name)))
    return found


def header_names(table: str) -> Collection[str]:
    return TIME_NAMES if table == "profiles" else TABLES[table].fields


def _listing(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith((".", "~$")))
    except (OSError, ValueError):
        return []


def _read_folder(folder: Path) -> Found:
    files = [name for name in _listing(folder) if not os.path.isdir(folder / name)]
    toml = next((name for name in files if cells.key(name) == "case.toml"), None)
    if toml is None:
        near = [name for name in files if cells.key(name).startswith("case.") or name.endswith((".toml", ".xlsx"))]
        near += [name for name in _listing(folder) if os.path.isfile(folder / name / "case.toml")]
        advice = f" It holds {quoted(near[0])}: did you mean that?" if near else ""
        raise refusal(str(folder), f"is not a case, for no case.toml can be read in it.{advice}")
    found = Found(Entries(toml, []))
    try:
        found.entries = _read_toml(folder / toml, found.notes)
    except CaseError as error:
        found.problems += error.problems
    tables = {name: cells.key(name[:-4]) for name in files if name.casefold().endswith(".csv")}
    found.read_tables(tables, lambda name, table: text.read_sheet(folder / name, name, header_names(table)))
    for name in files:
        if tables.get(name) not in TABLE_NAMES and Path(name).suffix.casefold() in _TABULAR:
            found.stray(name, cells.key(re.split(r"\.| \(| - ", name)[0]), ".csv")
    return found


def _read_toml(path: Path, notes: list[Problem]) -> Entries:
    source = text.read_text(path, path.name, notes, limits.SETTINGS_BYTES)
    source = re.sub(r'(?m)^[^"\'\n]*', lambda start: start[0].replace("\u00a0", " "), source)  # From web pages.
    if not source.strip():
        notes.append(Problem(path.name, None, "", "is empty, so every setting has its default."))
    lines = source.split("\n")
    try:
        entries = Entries(path.name, list(flatten(tomllib.loads(source))))
    except (ValueError, RecursionError) as error:
        at = re.search(r"at line (\d+)", str(error))
        row = int(at[1]) if at else len(lines)
        line = lines[row - 1].strip()
        message = f"{quoted(line)} is not valid TOML: {str(error).partition(' (at ')[0]}.{_toml_advice(line)}"
        raise refusal(path.name, message, row) from error
    section = ""
    for row, line in enumerate(lines, 1):
        if title := re.match(r"\s*\[([^]]+)\]", line):
            section = f"{cells.key(title[1])}."
        elif "=" in line:
            entries.rows.setdefault(section + cells.key(line.partition("=")[0]), row)
    return entries


def _toml_advice(line: str) -> str:
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write numbers with a decimal point, not a comma, and without thousands separators."
    if re.search("[“”„‘’]", line):
        return ' Use straight quotation marks (").'
    return ' Put text in quotation marks (").' if re.search(r"=\s*[^\W\d]", line) else ""


def _read_workbook(path: Path) -> Found:
    from iesenv.case.workbook import Book  # openpyxl is slow to import.

    book = Book(path)
    titles = {book.place(title): title for title in book.titles}
    tables = {place: cells.key(title).removesuffix(".csv") for place, title in titles.items()}

    def read(place: str, known: Collection[str]) -> Sheet:
        rows, problems = book.rows(titles[place])
        if problems:
            raise CaseError(problems)
        return header.to_sheet(place, rows, known)

    found = Found(Entries(path.name, []))
    found.read_tables(tables, lambda place, table: read(place, header_names(table)))
    for place, table in tables.items():
        if table in ("settings", "case", "case.toml"):
            try:
                found.entries = _sheet_settings(read(place, ("section", "key", "value")))
            except CaseError as error:
                found.problems += error.problems
        elif table not in TABLE_NAMES:
            found.stray(place, table, "")
    if not found.sheets and not found.entries.values and not found.problems:
        raise refusal(path.name, f"has no sheet with the name of a table.{hint('', TABLE_NAMES)}")
    return found


def _sheet_settings(sheet: Sheet) -> Entries:
    """Rows of key and value. The section is part of the key, or has a column of its own."""
    columns = dict(zip(map(cells.key, sheet.header), sheet.columns, strict=True))
    if sheet.header and not {"key", "value"} <= set(columns):
        raise refusal(sheet.file, "needs a header with the columns 'key' and 'value'.", sheet.header_row)
    if sheet.problems:
        raise CaseError(sheet.problems)
    entries = Entries(sheet.file, [])
    for index, row in enumerate(sheet.rows):
        parts = (columns[name][index] for name in ("section", "key") if name in columns)
        name = ".".join(cells.key(part) for part in parts if not cells.is_blank(part))
        entries.values.append((name, columns["value"][index]))
        entries.rows[name] = row
    return entries
