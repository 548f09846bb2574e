"""Numbers and names as a reader wants them."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from iesenv import Case
from iesenv.case.schema import TABLES

BLANK = "–"
HALF_CENT = 0.005  # Less money than this is shown as none.

NAMES = {
    "buses": "bus",
    "gas_nodes": "gas node",
    "heat_nodes": "heat node",
    "lines": "line",
    "transformers": "transformer",
    "gas_pipes": "gas pipe",
    "gas_regulators": "gas regulator",
    "heat_pipes": "heat pipe",
    "devices": "device",
    "supplies": "supply",
    "loads": "load",
    "chp": "CHP",
    "pv": "PV",
    "p2g": "power-to-gas",
    "co2": "CO₂",
    "co2_t": "CO₂ above the cap (t a year)",
    "om": "operation and maintenance",
    "load": "demand",
    "loss": "network losses",
    "pump": "pumps",
    "heating": "buildings' heating",
    "power_heating": "buildings' heat pumps and electric heating",
    "gas_heating": "gas heating",
    "fuel_heating": "heating with other fuels",
    "heat_heating": "substation losses",
    "v_min_pu": "lowest voltage (pu)",
    "v_max_pu": "highest voltage (pu)",
    "p_min_bar": "lowest pressure (bar)",
    "p_max_bar": "highest pressure (bar)",
    "dp_min_bar": "least pressure difference (bar)",
    "dp_max_bar": "most pressure difference (bar)",
    "max_kw": "capacity (kW)",
    "capacity_kw": "capacity (kW)",
    "capacity_kwh": "content (kWh)",
    "export_max_kw": "backflow (kW)",
    "backflow_kw": "backflow (kW)",
    "unserved_kw": "unserved (kW)",
    "unserved_kwh": "unserved (kWh)",
}


def name(key: str) -> str:
    """The everyday name of a table, device kind or quantity."""
    return NAMES.get(key, key.replace("_", " "))


def label(key: str) -> str:
    """The name as it starts a sentence or a cell."""
    return capital(name(key))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def own_names(case: Case, table: str) -> dict[str, str]:
    """By id, the names of the rows that have one. Rows with the same name are told apart by their ids."""
    columns = case._content.tables.get(table, {})
    if "id" not in columns:
        return {}
    uses, rows = Counter(columns["name"]), zip(columns["id"], columns["name"], strict=True)
    return {id_: own if uses[own] == 1 else f"{own} ({id_})" for id_, own in rows if own}


def assets(frame: pd.DataFrame, case: Case) -> list[str]:
    """Each row's asset, by its name or else its id: "Gas pipe G1". A name that says what it is stands alone."""
    names = {table: own_names(case, table) for table in set(frame["table"])}
    loads = case._content.tables["loads"]
    buildings = set(loads["id"][(loads["type"] != "") | (loads["options"] != "")]) if "loads" in names else set()

    def asset(table: str, id_: str) -> str:
        own, kind = names[table].get(id_, ""), "building" if table == "loads" and id_ in buildings else name(table)
        alone = own and (table == "devices" or kind.split()[-1] in own.casefold().split())
        return own if alone else f"{capital(kind)} {own or id_}"

    return [asset(table, id_) for table, id_ in zip(frame["table"], frame["id"], strict=True)]


def types(frame: pd.DataFrame, case: Case) -> list[str]:
    """Each row's type, by its name or else its id."""
    names = {table: own_names(case, TABLES[table].types) for table in set(frame["table"])}
    return [names[table].get(id_, id_) for table, id_ in zip(frame["table"], frame["type"], strict=True)]


def known(value: Any) -> bool:
    return value is not None and not pd.isna(value) and math.isfinite(value)


def number(value: Any, digits: int = 4) -> str:
    """At least `digits` significant digits, with no exponent and no trailing zeros after the point."""
    if not known(value):
        return BLANK
    if abs(value) < 5e-7:
        return "0"
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 6)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def fixed(value: Any, places: int) -> str:
    return f"{round(value, places) + 0:,.{places}f}" if known(value) else BLANK


def decimals(largest: float, whole_from: float, places: int) -> int:
    """The decimals of a column: none once its largest figure reaches `whole_from`."""
    return 0 if largest >= whole_from else places


def tonnes(value: Any) -> str:
    return number(value, 3)


def rate(value: Any) -> str:
    """A price per kWh."""
    return fixed(value, 4)


def amount(value: Any) -> str:
    """Money without its currency: whole units, but cents for small sums."""
    if not known(value):
        return BLANK
    if abs(value) < HALF_CENT:
        return "0"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:,.2f}"


def amounts(values: Iterable[Any]) -> list[str]:
    """A column of money: all in whole units, unless all of it is small."""
    values = list(values)
    if any(known(value) and abs(value) >= 1000 for value in values):
        return [f"{round(value):,}" if known(value) else BLANK for value in values]
    return [amount(value) for value in values]


def money(value: Any, currency: str) -> str:
    """Money for a sentence: 12.35 million EUR."""
    if not known(value):
        return BLANK
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{value / size:,.2f} {word} {currency}".strip()
    return f"{amount(value)} {currency}".strip()


def per(currency: str, what: str) -> str:
    """A heading with its currency, where the case names one: Cost (EUR)."""
    return f"{what} ({currency})" if currency else what


def energy(kwh: Any) -> str:
    if not known(kwh):
        return BLANK
    for size, unit in ((1e6, "GWh"), (1e3, "MWh")):
        if abs(kwh) >= size:
            return f"{number(kwh / size, 3)} {unit}"
    return f"{number(round(kwh, 3), 3)} kWh"


def length(metres: float) -> str:
    return f"{number(metres / 1000, 3)} km" if metres >= 1000 else f"{number(metres, 2)} m"


def percent(share: Any) -> str:
    return f"{number(round(100 * share, 4), 2)}%" if known(share) else BLANK


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{number(round(seconds, 2), 2)} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def count(n: float, noun: str) -> str:
    return f"{number(n)} {noun if n == 1 else noun + 's'}"


def listing(items: Iterable[str]) -> str:
    """a, b and c."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def moment(time: Any) -> str:
    """A time stamp to the minute, or the row number of a case without a clock."""
    return time.strftime("%Y-%m-%d %H:%M") if isinstance(time, pd.Timestamp) else str(time)


def failings(violations: int, unserved_kwh: float) -> str:
    """What is wrong with a result that is not sound, to follow its name in a sentence."""
    broken = [f"breaks a limit {'once' if violations == 1 else count(violations, 'time')}"] if violations else []
    return listing(broken + ([f"leaves {energy(unserved_kwh)} unserved"] if unserved_kwh > 0 else []))
