"""The numbers of the convex model for some steps. Arrays are [steps, items], and power is in `Places.unit_kw`.

A node's *potential* is its squared voltage, its squared absolute gas pressure (scaled), or its pressure difference
between supply and return. A branch's flow is the one at its middle, with half of its loss drawn at each end, so that
every law reads the same from either side.
"""

from typing import Any, NamedTuple

import numpy as np

KNEE = np.sqrt(2) - 1  # the convex hull of f |f| on [-a, b] leaves the parabola at f = KNEE * a


class Nodes(NamedTuple):
    floor: np.ndarray  # of the potential; equal to the ceiling where a supply holds it
    ceiling: np.ndarray


class LoadTerms(NamedTuple):
    active: np.ndarray  # what it draws
    reactive: np.ndarray


class HeatingTerms(NamedTuple):
    """By load, of its heating type."""

    efficiency: np.ndarray
    burns_fuel: np.ndarray
    price: np.ndarray  # of that fuel, CO2 included
    co2: np.ndarray  # the kg of a unit of power in one step


class SupplyTerms(NamedTuple):
    price: np.ndarray  # CO2 included
    export_price: np.ndarray
    rated: np.ndarray  # beyond this, energy counts as unserved
    most: np.ndarray  # what the network could take at all
    most_export: np.ndarray
    co2: np.ndarray  # the kg of a unit of power in one step


class Lines(NamedTuple):
    """Variants of lines and transformers. The series impedance sees the potentials `gain` * the node's.

    At the `from` end, a tap changer multiplies that by a factor from `least_boost` to `most_boost`.
    """

    r: np.ndarray
    x: np.ndarray
    g: np.ndarray
    b: np.ndarray
    tail_gain: np.ndarray
    head_gain: np.ndarray
    tail_current: np.ndarray  # ratings
    head_current: np.ndarray
    low: np.ndarray  # of the active flow: low > high where the variant is too small
    high: np.ndarray
    reactive_low: np.ndarray
    reactive_high: np.ndarray
    most_squared_current: np.ndarray  # through the series impedance
    least_boost: np.ndarray
    most_boost: np.ndarray


class Pipes(NamedTuple):
    """Variants of pipes: gain * tail potential - head potential = linear * f + square * f |f|, within `slack`."""

    gain: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    slack: np.ndarray
    loss: np.ndarray
    low: np.ndarray  # bounds on the flow, the rating included: low > high where the variant is too small
    high: np.ndarray


class DeviceTerms(NamedTuple):
    yields: np.ndarray  # [steps, variants, carriers]
    available: np.ndarray
    least: np.ndarray  # that it must run at
    reactive: np.ndarray  # unless it is controlled, within the next two
    reactive_low: np.ndarray
    reactive_high: np.ndarray
    upkeep: np.ndarray  # the CO2 of its own fuel included
    co2: np.ndarray  # the kg of a unit of power in one step
    size: np.ndarray  # of a store, in unit_kw * hours
    keep: np.ndarray
    charge_hours: np.ndarray
    discharge_hours: np.ndarray


class PumpTerms(NamedTuple):
    """Pump power by heat supply, around a replay: per_lift * the potential at its node + rest."""

    per_lift: np.ndarray
    rest: np.ndarray


class HeatLosses(NamedTuple):
    """By variant of a pipe pair."""

    least: np.ndarray  # where no device beyond it gives heat
    relief: np.ndarray  # by which that falls for each unit of water that those give
    gained: np.ndarray  # the most that water colder than the ground takes up
    most: np.ndarray
    cooling: np.ndarray  # U L / c, as a flow of water


class HeatBounds(NamedTuple):
    """What holds at any temperatures. The pipes' flow is then their water, in the heat that it nominally carries."""

    taking: np.ndarray  # by node: the least water that a unit of heat takes,
    giving: np.ndarray  # and the most that it gives
    warmth: np.ndarray  # [steps, 1]: the least heat above the ground's in a unit of water, out and back, as fed in
    most_warmth: np.ndarray
    losses: HeatLosses
    per_bar: np.ndarray  # by node: the least power to pump its loads' water
    most_pump: np.ndarray  # by supply


class Equipment(NamedTuple):
    devices: DeviceTerms
    loads: LoadTerms
    supplies: SupplyTerms
    heating: HeatingTerms | None = None  # if any load has a type


class NetworkTerms(NamedTuple):
    nodes: Nodes
    branches: Lines | Pipes

    @property
    def too_small(self) -> np.ndarray:
        """Whether each variant cannot carry the least flow of some step."""
        return (self.branches.low > self.branches.high * (1 + 1e-6) + 1e-9).any(axis=0)


class Conditions(NamedTuple):
    rows: np.ndarray  # of the profile
    equipment: Equipment
    networks: dict[str, NetworkTerms]
    heat: PumpTerms | HeatBounds | None

    def only(self, on: np.ndarray, parts: dict[str, slice]) -> "Conditions":
        """With just the variants that are `on`."""
        networks = {
            name: terms._replace(branches=_taken(terms.branches, np.s_[:, on[parts[name]]]))
            for name, terms in self.networks.items()
        }
        devices = _taken(self.equipment.devices, np.s_[:, on[parts["devices"]]])
        heat = self.heat
        if isinstance(heat, HeatBounds):
            heat = heat._replace(losses=_taken(heat.losses, np.s_[:, on[parts["heat"]]]))
        return Conditions(self.rows, self.equipment._replace(devices=devices), networks, heat)

    def at(self, steps: np.ndarray | slice) -> "Conditions":
        return _taken(self, steps)


def _taken(group: Any, index: Any) -> Any:
    """The same part of each array in a group, or in a group of groups."""
    if group is None:
        return None
    if isinstance(group, np.ndarray):
        return group[index]
    if isinstance(group, dict):
        return {name: _taken(member, index) for name, member in group.items()}
    return type(group)(*(_taken(member, index) for member in group))
