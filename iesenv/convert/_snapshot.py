"""One step of a case, solved: what an export needs of the loads, devices and temperatures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from iesenv._asked import read_asked
from iesenv._controls import control_columns
from iesenv._errors import InputError
from iesenv.case import Case, assets, growth, timeline
from iesenv.case.schema import CARRIERS, NODES
from iesenv.case.setpoints import CONTROL_COLUMNS, read_setpoints
from iesenv.physics import laws
from iesenv.physics.model import build
from iesenv.physics.run import probe, run
from iesenv.physics.sessions import find_sessions
from iesenv.physics.states import States

_BUILT = ("existing", "open")


def peak_rows(case: Case, among: np.ndarray | None = None) -> dict[str, int]:
    """For each carrier that the case has, the step in which its loads are greatest. Vehicles charge evenly."""

    loads = assets.arrays(case, "loads")
    rows = np.arange(timeline.steps(case)) if among is None or not len(among) else np.unique(among)
    kw = loads["kw"] * growth.load_factors(case, 1)
    totals = {carrier: growth.total_kw(case, kw * (loads["carrier"] == carrier)) for carrier in CARRIERS}
    totals["power"] += find_sessions(case).even_kw(timeline.steps(case), timeline.step_hours(case)).sum(axis=1)
    there = (carrier for carrier in CARRIERS if len(assets.arrays(case, NODES[carrier])["id"]))
    return {carrier: int(rows[totals[carrier][rows].argmax()]) for carrier in there}


def snapshots(case: Case, start: Any, setpoints: Any, controls: Any = None) -> dict[str, "Snapshot"]:
    """For each carrier, the step `start`, or else its peak among the steps that the set points cover."""
    if isinstance(setpoints, Mapping):
        if any(np.ndim(kw) for kw in setpoints.values()):
            raise InputError("An export is one step, so give each id one set point, or give the long table.")
        steps = sorted(set(peak_rows(case).values())) if start is None else [timeline.window(case, start)[0]]
        setpoints = [{"time": row, "id": name, "kw": kw} for row in steps for name, kw in setpoints.items()]
    rows, ids, kw = read_setpoints(case, [] if setpoints is None else setpoints)
    controlled, regulators = _regulators(case, controls)
    chosen = peak_rows(case, rows if len(rows) else controlled)
    if start is not None:
        chosen = dict.fromkeys(chosen, timeline.window(case, start)[0])
    found = {}
    for carrier, row in chosen.items():
        wanted = dict(zip(ids[rows == row], kw[rows == row], strict=True))
        if wanted:
            first = np.setdiff1d(np.arange(-1, row), rows).max() + 1  # of the steps in a row that have set points
            wanted |= _chargers_and_units_kw(case, range(first, row + 1), setpoints)
        found[carrier] = Snapshot(case, carrier, row, wanted, regulators[row])
    return found


def _chargers_and_units_kw(case: Case, rows: range, setpoints: Any) -> dict[str, float]:
    """The kW of the chargers and committed units in the last of these steps, which depends on those before it."""

    model = build(case)
    if not len(ruled := np.union1d(model.units, np.flatnonzero(model.work.devices["charger"]))):
        return {}
    asked, defaults = read_asked(model, rows, setpoints), np.full((len(rows), len(model.regulators.id)), np.nan)
    kw = run(model, rows, np.hstack([asked.devices, defaults, asked.bays])).device_kw[-1]
    return {model.ids["devices"][device]: kw[device] for device in ruled}


def _regulators(case: Case, controls: Any) -> tuple[np.ndarray | None, np.ndarray]:
    """The steps that a table of controls covers, and the controls as [steps, regulators], with NaN for a default."""

    model, steps = build(case), timeline.steps(case)
    if isinstance(controls, Mapping) and set(controls) != set(CONTROL_COLUMNS) and any(map(np.ndim, controls.values())):
        raise InputError("An export is one step, so give each control one value, or give the long table.")
    if controls is None:
        return None, np.broadcast_to(np.nan, (steps, len(model.regulators.id)))
    wanted = control_columns(model, range(steps), controls)
    covered = np.flatnonzero(~np.isnan(wanted).all(axis=1))
    return covered, np.where(model.regulators.whole, np.rint(wanted), wanted)


class Snapshot:
    """One carrier in one step. Its tables are the resolved ones, with the solved values added."""

    def __init__(
        self, case: Case, carrier: str, row: int, setpoints: Mapping[str, float], regulators: np.ndarray
    ) -> None:

        self.case, self.carrier, self.row = case, carrier, row
        devices, loads, supplies = (assets.resolved(case, name) for name in ("devices", "loads", "supplies"))
        wanted = np.array([[setpoints.get(name, np.nan) for name in devices["id"]]], dtype=float)
        shed = np.array([[setpoints.get(name, 0.0) for name in loads["id"]]], dtype=float)
        # Set points from a dispatch rely on what the stores held then, so they are not cut to half a store.
        solve = probe if setpoints else run
        self.states = states = solve(build(case), np.array([row]), np.hstack([wanted, [regulators]]), shed)

        yields = laws.device_yields(case, devices)[row, :, CARRIERS.index(carrier)]
        low, high = (yields * kw for kw in _range_kw(states))
        ranges = {"least_kw": np.minimum(low, high), "most_kw": np.maximum(low, high)}
        self.devices = devices.assign(kw=yields * states.device_kw[0], kvar=states.device_kvar[0], **ranges)[
            yields != 0
        ]
        found = states.model.regulators
        self.taps = dict(zip(found.id[found.whole], states.regulators[0, found.whole].tolist(), strict=True))
        demand = states.load_kw[0]
        served = demand - np.clip(shed[0], 0, np.maximum(demand, 0))
        share = np.array([self.now(profile) for profile in loads["kvar_profile"]]) * growth.load_factors(case, 1)
        share *= np.divide(served, demand, out=np.ones(len(loads)), where=demand != 0)
        drawn = served / states.model.load_efficiency([row])[0]
        self.loads = loads.assign(kw=drawn, kvar=loads["kvar"] * share)[loads["carrier"] == carrier]
        solved = supplies.assign(kw=states.supply_kw[0], pump_kw=states.pump_kw[0])
        self.supplies = solved[supplies["carrier"] == carrier]
        self.pumps = solved[(supplies["carrier"] == "heat") & (supplies["bus"] != "")]

        self.nodes = assets.resolved(case, NODES[carrier])
        self.index = dict(zip(self.nodes["id"], indices(self.nodes["id"]), strict=True))
        stamp = timeline.times(case)[row]
        self.title = f"{case.name}, {carrier}" + (f", {stamp}" if timeline.steps(case) > 1 else "")

    def now(self, value: float | str) -> float:
        """A number, or a profile's value in this step."""
        return float(timeline.series(self.case, value)[self.row]) if isinstance(value, str) else float(value)

    def branches(self, table: str) -> pd.DataFrame:
        """Those that are there, with `index`, `start` and `end` as the other tool counts, and `closed`."""
        frame = pd.DataFrame(assets.arrays(self.case, table, _BUILT))
        return frame.assign(
            index=indices(frame["id"]),
            start=self.at(frame["from"]),
            end=self.at(frame["to"]),
            there=assets.is_there(frame, 1),
            closed=(frame["status"] == "existing") & assets.is_there(frame, 1),
        )

    def at(self, nodes: Any) -> list[int]:
        return [self.index[node] for node in nodes]


def _range_kw(step: States) -> tuple[np.ndarray, np.ndarray]:
    """The set points that one step leaves open. A charger keeps its kW, and a unit stays off or on."""
    model, kw = step.model, step.device_kw[0]
    (low,), (high,) = model.device_range(step.rows)
    low[model.units] = np.maximum(low[model.units], model.work.units["least_kw"])
    held = model.work.devices["charger"] | ((model.work.devices["unit"] >= 0) & (kw == 0))
    return np.where(held, kw, low), np.where(held, kw, high)


def indices(ids: Any) -> list[int]:
    """An id that is a whole number stays the index. The others get the free numbers after the greatest."""
    kept = {name: int(name) for name in ids if name.isdecimal() and len(name) < 8 and str(int(name)) == name}
    free = iter(range(max(kept.values(), default=-1) + 1, 2**31))
    return [kept[name] if name in kept else next(free) for name in ids]


def finite(values: Any) -> np.ndarray:
    """Limits as the other tools hold them: NaN for none."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)
