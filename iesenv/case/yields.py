"""What each kind of device puts into the three carriers, per kW of its set point."""

import numpy as np


def terms(kind: str, heat_efficiency: float) -> np.ndarray:
    """A row for each carrier, holding the factors of 1, of the efficiency, and of 1 over the efficiency."""
    one, times, over, none = *np.eye(3), np.zeros(3)
    if kind == "chp":
        return np.array([one, -over, heat_efficiency * over])
    if kind == "p2g":
        return np.array([-one, times, none])
    if kind in ("electric_boiler", "heat_pump"):
        return np.array([-one, none, times])
    if kind == "gas_boiler":
        return np.array([none, -over, one])
    if kind in ("heat_plant", "heat_storage"):
        return np.array([none, none, one])
    return np.array([one, none, none])
