"""From clock times to instants: time zones and daylight saving."""

import datetime
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from iesenv.case.errors import hint, quoted
from iesenv.case.stamps import Reading

# One zone for each widespread rule of daylight saving, and then for each other offset under those rules.
RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
    "Asia/Jerusalem",
)
OFFSETS = ("America/Chicago", "America/Denver", "America/Los_Angeles", "America/Halifax", "Australia/Adelaide")
_UNIT = pd.to_datetime(["2000-01-01"]).unit  # What users get from pandas, so that their stamps equal ours.


def named(name: str) -> datetime.tzinfo | None:
    try:
        # Through pandas, whose own kind of zone is the one that it converts quickly.
        return pd.DatetimeIndex([], tz=zoneinfo.ZoneInfo(name).key).tz
    except (KeyError, ValueError, OSError):
        return None


def unknown(name: str) -> str:
    """What to say of a name that is no zone's."""
    return f"{quoted(name)} is not a time zone.{hint(name, sorted(zoneinfo.available_timezones()))}"


def fixed(seconds: float) -> datetime.tzinfo:
    """The zone that is always so far ahead of UTC."""
    return datetime.timezone(datetime.timedelta(seconds=float(seconds)))


def repeated(clock: np.ndarray) -> np.ndarray:
    """Which stamps are the later of two alike, in rows that run either way in time."""
    return pd.Index(clock).duplicated(keep="last" if clock[0] > clock[-1] else "first")


def instants(reading: Reading, zone: datetime.tzinfo | None, again: np.ndarray | None = None) -> pd.DatetimeIndex:
    """Stamps in `zone`; NaT for a time that it skips. `again` marks the second pass of a repeated hour."""
    clock = pd.DatetimeIndex(reading.clock).as_unit(_UNIT)
    stated = ~np.isnan(reading.offset)
    if zone is None:
        return clock.where(~stated)
    utc = (clock - pd.to_timedelta(np.nan_to_num(reading.offset), unit="s")).tz_localize("UTC").tz_convert(zone)
    if stated.all():
        return utc.as_unit(_UNIT)
    first = np.ones(len(clock), dtype=bool) if again is None else ~again
    return clock.tz_localize(zone, ambiguous=first, nonexistent="NaT").where(~stated, utc).as_unit(_UNIT)


def of_offsets(reading: Reading) -> datetime.tzinfo:
    """A zone whose offsets from UTC are those of these stamps. If there is none, the first stamp's offset."""
    first = fixed(reading.offset[0])
    if (reading.offset == reading.offset[0]).all():
        return first
    changes = np.flatnonzero(np.diff(reading.offset))[:20]
    rows = np.concatenate([changes, changes + 1, [0, -1]])
    sample = Reading(reading.clock[rows], reading.offset[rows], {})
    shows = (zone for zone in _zones() if (instants(sample, zone).tz_localize(None) == sample.clock).all())
    return next(shows, first)


def _zones() -> Iterator[datetime.tzinfo]:
    yield from filter(None, map(named, RULES + OFFSETS))
    yield from filter(None, map(named, sorted(zoneinfo.available_timezones())))
