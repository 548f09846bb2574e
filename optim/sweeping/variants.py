"""The grid of a sweep, and the case of each of its points."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from iesenv import Case, CaseError, InputError
from iesenv.case.errors import quoted
from iesenv.case.kinds import KINDS
from iesenv.case.schema import ASSETS, CARRIERS, SETTINGS, TABLES
from iesenv.case.settings import key_hint

Values = dict[str, Any]

MOST_VARIANTS = 10_000
# What each factor scales, and the parts of a case to which it can be narrowed, as in `factor.price.gas`.
SCOPES = {"price": CARRIERS, "demand": CARRIERS, "growth": CARRIERS, "cost": (*ASSETS, *KINDS)}
FACTORS = {
    f"factor.{what}{'.' if scope else ''}{scope}": (what, scope)
    for what, scopes in SCOPES.items()
    for scope in ("", *scopes)
}


def grid(vary: Mapping[str, Any]) -> dict[str, Values]:
    """Every combination of the values, by a name such as "costs.co2_per_t=100, factor.price.gas=2"."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('vary must map at least one key to its values, as in {"costs.co2_per_t": [0, 100]}.')
    axes = {key: _axis(key, values) for key, values in vary.items()}
    if (size := math.prod(map(len, axes.values()))) > MOST_VARIANTS:
        raise InputError(f"This grid has {size:,} variants, and a sweep takes at most {MOST_VARIANTS:,}.")
    points = (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))
    return {name_of(values): values for values in points}


def name_of(values: Values) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


def _axis(key: str, values: Any) -> list[Any]:
    if key not in SETTINGS and key not in FACTORS:
        raise InputError(
            f"There is no setting or factor {quoted(key)}.{key_hint(str(key), [*SETTINGS, *FACTORS])} "
            "To scale what is in the tables, use factor.price, factor.demand, factor.growth or factor.cost, "
            "which can be narrowed: factor.price.gas."
        )
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    axis = [_value(key, value) for value in values]
    if not axis:
        raise InputError(f"{key} has no values to vary over.")
    if len(set(axis)) < len(axis):
        raise InputError(f"{key} has the same value twice.")
    return axis


def _value(key: str, given: Any) -> Any:
    """A number where the key takes one, so that 2, 2.0 and "2" are one variant; else text."""
    if given is None or not str(given).strip():
        raise InputError(f"{key} has a blank value.")
    if key in SETTINGS and SETTINGS[key].kind == "text":
        return str(given)
    try:
        number = float(given)
    except (TypeError, ValueError):
        number = math.nan
    if key in FACTORS and not 0 <= number < math.inf:
        raise InputError(f"{key} must be a number of at least 0, not {quoted(given)}.")
    if not math.isfinite(number):
        return str(given).strip()
    return int(number) if number.is_integer() else number


def varied(case: Case, values: Values) -> Case:
    """The case with these settings changed and these factors applied."""
    settings = {key: value for key, value in values.items() if key in SETTINGS}
    try:
        case = case.replace(settings=settings) if settings else case
        for key in (key for key in values if key in FACTORS):
            what, scope = FACTORS[key]
            tables = SCALERS[what](case, scope, values[key])
            if not tables:
                raise InputError(f"{key} would change nothing, since this case has no such {what}.")
            case = case.replace(**tables)
    except CaseError as error:
        raise InputError(f"The variant {name_of(values)} is not a valid case. {error}") from error
    return case


def _prices(case: Case, carrier: str, factor: float) -> dict[str, pd.DataFrame]:
    """Purchase and export prices. A profile is scaled in a copy, since other columns may name it too."""
    supplies, profiles = case.supplies, case.profiles
    scaled: dict[str, str] = {}
    found = False
    for row in supplies.index[_of(supplies, carrier)]:
        for column in ("price_per_kwh", "export_price_per_kwh"):
            price = supplies.at[row, column]
            if isinstance(price, str):
                if price not in scaled:
                    scaled[price] = _unused(f"{price}_scaled", profiles.columns)
                    profiles[scaled[price]] = factor * profiles[price]
                supplies.at[row, column], found = scaled[price], True
            elif abs(price) > 0:
                supplies.at[row, column], found = factor * price, True
    return ({"supplies": supplies} if found else {}) | ({"profiles": profiles} if scaled else {})


def _unused(name: str, taken: Iterable[str]) -> str:
    return _unused(f"{name}_again", taken) if name.casefold() in map(str.casefold, taken) else name


def _demand(case: Case, carrier: str, factor: float) -> dict[str, pd.DataFrame]:
    return _scaled("loads", case.loads, _of(case.loads, carrier), ["kw", "kvar"], factor)


def _growth(case: Case, carrier: str, factor: float) -> dict[str, pd.DataFrame]:
    return _scaled("loads", case.loads, _of(case.loads, carrier), ["growth_per_stage"], factor)


def _costs(case: Case, scope: str, factor: float) -> dict[str, pd.DataFrame]:
    """The prices in the catalogues: all, those of one table of assets, or those of one kind of device."""
    tables: dict[str, pd.DataFrame] = {}
    for asset in ["devices"] if scope in KINDS else [scope] if scope else ASSETS:
        name = TABLES[asset].types
        types = case.table(name)
        rows = types["kind"] == scope if scope in KINDS else types["id"].notna()
        tables |= _scaled(name, types, rows, ["cost" if "cost" in types else "cost_per_m"], factor)
    return tables


def _of(frame: pd.DataFrame, carrier: str) -> pd.Series:
    return frame["carrier"].isin([carrier] if carrier else CARRIERS)


def _scaled(
    name: str, frame: pd.DataFrame, rows: pd.Series, columns: list[str], factor: float
) -> dict[str, pd.DataFrame]:
    """The table with these cells scaled, or nothing where all of them are blank or zero."""
    if not (frame.loc[rows, columns].abs() > 0).any(axis=None):
        return {}
    frame.loc[rows, columns] *= factor
    return {name: frame}


SCALERS = {"price": _prices, "demand": _demand, "growth": _growth, "cost": _costs}
