"""The three ways to call the compiled step: through time, at independent points, and again and again."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from iesenv.physics.model import Model, Rows, as_rows
from iesenv.physics.records import Work
from iesenv.physics.states import States
from iesenv.physics.step import Batch, advance
from iesenv.physics.turns import dealt


def run(
    model: Model,
    rows: Rows,
    setpoints: ArrayLike | None = None,
    shed: ArrayLike | None = None,
    stored_kwh: ArrayLike | None = None,
    *,
    outages: ArrayLike | None = None,
    cooling_kg_per_s: ArrayLike | None = None,
    balancing: bool = True,
) -> States:
    """Step through `rows` in turn, carrying the stores, which start half full unless told otherwise.

    `setpoints` is [n, devices], with NaN for a device's default; `shed` is [n, loads]; `outages` is
    [n, devices + branches]; `cooling_kg_per_s` is [n, heat pipes], and replaces their U L / c. Without `balancing`,
    balancing devices obey their set points like the others.
    """
    batch = _batch(model, as_rows(rows), setpoints, shed, outages, cooling_kg_per_s)
    if stored_kwh is not None:
        batch.stored_kwh[0] = stored_kwh
    return _states(model, batch, False, balancing)


def probe(
    model: Model,
    rows: Rows,
    setpoints: ArrayLike | None,
    shed: ArrayLike | None = None,
    extra_kw: ArrayLike | None = None,
    extra_node: ArrayLike | None = None,
    *,
    outages: ArrayLike | None = None,
    cooling_kg_per_s: ArrayLike | None = None,
    balancing: bool = True,
) -> States:
    """Independent steps for finite differences.

    Stores never run empty or full, every unserved kW is charged, and heat is solved more tightly. Step i has
    a further demand of `extra_kw[i]` at the node `extra_node[i]`, or none where that is -1.
    """
    batch = _batch(model, as_rows(rows), setpoints, shed, outages, cooling_kg_per_s)
    if extra_kw is not None:
        shape = batch.rows.shape
        nodes = model.position[np.asarray(extra_node, dtype=np.intp)]
        batch = batch._replace(extra_kw=_filled(extra_kw, shape, float), extra_node=_filled(nodes, shape, np.int64))
    return _states(model, batch, True, balancing)


class Stepper:
    """n independent districts, stepped with no allocation.

    Write into the arrays in place, then call `advance`. `stored_kwh` is moved by each step, and `values` is
    overwritten. With several `threads`, call `deal`, and then `advance` from any number of them.
    """

    def __init__(self, model: Model, n: int, *, outages: bool = False, threads: int = 1) -> None:
        self.model = model
        self._works = [_workspace(model, False, True) for _ in range(threads)]
        self._batch = _batch(model, np.zeros(n, np.int64), np.nan, 0.0, False if outages else None)._replace(
            stored_kwh=np.tile(model.capacity_kwh / 2, (n, 1)), turns=dealt(n, threads)
        )
        self._batch.values[:] = 0.0
        self._dealt, self._call = dealt(n, threads), advance
        self.rows, self.setpoints, self.shed = self._batch.rows, self._batch.setpoints, self._batch.shed
        self.stored_kwh, self.outages = self._batch.stored_kwh, self._batch.outages
        self.values, self.taken_by = self._batch.values, self._batch.turns.taken_by

    @property
    def states(self) -> States:
        return States(self.model, self.rows, self.values)

    def deal(self) -> None:
        for array, fresh in zip(self._batch.turns, self._dealt, strict=True):
            array[...] = fresh

    def advance(self, thread: int = 0) -> None:
        _advance(self._works[thread], self._batch, thread, self._call)
        # The types never change, so later calls skip Numba's look-up, which takes as long as a small step.
        dispatcher: Any = advance
        if self._call is advance and len(getattr(dispatcher, "signatures", [])) == 1:
            self._call = dispatcher.get_overload(dispatcher.signatures[0])


def _workspace(model: Model, probing: bool, balancing: bool) -> Work:
    try:
        work = model.spares.pop()  # atomic, so threads never share one
    except IndexError:
        work = model.work.copy()
    work.settings["probing"], work.settings["balancing"] = probing, balancing
    return work


def _states(model: Model, batch: Batch, probing: bool, balancing: bool) -> States:
    work = _workspace(model, probing, balancing)
    _advance(work, batch)
    if not (len(batch.outages) or len(batch.cooling_kg_per_s)):  # The branches would stay so.
        model.spares.append(work)
    return States(model, batch.rows, batch.values)


def _filled(values: ArrayLike | None, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The kernel checks no bounds, and any other type of array would be compiled afresh."""
    if values is None:
        return np.zeros((0, *shape[1:]), dtype)
    array = np.asarray(values, dtype)
    return np.require(array if array.shape == shape else np.broadcast_to(array, shape), requirements=["C", "W", "A"])


def _batch(model: Model, rows: np.ndarray, setpoints: Any, shed: Any, outages: Any, cooling: Any = None) -> Batch:
    n, work = len(rows), model.work
    return Batch(
        series=_filled(model.series, (model.steps, len(model.series_names)), float),
        rows=rows,
        setpoints=_filled(setpoints, (n, len(work.devices)), float),
        shed=_filled(shed, (n, len(work.loads)), float),
        stored_kwh=model.capacity_kwh[None] / 2,
        outages=_filled(outages, (n, len(work.devices) + len(work.edges)), bool),
        cooling_kg_per_s=_filled(cooling, (n, len(model.ids["heat_pipes"])), float),
        extra_kw=np.zeros(0),
        extra_node=np.zeros(0, np.int64),
        values=np.empty((n, len(work.blank))),
        turns=dealt(n, 1),
    )


def _advance(work: Work, batch: Batch, thread: int = 0, call: Callable[[Work, Batch, int], int] = advance) -> None:
    outside = call(work, batch, thread)
    if outside >= 0:
        raise IndexError(f"row {batch.rows[outside]} is not among the model's {len(batch.series)} steps")
