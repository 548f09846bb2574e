"""What joins a heat network's supply side to its return side: consumers and plants.

pandapipes often draws one as several elements in a row, such as a flow control and a heat exchanger. Here each is one
`Station`.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net
from iesenv.convert._pandapipes.pipes import Conduit

PUMPS = ("circ_pump_pressure", "circ_pump_mass")
TABLES = ("heat_consumer", *PUMPS, "heat_exchanger", "flow_control")
_FLOWS = ("controlled_mdot_kg_per_s", "mdot_flow_kg_per_s")


@dataclass
class Station:
    """Water passes its `parts` from the first of its `ends` to the second. `inner` are the junctions between them."""

    parts: list[Element]
    ends: tuple[int, int]
    inner: list[int] = field(default_factory=list)
    pumped_kg_per_s: float = math.nan  # where only a pump elsewhere fixes its flow

    @property
    def row(self) -> Element:
        """The part that it is named after."""
        return min(self.parts, key=lambda part: TABLES.index(part.table))

    @property
    def on(self) -> bool:
        return all(part.on for part in self.parts)

    @property
    def kw(self) -> float:
        """The heat that it takes. NaN if no part states any."""
        stated = [part.number("qext_w") for part in self.parts if "qext_w" in part]
        return sum(stated) / 1000 if stated else math.nan

    @property
    def kg_per_s(self) -> float:
        """The flow that it is held to, or NaN. A flow control comes before a pump."""
        fixing = [part for part in self.parts if part.flag("control_active", True)]
        return next((part.number(name) for name in _FLOWS for part in fixing if name in part), self.pumped_kg_per_s)

    @property
    def is_pump(self) -> bool:
        return self.row.table in PUMPS

    @property
    def is_plant(self) -> bool:
        return self.is_pump or self.kw < 0

    @property
    def sides(self) -> tuple[int, int]:
        """Its supply junction and its return junction."""
        return (self.ends[1], self.ends[0]) if self.is_plant else self.ends

    @property
    def note(self) -> str:
        others = [f"{part.table} {part.index}" for part in self.parts if part is not self.row]
        return f"with {', '.join(others)}" if others else ""


def find(net: Net, draft: Draft, junctions: Collection[int], conduits: list[Conduit]) -> list[Station]:
    stations = [Station([row], _ends(row, junctions)) for table in TABLES for row in net.rows(table)]
    uses = Counter(end for each in stations for end in each.ends)
    uses.update(end for conduit in conduits for end in conduit.ends)
    uses.update(row.node("junction", junctions) for table in ("ext_grid", "sink") for row in net.rows(table))
    starting = {station.ends[0]: station for station in stations if uses[station.ends[0]] == 2}
    for station in stations:
        while station.parts and (after := starting.get(station.ends[1])) and _in_a_row(station, after):
            station.parts, after.parts = station.parts + after.parts, []
            station.inner += [station.ends[1], *after.inner]
            station.ends = station.ends[0], after.ends[1]
    stations = [station for station in stations if station.parts]

    running = [station for station in stations if station.on]
    for station in running:
        if len(running) == 2 and station.row.table == "heat_exchanger":
            station.pumped_kg_per_s = next(other for other in running if other is not station).kg_per_s
        if station.row.table == "flow_control":
            reason = "is in a row with no heat exchanger or pump. A bypass, or a throttled pipe, cannot be modelled."
            draft.refuse("flow_control", [station.row.index], reason)
        elif station.row.table == "heat_exchanger" and math.isnan(station.kg_per_s):
            reason = "nothing fixes its flow. Put an active flow_control right before it, or make it a heat_consumer."
            draft.refuse("heat_exchanger", [station.row.index], reason)
    for station in stations:
        if station.row.table == "flow_control" and not station.on:
            draft.note("is out of service, and was left out.", "flow_control", station.row.index)
    return [station for station in stations if station.row.table != "flow_control"]


def _ends(row: Element, junctions: Collection[int]) -> tuple[int, int]:
    start, end = ("return_junction", "flow_junction") if row.table in PUMPS else ("from_junction", "to_junction")
    return row.node(start, junctions), row.node(end, junctions)


def _in_a_row(first: Station, second: Station) -> bool:
    """A flow control goes with one pump, or with exchangers that all take heat or all give it."""
    parts = [part for part in first.parts + second.parts if part.table != "flow_control"]
    tables, giving = [part.table for part in parts], {part.number("qext_w", 0.0) < 0 for part in parts}
    alike = set(tables) <= {"heat_exchanger"} and len(giving) < 2
    return first is not second and bool(second.parts) and (alike or (len(tables) == 1 and tables[0] in PUMPS))
