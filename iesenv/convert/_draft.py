"""A case in the making: what one network gave, what was assumed, and what had to be refused."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from iesenv.case.errors import Problem
from iesenv.case.sheet import Sheet

Row = dict[str, Any]


class ImportNote(UserWarning):
    """Something that an import assumed, approximated or left out."""


class ReactiveLimits(NamedTuple):
    """A device that holds its voltage, with limits that the owner's power flow does not enforce."""

    device: Row
    element: str
    number: Any


class VoltageDependence(NamedTuple):
    """`kva` of a bus's demand is a constant current. The bus's shunt and `load` take up its change with the voltage."""

    bus: Row
    load: Row
    kva: complex


class ApparentRating(NamedTuple):
    """A branch whose rating limits its apparent power. At the end `unrated`, "from" or "to", it does not."""

    table: str
    branch: Row
    unrated: str = ""


class FixedFlow(NamedTuple):
    """A heat load or plant that has this mass flow once its column `unknown` is right."""

    row: Row
    kg_per_s: float
    unknown: str


class RemotePressure(NamedTuple):
    """A gas regulator whose set point is to give this pressure at a node beyond its outlet."""

    regulator: Row
    node: str
    p_bar: float


@dataclass
class Pending:
    """Rows that can be completed only from the solution of the file's own power flow, or pipe flow."""

    reactive: list[ReactiveLimits] = field(default_factory=list)
    currents: list[VoltageDependence] = field(default_factory=list)
    rated_in_kva: list[ApparentRating] = field(default_factory=list)
    slacks: list[Row] = field(default_factory=list)
    pressures: list[RemotePressure] = field(default_factory=list)
    flows: list[FixedFlow] = field(default_factory=list)


@dataclass
class Draft:
    file: str
    carrier: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    problems: list[Problem] = field(default_factory=list)
    crs: str = ""
    profiles: Sheet | None = None
    pending: Pending = field(default_factory=Pending)
    _notes: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)

    def add(self, table: str, name: Any, **columns: Any) -> dict[str, Any]:
        row = {"id": str(name), "name": columns.pop("label", ""), **columns}
        self.tables[table].append(row)
        return row

    def branch(self, table: str, name: Any, ends: Any, in_service: bool, **columns: Any) -> dict[str, Any]:
        start, end = map(str, ends)
        if columns.get("equivalent"):
            self.note("has a negative resistance or vk_percent, and was marked as an equivalent.", table, name)
        return self.add(table, name, **{"from": start, "to": end}, status="" if in_service else "open", **columns)

    def at_node(self, table: str, element: str, index: Any, node: Any, **columns: Any) -> dict[str, Any]:
        """A load, supply or device, under the id <carrier>-<element>-<index>."""
        port = {"power": "bus", "heat": "heat_node"}[self.carrier] if table == "devices" else "node"
        place = {port: str(node)} | ({} if table == "devices" else {"carrier": self.carrier})
        return self.add(table, f"{self.carrier}-{element}-{index}", **place, **columns)

    def refuse(self, element: str, indices: list[Any], reason: str) -> None:
        if indices:
            self.problems.append(Problem(self.file, None, "", f"{_named(element, indices)}: {reason}"))

    def note(self, message: str, element: str = "", index: Any = "") -> None:
        self._notes.setdefault((element, message), {})[str(index)] = None

    @property
    def notes(self) -> list[str]:
        """One line for each remark, with all the elements that it holds for."""
        return [
            ": ".join(filter(None, [self.file, element and _named(element, list(indices)), message]))
            for (element, message), indices in self._notes.items()
        ]


def add_shunt(bus: Row, kva: complex) -> None:
    """`kva` is what it draws at 1 pu."""
    bus["shunt_kw"], bus["shunt_kvar"] = bus.get("shunt_kw", 0.0) + kva.real, bus.get("shunt_kvar", 0.0) + kva.imag


def series_line(ohm: complex) -> Row:
    """The columns of a line that has this impedance, and no length of its own."""
    data = {"r_ohm_per_km": ohm.real, "x_ohm_per_km": ohm.imag}
    return data | {"length_m": 1000.0 if ohm else 0.0, "equivalent": ohm.real < 0}


def series_transformer(z: complex, kva: float) -> Row:
    """The columns of a transformer rated at `kva`, with the impedance `z` per unit of that."""
    data = {"rating_kva": kva, "vk_percent": 100 * math.copysign(abs(z), z.imag + 0.0), "vkr_percent": 100 * z.real}
    return data | {"equivalent": min(z.real, z.imag) < 0}


def output_range(kind: str, kw: float, least: float, most: float, price: float) -> list[Row]:
    """The columns of a device that runs at `kw` within a range, which is widened to hold `kw`.

    If the range reaches below 0, a second device that works the other way follows.
    """
    least, most = min(least, kw), max(most, kw)
    parts = [(kind, kw, least, most, price)]
    if least < 0:
        parts.append(("generator" if kind == "power_sink" else "power_sink", -kw, -most, -least, -price))
    return [
        {
            "kind": its_kind,
            "capacity_kw": max(high, 0.0),
            "setpoint_kw": max(wanted, 0.0),
            "must_run": low / high if low > 0 else math.nan,
            "om_per_kwh": cost,
        }
        for its_kind, wanted, low, high, cost in parts
    ]


def _named(element: str, indices: list[Any]) -> str:
    more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
    return f"{element} {', '.join(map(str, indices[:10]))}{more}"
