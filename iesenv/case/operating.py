"""Which devices are committed units, and when each charging session is plugged in."""

import datetime

import numpy as np
import pandas as pd

from iesenv.case import stamps, zones
from iesenv.case.schema import COMMITMENT
from iesenv.case.sheet import Columns
from iesenv.case.tables import blanks


def is_committed(devices: Columns | pd.DataFrame) -> np.ndarray:
    """Whether each has a rule that makes its being on or off a decision."""
    return np.any([has_rule(devices, name) for name in COMMITMENT], axis=0)


def stays(sessions: Columns, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each arrival and departure, in hours from the first of `times`. NaN where the case's clock has no such time."""
    arrival, departure = (_instants(sessions[name], times.tz) - times[0] for name in ("arrival", "departure"))
    return arrival.total_seconds().to_numpy() / 3600, departure.total_seconds().to_numpy() / 3600


def _instants(column: np.ndarray, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    return zones.instants(stamps.readings(column.tolist())[0], zone)


def has_rule(devices: Columns | pd.DataFrame, name: str) -> np.ndarray:
    """Whether each has a value there that does something. A ramp of 0 does, and one of `inf` does not."""
    column = np.asarray(devices[name])
    if name == "ramp_per_hour":
        return np.isfinite(column.astype(float))
    return ~blanks(column) & ((column != 0) | (name == "source_c"))
