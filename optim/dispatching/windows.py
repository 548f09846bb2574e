"""A horizon of any length, in windows that can be solved side by side.

Stores tie the windows together. So a quick dispatch first rolls through the horizon with a long look-ahead,
and fixes their levels at the seams. Each window is then refined on its own, which makes the result the same
whichever worker takes it. A charge on the peak ties them too, so each may go up to the peaks of one linear programme
over the whole horizon for free.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise, tee
from typing import Any, NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import Model, build
from iesenv.physics.run import run
from optim.dispatching.coordination import Coordination, Outline
from optim.dispatching.marginal import Marginals, marginals
from optim.dispatching.optimise import search
from optim.dispatching.slp import QUICK, SLP, STEADY, THOROUGH, Effort
from optim.dispatching.window import Goal, Window, decisions, refill
from optim.model.extra import Extra
from optim.model.horizon import Span

WHOLE_STEPS = 192  # up to this many, stores are dispatched in one window
MOST_SENSITIVITIES = 30_000_000
SEAM_KWH = 2e-3

Mapper = Callable[[Callable[[Case, Any], Any], Iterable[Any]], Iterator[Any]]
Tick = Callable[[int], None]  # hears of the steps that are done


class Schedule(NamedTuple):
    """The decisions of some consecutive steps."""

    setpoints: np.ndarray  # of the devices, and then of the regulators
    shed: np.ndarray
    marginals: Marginals
    outline: Outline | None = None  # that set the peaks of several windows

    @staticmethod
    def of(found: SLP) -> "Schedule":
        return Schedule(decisions(found.point.states), found.window.shed(found.point.controls), marginals(found))


class Job(NamedTuple):
    rows: range
    goal: Goal
    effort: Effort
    start: np.ndarray | None = None  # [steps, devices + regulators + loads]: set points, and what is shed


def day_steps(model: Model, extra: Extra) -> int:
    return extra.whole_days(int(np.clip(round(24 / model.step_hours), 24, 96)))


def cut(rows: range, first: int, length: int) -> list[range]:
    """`rows` with seams after `first` steps and then every `length`."""
    seams = [0, *range(first, len(rows), length), len(rows)]
    return [rows[start:stop] for start, stop in pairwise(seams)]


def windows(model: Model, rows: range, extra: Extra) -> list[range]:
    """The windows. With stores, their seams are at midday, so that the bound's lie within them.

    A seam cuts no day that has `extra` rows.
    """
    day = day_steps(model, extra)
    if not model.is_store.any():
        return cut(rows, day, day) if len(rows) > 2 * day else [rows]
    return cut(rows, extra.whole_days(day // 2) + 2 * day, 2 * day) if len(rows) > WHOLE_STEPS else [rows]


def schedule(case: Case, rows: range, stored_kwh: np.ndarray, extra: Extra, each: Mapper, tick: Tick) -> Schedule:
    """Dispatch `rows`. `each` maps a function over jobs."""
    model = build(case)
    effort, goal = THOROUGH if len(rows) <= WHOLE_STEPS else STEADY, refill(model, stored_kwh, extra=extra)
    parts = windows(model, rows, extra)
    span, outline = Span.whole(model.case, rows), None
    if len(parts) > 1 and len(span.peaks.price):
        outline = Coordination(model, span, goal).outline()
    peaks = outline.peaks if outline else span.peaks

    def narrowed(goal: Goal, part: range) -> Goal:
        own = peaks.during(part.start - rows.start, part.stop - rows.start)
        return goal._replace(extra=extra.during(part), peaks=own)

    jobs: Iterable[Job] = [Job(part, goal, effort) for part in parts]
    if len(parts) > 1 and model.is_store.any():
        jobs = _between_seams(parts, goal, effort, _look_ahead(model, rows, goal, narrowed))
    sent, kept = tee(job._replace(goal=narrowed(job.goal, job.rows)) for job in jobs)
    solved = each(_decisions, sent) if len(parts) > 1 else (_decisions(case, job) for job in sent)
    done = []
    for part in _joined(case, stored_kwh, kept, solved):
        done.append(part)
        tick(len(part.setpoints))
    setpoints, shed, values, _ = zip(*done, strict=True)
    return Schedule(np.concatenate(setpoints), np.concatenate(shed), Marginals.join(list(values)), outline)


def _look_ahead(
    model: Model, rows: range, goal: Goal, narrowed: Callable[[Goal, range], Goal]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The set points and the shedding of each step in turn, and the stores' levels after it.

    Each roll keeps three quarters of what it plans. Slow stores look further ahead, as far as memory allows.
    """
    hours_to_fill = (model.capacity_kwh / np.maximum(model.capacity_kw, 1e-9)).max()
    per_step = (2 * len(model.capacity_kw) + len(model.regulators.id) + len(model.load_node)) * (len(model.limits) + 1)
    ahead = min(8 * hours_to_fill / model.step_hours, MOST_SENSITIVITIES / per_step / 4)
    ahead = goal.extra.whole_days(int(max(ahead, 2 * day_steps(model, goal.extra))))
    while rows:
        part = rows[: 4 * ahead]
        window = Window(model, part, narrowed(goal, part))
        point = search(window, QUICK._replace(branch=np.inf)).point
        kept = 3 * ahead if len(rows) > 4 * ahead else len(rows)
        levels = point.states.stored_kwh[:kept].copy()
        yield from zip(np.hstack([decisions(point.states), window.shed(point.controls)])[:kept], levels, strict=True)
        rows, goal = rows[kept:], goal._replace(stored_kwh=levels[-1])


def _between_seams(
    parts: list[range], goal: Goal, effort: Effort, rough: Iterator[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Job]:
    """Each window's job, as soon as the rough dispatch has reached its end."""
    for rows in parts:
        start, levels = zip(*islice(rough, len(rows)), strict=True)
        seam = goal if rows is parts[-1] else goal._replace(final_low_kwh=levels[-1], final_high_kwh=levels[-1])
        yield Job(rows, seam, effort, np.array(start))
        goal = goal._replace(stored_kwh=levels[-1])


def _decisions(case: Case, job: Job) -> Schedule:
    window, controls = Window(build(case), job.rows, job.goal), None
    if job.start is not None:
        controls = window.controls(*np.hsplit(job.start, [window.devices + window.regulation.count]))
    return Schedule.of(search(window, job.effort, controls))


def _joined(case: Case, level: np.ndarray, jobs: Iterable[Job], parts: Iterable[Schedule]) -> Iterator[Schedule]:
    """The parts in order. One whose forerunner missed their seam is solved again, from the true levels."""
    model = build(case)
    for part, job in zip(parts, jobs, strict=True):
        if np.abs(level - job.goal.stored_kwh).max(initial=0) > SEAM_KWH:
            part = _decisions(case, job._replace(goal=job.goal._replace(stored_kwh=level)))
        level = run(model, job.rows, part.setpoints, part.shed, level).stored_kwh[-1].copy()
        yield part
