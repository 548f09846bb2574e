"""The three ways to call the compiled step: through time, at independent points, and again and again."""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numba
import numpy as np
from numpy.typing import ArrayLike

from iesenv.case import Case
from iesenv.physics.model import Model, Rows, as_rows, build
from iesenv.physics.records import CONTROLS, Work
from iesenv.physics.states import States
from iesenv.physics.step import Batch, advance
from iesenv.physics.work_queue import make_queue


def run(
    model: Model,
    rows: Rows,
    setpoints: ArrayLike | None = None,
    shed: ArrayLike | None = None,
    stored_kwh: ArrayLike | None = None,
    *,
    state: np.ndarray | None = None,
    outages: ArrayLike | None = None,
    balancing: bool = True,
    rough: bool = False,
) -> States:
    """Step through `rows` in turn, from a `state`, or else from the model's first state with `stored_kwh`.

    `setpoints` is [n, devices], [n, devices + regulators] or [n, devices + regulators + bays], with NaN for a default.
    `shed` is [n, loads], and `outages` [n, devices + branches]. Without `balancing`, balancing devices obey their set
    points like the others. If `rough`, a power network that is not solved at once at its full load serves nothing, and
    its `overload` is `UNSOLVED`.
    """
    batch = _batch(model, as_rows(rows), setpoints, shed, outages)
    if state is not None:
        batch.state[0] = state
    elif stored_kwh is not None:
        batch.state["stored_kwh"][0, : len(model.capacity_kwh)] = stored_kwh
    return _states(model, batch, False, balancing, rough)


def run_on(
    model: Model, rows: Rows, setpoints: ArrayLike, shed: ArrayLike | None, state: np.ndarray, values: np.ndarray | None
) -> States:
    """A `run` that moves `state` on in place, for the next to go on from. It writes into `values`, if there are any."""
    batch = _batch(model, as_rows(rows), setpoints, shed, None)
    batch = batch._replace(state=state[None], values=batch.values if values is None else values)
    return _states(model, batch, False, True, False)


def probe(
    model: Model,
    rows: Rows,
    setpoints: ArrayLike | None,
    shed: ArrayLike | None = None,
    extra_kw: ArrayLike | None = None,
    extra_node: ArrayLike | None = None,
    *,
    outages: ArrayLike | None = None,
    balancing: bool = True,
    rough: bool = False,
) -> States:
    """Independent steps for finite differences.

    Stores never run empty or full, taps are not rounded, every unserved kW is charged, and heat is solved more tightly.
    Units and chargers take any set point, and a charger without one spreads each session evenly over its stay.
    Step i has a further demand of `extra_kw[i]` at the node `extra_node[i]`, or none where that is -1.
    """
    batch = _batch(model, as_rows(rows), setpoints, shed, outages)
    if extra_kw is not None:
        shape = batch.rows.shape
        nodes = model.position[np.asarray(extra_node, dtype=np.intp)]
        batch = batch._replace(extra_kw=_filled(extra_kw, shape, float), extra_node=_filled(nodes, shape, np.int64))
    return _states(model, batch, True, balancing, rough)


class Stepper:
    """n independent districts, stepped with no allocation.

    Write into the arrays in place, then call `advance`. `state` is moved by each step, and `values` is
    overwritten. With several `threads`, call `refill_queue`, and then `advance` from any number of them.
    """

    def __init__(self, model: Model, n: int, *, outages: bool = False, threads: int = 1) -> None:
        self.model = model
        self._works = [_workspace(model, False, True) for _ in range(threads)]
        self._batch = _batch(model, np.zeros(n, np.int64), np.nan, 0.0, False if outages else None)._replace(
            regulators=np.full((n, len(model.regulators.id)), np.nan),
            state=np.tile(model.first_state(), (n, 1)),
            queue=make_queue(n, threads),
        )
        self._batch.values[:] = 0.0
        self._full_queue = make_queue(n, threads)
        self.rows, self.shed, self.outages = self._batch.rows, self._batch.shed, self._batch.outages
        self.controls, self.regulators, self.state = self._batch.controls, self._batch.regulators, self._batch.state
        devices = len(model.capacity_kw)
        self.setpoints, self.stored_kwh = self.controls["kw"][:, :devices], self.state["stored_kwh"][:, :devices]
        self.values, self.taken_by = self._batch.values, self._batch.queue.taken_by

    @property
    def states(self) -> States:
        return States(self.model, self.rows, self.values)

    def refill_queue(self) -> None:
        for array, fresh in zip(self._batch.queue, self._full_queue, strict=True):
            array[...] = fresh

    def advance(self, thread: int = 0) -> None:
        _advance(self._works[thread], self._batch, thread)

    def advance_first(self, count: int) -> None:
        """Only so many districts, in one thread."""
        queue = self._batch.queue._replace(taken_by=self.taken_by[:count])
        _advance(self._works[0], self._batch._replace(rows=self.rows[:count], queue=queue))


def _workspace(model: Model, probing: bool, balancing: bool, rough: bool = False) -> Work:
    try:
        work = model.spares.pop()  # atomic, so threads never share one
    except IndexError:
        work = model.work.copy()
    work.settings["probing"], work.settings["balancing"], work.settings["rough"] = probing, balancing, rough
    return work


def _states(model: Model, batch: Batch, probing: bool, balancing: bool, rough: bool) -> States:
    work = _workspace(model, probing, balancing, rough)
    _advance(work, batch)
    if not len(batch.outages):  # The branches would stay so.
        model.spares.append(work)
    return States(model, batch.rows, batch.values)


def _filled(values: ArrayLike | None, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The kernel checks no bounds, and any other type of array would be compiled afresh."""
    if values is None:
        return np.zeros((0, *shape[1:]), dtype)
    array = np.asarray(values, dtype)
    return np.require(array if array.shape == shape else np.broadcast_to(array, shape), requirements=["C", "W", "A"])


def _split(model: Model, setpoints: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The controls of the devices and bays, and the regulators' values."""
    devices, count = len(model.work.devices), len(model.work.regulators)
    kw, regulators = np.full((n, len(model.work.controls)), np.nan), np.full((1, count), np.nan)
    given = np.asarray(np.nan if setpoints is None else setpoints, float)
    if given.ndim and given.shape[-1] > devices:
        regulators = _filled(given[..., devices : devices + count], (n, count), float)
        if given.shape[-1] > devices + count:
            kw[:, devices:] = given[..., devices + count :]
        given = given[..., :devices]
    kw[:, :devices] = given
    return kw.view(CONTROLS), regulators


def _batch(model: Model, rows: np.ndarray, setpoints: Any, shed: Any, outages: Any) -> Batch:
    n, work = len(rows), model.work
    controls, regulators = _split(model, setpoints, n)
    return Batch(
        series=_filled(model.series, (model.steps, len(model.series_names)), float),
        first_row=int(model.first_row),
        rows=rows,
        controls=controls,
        regulators=regulators,
        shed=_filled(shed, (n, len(work.loads)), float),
        state=model.first_state()[None],
        outages=_filled(outages, (n, len(work.devices) + len(work.edges)), bool),
        extra_kw=np.zeros(0),
        extra_node=np.zeros(0, np.int64),
        values=np.empty((n, len(work.blank))),
        queue=make_queue(n, 1),
    )


@cache
def _compiled() -> Callable[[Work, Batch, int], int]:
    """The types never change, so calls skip Numba's look-up, which takes as long as a small step."""
    model, dispatcher = build(Case()), cast(Any, advance)
    if not hasattr(dispatcher, "compile"):  # Numba is switched off for debugging.
        return advance
    return dispatcher.compile(tuple(map(numba.typeof, (model.work, _batch(model, as_rows([]), None, None, None), 0))))


def _advance(work: Work, batch: Batch, thread: int = 0) -> None:
    outside = _compiled()(work, batch, thread)
    if outside >= 0:
        raise IndexError(f"row {batch.rows[outside]} is not among the model's {len(batch.series)} steps")
