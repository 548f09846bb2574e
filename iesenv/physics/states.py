"""The results of n steps, as views of one array."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from iesenv.case import assets
from iesenv.physics import laws
from iesenv.physics.gas import VACUUM_BAR
from iesenv.physics.model import Model, Rows, as_rows
from iesenv.physics.records import COLUMNS

_OF_STEP = frozenset(COLUMNS["step"].split())


class States:
    """Each quantity of `records.COLUMNS` is an attribute: [n] for the step's, else [n, rows of its table].

    A node that no supply reaches has NaN. `violation` sums the margins beyond their tolerance, and
    `violations` counts them. `excess_kw` is what a supply gives beyond `max_kw`. `cut_kw` is what devices and
    pumps did not get in a network that could not serve them.
    """

    def __init__(self, model: Model, rows: Rows, values: np.ndarray) -> None:
        self.model, self.rows, self.values = model, as_rows(rows), values

    @classmethod
    def join(cls, parts: Sequence["States"]) -> "States":
        rows, values = np.concatenate([p.rows for p in parts]), np.concatenate([p.values for p in parts])
        return cls(parts[0].model, rows, values)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> "States":
        index = [index] if isinstance(index, int | np.integer) else index
        return States(self.model, self.rows[index], self.values[index])

    def __getattr__(self, name: str) -> np.ndarray:
        if "model" not in self.__dict__ or name not in self.model.columns:
            raise AttributeError(name)
        columns = self.model.columns[name]
        return self.values[:, columns.start if name in _OF_STEP else columns]

    @property
    def solved(self) -> np.ndarray:
        """False in a step where a power network collapsed or a solver gave up."""
        return np.asarray(~self.overload.any(axis=1))

    @property
    def starts(self) -> np.ndarray:
        """[n, units]: whether each starts."""
        return np.asarray(self.running_hours == self.model.step_hours)

    def state_after(self, step: int) -> np.ndarray:
        """What the devices and bays carry on from a step."""
        model, state = self.model, self.model.first_state(self.stored_kwh[step])
        state["running_hours"][model.units] = self.running_hours[step]
        state["last_kw"][model.units] = self.device_kw[step, model.units]
        staying = model.sessions.bay[model.sessions.under_way(model.first_row + self.rows[step] + 1)]
        state["stored_kwh"][len(model.capacity_kw) + staying] = self.charged_kwh[step, staying]
        return state

    @property
    def angle_degree(self) -> np.ndarray:
        return np.degrees(2 * np.arctan(self.tan_half_angle))

    @property
    def p_bar(self) -> np.ndarray:
        """Gauge pressure. Where the pipes cannot carry the load at all, it stops just above vacuum."""
        air = laws.air_bar(assets.arrays(self.model.case, "gas_nodes")["height_m"])
        return np.maximum(self.extended_p_bar, VACUUM_BAR / 2 - air)

    @cached_property
    def margin(self) -> np.ndarray:
        """[n, limits]: how far beyond each of `model.limits`.

        It is a share of the scale, and -1 where the limit does not apply.
        """
        limits = self.model.work.limits
        margin = np.take(self.values, limits["column"], axis=1)
        margin -= self.model.limit_values(self.rows) if limits["limit_at"].any() else limits["limit"].copy()
        margin *= limits["per_unit"].copy()
        margin[np.isnan(margin)] = -1.0
        return margin
