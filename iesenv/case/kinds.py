"""The kinds of device, by the kW that each puts into a carrier per kW of its set point."""

from typing import NamedTuple

import numpy as np

CARRIERS = ("power", "gas", "heat")


class Yield(NamedTuple):
    """constant + times * efficiency + (over + heat_over * heat_efficiency) / efficiency."""

    constant: float = 0.0
    times: float = 0.0
    over: float = 0.0
    heat_over: float = 0.0


class Kind(NamedTuple):
    power: Yield | None = None
    gas: Yield | None = None
    heat: Yield | None = None
    store: bool = False  # Its set point may be negative, and moves its level.
    renewable: bool = False  # Without a set point it gives all that it can.
    charger: bool = False  # It takes what its sessions need, and without a set point at once.

    @property
    def carriers(self) -> tuple[str, ...]:
        return tuple(carrier for carrier in CARRIERS if getattr(self, carrier))

    def terms(self, heat_efficiency: float) -> np.ndarray:
        """A row for each carrier, holding the factors of 1, of the efficiency, and of 1 over the efficiency."""
        ports = [getattr(self, carrier) or Yield() for carrier in CARRIERS]
        return np.array(
            [(y.constant, y.times, y.over + (y.heat_over and y.heat_over * heat_efficiency)) for y in ports]
        )


_GIVES, _TAKES = Yield(constant=1), Yield(constant=-1)
_PRODUCT, _FUEL = Yield(times=1), Yield(over=-1)

KINDS = {
    "chp": Kind(power=_GIVES, gas=_FUEL, heat=Yield(heat_over=1)),
    "p2g": Kind(power=_TAKES, gas=_PRODUCT),
    "electric_boiler": Kind(power=_TAKES, heat=_PRODUCT),
    "heat_pump": Kind(power=_TAKES, heat=_PRODUCT),
    "gas_boiler": Kind(gas=_FUEL, heat=_GIVES),
    "pv": Kind(power=_GIVES, renewable=True),
    "wind": Kind(power=_GIVES, renewable=True),
    "generator": Kind(power=_GIVES),
    "heat_plant": Kind(heat=_GIVES),
    "battery": Kind(power=_GIVES, store=True),
    "heat_storage": Kind(heat=_GIVES, store=True),
    "gas_source": Kind(gas=_GIVES),
    "power_sink": Kind(power=_TAKES),
    "gas_sink": Kind(gas=_TAKES),
    "heat_sink": Kind(heat=_TAKES),
    "charger": Kind(power=_TAKES, charger=True),
}
CONVERTERS = tuple(name for name, kind in KINDS.items() if len(kind.carriers) > 1)
STORES = tuple(name for name, kind in KINDS.items() if kind.store)
RENEWABLES = tuple(name for name, kind in KINDS.items() if kind.renewable)
CHARGERS = tuple(name for name, kind in KINDS.items() if kind.charger)
SINKS = tuple(name for name, kind in KINDS.items() if all(getattr(kind, port) == _TAKES for port in kind.carriers))
