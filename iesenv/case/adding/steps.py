"""The steps that a new profile gets, and their edges in its export's time."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from iesenv.case import limits, zones
from iesenv.case.adding.intervals import TYPICAL_YEAR
from iesenv.case.adding.layout import Export
from iesenv.case.adding.request import Request
from iesenv.case.adding.resampling import Series
from iesenv.case.profiles import Profiles
from iesenv.case.time_series import DAY, HOUR


@dataclass(frozen=True)
class Steps:
    """`edges` bound the steps, in the seconds of the export's intervals."""

    times: pd.DatetimeIndex
    edges: np.ndarray
    taken_for_utc: bool = False

    @property
    def seconds(self) -> float:
        return float(self.edges[1] - self.edges[0])


def as_times(seconds: np.ndarray, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(seconds.astype(np.int64).astype("datetime64[s]"), name="time")
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def of_export(export: Export, series: Series, case_zone: datetime.tzinfo | None, request: Request) -> Steps:
    """For a case without profiles: the export's own steps, from its first value to its last."""
    intervals, known = series.intervals, ~np.isnan(series.means)
    if not known.any():
        raise export.refusal("has no step with a value.")
    if request.year is not None:
        raise export.refusal("gives its own dates to a case without profiles, so leave out --year.")
    first, last, step = intervals.start[known][0], intervals.end[known][-1], intervals.step
    if not known[0] or not known[-1]:
        request.understood.append("The rows without a value at either end were left out.")
    if step is None:
        step = HOUR / 4 if np.median(intervals.end - intervals.start) < HOUR / 2 else HOUR
        first = np.ceil(first / step) * step
    step = DAY if step > 27 * DAY else step  # Months are no even steps.
    count = int((last - first) // step)
    limits.check_shape(export.sheet.file, count, 1)
    if count < 1 or (count == 1 and step != HOUR):
        raise export.refusal("is too short to give a case its steps. That takes two, or one hour.")
    edges = first + np.arange(count + 1) * step
    return Steps(as_times(edges[:-1], case_zone or request.zone or intervals.zone), edges)


def of_case(profiles: Profiles, times: pd.DatetimeIndex, series: Series, request: Request) -> Steps:
    """A case without a zone has no daylight saving, so its clock keeps the offset that holds in its first step."""
    zone, first = series.intervals.zone, times[0].tz_localize(None)
    year = TYPICAL_YEAR if series.intervals.typical_year else request.year or first.year
    moved = (first + pd.DateOffset(years=year - first.year) - first).total_seconds()
    if moved and not series.intervals.typical_year:
        request.understood.append(f"The file's {year} stands for the case's {first.year}, whatever the weekdays.")
    start = times[:1].as_unit("s").asi8[0] + moved
    taken_for_utc = times.tz is None and request.zone is None and str(zone) == "UTC"
    if times.tz is None and zone is not None:
        ahead = as_times(np.array([start]), request.zone or zone)[0].utcoffset().total_seconds()
        start -= ahead
        message = f"The case has no time zone, so its clock was taken to be {zones.fixed(ahead)} throughout."
        if taken_for_utc:
            request.warnings.append(f"{message} If it shows local time, give that --time-zone.")
        else:
            request.understood.append(message)
    return Steps(times, start + np.arange(len(times) + 1) * round(profiles.step_hours * HOUR), taken_for_utc)
