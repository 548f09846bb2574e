"""Where a transformer's tap stands, and whether it is a control."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from iesenv.case.schema import TABLES
from iesenv.convert._net import Element, attributes
from iesenv.convert._pandapower.grid import Grid

_MOST_POSITIONS = TABLES["transformers"].fields["tap_max"].most
_MOST_STEP_PERCENT = TABLES["transformers"].fields["tap_step_percent"].most


@dataclass
class Tap:
    """`turns` multiplies the voltage of the winding at `side`. `changer` has the columns of an on-load tap changer."""

    side: str
    turns: complex
    changer: dict[str, float]


class Taps:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.controlled = {pair for row in grid.net.rows("controller") if row.on for pair in tap_controlled(row)}
        self.tables = {
            (row.number("id_characteristic"), row.number("step")): row
            for row in grid.net.rows("trafo_characteristic_table")
        }

    def _entry(self, trafo: Element, position: float) -> Element:
        if (key := (trafo.number("id_characteristic_table"), position)) not in self.tables:
            raise trafo.wrong(f"trafo_characteristic_table has no step {position:g} for it.")
        return self.tables[key]

    def percent(self, trafo: Element, column: str) -> float:
        """A short-circuit voltage at the tap's position."""
        if trafo.flag("tap_dependency_table"):
            return self._entry(trafo, trafo.number("tap_pos")).number(column)
        if not (trafo.flag("tap_dependent_impedance") and f"{column}_characteristic" in trafo):
            return trafo.number(column)
        curves = self.grid.net.by_index("characteristic")  # as before pandapower 3
        curve = attributes(curves[trafo.node(f"{column}_characteristic", curves)].values.get("object"))
        try:
            return float(dict(zip(curve["x_vals"], curve["y_vals"], strict=True))[trafo.number("tap_pos")])
        except (KeyError, TypeError, ValueError):
            raise trafo.wrong(f"the characteristic of its {column} has no point at its tap_pos.") from None

    def of(self, trafo: Element) -> list[Tap]:
        sides = ("hv", "lv") if trafo.table == "trafo" else ("hv", "mv", "lv")
        return [self._tap(trafo, tap) for tap in ("tap", "tap2") if trafo.word(f"{tap}_side") in sides]

    def _tap(self, trafo: Element, tap: str) -> Tap:
        side, neutral = trafo.word(f"{tap}_side"), trafo.number(f"{tap}_neutral", math.nan)
        position = trafo.number(f"{tap}_pos", neutral)
        share, degrees = trafo.number(f"{tap}_step_percent", 0.0) / 100, trafo.number(f"{tap}_step_degree", 0.0)
        if tap == "tap" and trafo.flag("tap_dependency_table"):
            return self._from_table(trafo, side, position)
        if not math.isfinite(position - neutral):
            return Tap(side, 1, {})
        kind = trafo.word(f"{tap}_changer_type")
        if "tap_changer_type" not in self.grid.net.entries[trafo.table]:  # Before pandapower 3 taps had no type.
            kind = "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio"
        lacking = "" if kind in ("Ratio", "Symmetrical", "Ideal") else f"{tap}_changer_type"
        if trafo.flag("tap_at_star_point") and "tap_step_degree" not in trafo:
            lacking = lacking or "tap_step_degree"
        if lacking and position != neutral:
            message = (
                f"its {tap}_pos is not applied, as in pandapower, for it has no {lacking}. Give it one to apply it."
            )
            self.grid.note(trafo, message)
            position = neutral
        elif lacking and (share or degrees):
            self.grid.note(trafo, f"has no {lacking}, so pandapower ignores its tap. It stands at neutral.")
        steps = position - neutral
        if kind == "Ideal":
            angle = math.radians(steps * degrees) or 2 * math.asin(max(-1, min(1, steps * share / 2)))
            turns = cmath.rect(1, angle)
        else:
            turns = 1 + cmath.rect(steps * share, math.radians(degrees))
        if not abs(turns) > 0:
            raise trafo.wrong(f"its {tap}_pos leaves no winding.")
        in_phase = tap == "tap" and kind != "Ideal" and not degrees
        return Tap(side, turns, self._changer(trafo, tap, position, share / abs(turns) if in_phase else 0.0))

    def _from_table(self, trafo: Element, side: str, position: float) -> Tap:
        entry = self._entry(trafo, position)
        ratio = entry.positive("voltage_ratio")
        own = [row for (table, _), row in self.tables.items() if table == entry.number("id_characteristic")]
        low, high = (pick(own, key=lambda row: row.number("step")) for pick in (min, max))
        span = high.number("step") - low.number("step")
        share = (high.number("voltage_ratio") - low.number("voltage_ratio")) / span / ratio if span else 0.0
        if changer := self._changer(trafo, "tap", position, share):
            self.grid.note(trafo, "its tap table holds at tap_pos. Other positions are even steps of the ratio alone.")
        return Tap(side, cmath.rect(ratio, math.radians(entry.number("angle_deg", 0.0))), changer)

    def _changer(self, trafo: Element, tap: str, position: float, share: float) -> dict[str, float]:
        """Positions are counted from `position`, and each adds `share` to the voltage there."""
        low, high = (trafo.number(f"{tap}_{end}", position) - position for end in ("min", "max"))
        if not low < high:
            return {}
        if not (trafo.flag("oltc") or trafo.flag("autoTap") or (trafo.table, trafo.index) in self.controlled):
            self.grid.note(trafo, "its tap stays where it is. Set oltc to True to make it a control.")
            return {}
        if not 0 < abs(100 * share) <= _MOST_STEP_PERCENT:
            self.grid.note(trafo, f"its {tap} stays where it is: only a first tap without a phase shift is a control.")
            return {}
        self.grid.note(
            trafo, "its tap is a control, counted from where it stands. Dispatch sets it by the buses' limits."
        )
        return {
            "tap_step_percent": 100 * share,
            "tap_min": math.ceil(np.clip(low, -_MOST_POSITIONS, 0)),
            "tap_max": math.floor(np.clip(high, 0, _MOST_POSITIONS)),
        }


def tap_controlled(controller: Element) -> list[tuple[str, int]]:
    """The table and the index of each transformer whose tap a controller moves."""
    data: Mapping[str, Any] = attributes(controller.values.get("object"))
    table = data.get("element", data.get("trafotable"))
    if table not in ("trafo", "trafo3w") or not ("tap_side_coeff" in data or data.get("variable") == "tap_pos"):
        return []
    index = data.get("element_index", data.get("tid"))
    indices = index if isinstance(index, list) else [index]
    return [(table, int(each)) for each in indices if isinstance(each, Integral)]
