"""What the gas and heat networks of pandapipes have in common: the fluid, junctions, pipes and valves, and flows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from iesenv._graphs import reachable
from iesenv.case.errors import quoted, refusal
from iesenv.case.schema import FRICTION_LAWS
from iesenv.convert._draft import Draft, Row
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
    in_service: bool  # For a valve, whether it is open.
    data: dict[str, float]

    @property
    def id(self) -> str:
        return str(self.row.index) if self.row.table == "pipe" else f"valve-{self.row.index}"


def bore_mm(row: Element) -> float:
    """Files from before pandapipes 0.14 give it in metres."""
    return row.positive("inner_diameter_mm") if "inner_diameter_mm" in row else 1000 * row.positive("diameter_m")


def conduits(net: Net, draft: Draft) -> list[Conduit]:
    junctions = net.by_index("junction")

    def conduit(row: Element, columns: tuple[str, str], in_service: bool, **data: float) -> Conduit:
        ends = row.node(columns[0], junctions), row.node(columns[1], junctions)
        data |= {"diameter_mm": bore_mm(row), "loss_coefficient": row.number("loss_coefficient", 0.0)}
        return Conduit(row, ends, in_service, data)

    both = ("from_junction", "to_junction")
    pipes = {
        row.index: conduit(row, both, row.on, length_m=1000 * row.number("length_km"), roughness_mm=row.number("k_mm"))
        for row in net.rows("pipe")
    }
    for pipe in pipes.values():
        if (sections := pipe.row.number("sections", 1)) > 1 and pipe.data["loss_coefficient"]:
            pipe.data["loss_coefficient"] *= sections
            message = "its loss_coefficient counts once for each of its sections, as in pandapipes."
            draft.note(message, "pipe", pipe.row.index)
    valves = []
    for row in net.rows("valve"):
        if row.word("et") == "pi":
            pipe = pipes[row.node("element", pipes)]
            pipe.in_service &= row.flag("opened", True)
            speed_ratio = (pipe.data["diameter_mm"] / bore_mm(row)) ** 2
            pipe.data["loss_coefficient"] += row.number("loss_coefficient", 0.0) * speed_ratio**2
        else:
            columns = ("junction", "element") if "element" in row else both
            valves.append(conduit(row, columns, row.flag("opened", True), length_m=0.0, roughness_mm=0.0))
    return [*pipes.values(), *valves]


def external_grids(net: Net, draft: Draft) -> list[Element]:
    """The external grids that hold a pressure. The others are noted."""
    junctions, holding = net.by_index("junction"), []
    for row in net.rows("ext_grid"):
        if row.on and junctions[row.node("junction", junctions)].on and row.word("type") != "t":
            holding.append(row)
        else:
            draft.note("is out of service or holds no pressure, and was left out.", row.table, row.index)
    return holding


def feed_k(net: Net, grid: Element) -> float:
    """The temperature at an external grid: what the grids at its junction hold, or else the junction's own."""
    node = grid.node("junction", net.by_index("junction"))
    beside = [row for row in net.rows("ext_grid") if row.on and row.number("junction") == node]
    held = [row.positive("t_k") for row in beside if "t_k" in row and row.word("type") != "p"]
    return float(np.mean(held)) if held else net.by_index("junction")[node].positive("tfluid_k")


def junctions_in_service(
    net: Net, draft: Draft, entries: Iterable[float], conduits: list[Conduit], arcs: Iterable[tuple[int, int]] = ()
) -> set[int]:
    """As in pandapipes, these include any junction that pipes or other `arcs` reach from the `entries`."""
    rows = net.rows("junction")
    at = {row.index: k for k, row in enumerate(rows)}
    ends = [*arcs, *(pair for item in conduits if item.in_service for pair in (item.ends, item.ends[::-1]))]
    numbered = np.array([[at[start], at[end]] for start, end in ends], int).reshape(-1, 2)
    reached = {rows[k].index for k in reachable(len(rows), numbered, np.array([at[node] for node in entries], int))}
    for row in (row for row in rows if not row.on):
        message = "but pipes in service reach it, so it is in service, as in pandapipes"
        message = message if row.index in reached else "and is kept as a node that no supply reaches"
        draft.note(f"is out of service, {message}.", row.table, row.index)
    return reached | {row.index for row in rows if row.on}


def mass_flow(draft: Draft, row: Element) -> float:
    """Of a sink or a source, in kg/s."""
    if "mdot_kg_per_s" not in row:
        draft.note("its flow is blank, and counts as 0, as in pandapipes.", row.table, row.index)
    return row.number("mdot_kg_per_s", 0.0) * row.number("scaling", 1)


def switch_off(draft: Draft, row: Element, load: Row) -> None:
    """A load has no status, so one that is out of service gets 0 kW."""
    draft.note("is out of service, so its kw is 0.", row.table, row.index)
    load |= {"kw": 0.0, "note": f"out of service: {load['kw']:g} kW"}


def one_temperature(draft: Draft, what: str, kelvins: list[float], weights: list[float] | None = None) -> float:
    """The mean of temperatures that a case holds once, in K."""
    mean = float(np.average(kelvins, weights=weights))
    if not math.isclose(min(kelvins), max(kelvins), abs_tol=0.01):
        span = f"{min(kelvins) - ZERO_C:.4g} to {max(kelvins) - ZERO_C:.4g} °C"
        draft.note(f"{what} has {span}; the mean, {mean - ZERO_C:.4g} °C, now holds everywhere.")
    return mean


def celsius(kelvin: float) -> float:
    return round(kelvin - ZERO_C, 10)
