"""How large an investment is, in words."""

from typing import Any

import numpy as np

from iesenv import Case
from iesenv.case import assets, growth, timeline
from iesenv.case.kinds import STORES
from iesenv.case.schema import TABLES
from optim.report import words
from optim.report.timetable import Timetable


class SizeTexts:
    """Describes the size of any row of a plan's `investments`."""

    def __init__(self, case: Case) -> None:
        self.case, self.timetable = case, Timetable.of(case)
        self._rows: dict[tuple[str, int], tuple[dict[str, int], dict[str, np.ndarray]]] = {}

    def _cells(self, table: str, id_: str, stage: int) -> dict[str, Any]:
        if (table, stage) not in self._rows:
            columns = assets.arrays(growth.changed(self.case, stage), table, assets.ANY_STATUS)
            self._rows[table, stage] = {name: row for row, name in enumerate(columns["id"])}, columns
        rows, columns = self._rows[table, stage]
        return {name: column[rows[id_]] for name, column in columns.items()}

    def device(self, row: dict[str, Any], stage: int) -> dict[str, Any]:
        """The data of what is built, or of what is retired. It serves for transformers too."""
        if row["type"]:
            return self._cells(TABLES[row["table"]].types, row["type"], stage)
        return self._cells(row["table"], row["id"], stage)

    def _sized(self, row: dict[str, Any]) -> tuple[dict[str, Any], float, float]:
        device = self.device(row, row["stage"])
        kw, kwh = (row[name] if words.known(row[name]) else device[name] for name in growth.CAPACITIES)
        return device, kw, kwh

    def brief(self, row: dict[str, Any]) -> str:
        """A device for a sentence, by its name or else its kind: "PV (2,500 kW)"."""
        device, kw, kwh = self._sized(row)
        size = words.energy(kwh) if device["kind"] in STORES else f"{words.number(kw, 3)} kW"
        if device["kind"] == "heat_pump":
            size = f"{words.number(kw * self._efficiency(row)[0], 3)} kW of heat"
        return f"{self._cells('devices', row['id'], 1)['name'] or words.name(device['kind'])} ({size})"

    def text(self, row: dict[str, Any]) -> str:
        """A device's kind and capacity, a rating, or a length."""
        if row["table"] == "transformers":
            return f"{words.number(self.device(row, 1)['rating_kva'])} kVA"
        if row["table"] == "gas_regulators":
            rating = self.device(row, 1)["max_kw"]
            return f"{words.number(rating, 3)} kW" if np.isfinite(rating) else words.BLANK
        if row["table"] == "loads":
            return f"{words.number(self._cells('loads', row['id'], row['stage'])['kw'], 3)} kW"
        if row["table"] != "devices":
            return f"{words.number(self._cells(row['table'], row['id'], 1)['length_m'], 3)} m"
        device, kw, kwh = self._sized(row)
        size = f"{words.number(kw, 3)} kW {words.name(device['kind'])}"
        if device["kind"] == "heat_pump":
            return f"Heat pump: {words.number(kw, 3)} kW of power, {self._heat(row, kw)}"
        if device["kind"] == "chp":
            heat_kw = kw * device["heat_efficiency"] / self._efficiency(row)[0]
            return f"CHP: {words.number(kw, 3)} kW of power, {words.number(heat_kw, 3)} kW of heat"
        return f"{size}, {words.energy(kwh)}" if device["kind"] in STORES else size

    def _efficiency(self, row: dict[str, Any], stage: int | None = None) -> tuple[float, bool]:
        """Its mean over the profile, and whether it varies there."""
        stage = stage or row["stage"]
        case, efficiency = growth.changed(self.case, stage), self.device(row, stage)["efficiency"]
        offers = assets.offered(case, "devices")  # A COP from temperatures depends on the site.
        own = offers["efficiency"][(offers["id"] == row["id"]) & (offers["type"] == row["type"])]
        values = timeline.series(case, next(iter(own), efficiency))
        return float(values.mean()), bool(np.ptp(values))

    def _heat(self, row: dict[str, Any], kw: float) -> str:
        cop, varies = self._efficiency(row)
        at = f"a {'mean ' * varies}COP of {words.number(cop, 3)}"
        if any(self._efficiency(row, later)[0] != cop for later in self.timetable.stages[row["stage"] :]):
            at += f" in {self.timetable.during(row['stage'])}"
        return f"{words.number(kw * cop, 3)} kW of heat at {at}"
