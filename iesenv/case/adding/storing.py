"""The case on disk that gets the profile. One file changes, in one step, and only by that column."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv._folders import replacing_file
from iesenv.case import cells, header, limits, text
from iesenv.case.adding import csv_column
from iesenv.case.adding.request import Request
from iesenv.case.content import settle_decimals
from iesenv.case.errors import CaseError, Problem, by_cause, quoted, refusal
from iesenv.case.profiles import TIME_NAMES, Profiles, read_profiles, zone_of
from iesenv.case.reading import BUNDLED, locate, read_case
from iesenv.case.sheet import Sheet


class Stored:
    """Only its profiles need be sound, for its other tables may name profiles that are yet to be added."""

    def __init__(self, source: str | os.PathLike[str], request: Request) -> None:
        if not isinstance(source, str | os.PathLike):
            raise InputError("A profile is added to a case's folder or workbook. Save the case, and give its path.")
        self.path, self._request = locate(source), request
        if self.path.resolve().is_relative_to(BUNDLED):
            raise InputError(f"{source} is a bundled case. Make a copy to add to: iesenv new {self.path.name} my-case")
        self._found = found = read_case(self.path)
        self._sheet = found.sheets.get("profiles")
        if "profiles" in found.sheets and self._sheet is None:
            raise CaseError(found.problems)
        settle_decimals({name: sheet for name, sheet in found.sheets.items() if sheet})
        problems: list[Problem] = [*self._sheet.problems] if self._sheet else []
        setting = zone_of(found.entries, problems)
        self.profiles = read_profiles(self._sheet, setting, problems) if self._sheet else Profiles()
        if problems:
            raise CaseError(by_cause(problems))
        self.zone = setting or (None if self.profiles.times is None else self.profiles.times.tz)
        self.name = _checked_name(request.name, self.profiles)

    def add(self, profile: pd.Series) -> None:
        target = self.path / (self._sheet.file if self._sheet else "profiles.csv") if self.path.is_dir() else self.path
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{target} is read-only.")
        with replacing_file(target) as scratch:
            sheet = (self._write_csv if self.path.is_dir() else self._write_workbook)(target, scratch, profile)
            self._check(sheet, profile)
            if target.exists():
                shutil.copymode(target, scratch)
        if self.name in self.profiles.values:
            self._request.understood.append(f"It replaces the profile {quoted(self.name)} that the case had.")

    def _by_row(self, profile: pd.Series) -> dict[int, float]:
        """The values by the number of their row in the case's file."""
        rows = np.asarray(self._sheet.rows if self._sheet else [])[self.profiles.rows]
        return dict(zip(rows.tolist(), profile.tolist(), strict=True))

    def _write_csv(self, target: Path, scratch: Path, profile: pd.Series) -> Sheet:
        if self._sheet and self.profiles.times is not None:
            old = limits.read_bytes(target, target.name)
            scratch.write_bytes(csv_column.with_column(old, self._sheet, self.name, self._by_row(profile)))
        else:
            scratch.write_bytes(csv_column.new_table(profile))
        return text.read_sheet(scratch, target.name, TIME_NAMES)

    def _write_workbook(self, target: Path, scratch: Path, profile: pd.Series) -> Sheet:
        from iesenv.case.adding import workbook_column  # openpyxl is slow to import.
        from iesenv.case.workbook import Book

        book = Book(target)
        title = next((title for title in book.titles if self._sheet and book.place(title) == self._sheet.file), None)
        if title and self._sheet and self.profiles.times is not None:
            scratch.write_bytes(workbook_column.with_column(book, title, self._sheet, self.name, self._by_row(profile)))
            if self.name in self.profiles.values and workbook_column.has_formulas(book):
                self._request.warnings.append(
                    "A formula that uses the old profile keeps its value until you recalculate."
                )
        else:
            scratch.write_bytes(workbook_column.with_table(book, title, profile))
        title = title or "profiles"
        return header.to_sheet(book.place(title), Book(scratch).rows(title)[0], TIME_NAMES)

    def _check(self, sheet: Sheet, profile: pd.Series) -> None:
        """What was written must read back, and must suit the columns that name it."""
        self._found.sheets["profiles"] = sheet
        try:
            values = self._found.checked()._content.profiles.values
        except CaseError as error:
            if ours := [
                problem
                for problem in error.problems
                if problem.file == sheet.file and problem.column in (self.name, "time", "")
            ]:
                raise InputError(f"The profile was not added, as the case would have this fault: {ours[0]}") from error
            self._request.warnings.append(f"The case has faults that iesenv check lists, such as: {error.problems[0]}")
            return
        for name, wanted in (self.profiles.values | {self.name: profile.to_numpy()}).items():
            if not np.array_equal(values.get(name, []), wanted):
                raise refusal(
                    sheet.file, f"would not read back with a column {quoted(self.name)}, and was not changed."
                )


def _checked_name(given: str, profiles: Profiles) -> str:
    try:
        name = cells.to_text(given)
    except cells.BadCell as fault:
        raise InputError(f"The profile's name {fault}") from None
    if not name or not name.isprintable() or name.startswith("#") or cells.key(name) in TIME_NAMES or len(name) > 255:
        raise InputError(f"A profile cannot be named {quoted(given)}. Choose another name.")
    for other in profiles.values:
        if name not in profiles.values and cells.key(other) == cells.key(name):
            raise InputError(
                f"The case has a profile {quoted(other)}. To replace it, spell it so. Or choose another name."
            )
    return name
