"""Set points or controls as they were given, from which each chunk of a run takes its own."""

from typing import Any, NamedTuple

import numpy as np

from iesenv._errors import InputError
from iesenv.case.errors import quoted


class Entries(NamedTuple):
    """Values for some places, in no more memory than they were given in: as series, or as the rows of a long table."""

    series: dict[int, np.ndarray]  # by place: one value, or one for each step
    step: np.ndarray = np.zeros(0, np.intp)  # in rising order
    place: np.ndarray = np.zeros(0, np.intp)
    value: np.ndarray = np.zeros(0)

    @classmethod
    def of_table(cls, step: np.ndarray, place: np.ndarray, value: np.ndarray) -> "Entries":
        order = np.argsort(step, kind="stable")
        return cls({}, step[order], place[order], value[order])

    @property
    def empty(self) -> bool:
        return not (self.series or len(self.step))

    def during(self, steps: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step from the first of these, the place and the value of each."""
        if self.series:
            values = np.empty((len(self.series), steps.stop - steps.start))
            for row, series in zip(values, self.series.values(), strict=True):
                row[:] = series[steps] if series.ndim else series
            which, step = np.divmod(np.arange(values.size), values.shape[1])
            return step, np.array(list(self.series))[which], values.ravel()
        some = slice(*self.step.searchsorted([steps.start, steps.stop]))
        return self.step[some] - steps.start, self.place[some], self.value[some]

    def dense(self, steps: slice, places: int) -> np.ndarray:
        """[steps, places], with NaN where none is given."""
        values = np.full((steps.stop - steps.start, places), np.nan)
        if not self.empty:
            step, place, value = self.during(steps)
            values[step, place] = value
        return values


def for_each_step(value: Any, name: Any, rows: range, what: str, *, gaps: bool = False) -> np.ndarray:
    """A value of a dict, checked to be one number or one for each step. With `gaps`, NaN may stand for none."""
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.inf)
    if not (np.isfinite(values) | (gaps & np.isnan(values))).all():
        raise InputError(f"The {what} of {quoted(name)} must be finite numbers.")
    if values.shape not in ((), (len(rows),)):
        raise InputError(f"{quoted(name)} has {values.size} {what}. Give one, or {len(rows)}: one for each step.")
    return values


def within_run(steps: np.ndarray, rows: range, what: str) -> np.ndarray:
    """Which rows of a long table fall in the run. It is an error if none does."""
    inside = (steps >= rows.start) & (steps < rows.stop)
    if len(steps) and not inside.any():
        raise InputError(
            f"The {what} are for rows {steps.min()} to {steps.max()}, "
            f"and none is in the simulated rows, {rows.start} to {rows.stop - 1}. Check start and hours."
        )
    return inside
