"""Users' own limits and costs, recorded as rows. Any optimiser can add those, and any replay can check them."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.model.horizon import NO_ROWS, LinkingRows


class Item(NamedTuple):
    """A quantity that a user's row may hold: SETPOINT, STORED or SUPPLIED, of the asset with this `id`."""

    quantity: int
    id: str
    carrier: int = -1  # with one, the kW that the set point gives to it


class Audit(NamedTuple):
    """The values, violations and costs of some `rows` in a replay. Arrays are by row, in the user's own units."""

    rows: LinkingRows
    value: np.ndarray
    limit: np.ndarray  # the bound that is nearer
    excess: np.ndarray  # 0 within the simulator's tolerances
    cost: np.ndarray
    severity: np.ndarray  # the excess as a share, like the margin of a network's limit

    def by_step(self, values: np.ndarray, steps: int) -> np.ndarray:
        return np.bincount(self.rows.booked, values, steps)


@dataclass(frozen=True, eq=False)
class Extra:
    """The rows of one stage, by the profile's row at which their day begins. Their steps count from there.

    Their `item` is a position in `items`, since which devices there are depends on the plan.
    """

    days: Mapping[int, LinkingRows] = field(default_factory=dict)
    items: tuple[Item, ...] = ()
    day_steps: int = 1

    def __bool__(self) -> bool:
        return bool(self.days)

    def whole_days(self, steps: int) -> int:
        """At least so many steps, and no day cut in two."""
        return -(-steps // self.day_steps) * self.day_steps

    def during(self, rows: Collection[int]) -> "Extra":
        return replace(self, days={row: self.days[row] for row in rows if row in self.days}) if self else self

    def joined(self, other: "Extra") -> "Extra":
        """Both, if their days are the same."""
        if not (self and other):
            return self or other
        moved = {row: day._replace(item=day.item + len(self.items)) for row, day in other.days.items()}
        days = {
            row: LinkingRows.join([self.days.get(row, NO_ROWS), moved.get(row, NO_ROWS)])
            for row in {**self.days, **moved}
        }
        return Extra(days, self.items + other.items, self.day_steps)

    def waiving(self, names: Collection[str]) -> "Extra":
        """Without the limits of these names. Costs stay."""

        def waived(day: LinkingRows) -> LinkingRows:
            free = np.isin(day.name, list(names))
            return day._replace(low=np.where(free, -np.inf, day.low), high=np.where(free, np.inf, day.high))

        return replace(self, days={row: waived(day) for row, day in self.days.items()}) if names else self

    def rows(
        self, case: Case, rows: np.ndarray, ids: np.ndarray, is_store: np.ndarray, yields: np.ndarray
    ) -> LinkingRows:
        """For these rows of the profile, and set points with these `ids` and `yields[steps, devices, carriers]`."""
        if not self:
            return NO_ROWS
        days = [(step, self.days[row]) for step, row in enumerate(rows.tolist()) if row in self.days]
        joined = LinkingRows.join([day._replace(step=day.step + at, booked=day.booked + at) for at, day in days])
        known = ids, ids[is_store], assets.arrays(case, "supplies")["id"]
        matches = np.zeros((len(self.items), max(map(len, known))), bool)
        for number, each in enumerate(self.items):
            matches[number, : len(known[each.quantity])] = known[each.quantity] == each.id
        term, item = np.nonzero(matches[joined.item])
        row, step, quantity, _, weight = (part[term] for part in joined[:5])
        carrier = np.array([each.carrier for each in self.items], int)[joined.item[term]]
        port = carrier >= 0
        weight[port] *= yields[step[port], item[port], carrier[port]]
        return joined._replace(row=row, step=step, quantity=quantity, item=item, weight=weight)

    def rows_for(self, model: Model, rows: np.ndarray) -> LinkingRows:
        """`rows` for the devices of a simulator's model."""
        if not self:
            return NO_ROWS
        return self.rows(model.case, rows, np.array(model.ids["devices"], object), model.is_store, model.yields(rows))

    def audit(self, states: States) -> Audit:
        """Check the rows against a replay."""
        if not self:
            return _NOTHING
        rows = self.rows_for(states.model, states.rows)
        value = rows.values(measured(states))
        breach, limit = rows.breach(value), np.where(rows.low - value > value - rows.high, rows.low, rows.high)
        excess = np.where(breach > np.maximum(TOLERANCE * np.abs(limit), TOLERANCE_KW), breach, 0)
        severity = excess / np.maximum(np.abs(limit), 1)
        return Audit(rows, value * rows.scale, limit * rows.scale, excess * rows.scale, value * rows.price, severity)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.items).encode())
        for row, day in self.days.items():
            digest.update(repr([row, *(part.tolist() for part in day)]).encode())
        return digest.hexdigest()


def measured(states: States) -> list[np.ndarray]:
    """The quantities of `LinkingRows`."""
    return [states.device_kw, states.stored_kwh[:, states.model.is_store], states.supply_kw]


NO_EXTRA = Extra()
_NOTHING = Audit(NO_ROWS, *np.zeros((5, 0)))
