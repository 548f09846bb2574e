"""Time: the periods that are operated apart, and the rows that link the steps of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iesenv.case import Case
from iesenv.physics.peaks import Peaks, peak_charges
from optim.solvers import Variable, grouped

SETPOINT, STORED, SUPPLIED = range(3)  # what a replay measures: the kW of devices, kWh of stores and kW of supplies


class Periods(NamedTuple):
    """Runs of consecutive steps, laid end to end, such as representative days.

    Nothing is carried from one to the next, except by stores along the `sequence` of days that they stand for.
    """

    lengths: tuple[int, ...]
    sequence: tuple[int, ...] = ()  # the period that stands for each day of the profile

    @property
    def steps(self) -> int:
        return sum(self.lengths)

    @property
    def last(self) -> np.ndarray:
        return np.cumsum(self.lengths) - 1

    def before(self, state: Variable, start: Variable) -> Variable:
        """What a `state` [steps, items] is as each step begins, given what it is as each period does."""
        columns = state.columns[np.arange(-1, len(state) - 1)]
        columns[self.last + 1 - self.lengths] = start.columns
        return Variable(columns)


class Span(NamedTuple):
    """Steps that stand for a whole horizon: itself, or some representative days."""

    rows: np.ndarray  # of the profile
    periods: Periods
    counts: np.ndarray  # how often each step occurs
    peaks: Peaks
    chained: frozenset[str] = frozenset()  # the stores that carry energy along the periods' sequence

    @staticmethod
    def whole(case: Case, rows: range) -> "Span":
        return Span(np.asarray(rows), Periods((len(rows),)), np.ones(len(rows)), peak_charges(case, rows))


class LinkingRows(NamedTuple):
    """Limits and costs that may span many steps.

        value = constant + the sum of weight * measured[quantity][step, item]        low <= value <= high

    Each unit of value costs `price`. The rows use only what a replay measures, so one row serves both to optimise and
    to check. They are scaled to weights of about 1, and `scale` turns a value back into the user's own units.
    """

    row: np.ndarray  # of each term
    step: np.ndarray
    quantity: np.ndarray  # SETPOINT, STORED or SUPPLIED
    item: np.ndarray  # the number of the device, store or supply
    weight: np.ndarray
    name: np.ndarray  # of each row
    booked: np.ndarray  # the step in which its cost and its breach count
    constant: np.ndarray
    low: np.ndarray
    high: np.ndarray
    price: np.ndarray
    scale: np.ndarray

    @staticmethod
    def join(parts: Sequence["LinkingRows"]) -> "LinkingRows":
        if len(parts := [part for part in parts if len(part.name)]) < 2:
            return parts[0] if parts else NO_ROWS
        firsts = np.cumsum([0] + [len(part.name) for part in parts[:-1]])
        moved = [part._replace(row=part.row + first) for part, first in zip(parts, firsts, strict=True)]
        return LinkingRows(*map(np.concatenate, zip(*moved, strict=True)))

    def values(self, measured: Sequence[Any], unit_kw: float = 1.0) -> Any:
        """The rows' values, from the three `measured` arrays or expressions. All are in units of `unit_kw`."""
        values = self.constant / unit_kw
        for quantity in set(self.quantity.tolist()):
            mine = self.quantity == quantity
            terms = measured[quantity][self.step[mine], self.item[mine]] * self.weight[mine]
            values = values + grouped(terms, self.row[mine], len(values))
        return values

    def breach(self, values: np.ndarray) -> np.ndarray:
        """Above 0 where a value is out of its bounds."""
        return np.maximum(self.low - values, values - self.high)

    def eased(self, values: np.ndarray) -> "LinkingRows":
        """The same rows, with bounds wide enough for these values."""
        return self._replace(low=np.minimum(self.low, values), high=np.maximum(self.high, values))


def final_levels(steps: int, is_store: np.ndarray, low: np.ndarray, high: np.ndarray, value: np.ndarray) -> LinkingRows:
    """Each store ends between `low` and `high`, and each kWh left in it earns its `value`. All are by device."""
    each = np.arange(is_store.sum())
    last, ones, name = 0 * each + steps - 1, np.ones(len(each)), np.full(len(each), "final level", object)
    terms = each, last, 0 * each + STORED, each, ones
    return LinkingRows(*terms, name, last, 0 * ones, low[is_store], high[is_store], -value[is_store], ones)


NO_ROWS = LinkingRows(*(np.zeros(0, kind) for kind in (int, int, int, int, float, object, int, *[float] * 5)))
