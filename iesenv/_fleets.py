"""Made-up charging sessions that follow published ones.

The hour of arrival, the length of the stay and the energy each have their observed quantiles, and a Gaussian copula
gives them their observed rank correlations.

Workplace: 3,339 metered sessions at 25 sites. Asensio et al. (2020), doi:10.7910/DVN/NFPQLW.
Depot: 412 days of delivery trucks in three fleets, at 1.8 kWh a mile.
Borlaug et al. (2021), doi:10.1038/s41560-021-00855-0.
"""

import math
import os
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from iesenv._errors import InputError
from iesenv.case import Case, load_case, timeline
from iesenv.case.errors import hint, quoted

LEVELS = (0.005, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.995)
USABLE = 0.85  # of a session's max_kw, which leaves room for the charger's losses


class Fleet(NamedTuple):
    """The first three are quantiles at the `LEVELS`."""

    hour: tuple[float, ...]
    hours: tuple[float, ...]
    kwh: tuple[float, ...]
    correlations: tuple[float, float, float]  # Spearman's: hour with hours, hour with kWh, hours with kWh
    by_weekday: tuple[int, ...]  # how many came, from Monday on
    max_kw: float  # Neither source has one.


FLEETS = {
    "workplace": Fleet(
        hour=(8.8, 9.0, 9.3, 10.5, 11.2, 12.0, 12.7, 13.5, 15.6, 16.7, 17.4, 18.3, 19.2, 19.9, 21.2),
        hours=(0.17, 0.64, 0.99, 1.43, 2.0, 2.31, 2.57, 2.83, 3.12, 3.4, 3.72, 4.07, 4.61, 5.31, 7.6),
        kwh=(0.11, 0.95, 1.54, 2.67, 4.03, 4.94, 5.75, 6.28, 6.58, 6.77, 6.91, 7.13, 9.62, 14.17, 20.03),
        correlations=(-0.10, -0.21, 0.43),
        by_weekday=(601, 631, 703, 721, 598, 61, 24),
        max_kw=11.0,
    ),
    "depot": Fleet(
        hour=(7.8, 9.5, 11.0, 12.7, 13.6, 14.9, 15.9, 16.5, 17.1, 17.6, 18.1, 18.7, 19.5, 20.3, 21.2),
        hours=(6.5, 8.4, 9.2, 10.6, 11.5, 12.4, 13.2, 13.9, 14.4, 15.0, 15.5, 16.3, 17.6, 19.1, 22.3),
        kwh=(23.7, 34.3, 39.9, 47.4, 81.6, 102.6, 132.0, 146.7, 177.0, 236.7, 275.2, 425.9, 552.4, 574.9, 659.3),
        correlations=(-0.21, -0.06, -0.32),
        by_weekday=(1,) * 7,  # Its days have no dates.
        max_kw=150.0,
    ),
}


def draw_sessions(
    case: Case | str | os.PathLike[str],
    device: str,
    fleet: str,
    per_day: int,
    *,
    seed: int = 0,
    max_kw: float | None = None,
) -> pd.DataFrame:
    """A made-up table `sessions` for the time that a case's profiles cover.

    Args:
        case: A case, its path, or the name of a bundled one.
        device: The id of the charger.
        fleet: "workplace" for cars at offices, or "depot" for delivery trucks between shifts.
        per_day: How many come on the busiest day of the week.
        seed: The same one gives the same sessions.
        max_kw: Of each session. By default 11 at a workplace, and 150 in a depot. None needs more than it gives.
    """
    case = load_case(case)
    times = timeline.times(case)
    if fleet not in FLEETS:
        raise InputError(f"fleet must be 'workplace' or 'depot', not {quoted(fleet)}.{hint(str(fleet), FLEETS)}")
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError("Sessions need a case with profiles, if only their column time.")
    for name, value in ("per_day", per_day), ("seed", seed):
        if not isinstance(value, Integral) or value < 0:
            raise InputError(f"{name} must be a whole number from 0, not {value!r}.")
    data = FLEETS[fleet] if max_kw is None else FLEETS[fleet]._replace(max_kw=max_kw)
    if not (isinstance(data.max_kw, Real) and 0 < data.max_kw < math.inf):
        raise InputError(f"max_kw must be a number above 0, not {max_kw!r}.")

    rng, clock = np.random.default_rng(seed), times.tz_localize(None)
    days = pd.date_range(clock[0].normalize() - pd.Timedelta(days=1), clock[-1])  # The night before reaches in.
    days = days.repeat(rng.binomial(per_day, np.take(data.by_weekday, days.weekday) / max(data.by_weekday)))
    hour, hours, kwh = _stays(data, len(days), rng)
    arrival = days + pd.to_timedelta(np.round(hour * 60), "min")
    if times.tz is not None:
        arrival = arrival.tz_localize(times.tz, np.ones(len(arrival), bool), "shift_forward")
    departure = arrival + pd.to_timedelta(np.ceil(hours * 60), "min")
    kwh = np.minimum(kwh, USABLE * data.max_kw * hours).round(2)
    table = pd.DataFrame({"device": device, "arrival": arrival, "departure": departure, "kwh": kwh})
    within = (departure > times[0]) & (arrival < times[-1] + pd.Timedelta(hours=timeline.step_hours(case)))
    table = table[within].sort_values("arrival", kind="stable", ignore_index=True)
    table.insert(0, "id", [f"{device}-{number}" for number in range(1, len(table) + 1)])
    return table.assign(max_kw=data.max_kw, note="made up")


def _stays(data: Fleet, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    correlation = np.eye(3)
    correlation[np.tril_indices(3, -1)] = 2 * np.sin(np.pi / 6 * np.array(data.correlations))  # Pearson's, of normals
    levels = ndtr(np.linalg.cholesky(correlation) @ rng.standard_normal((3, count)))
    return [np.interp(level, LEVELS, quantiles) for level, quantiles in zip(levels, data[:3], strict=True)]
