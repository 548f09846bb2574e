"""`add_profile`, from the file to the changed case."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv._folders import user_path
from iesenv.case import stamps as spelling
from iesenv.case.adding import resampling, steps
from iesenv.case.adding.axis import Axis, find_axis
from iesenv.case.adding.intervals import find_intervals
from iesenv.case.adding.layout import Export, read_export
from iesenv.case.adding.request import Request
from iesenv.case.adding.storing import Stored
from iesenv.case.adding.values import Values, read_values
from iesenv.case.errors import quoted
from iesenv.case.time_series import HOUR


def add_profile(
    case: str | os.PathLike[str],
    file: str | os.PathLike[str],
    name: str,
    *,
    column: str | None = None,
    unit: str | None = None,
    stamps: str | None = None,
    fill: bool = False,
    time_zone: str | None = None,
    year: int | None = None,
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    factor: float = 1.0,
) -> pd.Series:
    """Add the profile `name` to a case's folder or workbook, from an export of a meter, prices or weather.

    The case is changed in place. Where the file leaves a doubt, this raises `InputError` and changes nothing. Returns
    the profile by time, with how the file was read in `attrs["understood"]`.

    Args:
        column: The column of values, or a part of its name.
        unit: "kw" for means, "kwh" for the energy of each step, or "register" for meter readings.
        stamps: Whether a stamp marks the "start" or the "end" of its step.
        fill: Estimate the steps that the file lacks.
        time_zone: That of the file or of the case, whichever names none.
        year: The file's year that stands for the case's.
        where: Read only the rows that have these values in these columns.
        sheet: The sheet, if the file is a workbook.
        dates: "day-first" or "month-first", for dates such as 03/04/2025.
        decimal: The file's decimal mark, "." or ",".
        factor: Multiplies the values.
    """
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be a path, not {quoted(file)}.")
    request = Request(name, column, unit, stamps, fill, time_zone, year, where or {}, sheet, dates, decimal, factor)
    stored = Stored(case, request)
    export = read_export(user_path(file), request)
    profile = _profile(export, stored, request)
    stored.add(profile)
    for message in request.warnings:
        warnings.warn(message, stacklevel=2)
    profile.attrs["understood"] = request.understood
    return profile


def _profile(export: Export, stored: Stored, request: Request) -> pd.Series:
    axis = find_axis(export)
    values = read_values(export, axis, request)
    kind = _kind(export, axis, values, request)
    if kind == "register":
        axis = _of_readings(axis, request)
    times = stored.profiles.times
    intervals = find_intervals(export, axis, values.numbers, kind == "register", times, stored.zone, request)
    series = resampling.as_means(export, intervals, values, kind, request)
    request.understood.append(_extent(series))
    if times is None:
        grid = steps.of_export(export, series, stored.zone, request)
    else:
        grid = steps.of_case(stored.profiles, times, series, request)
    if kind == "register":
        series = resampling.extended_to_edges(series, grid.edges, request)
    means = _without_gaps(export, series, grid, values.label, request)
    profile = pd.Series([float(f"{mean:.12g}") + 0.0 for mean in means], grid.times, name=stored.name)
    in_kw = kind != "kw" or (values.unit is not None and values.unit.kind in ("power", "energy"))
    energy = f" That is {means.sum() * grid.seconds / HOUR:,.1f} kWh." if in_kw else ""
    request.understood.append(
        f"The profile has {len(means):,} steps of {_duration(grid.seconds)} from {grid.times[0]}, "
        f"with values from {means.min():.6g} to {means.max():.6g} and a mean of {means.mean():.6g}.{energy}"
    )
    return profile


def _kind(export: Export, axis: Axis, values: Values, request: Request) -> str:
    """kw, kwh or register. To tell a register the values must run forwards in time, and some files run backwards."""
    first, last = spelling.readings([axis.stamps.text[0], axis.stamps.text[-1]])[0].clock.astype(float)
    ordered = values.numbers[::-1] if last < first else values.numbers
    return resampling.kind_of(export, abs(last - first) / HOUR, values, ordered, request)


def _of_readings(axis: Axis, request: Request) -> Axis:
    """A reading is taken at its stamp, which of a pair is the later unless the user says otherwise."""
    if axis.ends is None and request.stamps:
        request.understood.append("--stamps has no effect, as a reading is taken at its stamp.")
    return replace(axis, stamps=axis.stamps if axis.ends is None or request.stamps == "start" else axis.ends, ends=None)


def _duration(seconds: float) -> str:
    return f"{seconds / 60:g} min" if seconds < HOUR else f"{seconds / HOUR:g} h"


def _span(series: resampling.Series) -> str:
    intervals = series.intervals
    first, last = steps.as_times(np.array([intervals.start[0], intervals.end[-1]]), intervals.zone)
    return f"runs from {first} to {last}"


def _extent(series: resampling.Series) -> str:
    step = series.intervals.step
    spacing = f"in steps of {_duration(step)}" if step else "at irregular times"
    return f"The file {_span(series)}, {spacing}."


def _without_gaps(
    export: Export, series: resampling.Series, grid: steps.Steps, label: str, request: Request
) -> np.ndarray:
    """The means over the steps. What the file lacks of them is filled on request, and is else refused."""
    intervals, edges, times = series.intervals, grid.edges, grid.times
    shifted = " If the case's clock is not UTC, give its --time-zone." * grid.taken_for_utc
    means, missing = resampling.over_steps(intervals, series.means, edges)
    if np.isnan(means).all():
        year = steps.as_times(np.median(intervals.start, keepdims=True), intervals.zone)[0].year
        advice = f" To let another year stand for the case's, give --year {year}."
        advice = advice if year != times[0].year else shifted
        raise export.refusal(f"{_span(series)}, and has no value for the case, from {times[0]} to {times[-1]}.{advice}")
    if series.spread.any():
        missing = resampling.over_steps(intervals, np.where(series.spread, np.nan, series.means), edges)[1]
    if not (gaps := np.flatnonzero(missing > 1e-9)).size:
        return means
    seconds, first = round(missing.sum() * grid.seconds), gaps[0]
    lack = f"{_duration(seconds)} in {len(gaps):,} of {len(means):,} steps, first at {times[first]}"
    if request.fill:
        how = "A register's energy is spread evenly." if series.spread.any() else resampling.HOW_FILLED
        request.warnings.append(f"Filled {lack}. {how}")
        return resampling.filled(means, grid.seconds)
    after = np.searchsorted(intervals.end, edges[first], "right")
    blank = np.isnan(series.means) | series.spread | (intervals.start > np.r_[np.inf, intervals.end[:-1]])
    if intervals.start[0] > edges[first] or not blank[after:].any():
        advice = "Use a longer export, or give --fill to estimate the rest."
        if intervals.start[0] - edges[0] == intervals.step and not request.stamps:
            advice = f"If its stamps mark each step's end, give --stamps end. {advice}"
        raise export.refusal(f"{_span(series)}, and so lacks {lack}.{shifted} {advice}")
    row = int(intervals.rows[after + np.argmax(blank[after:])])
    raise export.refusal(f"has a gap: it lacks {lack}. Give --fill to estimate what is missing.", row, label)
