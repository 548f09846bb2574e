"""What a simulation found."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iesenv import _initial, _ledger, _page, _tables
from iesenv._asked import Asked, clipped
from iesenv._errors import InputError
from iesenv._output import write_csv, write_json
from iesenv._publish import publish
from iesenv.case import Case, timeline
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.peaks import Peaks, peak_charges
from iesenv.physics.states import States


def _table(name: str, doc: str) -> "cached_property[pd.DataFrame]":
    def table(self: "Result") -> pd.DataFrame:
        return _tables.wide(self._states, name).frame()

    table.__doc__ = doc
    return cached_property(table)


class Result:
    """The state of a district in each step, and what it cost.

    Each table has `time` and `id`, and is built when first asked for. Flows are positive from `from` to `to`,
    and a `loading` of 1 is the rating. A node that no supply reaches has NaN.
    """

    buses = _table("buses", "`v_pu` and `angle_degree`.")
    lines = _table("lines", "`p_kw` and `q_kvar` at the `from` end, `loss_kw` and `loading`.")
    transformers = _table("transformers", "`p_kw` and `q_kvar` at the `from` end, `loss_kw` and `loading`.")
    gas_nodes = _table("gas_nodes", "`p_bar`, gauge.")
    gas_pipes = _table("gas_pipes", "`flow_kw` and `loading`.")
    heat_nodes = _table("heat_nodes", "`supply_c`, `return_c` and `dp_bar`.")
    heat_pipes = _table("heat_pipes", "`flow_kg_per_s` on the supply side, `loss_kw` of the pair, and `loading`.")
    supplies = _table("supplies", "`kw`, the part of it beyond `max_kw` as `unserved_kw`, and `pump_kw`.")
    devices = _table("devices", "`kw` and `kvar` as applied, `stored_kwh` at the step's end, and `curtailed_kw`.")
    loads = _table("loads", "`kw` of demand, and the part of it that is `unserved_kw`.")
    controls = _table("controls", "`table`, `quantity` and `value` of each reactive control and tap.")

    def __init__(self, states: States, peaks: Peaks | None = None, asked: Asked | None = None) -> None:
        self._states, self._asked = states, asked
        self._peaks = peak_charges(states.model.case, states.rows) if peaks is None else peaks

    @property
    def case(self) -> Case:
        return self._states.model.case

    @property
    def cost(self) -> float:
        """Purchases, less exports, plus operation and maintenance, starts, CO₂, peak charges and unserved energy."""
        return float(self._states.cost.sum() + self._peaks.price @ self._peaks.highest_kw(self._states.supply_kw))

    @property
    def unserved_kwh(self) -> float:
        return float(self._states.unserved_kwh.sum())

    @property
    def co2_t(self) -> float:
        return float(self._states.co2_kg.sum()) / 1000

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """`kw` of the devices, the sessions and any shed loads, in the form that `simulate` reads."""
        return _tables.setpoints(self._states)

    @cached_property
    def clipped(self) -> pd.DataFrame:
        """`asked_kw` and `kw` of each set point that could not be followed."""
        return clipped(self._states, self._asked)

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """The horizon's sessions, with the `charged_kwh` at their departure or its end, and their `unserved_kwh`."""
        return _tables.sessions(self._states)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """`table`, `quantity`, `value` and `limit` of each broken limit."""
        return _tables.violations(self._states)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """`kwh` by `carrier` and `group`, positive into the carrier. Each carrier's rows sum to 0."""
        return _ledger.balance(self._states)

    @cached_property
    def costs(self) -> pd.DataFrame:
        """`cost` by `part` and `group`. The rows sum to `cost`."""
        return _ledger.horizon_costs(self._states, self._peaks)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        states, ids = self._states, self._states.model.ids
        short_loads = np.flatnonzero((states.unserved_kw > TOLERANCE_KW).any(axis=0))
        return {
            "case": self.case.name,
            "currency": self.case.currency,
            "start": str(timeline.times(self.case)[states.rows[0]]),
            "hours": len(states) * states.model.step_hours,
            "cost": self.cost,
            "unserved_kwh": self.unserved_kwh,
            "violations": int(states.violations.sum()),
            "co2_t": self.co2_t,
            "curtailed_kwh": float(states.curtailed_kw.sum()) * states.model.step_hours,
            "clipped_kwh": float((self.clipped["asked_kw"] - self.clipped["kw"]).abs().sum()) * states.model.step_hours,
            "starts": int(states.starts.sum()),
            "unserved_loads": [ids["loads"][k] for k in short_loads],
            "unserved_sessions": self.sessions["id"][self.sessions["unserved_kwh"] > 0].tolist(),
            "exceeded_supplies": [ids["supplies"][k] for k in np.flatnonzero(states.excess_kw.any(axis=0))],
        }

    def state_at(self, time: Any) -> dict[str, Any]:
        """The arguments with which `simulate` or `dispatch` goes on from a row or time after this result's first."""
        row, rows = timeline.window(self.case, time).start, self._states.rows
        if not rows[0] < row <= rows[-1] + 1:
            raise InputError(f"time must be from row {rows[0] + 1} to {rows[-1] + 1}, and {time} is row {row}.")
        return {"start": row} | _initial.arguments(self._states, self._peaks, row - rows[0] - 1)

    def save(self, out: str | os.PathLike[str]) -> None:
        """Write the tables, summary.json and report.html to a folder, replacing earlier results there in one step.

        The page has no figures. `optim.report.write_report` writes one that has.
        """
        with publish(out) as folder:
            self._write(folder)
            tables = {"Costs": self.costs, "Energy balance": self.balance, "Broken limits": self.violations}
            (folder / "report.html").write_text(_page.document(self.summary, tables), encoding="utf-8")

    def _write(self, folder: Path) -> None:
        by_session = ("setpoints",) if self._states.session_kw.size else ()
        for name in {*_tables.COLUMNS, "setpoints", "controls"}.difference(by_session):
            _tables.wide(self._states, name).write(folder / f"{name}.csv")
        for name in ("violations", "balance", "costs", "clipped", "sessions", *by_session):
            write_csv(getattr(self, name), folder / f"{name}.csv")
        write_json(self.summary, folder / "summary.json")

    def __repr__(self) -> str:
        summary = self.summary
        figures = ", ".join(f"{key}={summary[key]:.8g}" for key in ("hours", "cost", "unserved_kwh", "violations"))
        return f"{type(self).__name__}({self.case.name!r}, {figures})"

    def _repr_html_(self) -> str:
        return _page.facts(self.summary)
