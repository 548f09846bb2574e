"""The rules that span columns, rows and tables."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iesenv.case import control_checks, merging, operating_checks
from iesenv.case.errors import SHOWN_PER_COLUMN, Problem, hint, quoted
from iesenv.case.kinds import CONVERTERS, KINDS, SINKS, STORES, Kind
from iesenv.case.profiles import Profiles
from iesenv.case.schema import ASSETS, BRANCHES, HEATING_PORTS, NODES, PORTS, SETTINGS, TABLES
from iesenv.case.settings import Entries
from iesenv.case.sheet import Columns, Sheet
from iesenv.case.tables import blanks

Problems = Iterator[Problem]
_ORDERED = (
    ("buses", "v_min_pu", "v_max_pu"),
    ("gas_nodes", "p_min_bar", "p_max_bar"),
    ("heat_nodes", "dp_min_bar", "dp_max_bar"),
    *((table, "from_stage", "to_stage") for table in ("loads", *ASSETS)),
    ("devices", "kvar_min", "kvar_max"),
    ("transformer_types", "vkr_percent", "vk_percent"),
    ("transformers", "vkr_percent", "vk_percent"),
)
_CATALOGUES = [TABLES[table].types for table in ASSETS]
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")
_KINDS_NEEDING = {"efficiency": CONVERTERS + STORES, "heat_efficiency": ("chp",), "capacity_kwh": STORES}


@dataclass
class Places:
    """Where each row and setting came from, and what was noticed while reading."""

    settings: Entries
    tables: dict[str, Sheet]
    notes: list[Problem] = field(default_factory=list)

    def problem(self, table: str, index: Any, column: str, message: str) -> Problem:
        return self.tables[table].problem(None if index is None else int(index), column, message)


@dataclass
class Checker:
    """`unread` names the tables that could not be read, of which nothing can be said."""

    settings: dict[str, Any]
    tables: dict[str, Columns]
    profiles: Profiles
    places: Places
    unread: Collection[str] = ()

    def run(self) -> list[Problem]:
        found: list[Problem] = []
        for table in TABLES:
            if len(self.tables[table]["note"]):
                found += self._required(table)
            if len(self.tables[table].get("id", ())):
                found += [*self._unique(table), *self._total(table), *self._references(table)]
        for table in ASSETS:
            found += [*self._existing_data(table), *self._offered_data(table)]
        rules = (
            self._ends,
            self._order,
            self._signs,
            self._loads,
            self._heating,
            self._supplies,
            self._profile_values,
            self._temperatures,
        )
        findings = [*control_checks.errors(self.tables)]
        if "profiles" not in self.unread and (self.profiles.times is not None or not len(self.profiles.rows)):
            findings += operating_checks.errors(self.tables, self.profiles.times)
        found += [problem for finding in findings for problem in self._each(*finding)]
        return list(dict.fromkeys(found + [problem for rule in rules for problem in rule()]))

    def in_stage(self) -> list[Problem]:
        """The rules that a change of values can break."""
        findings = operating_checks.errors(self.tables, self.profiles.times)
        return [*self._loads(), *self._temperatures(), *(each for found in findings for each in self._each(*found))]

    def _each(self, table: str, column: str, rows: np.ndarray, message: str) -> Problems:
        """The same problem in these rows. {id} in the message is the row's id."""
        ids = self.tables[table].get("id", self.tables[table]["note"])
        for index in np.flatnonzero(rows) if rows.dtype == bool else rows:
            yield self.places.problem(table, index, column, message.replace("{id}", quoted(ids[index])))

    def _required(self, table: str) -> Problems:
        for name, column in self.tables[table].items():
            spec = TABLES[table].fields[name]
            # What a type lacks, an asset's own row may give; the rules for assets see to that.
            if name == "id" or (spec.required and spec in TABLES[table].own and table not in _CATALOGUES):
                if blanks(column).all() and not self.places.tables[table].has(name):
                    yield self.places.problem(table, None, name, "this column is missing.")
                else:
                    yield from self._each(table, name, blanks(column), "is blank, and a value is needed.")

    def _unique(self, table: str) -> Problems:
        first: dict[str, int] = {}
        for index, name in enumerate(self.tables[table]["id"]):
            if name and first.setdefault(name, index) != index:
                row = self.places.tables[table].rows[first[name]]
                yield self.places.problem(table, index, "id", f"{quoted(name)} is a duplicate of row {row}.")
            if "|" in name and table.endswith("_types"):
                yield self.places.problem(table, index, "id", "must not hold '|', which separates options.")

    def _total(self, table: str) -> Problems:
        """A spreadsheet's row of sums would pass for one more node, type or load."""
        columns = self.tables[table]
        if len(columns["id"]) > 1 and columns["id"][-1].casefold().rstrip(":") in _TOTALS:
            numbers = [column for column in columns.values() if column.dtype == float and column[-1] > 0]
            if any(np.isclose(np.nansum(column[:-1]), column[-1], rtol=1e-3) for column in numbers):
                yield self.places.problem(table, len(columns["id"]) - 1, "id", "this is a row of sums. Remove it.")

    def _references(self, table: str) -> Problems:
        columns = self.tables[table]
        every = np.ones(len(columns["id"]), dtype=bool)
        for name, spec in TABLES[table].fields.items():
            if spec.refers or name == "options":
                yield from self._resolve(table, name, every, spec.refers or TABLES[table].types)
        for carrier, nodes in NODES.items() if "carrier" in columns else ():
            yield from self._resolve(table, "node", columns["carrier"] == carrier, nodes)

    def _resolve(self, table: str, name: str, rows: np.ndarray, target: str) -> Problems:
        """Report ids that `target` lacks. One that differs only in letter case is put right."""
        ids = self.tables[target]["id"].tolist()
        if target in self.unread or (ids and not any(ids)):
            return
        known, folded = set(ids), dict[str, list[str]]()
        for word in known:
            folded.setdefault(word.casefold(), []).append(word)
        column, unknown = self.tables[table][name].copy(), 0
        for index in np.flatnonzero(rows & (column != "")):
            words = column[index].split("|") if name == "options" else [column[index]]
            for at, word in enumerate(words):
                if word not in known and len(folded.get(word.casefold(), ())) == 1:
                    words[at] = folded[word.casefold()][0]
                elif word not in known:
                    unknown += 1
                    advice = _advice(word, ids, name) if unknown <= SHOWN_PER_COLUMN else ""
                    yield self.places.problem(table, index, name, f"{quoted(word)} is not in {target}.{advice}")
            column[index] = "|".join(dict.fromkeys(words))
        self.tables[table] = self.tables[table] | {name: column}

    def _lacking(self, table: str, columns: Columns) -> Iterator[tuple[str, np.ndarray]]:
        """For each column of the table's types, which of these assets need it and have none."""
        constant_friction = not isinstance(self.settings.get(f"{BRANCHES.get(table)}.friction", ""), str)
        for spec in TABLES[table].inherited:
            if spec.required and not (spec.name == "roughness_mm" and constant_friction):
                yield spec.name, blanks(columns[spec.name])
            elif spec.name in _KINDS_NEEDING:
                needed = _among(columns["kind"], _KINDS_NEEDING[spec.name])
                by_carnot = (spec.name == "efficiency") & ~blanks(columns["carnot_share"])
                yield spec.name, blanks(columns[spec.name]) & needed & ~by_carnot

    def _existing_data(self, table: str) -> Problems:
        """An asset that is there needs its data from its own row or its type."""
        columns, types = self.tables[table], TABLES[table].types
        candidate, typed = columns["status"] == "candidate", columns["type"] != ""
        message = "a candidate has no type yet. List what may be built there under options."
        yield from self._each(table, "options", candidate & typed & (columns["options"] == ""), message)
        for name in ("to_stage", "retire_cost"):
            message = "holds for an existing asset, and {id} is a candidate. What a plan builds stays."
            yield from self._each(table, name, candidate & ~blanks(columns[name]), message)
        type_rows = merging.positions(self.tables[types]["id"], columns["type"])
        bad_status = self.places.tables[table].faulty("status") if len(candidate) else candidate
        present = ~candidate & ~bad_status & ~(typed & (type_rows < 0))
        merged = merging.with_types(self.tables, table, columns)
        for name, lacking in self._lacking(table, merged):
            message = "is blank, and {id} has no type that gives it."
            yield from self._each(table, name, lacking & present & ~typed, message)
            message = f"is blank, and {table} of this type need it."
            yield from self._each(types, name, np.unique(type_rows[lacking & present & typed]), message)
        if table == "devices":
            yield from self._ports(np.flatnonzero(present), merged["kind"][present])

    def _offered_data(self, table: str) -> Problems:
        """An option needs all its data, and a price, from its type."""
        types = TABLES[table].types
        rows, offers = merging.options(self.tables, table)
        type_rows = merging.positions(self.tables[types]["id"], offers["type"])
        cost = "cost" if "cost" in offers else "cost_per_m"
        unpriced = np.all([blanks(column) for name, column in offers.items() if name.startswith("cost")], axis=0)
        for name, lacking in [*self._lacking(table, offers), (cost, unpriced)]:
            message = "is blank, and {id} is an option, which brings all of its own data."
            yield from self._each(types, name, np.unique(type_rows[lacking & (type_rows >= 0)]), message)
        if table == "devices":
            yield from self._ports(rows, offers["kind"])

    def _ports(self, rows: np.ndarray, kinds: np.ndarray) -> Problems:
        for index, kind in zip(rows, kinds, strict=True):
            for port in (PORTS[carrier] for carrier in KINDS.get(kind, Kind()).carriers):
                if not self.tables["devices"][port][index]:
                    yield self.places.problem("devices", index, port, f"is blank, and a {kind} needs it.")
            if kind in SINKS and self.tables["devices"]["balancing"][index] == 1:
                yield self.places.problem("devices", index, "balancing", f"is set, but a {kind} gives nothing.")

    def _ends(self) -> Problems:
        for table in BRANCHES:
            columns = self.tables[table]
            looped = (columns["from"] == columns["to"]) & (columns["to"] != "")
            yield from self._each(table, "to", looped, "{id} starts and ends at the same node.")

    def _order(self) -> Problems:
        """No lower limit may lie above its upper one."""
        for table, low, high in _ORDERED:
            own = self.tables[table]
            columns = merging.with_types(self.tables, table, own) if table in ASSETS else own
            stated = ~(blanks(own[low]) & blanks(own[high]))
            pair = np.abs([columns[low], columns[high]]) if high == "vk_percent" else (columns[low], columns[high])
            yield from self._each(table, low, stated & (pair[0] > pair[1]), f"is above {high}.")

    def _signs(self) -> Problems:
        """Only an equivalent circuit may have a negative impedance."""
        for asset, name in (("lines", "r_ohm_per_km"), ("transformers", "vk_percent"), ("transformers", "vkr_percent")):
            for table in (asset, TABLES[asset].types):
                values = self.tables[table][name]
                for index in np.flatnonzero((values < 0) & ~self.tables[table].get("equivalent", np.False_)):
                    yield self.places.problem(table, index, name, f"must be at least 0, not {values[index]:g}.")

    def _loads(self) -> Problems:
        loads = self.tables["loads"]
        shared = _among(loads["id"], set(self.tables["devices"]["id"]) - {""})
        yield from self._each("loads", "id", shared, "{id} is also a device, and a set point could mean either.")
        heat = loads["carrier"] == "heat"
        message = "the heat load {id} cannot be negative. Make a source of heat a device."
        yield from self._each("loads", "kw", heat & (loads["kw"] < 0), message)
        below = {name for name in set(loads["profile"][heat]) if (self._series(name, 1.0) < 0).any()}
        yield from self._each("loads", "profile", heat & _among(loads["profile"], below), message)
        both = heat & ~blanks(loads["return_c"]) & ~blanks(loads["cooling_k"])
        yield from self._each("loads", "cooling_k", both, "give {id} either return_c or cooling_k, not both.")

    def _heating(self) -> Problems:
        """Each load needs the nodes that it may draw from, and no others."""
        loads, types = self.tables["loads"], self.tables["heating_types"]
        heated = (loads["type"] != "") | (loads["options"] != "")
        for name in ("type", "options"):
            message = "names a heating type, but {id} is no heat load."
            yield from self._each(
                "loads", name, (loads[name] != "") & np.isin(loads["carrier"], ("power", "gas")), message
            )
        if len(heated) and not (heated.any() or self.places.tables["loads"].has("node") or loads["node"].any()):
            yield self.places.problem("loads", None, "node", "this column is missing.")
            return
        yield from self._each("loads", "node", ~heated & (loads["node"] == ""), "is blank, and a value is needed.")
        source = dict(zip(types["id"], types["source"], strict=True))
        for index in np.flatnonzero(heated & (loads["carrier"] == "heat")):
            for name in (loads["type"][index], *loads["options"][index].split("|")):
                if (port := HEATING_PORTS.get(source.get(name, ""))) and not loads[port][index]:
                    message = f"is blank, and the heating type {quoted(name)} draws {source[name]} there."
                    yield self.places.problem("loads", index, port, message)

    def _supplies(self) -> Problems:
        supplies = self.tables["supplies"]
        lacking = (supplies["carrier"] == "gas") & blanks(supplies["p_bar"])
        yield from self._each("supplies", "p_bar", lacking, "is blank, and a gas supply needs it.")
        held: dict[tuple[str, str], float] = {}
        for index, (carrier, node) in enumerate(zip(supplies["carrier"], supplies["node"], strict=True)):
            name = {"power": "v_pu", "gas": "p_bar"}.get(carrier)
            if name and not lacking[index]:
                level = float(np.nan_to_num(supplies[name][index], nan=1.0))
                if held.setdefault((carrier, node), level) != level:
                    message = f"another supply holds {quoted(node)} at {held[carrier, node]:g}."
                    yield self.places.problem("supplies", index, name, message)

    def _series(self, value: Any, default: Any) -> np.ndarray:
        value = default if value != value else value
        return self.profiles.values.get(value, np.array([np.nan])) if isinstance(value, str) else np.array([value])

    def _profile_values(self) -> Problems:
        """A profile must exist, and keep to the range of each column that names it."""
        uses = [("", 0, spec, self.settings[name]) for name, spec in SETTINGS.items() if spec.kind == "series"]
        for table, columns in self.tables.items():
            for spec in (spec for spec in TABLES[table].fields.values() if spec.kind == "series"):
                first = {value: index for index, value in enumerate(columns[spec.name]) if isinstance(value, str)}
                uses += [(table, index, spec, value) for value, index in first.items()]
        for table, index, spec, value in uses:
            if not isinstance(value, str) or "profiles" in self.unread:
                continue
            if value not in self.profiles.values:
                message = f"{quoted(value)} is not a profile.{hint(value, self.profiles.values)}"
                yield self.places.problem(table, index, spec.name, message)
                continue
            values = self.profiles.values[value]
            for step in np.flatnonzero(~spec.allows(values) & ~np.isnan(values)):
                message = f"must be {spec.bounds} to serve as {spec.name}, not {values[step]:g}."
                yield self.places.problem("profiles", self.profiles.rows[step], value, message)

    def _temperatures(self) -> Problems:
        """A load that wants its water back hotter than any source makes it can never be served."""
        loads, supplies = self.tables["loads"], self.tables["supplies"]
        sources = [*supplies["supply_c"][supplies["carrier"] == "heat"]]
        sources += [*self.tables["devices"]["supply_c"][self.tables["devices"]["heat_node"] != ""]]
        hottest = np.array([-np.inf if sources else np.nan])
        for value in set(sources):
            hottest = np.maximum(hottest, self._series(value, self.settings["heat.supply_c"]))
        for index in np.flatnonzero((loads["carrier"] == "heat") & (loads["kw"] > 0) & (loads["node"] != "")):
            drawing, name = self._series(loads["profile"][index], 1.0) > 0, quoted(loads["id"][index])
            if (cooling := loads["cooling_k"][index]) > 0:
                if (drawing & (hottest <= cooling)).any():
                    message = f"the load {name} would cool its water by {cooling:g} K, and so freeze it."
                    yield self.places.problem("loads", index, "cooling_k", message)
                continue
            back, feed = np.broadcast_arrays(
                self._series(loads["return_c"][index], self.settings["heat.return_c"]), hottest, drawing
            )[:2]
            if (wrong := drawing & (back >= feed)).any():
                step = int(np.argmax(wrong))
                when = f" at {self.profiles.times[step]}" if self.profiles.times is not None and step else ""
                message = (
                    f"the return temperature of the load {name}, {back[step]:g} °C, is not below "
                    f"the supply temperature, {feed[step]:g} °C{when}."
                )
                yield self.places.problem("loads", index, "return_c", message)


def _among(column: np.ndarray, words: Collection[Any]) -> np.ndarray:
    return np.array([word in words for word in column], dtype=bool)


def _advice(word: str, ids: list[str], column: str) -> str:
    if column == "options" and any(mark in word for mark in ",; /"):
        return " Separate options with '|'."
    if word.isdecimal() and (padded := [name for name in ids if name.lstrip("0") == word.lstrip("0")]):
        return f" Did you mean {quoted(padded[0])}? A spreadsheet drops leading zeros unless a column is text."
    return hint(word, filter(None, ids))
