"""Several networks, from files or from memory, as one case."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from iesenv._errors import InputError
from iesenv._folders import user_path
from iesenv._output import PathLike
from iesenv.case import Case, CaseError, cells, text
from iesenv.case.content import assemble
from iesenv.case.errors import Problem, listing, quoted, refusal
from iesenv.case.profiles import TIME_NAMES
from iesenv.case.reading import WORKBOOKS
from iesenv.case.settings import Entries
from iesenv.case.sheet import Sheet, from_python
from iesenv.convert import _from_matpower, _pandapipes, _pandapower, _power_flow, _systems
from iesenv.convert._draft import Draft, ImportNote
from iesenv.convert._net import Net, read_json
from iesenv.convert._pandapipes import multinet, pipe_flow
from iesenv.convert._pandapower.audit import refuse_version_1

_PROFILES = (".csv", ".tsv", ".txt")
_ADD_PROFILE = "Import the networks alone, and then read each export as it was saved with iesenv add-profile."


def import_files(paths: PathLike | Iterable[PathLike], *, crs: str | None = None) -> Case:
    """One case from pandapower and pandapipes JSON files, MATPOWER .m files and a CSV file of profiles.

    Give at most one network for each carrier, alone or in a multinet. What cannot be modelled raises `CaseError`,
    and what was assumed comes as an `ImportNote` warning. No code in a file is ever run. `crs` is the coordinate
    system of the networks that name none and are not in degrees.
    """
    files = [user_path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    tables = [file for file in files if file.suffix.casefold() in _PROFILES]
    networks = [file for file in files if file not in tables]
    if len(tables) > 1:
        raise refusal(tables[1].name, f"is a second file of profiles. {_ADD_PROFILE}")
    if tables and not networks:
        raise refusal(tables[0].name, "holds no network. To add a profile to a case, use iesenv add-profile.")
    name = cells.printable(networks[0].stem) if networks else ""
    try:
        profiles = text.read_sheet(tables[0], tables[0].name, TIME_NAMES) if tables else None
        return _combine([partial(_read, file, not tables) for file in networks], name, profiles, crs)
    except CaseError as error:
        ours = [problem for problem in error.problems if tables and problem.file == tables[0].name]
        if not ours or not tables[0].is_file() or any("add-profile" in problem.message for problem in ours):
            raise
        advice = Problem(tables[0].name, None, "", f"is read as a case's profiles.csv is. {_ADD_PROFILE}")
        raise CaseError([*error.problems, advice]) from None


def from_networks(*networks: Any, crs: str | None = None) -> Case:
    """One case from pandapower and pandapipes networks in memory, as `import_files` makes it from files."""
    for network in networks:
        if not isinstance(network, Mapping):
            raise InputError(f"Expected a pandapower or pandapipes network, not {quoted(network)}.")
    names = [str(network.get("name") or f"network {at}") for at, network in enumerate(networks, 1)]
    readers = [partial(_convert, Net(*pair)) for pair in zip(names, networks, strict=True)]
    return _combine(readers, names[0] if names else "", None, crs)


def _read(path: Path, stored_profiles: bool) -> list[Draft]:
    if path.suffix.casefold() == ".m":
        return [_from_matpower.convert(path)]
    if path.suffix.casefold() == ".json":
        return _convert(read_json(path), stored_profiles)
    if path.suffix.casefold() in WORKBOOKS:
        raise refusal(path.name, f"is a workbook, which is not imported. Is it a meter's? {_ADD_PROFILE}")
    raise refusal(
        str(path),
        "can be imported only as .json (pandapower, pandapipes), .m (MATPOWER) or .csv (profiles). "
        "Save a network with to_json; a pickle is never opened, for it can run code.",
    )


def _convert(net: Net, stored_profiles: bool = True) -> list[Draft]:
    if not multinet.is_multinet(net):
        return [_convert_one(net, stored_profiles)]
    nets, controllers = multinet.split(net)
    return [*(_convert_one(each, stored_profiles) for each in nets), controllers]


def _convert_one(net: Net, stored_profiles: bool) -> Draft:
    refuse_version_1(net)
    nodes = [table for table in ("bus", "junction") if isinstance(net.entries.get(table), pd.DataFrame)]
    if not nodes or net.entries[nodes[0]].empty:
        raise refusal(net.file, "is not a pandapower or pandapipes network: it has no buses or junctions.")
    draft = _pandapower.convert(net, stored_profiles) if nodes[0] == "bus" else _pandapipes.convert(net)
    draft.crs = net.crs
    return draft


def _combine(readers: Iterable[Callable[[], list[Draft]]], name: str, profiles: Sheet | None, crs: str | None) -> Case:
    every: list[Draft] = []
    problems: list[Problem] = []
    for read in readers:
        try:
            every += read()
        except CaseError as error:
            problems += error.problems
    drafts: dict[str, Draft] = {}
    for draft in every:
        problems += draft.problems
        if draft.carrier and drafts.setdefault(draft.carrier, draft) is not draft:
            message = f"is a second {draft.carrier} network, and their ids would clash. Merge the two first."
            problems.append(Problem(draft.file, None, "", message))
    if problems or not drafts:
        raise CaseError(problems or "There is no network to import.")
    if power := drafts.get("power"):
        _power_flow.complete(power, partial(_checked, [power], name, power.profiles))
        profiles = profiles or power.profiles
    for draft in (drafts[carrier] for carrier in ("gas", "heat") if carrier in drafts):
        pipe_flow.complete(draft, partial(_checked, [draft], name, None))
        if draft.problems:
            raise CaseError(draft.problems)
    case = _checked(list(drafts.values()), name, profiles)
    # What was noticed of the profiles' file, such as its decimal mark, no longer shows once the case is saved.
    noticed = listing(case._content.places.notes)
    case._content.places.notes.clear()
    case, placed = _systems.unified(case, {carrier: draft.crs or crs or "" for carrier, draft in drafts.items()})
    for note in filter(None, [*(note for draft in every for note in draft.notes), *noticed, placed]):
        warnings.warn(note, ImportNote, stacklevel=3)
    return case


def _checked(drafts: list[Draft], name: str, profiles: Sheet | None) -> Case:
    settings: dict[str, Any] = {"name": name}
    rows: dict[str, list[tuple[str, dict[str, Any]]]] = {}
    for draft in drafts:
        settings |= draft.settings
        for table, added in draft.tables.items():
            rows.setdefault(table, []).extend((draft.file, _tidy(row)) for row in added)
    sheets = {table: from_python(table, [row for _, row in added]) for table, added in rows.items()}
    try:
        entries = Entries("settings", list(settings.items()))
        return Case._of(assemble(entries, sheets | ({"profiles": profiles} if profiles else {})))
    except CaseError as error:
        raise CaseError(_traced(problem, rows) for problem in error.problems) from None


def _tidy(row: dict[str, Any]) -> dict[str, Any]:
    """Without the noise of converting units, which makes 0.0177 km into 17.700000000000003 m."""
    return {name: float(f"{cell:.14g}") if isinstance(cell, float) else cell for name, cell in row.items()}


def _traced(problem: Problem, rows: dict[str, list[tuple[str, dict[str, Any]]]]) -> Problem:
    """A problem of a table that the user has never seen, said of their file and their element."""
    if problem.file not in rows or not problem.row:
        return problem
    file, row = rows[problem.file][problem.row - 1]
    return Problem(file, None, "", f"{problem.file} {row['id']}, {problem.column}: {problem.message}")
