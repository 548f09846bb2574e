"""Voltage regulators: the reactive output of devices, and the taps of transformers. For gas, see `gas_regulators`."""

import math
from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets
from iesenv.physics import records
from iesenv.physics.formulas import tap_ratio
from iesenv.physics.graph import Graph
from iesenv.physics.jit import shared


class Regulators(NamedTuple):
    """Each array has an entry for each regulator: those of kvar first, and then the taps."""

    table: np.ndarray
    id: np.ndarray
    quantity: np.ndarray
    row: np.ndarray  # in its table of the model
    low: np.ndarray
    high: np.ndarray
    default: np.ndarray
    whole: np.ndarray


def find_regulators(case: Case, has_bus: np.ndarray) -> Regulators:
    devices, transformers = assets.arrays(case, "devices"), assets.arrays(case, "transformers")
    kvar = np.flatnonzero(has_bus & np.isnan(devices["v_pu"]) & (devices["kvar_min"] < devices["kvar_max"]))
    tap = np.flatnonzero((transformers["tap_step_percent"] != 0) & (transformers["tap_min"] < transformers["tap_max"]))
    counts = len(kvar), len(tap)
    return Regulators(
        table=np.repeat(np.array(["devices", "transformers"], object), counts),
        id=np.concatenate([devices["id"][kvar], transformers["id"][tap]]),
        quantity=np.repeat(np.array(["kvar", "tap"], object), counts),
        row=np.concatenate([kvar, tap]),
        low=np.concatenate([devices["kvar_min"][kvar], transformers["tap_min"][tap]]),
        high=np.concatenate([devices["kvar_max"][kvar], transformers["tap_max"][tap]]),
        default=np.concatenate([devices["kvar"][kvar], np.zeros(len(tap))]),
        whole=np.repeat([False, True], counts),
    )


def make_regulators(case: Case, graph: Graph, found: Regulators) -> np.ndarray:
    regulators, tap = np.zeros(len(found.id), records.REGULATOR), found.whole
    regulators["low"], regulators["high"], regulators["default"] = found.low, found.high, found.default
    regulators["tap"], regulators["target"] = tap, found.row
    edges = np.argsort(graph.edges["asset"])[len(assets.arrays(case, "lines")["id"]) + found.row[tap]]
    regulators["target"][tap], regulators["neutral_turns"][tap] = edges, graph.lines["turns"][edges]
    regulators["step_percent"][tap] = assets.arrays(case, "transformers")["tap_step_percent"][found.row[tap]]
    return regulators


@shared
def set_regulators(
    regulators: np.ndarray, devices: np.ndarray, lines: np.ndarray, wanted: np.ndarray, whole: bool, applied: np.ndarray
) -> bool:
    """Set each as near to what is `wanted` as it can be, or for NaN to its default. Returns whether a tap moved."""
    moved = False
    for k in range(len(regulators)):
        regulator = regulators[k]
        value = regulator.default if math.isnan(wanted[k]) else min(max(wanted[k], regulator.low), regulator.high)
        if regulator.tap:
            value = np.rint(value) + 0.0 if whole else value  # never -0
            turns = regulator.neutral_turns * (1 / tap_ratio(regulator.step_percent, value))
            moved |= turns != lines[regulator.target].turns
            lines[regulator.target].turns = turns
        else:
            devices[regulator.target].kvar = value
        applied[k] = value
    return moved
