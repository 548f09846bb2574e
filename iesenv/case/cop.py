"""A heat pump's COP from its temperatures. Where they vary, the COP is a further profile of the case."""

from collections.abc import Mapping

import numpy as np

from iesenv.case.sheet import Columns

MOST_COP = 10.0
_KELVIN = 273.15
Value = float | str  # a number, or the name of a profile


def carnot_cop(share: float, source_c: np.ndarray, supply_c: np.ndarray) -> np.ndarray:
    """share * (supply + 273.15) / (supply - source), and `MOST_COP` where the lift is too small for that to hold."""
    scaled = share * (supply_c + _KELVIN)
    return np.minimum(scaled / np.maximum(supply_c - source_c, scaled / MOST_COP), MOST_COP)


def efficiencies(devices: Columns) -> np.ndarray:
    """The column `efficiency` of devices whose `supply_c` is filled in, with each COP in its place."""
    values = devices["efficiency"].copy()
    for row, (share, source, supply) in _heat_pumps(devices).items():
        varies = isinstance(source, str) or isinstance(supply, str)
        values[row] = _name(share, source, supply) if varies else float(carnot_cop(share, *np.array([source, supply])))
    return values


def profiles(devices: Columns, known: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The profiles that `efficiencies` names, from the `known` ones."""
    return {
        _name(share, *temperatures): carnot_cop(share, *(np.asarray(known.get(each, each)) for each in temperatures))  # type: ignore[arg-type]
        for share, *temperatures in _heat_pumps(devices).values()
        if any(isinstance(each, str) for each in temperatures)
    }


def _heat_pumps(devices: Columns) -> dict[int, tuple[float, Value, Value]]:
    rows = np.flatnonzero(devices["carnot_share"] > 0).tolist()
    return {row: (devices["carnot_share"][row], devices["source_c"][row], devices["supply_c"][row]) for row in rows}


def _name(share: float, source: Value, supply: Value) -> str:
    return f"COP ({share:.12g} of Carnot, {source} to {supply})"
