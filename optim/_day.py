"""`extra=`: a user's own limits, costs and devices, stated a day at a time."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iesenv import Case, InputError
from iesenv.case import assets, timeline
from iesenv.case.errors import hint, quoted
from iesenv.case.kinds import KINDS, Kind
from iesenv.case.schema import CARRIERS
from optim.model.extra import NO_EXTRA, Extra, Item
from optim.model.horizon import SETPOINT, STORED, SUPPLIED, LinkingRows
from optim.solvers import Constraint, Expression, Variable, between


class Day:
    """What each function in `extra=` is called with: 24 hours, or what is left of the horizon, in one stage.

    Its quantities are linear expressions with an entry for each step. They add, scale, slice and compare as NumPy's
    arrays do, and have `sum` and `cumsum`. A device that is not in service counts as 0.
    """

    def __init__(self, all_days: "_AllDays", stage: int, rows: range) -> None:
        self._all_days, self._stage, self._rows = all_days, stage, rows
        self._stated: list[LinkingRows] = []

    @property
    def stage(self) -> int:
        """From 1. A dispatch has only that one."""
        return self._stage

    @property
    def times(self) -> pd.Index:
        """When each step begins."""
        return self._all_days.times[self._rows.start : self._rows.stop]

    @property
    def step_hours(self) -> float:
        """The length of a step."""
        return timeline.step_hours(self._all_days.case)

    def profile(self, name: str) -> np.ndarray:
        """The day's values of one of the case's profiles."""
        known = self._all_days.case._content.profiles.values
        _require(name, known, "a profile")
        return known[name][self._rows.start : self._rows.stop].copy()

    def device_kw(self, id: str, carrier: str | None = None) -> Expression:
        """A device's set point, or the kW that it puts into a `carrier`. What it takes from one is negative."""
        kinds = self._all_days.kinds_at(id)
        if carrier is None:
            return self._series(Item(SETPOINT, id))
        _require(carrier, [name for kind in kinds for name in kind.carriers], f"a carrier of {quoted(id)}")
        return self._series(Item(SETPOINT, id, CARRIERS.index(carrier)))

    def stored_kwh(self, id: str) -> Expression:
        """What a store holds at the end of each step."""
        if not any(kind.store for kind in self._all_days.kinds_at(id)):
            raise InputError(f"extra: {quoted(id)} is not a store.")
        return self._series(Item(STORED, id))

    def supply_kw(self, id: str) -> Expression:
        """What a supply gives, losses included. An export is negative."""
        _require(id, assets.arrays(self._all_days.case, "supplies")["id"].tolist(), "a supply")
        return self._series(Item(SUPPLIED, id))

    def device(self, id: str, **columns: Any) -> Expression:
        """Add a device, given by the columns of the table `devices`. Returns its set point."""
        self._all_days.add_device(id, columns)
        return self.device_kw(id)

    def limit(self, name: str, constraint: Constraint) -> None:
        """Hold to a comparison by `<=`, `>=` or `==`, entry by entry."""
        if not isinstance(constraint, Constraint):
            raise InputError(f"extra: the limit {quoted(name)} must compare a quantity of the day by <=, >= or ==.")
        self._state(name, constraint, priced=False)

    def cost(self, name: str, money: Expression | float) -> None:
        """Add the sum of the entries to the day's cost."""
        if isinstance(money, Constraint):
            raise InputError(f"extra: the cost {quoted(name)} must be an amount of money, not a comparison.")
        self._state(name, between(-np.inf, Expression.of(money).sum(), np.inf), priced=True)

    def _series(self, item: Item) -> Expression:
        number = self._all_days.items.setdefault(item, len(self._all_days.items))
        return Variable(number * len(self._all_days.times) + np.array(self._rows))

    def _state(self, name: str, constraint: Constraint, *, priced: bool) -> None:
        body, (low, high) = constraint.body, (constraint.low.ravel(), constraint.high.ravel())
        if not (isinstance(name, str) and name):
            raise InputError(f"extra: a limit or cost needs a name as its first argument, not {name!r}.")
        if not np.isfinite(np.r_[body.weight, body.constant.ravel(), np.maximum(low, 0), np.minimum(high, 0)]).all():
            raise InputError(f"extra: {quoted(name)} holds a number that is missing or infinite, on {self.times[0]}.")
        used = body.weight != 0
        row, weight = body.entry[used], body.weight[used]
        item, step = np.divmod(body.column[used], len(self._all_days.times))
        if ((step < self._rows.start) | (step >= self._rows.stop)).any():
            raise InputError(f"extra: {quoted(name)} uses a quantity of another day. It may link only one day's steps.")
        step, (scale, booked) = step - self._rows.start, np.zeros((2, len(low)))
        np.maximum.at(scale, row, np.abs(weight))
        np.maximum.at(booked, row, step)
        scale[scale == 0] = 1
        quantity = np.array([each.quantity for each in self._all_days.items], int)[item]
        terms, names = (row, step, quantity, item, weight / scale[row]), np.full(len(low), name, object)
        sides = body.constant.ravel() / scale, low / scale, high / scale
        self._stated.append(LinkingRows(*terms, names, booked.astype(int), *sides, priced * scale, scale))


Part = Callable[[Day], object]


def record(case: Case, parts: Iterable[Part] | None, rows: range, stages: int = 1) -> tuple[Case, list[Extra]]:
    """The case with the parts' own devices, and each stage's rows. Days count from the first of `rows`."""
    parts = [] if parts is None else list(parts) if isinstance(parts, Iterable) else [parts]
    if not all(map(callable, parts)):
        raise InputError("extra must be a list of functions, each of which takes an optim.Day.")
    if not parts:
        return case, [NO_EXTRA] * stages
    all_days, length = _AllDays(case), timeline.steps_per_day(case)
    stated: list[dict[int, LinkingRows]] = [{} for _ in range(stages)]
    for stage, days in enumerate(stated, 1):
        for first in range(0, len(rows), length):
            day = Day(all_days, stage, rows[first : first + length])
            for part in parts:
                if part(day) is not None:
                    raise InputError("extra: a function must return nothing. Hand it to day.limit or day.cost instead.")
            if day._stated:
                days[rows[first]] = LinkingRows.join(day._stated)
    return all_days.case, [Extra(days, tuple(all_days.items), length) for days in stated]


class _AllDays:
    """What all days share."""

    def __init__(self, case: Case) -> None:
        self.case, self.times = case, timeline.times(case)
        self.items: dict[Item, int] = {}
        self._added: dict[str, dict[str, Any]] = {}

    @cached_property
    def _kinds(self) -> dict[str, list[Kind]]:
        there = assets.arrays(self.case, "devices", assets.ANY_STATUS)
        kinds: dict[str, list[Kind]] = {}
        for table in there, assets.offered(self.case, "devices"):
            for name, kind in zip(table["id"], table["kind"], strict=True):
                kinds.setdefault(name, []).extend([KINDS[kind]] if kind else [])
        return kinds

    def kinds_at(self, id: str) -> list[Kind]:
        _require(id, self._kinds, "a device")
        return self._kinds[id]

    def add_device(self, id: str, columns: dict[str, Any]) -> None:
        """A result's case has the device already, so the same parts can be used on it."""
        if self._added.get(id) == columns:
            return
        rows = self.case.devices.to_dict("records")
        if not (same := [row for row in rows if row["id"] == id]):
            self.case = self.case.replace(devices=[*rows, {"id": id} | columns])
            vars(self).pop("_kinds", None)
        elif id in self._added or any(same[0].get(name) != value for name, value in columns.items()):
            raise InputError(f"extra: there is a device {quoted(id)} already, with other data.")
        self._added[id] = columns


def _require(name: str, known: Any, what: str) -> None:
    if name not in known:
        raise InputError(f"extra: {quoted(str(name))} is not {what}.{hint(str(name), known)}")
