"""The limits as an agent is charged for them: each is of a kind, and has a band in which its excess is measured."""

import numpy as np
from numpy.typing import NDArray

from iesenv.case import assets
from iesenv.envs._signals import nominal_kw
from iesenv.physics.model import Model
from iesenv.physics.records import GAS

# Each kind, with the column of the results that its limits are on.
KINDS = {
    "voltage": "v_pu",
    "power_loading": "power_loading",
    "gas_pressure": "extended_p_bar",
    "gas_loading": "gas_loading",
    "heat_pressure": "dp_bar",
    "heat_loading": "heat_loading",
    "backflow": "backflow_kw",
    "collapse": "overload",
}
_USUAL_BAND_PU = 0.1  # where a bus has only one limit


def kinds(model: Model) -> NDArray[np.int64]:
    """Of each limit."""
    kind = np.zeros(len(model.work.limits), np.int64)
    for number, column in enumerate(KINDS.values()):
        kind[model.limits_on(column)] = number
    return kind


def per_band(model: Model) -> NDArray[np.float64]:
    """For each limit, what turns the simulator's margin into a share of the band."""
    buses, gas, heat, supplies = (
        assets.arrays(model.case, t) for t in ("buses", "gas_nodes", "heat_nodes", "supplies")
    )
    volts = np.where(buses["v_min_pu"] > 0, buses["v_max_pu"] - buses["v_min_pu"], np.nan)
    supply_bar = supplies["p_bar"][model.supply_carrier == GAS].max(initial=0)
    bands = {
        "v_pu": np.where(np.isfinite(volts), volts, _USUAL_BAND_PU),
        "extended_p_bar": np.where(np.isfinite(gas["p_max_bar"]), gas["p_max_bar"], supply_bar) - gas["p_min_bar"],
        "dp_bar": heat["dp_max_bar"] - heat["dp_min_bar"],
        "backflow_kw": _network_kw(model),
    }
    scale = model.limits["scale"].to_numpy(float)
    band = scale.copy()
    for column, widths in bands.items():
        own = model.limits_on(column)
        width = widths[model.work.limits["column"][own].astype(int) - model.columns[column].start]
        band[own] = np.where(np.isfinite(width) & (width > 0), width, scale[own])
    return scale / band


def _network_kw(model: Model) -> NDArray[np.float64]:
    """By supply: the `kw` of its network's loads, or the capacity of the devices on it if that is more."""
    network = model.supply_network[:, None]
    loads = (model.load_network == network) @ np.abs(nominal_kw(model.case))
    return np.asarray(np.maximum(loads, (model.device_network == network[..., None]).any(axis=2) @ model.capacity_kw))
