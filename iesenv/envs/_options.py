"""The options that every form of the environment takes, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from iesenv._errors import InputError
from iesenv.case.errors import hint, quoted
from iesenv.envs._splits import SPLITS


@dataclass(frozen=True, kw_only=True)
class Options:
    """`DistrictEnv` documents them. None stands for a default that depends on the case."""

    episode_hours: float | None = None
    split: str = "train"
    forecast_hours: float | Sequence[float] = 24
    forecast_error: float = 1.0
    network_state: bool = False
    shedding: bool = False
    violation_penalty: float | None = None
    storage_value: Mapping[str, float] | None = None
    price_scale: float | None = None
    reward_scale: float | None = None
    device_outages: float = 0.0
    branch_outages: float = 0.0
    repair_hours: float = 4.0
    version: int = 0
    safe_actions: bool = False
    node_loads: bool = False
    district_scale: bool = False

    def __post_init__(self) -> None:
        if self.version not in (0, 1):
            raise InputError(f"version must be 0 or 1, not {self.version!r}.")
        for name in ("network_state", "shedding", "safe_actions", "node_loads", "district_scale"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.split not in SPLITS:
            raise unknown("split", self.split, SPLITS)
        for name in ("episode_hours", "price_scale", "reward_scale"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), above=0)
        if self.violation_penalty is not None:
            check_number("violation_penalty", self.violation_penalty, at_least=0)
        check_number("forecast_error", self.forecast_error, at_least=0, at_most=5)
        check_number("repair_hours", self.repair_hours, above=0)
        for name in ("device_outages", "branch_outages"):
            check_number(name, getattr(self, name), at_least=0, at_most=1)
        if not isinstance(self.storage_value, Mapping | None):
            raise InputError("storage_value must be a dict from the id of a store to money per kWh.")


NAMES = tuple(field.name for field in fields(Options))


def read_options(given: Mapping[str, Any]) -> Options:
    for name in given:
        if name not in NAMES:
            raise unknown("option", name, NAMES)
    return Options(**given)


def unknown(what: str, name: object, known: Sequence[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    return InputError(f"There is no {what} {quoted(name)}.{hint(str(name), known)}")


def check_number(
    name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf, at_most: float = math.inf
) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}.")
    if number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {number:g}.")
    if number > at_most:
        raise InputError(f"{name} must be at most {at_most:g}, not {number:g}.")
    return number


def check_count(name: str, value: Any, at_least: int = 1) -> int:
    number = check_number(name, value, at_least=at_least)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number:g}.")
    return int(number)


def whole_steps(name: str, hours: Any, step_hours: float) -> int:
    steps = check_number(name, hours, above=0) / step_hours
    if not math.isclose(steps, round(steps), rel_tol=1e-6):
        raise InputError(f"{name} must be a multiple of the case's step of {step_hours:g} h, not {hours:g}.")
    return round(steps)
