"""What a dispatch starts from, and what it must achieve beside a low cost."""

from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.peaks import Peaks
from iesenv.physics.states import States
from optim.model.extra import NO_EXTRA, Extra
from optim.model.horizon import NO_ROWS, LinkingRows


class Goal(NamedTuple):
    """The first state, the final levels and the options of some steps. The first four arrays are by device."""

    stored_kwh: np.ndarray  # before the first step
    final_low_kwh: np.ndarray  # the range in which each store must end
    final_high_kwh: np.ndarray
    end_value: np.ndarray  # money per kWh left in a store
    serve_all: bool = False  # shed load only where nothing else helps, however cheap it would be
    anchor_kw: np.ndarray | None = None  # seek the set points nearest to these, whatever they cost
    anchor_regulators: np.ndarray | None = None  # and likewise the reactive outputs and taps
    regulate: bool = True  # or else reactive outputs and taps stay at their defaults
    outages: np.ndarray | None = None  # [steps, devices + branches]: which are out of service
    extra: Extra = NO_EXTRA  # the user's own limits and costs
    peaks: Peaks | None = None  # the peak charges. By default, those of the window's own rows.
    at_seam: bool = False  # whether later steps can make up for a store that ends too low
    co2_max_kg: float = np.inf
    co2_price: float | None = None  # per kg beyond that cap. Without a price, the cap is a limit.
    carried: np.ndarray | None = None  # the simulator's state of the units and sessions, if not its first one
    charged_kwh: np.ndarray | None = None  # by bay: what a session that stays on must hold by the end. NaN: its share.
    on: np.ndarray | None = None  # [steps, units]: when they run, if that is decided already
    held_kw: np.ndarray | None = None  # [steps, loads + bays]: set points to keep, or NaN
    linking: LinkingRows = NO_ROWS  # more rows, for a single window. They follow those of the stores' final levels.
    shortfall_price: tuple[float, ...] = ()  # the prices at which the first of all those rows may be missed
    leeway: float = 0.0  # the share of the simulator's tolerance by which a network's limit may be passed

    def state(self, model: Model) -> np.ndarray:
        """The simulator's state before the first step."""
        state = model.first_state() if self.carried is None else self.carried.copy()
        state["stored_kwh"][: len(self.stored_kwh)] = self.stored_kwh
        return state

    def during(self, whole: range, part: range) -> "Goal":
        """The goal of a `part` of the rows that this one is for. The first and final levels are kept."""
        first, stop = part.start - whole.start, part.stop - whole.start
        return self._replace(
            extra=self.extra.during(part),
            peaks=None if self.peaks is None else self.peaks.during(first, stop),
            charged_kwh=self.charged_kwh if part.stop == whole.stop else None,
            held_kw=None if self.held_kw is None else self.held_kw[first:stop],
        )

    def after(self, states: States, step: int = -1) -> "Goal":
        """The goal that starts from the state after one `step` of a replay."""
        return self._replace(stored_kwh=states.stored_kwh[step].copy(), carried=states.state_after(step))


def refill(
    model: Model, stored_kwh: np.ndarray | None = None, *, serve_all: bool = False, extra: Extra = NO_EXTRA
) -> Goal:
    """The usual goal: each store ends at least as full as it starts, unless it is a balancing one."""
    stored = model.capacity_kwh / 2 if stored_kwh is None else np.asarray(stored_kwh, float)
    return Goal(stored, stored * ~model.balancing, model.capacity_kwh, np.zeros(len(stored)), serve_all, extra=extra)
