"""The options for reading an export, and the messages that say how it was read."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real

from iesenv._errors import InputError
from iesenv.case import zones
from iesenv.case.errors import quoted
from iesenv.case.stamps import FIRST_YEAR, LAST_YEAR

_CHOICES = {
    "unit": ("kw", "kwh", "register"),
    "stamps": ("start", "end"),
    "dates": ("day-first", "month-first"),
    "decimal": (".", ","),
}


@dataclass
class Request:
    """The arguments of `add_profile`. `understood` and `warnings` grow as the file is read."""

    name: str
    column: str | None
    unit: str | None
    stamps: str | None
    fill: bool
    time_zone: str | None
    year: int | None
    where: Mapping[str, str]
    sheet: str | None
    dates: str | None
    decimal: str | None
    factor: float
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def zone(self) -> datetime.tzinfo | None:
        return None if self.time_zone is None else zones.named(str(self.time_zone))

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None:
                if (word := str(given).casefold()) not in choices:
                    raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {quoted(given)}.")
                setattr(self, name, word)
        if self.time_zone is not None and self.zone is None:
            raise InputError(zones.unknown(str(self.time_zone)))
        if self.year is not None and not (isinstance(self.year, Integral) and FIRST_YEAR <= self.year <= LAST_YEAR):
            raise InputError(f"year must be a year such as 2019, not {quoted(self.year)}.")
        if not isinstance(self.factor, Real) or not math.isfinite(self.factor):
            raise InputError(f"factor must be a finite number, not {quoted(self.factor)}.")
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must be a dict of a value for each column, not {quoted(self.where)}.")
