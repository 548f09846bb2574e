"""What a simulation found."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iesenv import _initial, _ledger, _page, _tables
from iesenv._asked import Asked, Schedule
from iesenv._chunks import Chunk, Progress, Simulation, spans
from iesenv._digest import Digest
from iesenv._errors import InputError
from iesenv._output import write_json
from iesenv._publish import publish
from iesenv._table_files import FORMATS, Choice, choose
from iesenv.case import Case, timeline
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import as_rows
from iesenv.physics.peaks import Peaks, peak_charges
from iesenv.physics.states import States


def _table(name: str, doc: str) -> "cached_property[pd.DataFrame]":
    def table(self: "Result") -> pd.DataFrame:
        return self._frame(lambda chunk: _tables.wide(chunk.states, name).frame())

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
    gas_regulators = _table("gas_regulators", "`flow_kw` and `loading`.")
    heat_nodes = _table("heat_nodes", "`supply_c`, `return_c` and `dp_bar`.")
    heat_pipes = _table("heat_pipes", "`flow_kg_per_s` on the supply side, `loss_kw` of the pair, and `loading`.")
    supplies = _table("supplies", "`kw`, the part of it beyond `max_kw` as `unserved_kw`, and `pump_kw`.")
    devices = _table("devices", "`kw` and `kvar` as applied, `stored_kwh` at the step's end, and `curtailed_kw`.")
    loads = _table("loads", "`kw` of demand, and the part of it that is `unserved_kw`.")
    controls = _table("controls", "`table`, `quantity` and `value` of each reactive control and tap.")

    # The tables that are written chunk by chunk, and those that are written at the end.
    _BY_CHUNK = (*_tables.COLUMNS, "controls", "setpoints", "clipped", "violations")
    _WHOLE: tuple[str, ...] = ("sessions", "balance", "costs")

    def __init__(self, states: States, peaks: Peaks | None = None, asked: Asked | Schedule | None = None) -> None:
        self._states, self._asked, self._model, self._rows = states, asked, states.model, states.rows
        self._peaks = peak_charges(states.model.case, states.rows) if peaks is None else peaks

    @property
    def case(self) -> Case:
        """The case that was run."""
        return self._model.case

    @property
    def cost(self) -> float:
        """Purchases, less exports, plus operation and maintenance, starts, CO₂, peak charges and unserved energy."""
        charges = self._peaks.price @ self._peaks.highest_kw(self._by_step("supply_kw"))
        return float(self._by_step("cost").sum() + charges)

    @property
    def unserved_kwh(self) -> float:
        """The energy that loads and sessions went without, plus what supplies gave beyond their `max_kw`."""
        return float(self._by_step("unserved_kwh").sum())

    @property
    def co2_t(self) -> float:
        """The tonnes of CO₂ of the energy bought, and of fuel from outside the networks."""
        return float(self._by_step("co2_kg").sum()) / 1000

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """`kw` of the devices, the sessions and any shed loads, in the form that `simulate` reads."""
        return self._frame(lambda chunk: _tables.setpoints(chunk.states, self._shed_loads))

    @cached_property
    def clipped(self) -> pd.DataFrame:
        """`asked_kw` and `kw` of each set point that could not be followed."""
        return self._frame(lambda chunk: chunk.clipped)

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """The horizon's sessions, with the `charged_kwh` at their departure or its end, and their `unserved_kwh`."""
        return self._digest.sessions.reset_index(drop=True)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """`table`, `quantity`, `value` and `limit` of each broken limit."""
        return self._frame(lambda chunk: chunk.violations)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """`kwh` by `carrier` and `group`, positive into the carrier. Each carrier's rows sum to 0."""
        return _ledger.energy(self._digest.flows, np.full(len(self._rows), self._model.step_hours))

    @cached_property
    def costs(self) -> pd.DataFrame:
        """`cost` by `part` and `group`. The rows sum to `cost`."""
        return _ledger.horizon_costs(self._digest.total, self._peaks, self._by_step("supply_kw"))

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        digest, ids, hours = self._digest, self._model.ids, self._model.step_hours
        return {
            "case": self.case.name,
            "currency": self.case.currency,
            "start": str(timeline.times(self.case)[self._rows[0]]),
            "hours": len(self._rows) * hours,
            "cost": self.cost,
            "unserved_kwh": self.unserved_kwh,
            "violations": int(digest.total.violations[0]),
            "co2_t": self.co2_t,
            "curtailed_kwh": float(digest.total.curtailed_kw.sum()) * hours,
            "clipped_kwh": float(sum(digest.worst_clipped.get("sum", ()))) * hours,
            "starts": int(digest.by_step["starts"].sum()),
            "unserved_loads": [ids["loads"][k] for k in np.flatnonzero(digest.highest.unserved_kw > TOLERANCE_KW)],
            "unserved_sessions": self.sessions["id"][self.sessions["unserved_kwh"] > 0].tolist(),
            "exceeded_supplies": [ids["supplies"][k] for k in np.flatnonzero(digest.highest.excess_kw)],
        }

    def state_at(self, time: Any) -> dict[str, Any]:
        """The arguments with which `simulate` or `dispatch` goes on from a row or time after this result's first."""
        row, rows = timeline.window(self.case, time).start, self._rows
        if not rows[0] < row <= rows[-1] + 1:
            raise InputError(f"time must be from row {rows[0] + 1} to {rows[-1] + 1}, and {time} is row {row}.")
        step = row - rows[0] - 1
        last = next(chunk.states[step - chunk.steps.start] for chunk in self._chunks() if step < chunk.steps.stop)
        return {"start": row} | _initial.arguments(last, step, self._peaks, self._by_step("supply_kw"))

    def save(self, out: str | os.PathLike[str], *, format: str = "csv", tables: Iterable[str] | None = None) -> None:
        """Write the tables, summary.json and report.html to a folder, replacing earlier results there in one step.

        `format` is `csv` or `parquet`, and `tables` names those to write, if not all.
        A simulation's page has no figures. `optim.report.write_report` writes one that has.
        """
        self._save(out, self._choose(format, tables))

    @classmethod
    def _choose(cls, format: str, tables: Iterable[str] | None) -> Choice:
        return choose(format, tables, list(dict.fromkeys([*cls._BY_CHUNK, *cls._WHOLE])))

    def _save(self, out: str | os.PathLike[str], choice: Choice, progress: Progress | None = None) -> None:
        with publish(out) as folder:
            self._write(folder, choice, progress)
            page = _page.document(self.summary, self.costs, self.balance, self._digest.first_violations)
            (folder / "report.html").write_text(page, encoding="utf-8")

    def _write(self, folder: Path, choice: Choice | None = None, progress: Progress | None = None) -> None:
        """One pass through the steps serves the tables and the digest."""
        format, tables = choice or self._choose("csv", None)
        digest = Digest(self._model, self._rows)
        with FORMATS[format](folder, timeline.times(self.case)[self._rows]) as files:
            for chunk in self._chunks():
                digest.add(chunk)
                for name in (name for name in tables if name not in self._WHOLE):
                    files.append(name, self._part(name, chunk))
                if progress:
                    progress(chunk.steps.stop, len(self._rows))
            self._digest = digest
            for name in (name for name in tables if name in self._WHOLE):
                files.write(name, getattr(self, name))
        write_json(self.summary, folder / "summary.json")

    def _part(self, table: str, chunk: Chunk) -> _tables.Wide | pd.DataFrame:
        if table == "setpoints":
            make = _tables.setpoints if self._model.sessions.bays else _tables.wide_setpoints
            return make(chunk.states, self._shed_loads)
        return getattr(chunk, table) if table in ("clipped", "violations") else _tables.wide(chunk.states, table)

    @cached_property
    def _digest(self) -> Digest:
        digest = Digest(self._model, self._rows)
        for chunk in self._chunks():
            digest.add(chunk)
        return digest

    @property
    def _worst_violations(self) -> pd.DataFrame:
        return self._digest.worst_violations

    @cached_property
    def _shed_loads(self) -> np.ndarray:
        if isinstance(self._asked, Schedule):
            return self._asked.shed_loads()
        return np.flatnonzero(self._states.shed_kw.any(axis=0))

    def _chunks(self) -> Iterator[Chunk]:
        return map(self._chunk, spans(self._model, len(self._rows)))

    def _chunk(self, steps: slice) -> Chunk:
        return Chunk(steps, self._states[steps], None if self._asked is None else self._asked.during(steps))

    def _frame(self, table: Callable[[Chunk], pd.DataFrame]) -> pd.DataFrame:
        return table(self._chunk(slice(0, len(self._rows))))

    def _by_step(self, name: str) -> np.ndarray:
        return getattr(self._states, name)

    def __repr__(self) -> str:
        summary = self.summary
        figures = ", ".join(f"{key}={summary[key]:.8g}" for key in ("hours", "cost", "unserved_kwh", "violations"))
        return f"{type(self).__name__}({self.case.name!r}, {figures})"

    def _repr_html_(self) -> str:
        return _page.facts(self.summary)


class StreamedResult(Result):
    """A result that keeps no states. The simulator is deterministic, so it simulates again when it needs them."""

    def __init__(self, simulation: Simulation, peaks: Peaks) -> None:
        self._simulation, self._peaks = simulation, peaks
        self._asked, self._model, self._rows = simulation.setpoints, simulation.model, as_rows(simulation.rows)

    def _chunks(self) -> Iterator[Chunk]:
        return self._simulation.chunks()

    def _frame(self, table: Callable[[Chunk], pd.DataFrame]) -> pd.DataFrame:
        return _tables.joined([table(chunk) for chunk in self._chunks()]).reset_index(drop=True)

    def _by_step(self, name: str) -> np.ndarray:
        return self._digest.by_step[name]
