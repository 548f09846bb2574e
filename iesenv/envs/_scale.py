"""The sizes of a district, which the other observations divide out. They never change during an episode."""

import numpy as np
from numpy.typing import NDArray

from iesenv.case.schema import CARRIERS
from iesenv.envs._kernel import BOUND
from iesenv.envs._operation import NEED_HOURS
from iesenv.envs._signals import nominal_kw
from iesenv.physics.model import Model

_DECADES = 6  # so that 1 stands for a gigawatt


def sizes(model: Model, size_kw: float) -> dict[str, float]:
    """By the names of their observations."""
    devices, supplies, kw = model.ids["devices"], model.work.supplies, np.abs(nominal_kw(model.case))
    found = {"scale": np.log10(size_kw) / _DECADES}
    found |= {
        f"scale.load.{CARRIERS[c]}": kw[model.load_carrier == c].sum() / size_kw
        for c in sorted(set(model.load_carrier) - {-1})
    }
    found |= {f"scale.capacity.{name}": kw / size_kw for name, kw in zip(devices, model.capacity_kw, strict=True)}
    for k in np.flatnonzero(model.is_store):
        found[f"scale.energy.{devices[k]}"] = model.capacity_kwh[k] / (NEED_HOURS * size_kw)
    for supply in supplies[np.argsort(supplies["row"])]:
        for limit in ("max_kw", "export_max_kw"):
            if np.isfinite(supply[limit]) and not supply[f"{limit}_at"]:
                found[f"scale.{limit}.{model.ids['supplies'][supply['row']]}"] = supply[limit] / size_kw
    return dict(zip(found, bent(np.array(list(found.values()))).tolist(), strict=True))


def bent(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """`_kernel.bend` of an array."""
    return np.where(np.abs(x) <= 1, x, np.sign(x) * (BOUND - 1 / np.maximum(np.abs(x), 1)))
