"""The laws that hold for numbers and arrays alike, in compiled code and outside it."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from iesenv.physics.jit import OPTIONS

BASE_KVA = 1000.0
NORMAL_BAR = 1.01325
NORMAL_K = 273.15
GRAVITY_M_PER_S2 = 9.81
PA_PER_BAR = 1e5


@register_jitable(**OPTIONS)
def compressibility(per_bar: float, abs_bar: Any) -> Any:
    """Z = 1 + slope * p, kept positive far outside the range where a straight line holds."""
    return np.maximum(1 + per_bar * abs_bar, 0.1)


@register_jitable(**OPTIONS)
def mean_abs_bar(first: Any, second: Any) -> Any:
    """Along a gas pipe with these pressures at its ends: 2/3 (p1^3 - p2^3) / (p1^2 - p2^2)."""
    return (2 / 3) * (first + second * second / (first + second))


@register_jitable(**OPTIONS)
def height_factor(lapse_per_m: float, rise_m: Any, z: Any) -> Any:
    """p2 / p1 in a column of gas at rest: exp(-g rho_n T_n rise / (p_n T Z))."""
    return np.exp(-lapse_per_m * rise_m / z)


@register_jitable(**OPTIONS)
def pump_power_kw(density: float, efficiency: float, flow_kg_per_s: Any, dp_bar: Any) -> Any:
    """P = m dp / (rho eta)."""
    return flow_kg_per_s * dp_bar * (PA_PER_BAR / 1000) / (density * efficiency)


@register_jitable(**OPTIONS)
def device_yield(constant: Any, times: Any, over: Any, efficiency: Any) -> Any:
    """kW into one carrier per kW of set point."""
    return constant + times * efficiency + over / efficiency


@register_jitable(**OPTIONS)
def tap_ratio(step_percent: Any, position: Any) -> Any:
    """The factor on a transformer's `from_kv`. Its impedance at the `to` side, and its rated currents, stay."""
    return 1 + step_percent * position / 100


@register_jitable(**OPTIONS)
def squared(phasor: Any) -> Any:
    return phasor.real * phasor.real + phasor.imag * phasor.imag
