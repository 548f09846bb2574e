"""The profiles that SimBench stores in a network: a table for each sort of element, and a name in each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case.errors import quoted, refusal
from iesenv.case.sheet import from_python
from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net

_GENERATION = ("powerplants", "renewables")
_TABLES = {"load": ("load",), "storage": ("storage",), "sgen": _GENERATION, "gen": _GENERATION}
_ROUNDING = 1e-4  # SimBench's wind profiles dip to -1e-5.


class StoredProfiles:
    """Only the profiles that some element follows are kept, in `values`."""

    def __init__(self, net: Net, draft: Draft, wanted: bool) -> None:
        stored = net.entries.get("profiles")
        self.tables = {
            str(name): frame
            for name, frame in (stored.items() if isinstance(stored, Mapping) else ())
            if isinstance(frame, pd.DataFrame) and len(frame)
        }
        self.draft, self.wanted = draft, wanted
        self.values: dict[str, np.ndarray] = {}
        self.times: pd.Series | None = None

    def of(self, row: Element, suffix: str = "") -> str:
        """The name in the case of the profile that an element follows. Blank if it has none."""
        if "profile" not in row or not self.wanted:
            return ""
        column = f"{row.values['profile']}{suffix}"
        name = f"{column}_storage" if row.table == "storage" else column  # Generators' profiles have the same names.
        if name in self.values:
            return name
        for table in _TABLES[row.table]:
            if column in self.tables.get(table, ()):
                self.values[name] = self._read(table, column)
                return name
        self.draft.note(f"the profile {quoted(column)} is not stored in the network.", row.table, row.index)
        return ""

    def _read(self, table: str, column: str) -> np.ndarray:
        frame = self.tables[table]
        if max(list(frame).count(name) for name in ("time", column)) > 1:
            raise refusal(self.draft.file, f"the stored profiles of {table} have 'time' or {quoted(column)} twice.")
        times: Any = frame["time"] if "time" in frame else frame.index.to_series()
        if self.times is None:
            self.times = times.reset_index(drop=True)
        elif not np.array_equal(times.to_numpy(), self.times.to_numpy()):
            raise refusal(self.draft.file, f"the stored profiles of {table} have other times than the rest.")
        values = pd.to_numeric(frame[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            raise refusal(self.draft.file, f"the stored profile {quoted(column)} has no number at {times.iloc[at]}.")
        if table in _GENERATION and -_ROUNDING < values.min() < 0:
            self.draft.note(f"its values below 0, all within {_ROUNDING:g}, became 0.", "profile", column)
            return np.maximum(values, 0)
        return values

    def finish(self) -> None:
        if self.values:
            self.draft.profiles = from_python("profiles", pd.DataFrame({"time": self.times, **self.values}))
            self.draft.profiles.file = f"{self.draft.file}, profiles"
        elif self.tables:
            reason = "no element names one" if self.wanted else "a file of profiles was given"
            self.draft.note(f"its stored profiles were left out, for {reason}.")
