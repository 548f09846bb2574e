"""`fixed=`: set points that a dispatch must keep.

Those of devices become linking rows, since whether a device can follow them depends on the other steps. Those of loads
and sessions become bounds.
"""

import numpy as np

from iesenv._asked import Asked
from iesenv.physics.model import Model
from iesenv.physics.run import run
from optim._day import Day, Part


def holding_devices(model: Model, rows: range, asked: Asked) -> list[Part]:
    """The devices' set points as parts of `extra`. Each device's rows are named "fixed" and its id."""

    def hold(day: Day) -> None:
        kw = asked.devices[day._rows.start - rows.start : day._rows.stop - rows.start]
        for device in np.flatnonzero(~np.isnan(kw).all(axis=0)):
            name, steps = model.ids["devices"][device], np.flatnonzero(~np.isnan(kw[:, device]))
            day.limit(f"fixed {name}", day.device_kw(name)[steps] == kw[steps, device])

    return [] if np.isnan(asked.devices).all() else [hold]


def held_kw(model: Model, rows: range, state: np.ndarray, asked: Asked) -> np.ndarray | None:
    """[steps, loads + bays]: the nearest set point that each can follow, or NaN if it is free. None if all are."""
    if asked.loads is None and np.isnan(asked.bays).all():
        return None
    shed = np.full((len(rows), len(model.load_node)), np.nan) if asked.loads is None else asked.loads
    defaults = np.full((len(rows), len(model.capacity_kw) + len(model.regulators.id)), np.nan)
    defaults[:, : len(model.capacity_kw)] = np.where(model.work.devices["charger"], np.inf, np.nan)
    states = run(model, rows, np.hstack([defaults, np.nan_to_num(asked.bays)]), np.nan_to_num(shed), state=state)
    return np.where(np.isnan(np.hstack([shed, asked.bays])), np.nan, np.hstack([states.shed_kw, states.session_kw]))
