"""The charging sessions of a window, whose controls are by bay."""

import numpy as np

from iesenv.physics.model import Model
from optim.model.components.charging import find_stays
from optim.model.horizon import Periods

SLACK_KWH = 1e-6  # that a session may lack for a programme's rounding


class Vehicles:
    """The sessions' stays within some rows. It is false if the case has neither sessions nor chargers.

    `held_kw` [steps, bays] are the set points to keep, and NaN where a bay is free. `hours` are the kWh that a kW gives
    in each visit, which is one step of a stay.
    """

    def __init__(self, model: Model, rows: np.ndarray, state: np.ndarray, final_kwh: np.ndarray | None) -> None:
        self._model, self._rows, first_kwh = model, rows, state["stored_kwh"][len(model.capacity_kw) :]
        self.held_kw = np.full((len(rows), len(first_kwh)), np.nan)
        if not self:
            return
        periods = Periods((len(rows),))
        self.stays = find_stays(model.sessions, model.first_row + rows, periods, model.step_hours, first_kwh, final_kwh)
        self._visits = self.stays.step, model.sessions.bay[self.stays.session][self.stays.stay]
        self._charger = model.work.bays["device"][self._visits[1]]
        self.hours = np.c_[model.storage(rows)[1], np.zeros(len(rows))][self.stays.step, self._charger]

    def __bool__(self) -> bool:
        return bool(self.held_kw.shape[1] or self._model.work.devices["charger"].any())

    def hold(self, bay_kw: np.ndarray) -> np.ndarray:
        """Fix the bays' kW where they are not NaN. Returns what that takes of each charger [steps, devices]."""
        total_kw = np.zeros((len(self._rows), len(self._model.capacity_kw) + 1))
        if self:
            self.held_kw, kw = bay_kw, bay_kw[self._visits]
            most_kw = np.where(np.isnan(kw), self.stays.most_kw, kw)
            self.stays = self.stays._replace(least_kw=np.nan_to_num(kw), most_kw=most_kw)
            np.add.at(total_kw, (self.stays.step, self._charger), self.stays.least_kw)
        return total_kw[:, :-1]

    def by_bay(self, visit_kw: np.ndarray) -> np.ndarray:
        bay_kw = np.zeros(self.held_kw.shape)
        bay_kw[self._visits] = visit_kw
        return bay_kw

    def missing_kw(self, bay_kw: np.ndarray) -> np.ndarray:
        """What the sessions lack, in the step in which each leaves or the window ends."""
        if not self:
            return np.zeros(len(self._rows))
        stays = self.stays
        charged_kwh = np.bincount(stays.stay, self.hours * bay_kw[self._visits], len(stays.session))
        missing_kwh = np.maximum(stays.needed_kwh - charged_kwh - SLACK_KWH, 0)
        return np.bincount(stays.last_step, missing_kwh, len(self._rows)) / stays.step_hours
