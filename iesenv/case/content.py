"""What a case holds, and how it is put together from sheets and checked."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from iesenv.case import cells, checks, settings, tables
from iesenv.case.changes import Changes
from iesenv.case.errors import CaseError, Problem, by_cause
from iesenv.case.profiles import Profiles, read_profiles, zone_of
from iesenv.case.schema import TABLES
from iesenv.case.sheet import Columns, Sheet


@dataclass(frozen=True)
class Content:
    """The settings as given, and typed columns that are shared between cases and never changed."""

    given: dict[str, Any]
    tables: dict[str, Columns]
    profiles: Profiles
    places: checks.Places


def assemble(
    entries: settings.Entries,
    sheets: Mapping[str, Sheet | None],
    problems: list[Problem] | None = None,
    base: Content | None = None,
    notes: Sequence[Problem] = (),
) -> Content:
    """Check everything, and raise all faults at once.

    A sheet of None could not be read, and `problems` says why. Tables that are absent come from `base`.
    """
    problems = list(problems or [])
    settings.check_format(entries)
    readable = {name: sheet for name, sheet in sheets.items() if sheet is not None}
    settle_decimals(readable)
    for sheet in readable.values():
        problems += sheet.problems

    zone = zone_of(entries, problems)
    profiles = base.profiles if base else Profiles()
    unread = set(sheets) - set(readable)
    if "profiles" in readable:
        try:
            profiles = read_profiles(readable["profiles"], zone, problems)
        except CaseError as error:
            problems = [problem for problem in problems if problem not in readable["profiles"].problems]
            problems += error.problems
            unread.add("profiles")
    names = None if "profiles" in unread else profiles.values
    given = settings.typed(entries, names, problems)

    columns = dict(base.tables) if base else {name: tables.empty(table) for name, table in TABLES.items()}
    places = checks.Places(entries, dict(base.places.tables) if base else {}, list(notes))
    for name, sheet in readable.items():
        places.tables[name] = dataclasses.replace(sheet, columns=[])
        places.notes += sheet.notes
        if name in TABLES:
            columns[name] = tables.typed(TABLES[name], sheet, names, problems)

    # A bad cell was left blank, and should not be reported again as missing.
    reported = {(problem.file, problem.row, problem.column) for problem in problems if problem.column}
    found = checks.Checker(settings.with_defaults(given), columns, profiles, places, unread).run()
    problems += [problem for problem in found if (problem.file, problem.row, problem.column) not in reported]
    problems = problems or list(_of_changes(Changes(given, columns, profiles), places))
    if "profiles" in places.tables:
        file = places.tables["profiles"].file
        in_profiles = by_cause(problem for problem in problems if problem.file == file)
        problems = [problem for problem in problems if problem.file != file] + in_profiles
    if problems:
        raise CaseError(sorted(problems, key=lambda problem: (problem.file, problem.row or 0)))
    for table in columns.values():
        for column in table.values():
            column.flags.writeable = False
    return Content(given, columns, profiles, places)


def _of_changes(changes: Changes, places: checks.Places) -> Iterator[Problem]:
    """Their own faults, or else those of the first stage that they spoil."""
    if faults := list(changes.faults()):
        yield from (places.problem("changes", change, fault.column, str(fault)) for change, fault in faults)
        return
    begins = changes.tables["changes"]["from_stage"].tolist()
    for stage in sorted(set(begins)):
        given, columns, profiles = changes.applied(stage)
        for found in checks.Checker(settings.with_defaults(given), columns, profiles, places).in_stage():
            yield places.problem("changes", begins.index(stage), "from_stage", f"with this stage's changes, {found}")
            return


def settle_decimals(sheets: Mapping[str, Sheet]) -> None:
    """Give each sheet its decimal mark: by its own numbers, or else by those of files saved the same way."""
    proven = {
        name: cells.decimal_marks(tables.number_columns(TABLES[name], sheet) if name in TABLES else sheet.columns)
        for name, sheet in sheets.items()
    }
    for name, sheet in sheets.items():
        alike = [proven[other] for other in sheets if sheets[other].delimiter == sheet.delimiter]
        sheet.settle_decimal(proven[name], set().union(*alike))
