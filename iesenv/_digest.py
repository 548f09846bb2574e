"""What a summary and a report need of a run, gathered chunk by chunk.

Each figure is either of a step or of an asset. Nothing here grows with steps times assets.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from iesenv import _ledger, _page, _tables
from iesenv._chunks import Chunk
from iesenv.case import assets
from iesenv.case.heating import NOTHING
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.records import HEAT
from iesenv.physics.states import States

MOST_SERIES = 8  # that a figure shows one by one


class Digest:
    """`total`, `lowest` and `highest` are states of one step, which hold each quantity's sum and extremes over the run.

    `highest_at` holds the step of each highest. `by_step` has the series of `_by_step`, and `flows` those of
    `_ledger.flows`.
    """

    def __init__(self, model: Model, rows: np.ndarray) -> None:
        self.model, self.rows, width = model, rows, len(model.work.blank)
        self.total, self.lowest, self.highest, self.highest_at = (
            States(model, rows[:1], np.full((1, width), start)) for start in (0.0, np.nan, np.nan, 0)
        )
        self.by_step: dict[str, np.ndarray] = {}
        self.flows: dict[tuple[str, str], np.ndarray] = {}
        self.curtailed_steps = np.zeros(len(model.capacity_kw), int)  # by device
        self.sessions = self.first_violations = self.worst_violations = self.worst_clipped = pd.DataFrame()

    def add(self, chunk: Chunk) -> None:
        """Chunks come in the order of time."""
        states, clipped = chunk.states, chunk.clipped
        self._add_columns(chunk)
        self._fill(self.by_step, chunk, _by_step(states))
        self._fill(self.flows, chunk, _ledger.flows(states))
        self.curtailed_steps += (states.curtailed_kw > TOLERANCE_KW).sum(axis=0)
        sessions = _tables.sessions(states)
        self.sessions = _tables.joined([self.sessions.drop(sessions.index, errors="ignore"), sessions]).sort_index()
        self.first_violations = _tables.joined([self.first_violations, chunk.violations[: _page.MOST_ROWS]])
        self.first_violations = self.first_violations[: _page.MOST_ROWS]
        self.worst_violations = worst_violations(chunk.violations, self.worst_violations)
        if len(clipped):
            apart = (clipped["asked_kw"] - clipped["kw"]).abs()
            self.worst_clipped = _worst(self.worst_clipped, clipped.assign(apart=apart, steps=1, sum=apart), ["id"])

    def _add_columns(self, chunk: Chunk) -> None:
        values, highest = chunk.states.values, np.fmax.reduce(chunk.states.values)
        risen = np.flatnonzero((highest > self.highest.values[0]) | np.isnan(self.highest.values[0]))
        self.highest_at.values[0, risen] = chunk.steps.start + (values[:, risen] == highest[risen]).argmax(axis=0)
        self.highest.values[0, risen] = highest[risen]
        self.lowest.values[0] = np.fmin(self.lowest.values[0], np.fmin.reduce(values))
        self.total.values[0] += values.sum(axis=0)

    def _fill(self, series: dict[Any, np.ndarray], chunk: Chunk, parts: Mapping[Any, np.ndarray]) -> None:
        for name, values in parts.items():
            if name not in series:
                series[name] = np.zeros((len(self.rows), *values.shape[1:]))
            series[name][chunk.steps] = values


def worst_violations(violations: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    if violations.empty:
        return before
    rows = violations.assign(apart=(violations["value"] - violations["limit"]).abs(), steps=1)
    return _worst(before, rows, ["table", "id", "quantity"])


def _worst(before: pd.DataFrame, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """For each of the `keys`, the first row that is farthest `apart`. `steps`, and any `sum`, are added up over all."""
    rows = _tables.joined([before, rows]).reset_index(drop=True)
    sums = rows.columns.intersection(["steps", "sum"]).tolist()
    rows[sums] = rows.groupby(keys)[sums].transform("sum")
    return rows.sort_values("apart", ascending=False, kind="stable").drop_duplicates(keys).sort_index()


def _by_step(states: States) -> dict[str, np.ndarray]:
    model, devices = states.model, states.model.work.devices
    unheated = assets.arrays(model.case, "loads")["carrier"] == NOTHING
    _, supply_c, return_c = temperatures(states)
    return {
        **{name: getattr(states, name) for name in ("cost", "unserved_kwh", "co2_kg", "supply_kw")},
        **{name: _range(getattr(states, name)) for name in ("v_pu", "p_bar", "dp_bar")},
        "supply_c": _range(supply_c),
        "return_c": _range(return_c),
        "unheated_kw": states.unserved_kw @ unheated,
        "curtailed_kw": states.curtailed_kw.sum(axis=1),
        "renewable_kw": states.device_kw[:, devices["renewable"]].sum(axis=1),
        "starts": states.starts.sum(axis=1),
        "units_on": (states.running_hours > 0).sum(axis=1),
        "stored_kwh": states.stored_kwh[:, largest_stores(model)],
        "unit_kw": _few(states.device_kw[:, model.units]),
        "charger_kw": _few(states.device_kw[:, devices["charger"]]),
        "taps": _few(states.regulators[:, model.regulators.whole]),
        "kvar": _few(states.device_kvar[:, reactive_devices(model)]),
    }


def _range(values: np.ndarray) -> np.ndarray:
    """[steps, 2]: the lowest and the highest place."""
    return np.stack([extreme.reduce(values, axis=1, initial=np.nan) for extreme in (np.fmin, np.fmax)], axis=1)


def _few(values: np.ndarray) -> np.ndarray:
    """The series themselves if a figure can show them all, and else their range."""
    return values if values.shape[1] <= MOST_SERIES else _range(values)


def largest_stores(model: Model) -> np.ndarray:
    order = np.argsort(-model.capacity_kwh, kind="stable")
    return order[model.is_store[order]][:MOST_SERIES]


def reactive_devices(model: Model) -> np.ndarray:
    return np.union1d(model.regulators.row[~model.regulators.whole], np.flatnonzero(model.holds_voltage))


def temperatures(states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heat loads, and the supply and return temperatures [steps, loads] of those that draw.

    An idle branch only shows the temperature of the ground.
    """
    model = states.model
    loads = np.flatnonzero(model.load_carrier == HEAT)
    nodes = model.load_node[loads] - len(model.ids["buses"]) - len(model.ids["gas_nodes"])
    drawing = states.load_kw[:, loads] - states.unserved_kw[:, loads] > 1e-6
    supply_c, return_c = (np.where(drawing, side[:, nodes], np.nan) for side in (states.supply_c, states.return_c))
    return loads, supply_c, return_c
