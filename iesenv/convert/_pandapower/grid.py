"""What the elements of one pandapower network share while they are converted."""

import math
from collections import defaultdict
from typing import Any

from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net
from iesenv.convert._pandapower.prices import Prices
from iesenv.convert._pandapower.profiles import StoredProfiles


class Grid:
    def __init__(self, net: Net, draft: Draft, stored_profiles: bool) -> None:
        self.net, self.draft = net, draft
        self.options = net.options()
        self.prices = Prices(net, draft)
        self.profiles = StoredProfiles(net, draft, stored_profiles)
        places, buses = net.places("bus"), net.rows("bus")
        self.live: set[Any] = {bus.index for bus in buses if bus.on}
        self.buses: dict[Any, dict[str, Any]] = {
            bus.index: draft.add(
                "buses",
                bus.index,
                label=bus.label,
                base_kv=bus.positive("vn_kv"),
                v_min_pu=bus.number("min_vm_pu", math.nan),
                v_max_pu=bus.number("max_vm_pu", math.nan),
                **places.get(bus.index, {}),
            )
            for bus in buses
        }
        self.switches: dict[tuple[str, float, Any], list[Element]] = defaultdict(list)  # by kind, element and bus
        for switch in net.rows("switch"):
            self.switches[switch.word("et"), switch.number("element"), self.bus(switch)].append(switch)
        self.drawn_kva: dict[int, complex] = defaultdict(complex)  # at each bus, by all but shunts and `gen`

    def bus(self, row: Element, column: str = "bus") -> int:
        return row.node(column, self.buses)

    def inner_bus(self, name: str, beside: int) -> str:
        """A bus within an element, with the base voltage and the place of another."""
        like = {column: self.buses[beside].get(column) for column in ("base_kv", "x", "y")}
        self.buses[name] = self.draft.add("buses", name, **like)
        self.live.add(name)
        return name

    def runs(self, row: Element) -> bool:
        return row.on and self.bus(row) in self.live

    def angle(self, degrees: float) -> float:
        """An angle or a phase shift, unless the stored options turn those off."""
        wanted = "calculate_voltage_angles"
        return degrees if self.options.word(wanted) == "auto" or self.options.flag(wanted, True) else 0.0

    def note(self, row: Element, message: str) -> None:
        self.draft.note(message, row.table, row.index)

    def add(self, table: str, row: Element, suffix: str = "", **columns: Any) -> dict[str, Any]:
        """A load, supply or device at the element's bus."""
        if table == "devices" and not self.runs(row):
            columns["status"] = "open"
        return self.draft.at_node(table, row.table, f"{row.index}{suffix}", self.bus(row), label=row.label, **columns)

    def load(self, row: Element, kva: complex, suffix: str = "", profile: str = "", kvar_profile: str = "") -> None:
        """Without a `kvar_profile` its kvar is constant."""
        if self.runs(row):
            reactive = (kvar_profile or 1.0) if profile and kva.imag else ""
            self.add("loads", row, suffix, kw=kva.real, kvar=kva.imag, profile=profile, kvar_profile=reactive)
        else:
            self.note(row, "is out of service, so its kw is 0.")
            self.add("loads", row, suffix, kw=0.0, note=f"out of service: {kva.real:g} kW, {kva.imag:g} kvar")

    def draws(self, row: Element, kva: complex, profile: str = "") -> None:
        """Count an element's mean power among what pandapower lets depend on its bus's voltage."""
        if self.runs(row):
            self.drawn_kva[self.bus(row)] += kva * (self.profiles.values[profile].mean() if profile else 1.0)


def power_kva(row: Element) -> complex:
    return 1000 * row.number("scaling", 1) * complex(row.number("p_mw"), row.number("q_mvar", 0.0))


def limit(row: Element, column: str) -> float:
    """A limit in MW or Mvar, as kW or kvar. NaN for none."""
    value = row.number(column, math.nan)
    return 1000 * value if math.isfinite(value) else math.nan
