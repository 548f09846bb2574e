"""What the gas and heat networks of pandapipes have in common: the fluid, and pipes and valves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from iesenv.case.errors import quoted, refusal
from iesenv.case.schema import FRICTION_LAWS
from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net

ZERO_C = 273.15


class Fluid:
    """The fluid that is stored in a network, as an object or as data from its file."""

    def __init__(self, net: Net) -> None:
        fluid = net.entries.get("fluid")
        self.file = net.file
        self._data = fluid if isinstance(fluid, Mapping) else getattr(fluid, "__dict__", {})
        self._properties = self._data.get("all_properties")
        if not isinstance(self._properties, Mapping):
            raise refusal(net.file, "has no fluid. Give it one with pandapipes.create_fluid_from_lib.")
        self.name, self.is_gas = str(self._data.get("name")), bool(self._data.get("is_gas"))

    def at(self, name: str, argument: float, default: float | None = None) -> float:
        """A property at a temperature in K or, for the compressibility, at a pressure in bar."""
        rule: Any = self._properties.get(name) if self._properties else None
        if rule is None and default is not None:
            return default
        try:
            if hasattr(rule, "get_at_value"):
                return float(np.ravel(rule.get_at_value(np.array([argument])))[0])
            return _evaluate(rule, argument)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            message = f"the {name} of the fluid {quoted(self.name)} is missing, or in a form that cannot be read."
            raise refusal(self.file, message) from error


def _evaluate(rule: Any, argument: float) -> float:
    if "value" in rule:
        return float(np.ravel(rule["value"])[0])
    if "slope" in rule:
        return float(rule["offset"] + rule["slope"] * argument)
    if "eta0" in rule:
        heat = (rule["t0"] + rule["t_sutherland"]) / (rule["t_sutherland"] + argument)
        return float(rule["eta0"] * heat * (argument / rule["t0"]) ** 1.5)
    x, y = np.array(rule["x"], dtype=float), np.array(rule["y"], dtype=float)
    right = int(np.clip(np.searchsorted(x, argument), 1, len(x) - 1))  # Beyond the ends, extrapolate.
    return float(y[right] + (y[right] - y[right - 1]) / (x[right] - x[right - 1]) * (argument - x[right]))


def friction(net: Net, draft: Draft) -> str | float:
    options = net.options()
    # From pandapipes 0.18 on this may be an object, which a file holds as text such as "SwameeJain()".
    model = str(options.values.get("friction_model", "nikuradse")).partition("(")[0].lower()
    if model in ("swamee-jain", "swameejain"):
        draft.note("the friction model swamee-jain became colebrook, which it approximates.")
        return "colebrook"
    if model not in FRICTION_LAWS:
        draft.note(f"the friction model {quoted(model)} is not known here, and became colebrook.")
        return "colebrook"
    return options.number("iesenv_friction_factor") if "iesenv_friction_factor" in options else model


@dataclass
class Conduit:
    """A pipe, or a valve between two junctions."""

    row: Element
    ends: tuple[int, int]
    closed: bool  # As a switch is: it lets the fluid through.
    data: dict[str, float]

    @property
    def id(self) -> str:
        return str(self.row.index) if self.row.table == "pipe" else f"valve-{self.row.index}"


def bore_mm(row: Element) -> float:
    """Files from before pandapipes 0.14 give it in metres."""
    return row.positive("inner_diameter_mm") if "inner_diameter_mm" in row else 1000 * row.positive("diameter_m")


def conduits(net: Net) -> list[Conduit]:
    on = {junction.index: junction.on for junction in net.rows("junction")}

    def conduit(row: Element, columns: tuple[str, str], closed: bool, **data: float) -> Conduit:
        ends = row.node(columns[0], on), row.node(columns[1], on)
        data |= {"diameter_mm": bore_mm(row), "loss_coefficient": row.number("loss_coefficient", 0.0)}
        return Conduit(row, ends, closed and on[ends[0]] and on[ends[1]], data)

    both = ("from_junction", "to_junction")
    pipes = {
        row.index: conduit(row, both, row.on, length_m=1000 * row.number("length_km"), roughness_mm=row.number("k_mm"))
        for row in net.rows("pipe")
    }
    valves = []
    for row in net.rows("valve"):
        if row.word("et") == "pi":
            pipe = pipes[row.node("element", pipes)]
            pipe.closed &= row.flag("opened", True)
            speed_ratio = (pipe.data["diameter_mm"] / bore_mm(row)) ** 2
            pipe.data["loss_coefficient"] += row.number("loss_coefficient", 0.0) * speed_ratio**2
        else:
            columns = ("junction", "element") if "element" in row else both
            valves.append(conduit(row, columns, row.flag("opened", True), length_m=0.0, roughness_mm=0.0))
    return [*pipes.values(), *valves]


def one_temperature(draft: Draft, what: str, kelvins: list[float], weights: list[float] | None = None) -> float:
    """The mean of temperatures that a case holds once, in K."""
    mean = float(np.average(kelvins, weights=weights))
    if not math.isclose(min(kelvins), max(kelvins), abs_tol=0.01):
        span = f"{min(kelvins) - ZERO_C:.4g} to {max(kelvins) - ZERO_C:.4g} °C"
        draft.note(f"{what} has {span}; the mean, {mean - ZERO_C:.4g} °C, now holds everywhere.")
    return mean


def celsius(kelvin: float) -> float:
    return round(kelvin - ZERO_C, 10)
