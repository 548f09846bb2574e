"""A horizon of any length, in windows that can be solved side by side.

Stores, units and sessions tie the windows together. So a quick dispatch first rolls through the horizon with a long
look-ahead. It commits the units, and fixes the levels at the seams. Each window is then refined on its own, so the
result is the same whichever worker takes it.

A peak charge ties the windows too. The outline of the whole horizon then sets the peaks first, and a window pays only
for what it buys beyond them.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise, tee
from typing import Any, NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import Model, build
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.coordination import Coordination, Outline
from optim.dispatching.goal import Goal
from optim.dispatching.marginal import Marginals, marginals
from optim.dispatching.search import search
from optim.dispatching.slp import LARGE, QUICK, SLP, THOROUGH, Effort
from optim.dispatching.window import Window, decisions
from optim.model.extra import Extra
from optim.model.horizon import Span

WHOLE_STEPS = 192  # up to this many, stores are dispatched in one window
THOROUGH_NODES = 1000  # Beyond so many, the last hundredth of a percent takes many seconds.
MOST_SENSITIVITIES = 30_000_000  # in a rolling window, which is 240 MB
SMALL_DAY = 2400  # steps times nodes, up to which a window's time goes mostly into setting it up
SEAM_KWH = 2e-3  # by which a window may miss the state at its seam: a few times the search's slack

Mapper = Callable[[Callable[[Case, Any], Any], Iterable[Any]], Iterator[Any]]
Tick = Callable[[int], None]  # is told how many more steps are done


class Decisions(NamedTuple):
    """What has been decided for some consecutive steps, with its marginal values."""

    setpoints: np.ndarray  # of the devices, the regulators and the bays
    shed: np.ndarray
    marginals: Marginals
    outline: Outline | None = None  # the one that set the peaks, if there are several windows

    @staticmethod
    def of(found: SLP) -> "Decisions":
        return Decisions(decisions(found.point.states), found.window.shed(found.point.controls), marginals(found))


class Job(NamedTuple):
    """A window for a worker."""

    rows: range
    goal: Goal
    effort: Effort
    start: tuple[np.ndarray, np.ndarray] | None = None  # set points, and what is shed


def day_steps(model: Model, extra: Extra) -> int:
    """The steps of a day, but at least 24 and at most 96, rounded up to whole days of the `extra` rows."""
    return extra.whole_days(int(np.clip(round(24 / model.step_hours), 24, 96)))


def cut(rows: range, first: int, length: int) -> list[range]:
    """`rows` with seams after `first` steps and then every `length`."""
    seams = [0, *range(first, len(rows), length), len(rows)]
    return [rows[start:stop] for start, stop in pairwise(seams)]


def carries_state(model: Model) -> bool:
    """Whether a step depends on the one before it."""
    return bool(model.is_store.any() or len(model.units) or model.sessions.bays)


def windows(model: Model, rows: range, extra: Extra) -> list[range]:
    """The rows of each window. Where state is carried, the seams are half a day off those of the bound.

    A seam cuts no day that has `extra` rows.
    """
    day = day_steps(model, extra)
    if not carries_state(model):
        return cut(rows, day, day) if len(rows) > 2 * day else [rows]
    length = day * (4 if day * len(model.node_network) <= SMALL_DAY else 2)
    return cut(rows, extra.whole_days(day // 2) + length, length) if len(rows) > WHOLE_STEPS else [rows]


def schedule(case: Case, rows: range, goal: Goal, each: Mapper, tick: Tick) -> Decisions:
    """Dispatch `rows`, with the `goal` of them all. `each` maps a function over jobs."""
    model, outline = build(case), None
    effort = THOROUGH if len(rows) <= WHOLE_STEPS and len(model.node_network) <= THOROUGH_NODES else LARGE
    parts = windows(model, rows, goal.extra)
    if len(parts) > 1 and goal.peaks is not None and len(goal.peaks.price):
        outline = Coordination(model, Span.whole(model.case, rows)._replace(peaks=goal.peaks), goal).outline()
        goal = goal._replace(peaks=outline.peaks)
    jobs: Iterable[Job] = (Job(part, goal.during(rows, part), effort) for part in parts)
    if len(parts) > 1 and carries_state(model):
        jobs = _between_seams(model, jobs, _look_ahead(model, rows, goal), rows)
    sent, kept = tee(jobs)
    solved = each(_solve, sent) if len(parts) > 1 else (_solve(case, job) for job in sent)
    done = []
    for part in _joined(case, goal, kept, solved):
        done.append(part)
        tick(len(part.setpoints))
    setpoints, shed, values, _ = zip(*done, strict=True)
    return Decisions(np.concatenate(setpoints), np.concatenate(shed), Marginals.join(list(values)), outline)


def _look_ahead(model: Model, rows: range, goal: Goal) -> Iterator[States]:
    """The states of a quick dispatch in rolling windows, one step after another.

    Three quarters of each window are kept. With slow stores the windows are longer, as far as memory allows.
    """
    hours_to_fill = (model.capacity_kwh / np.maximum(model.capacity_kw, 1e-9)).max(initial=0)
    per_step = (2 * len(model.capacity_kw) + len(model.regulators.id) + len(model.load_node)) * (len(model.limits) + 1)
    ahead = min(8 * hours_to_fill / model.step_hours, MOST_SENSITIVITIES / per_step / 4)
    ahead, left = goal.extra.whole_days(int(max(ahead, 2 * day_steps(model, goal.extra)))), rows
    while left:
        part = left[: 4 * ahead]
        states = search(Window(model, part, goal.during(rows, part)), QUICK._replace(branch=np.inf)).point.states
        kept = 3 * ahead if len(left) > 4 * ahead else len(left)
        yield from (states[step : step + 1] for step in range(kept))
        left, goal = left[kept:], goal.after(states, kept - 1)


def _between_seams(model: Model, jobs: Iterable[Job], rough: Iterator[States], rows: range) -> Iterator[Job]:
    """Each job with the commitment of the `rough` dispatch, and with its states at the job's two seams."""
    before = None
    for job in jobs:
        states = States.join(list(islice(rough, len(job.rows))))
        goal = (job.goal if before is None else job.goal.after(before))._replace(on=states.running_hours > 0)
        if job.rows.stop < rows.stop:
            stored, charged = np.split(states.state_after(-1)["stored_kwh"], [len(model.is_store)])
            goal = goal._replace(final_low_kwh=stored, final_high_kwh=stored, charged_kwh=charged)
        yield job._replace(goal=goal, start=(decisions(states), states.shed_kw.copy()))
        before = states


def _solve(case: Case, job: Job) -> Decisions:
    window = Window(build(case), job.rows, job.goal)
    return Decisions.of(search(window, job.effort, None if job.start is None else window.controls(*job.start)))


def _joined(case: Case, first: Goal, jobs: Iterable[Job], parts: Iterable[Decisions]) -> Iterator[Decisions]:
    """The parts in order. If one missed the state at its seam, the next is solved again from the true state."""
    model = build(case)
    state = first.state(model)
    for part, job in zip(parts, jobs, strict=True):
        if _differ(model, state, job.goal.state(model)):
            goal = job.goal._replace(stored_kwh=state["stored_kwh"][: len(model.is_store)], carried=state)
            part = _solve(case, job._replace(goal=goal))
        state = run(model, job.rows, part.setpoints, part.shed, state=state).state_after(-1)
        yield part


def _differ(model: Model, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two states differ in anything that later steps depend on."""
    ramped = model.units[model.work.units["ramp_kw"] < model.capacity_kw[model.units]]
    compared = {"stored_kwh": slice(None), "running_hours": model.units, "last_kw": ramped}
    return any((np.abs(one[name][at] - other[name][at]) > SEAM_KWH).any() for name, at in compared.items())
