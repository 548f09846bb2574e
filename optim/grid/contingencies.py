"""`optim.contingencies`, and the table that it shares with a plan."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iesenv import InputError
from iesenv._output import write_csv, write_json
from iesenv.case import Case, assets, load_case, timeline
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import build
from optim.grid import OUTAGE_COLUMNS
from optim.grid.flows import Limit
from optim.grid.outages import Outage
from optim.grid.security import Security, find_stubs

SECURE, STUB, FAILS = "secure", "stub", "fails"
SINGULAR = {"buses": "bus", "lines": "line", "transformers": "transformer", "supplies": "supply"}
_SHOWN = 3  # limits that a note names


@dataclass(frozen=True, eq=False, repr=False)
class Contingencies:
    """What `optim.contingencies` returns. docs/power-grids.md describes the table `outages`."""

    case: Case
    summary: dict[str, Any]
    outages: pd.DataFrame

    @property
    def secure(self) -> bool:
        """Whether the intact network keeps its limits, and no outage fails. A stub's load is no failure."""
        return not (self.summary["failures"] or self.summary["broken_when_intact"])

    def save(self, out: str | PathLike[str]) -> None:
        """Write contingencies.csv, summary.json and report.html into the folder `out`."""
        from optim._saving import save

        save(self, out)

    def _write(self, folder: Path) -> None:
        write_csv(self.outages, folder / "contingencies.csv")
        write_json(self.summary, folder / "summary.json")

    def __repr__(self) -> str:
        counts = ", ".join(f"{self.summary[key]} {key}" for key in ("outages", "failures", "stubs"))
        return f"<Contingencies of {self.case.name}: {counts}>"


def contingencies(
    case: Case | str | PathLike[str], *, progress: Callable[[int, int], None] | None = None
) -> Contingencies:
    """Lose each line and transformer in turn, and seek the switching that serves all load again within the limits.

    The branches are those at or above `planning.n_minus_1_kv`, or all if that is not set. The steps are those of
    greatest load and greatest infeed. For a stage of a plan, pass `plan.case_at(stage)`.

    progress: is called with the outages that are done, and their number.
    """
    case = load_case(case)
    if "power" not in assets.arrays(case, "supplies")["carrier"]:
        raise InputError(f"The case {case.name} has no power network with a supply, so it has no outages to check.")
    model = build(case)
    security = Security(model, find_stubs(model.case))
    if not security.normal.states.solved.all():
        raise InputError(f"The power network of {case.name} cannot carry its load even when intact. Simulate it first.")
    excused = security.excuse_broken_limits()
    table = outage_table(security, progress)
    notes = []
    if excused:
        shown = ", ".join(_limit_text(limit) for limit in excused[:_SHOWN]) + ", ..." * (len(excused) > _SHOWN)
        notes.append(f"Limits that are broken without any outage are left out of the check: {shown}.")
    if len(table) and not security.wiring.switchable.any() and (table["verdict"] != SECURE).any():
        notes.append("No line or transformer is switchable, so nothing was switched.")
    summary = {
        "case": case.name,
        "times": [str(time) for time in timeline.times(case)[security.grid.demand.rows]],
        "outages": len(table),
        "failures": int((table["verdict"] == FAILS).sum()),
        "stubs": int((table["verdict"] == STUB).sum()),
        "worst_unserved_kw": float(table["unserved_kw"].to_numpy().max(initial=0)),
        "broken_when_intact": len(excused),
        "notes": notes,
    }
    return Contingencies(case, summary, table)


def outage_table(security: Security, progress: Callable[[int, int], None] | None = None) -> pd.DataFrame:
    wiring, restorer, branches = security.wiring, security.restorer, security.branches
    ids, times = wiring.column("id"), timeline.times(security.grid.demand.model.case)[security.grid.demand.rows]
    rows, steps = [], []
    for done, outage in enumerate(restorer.outages(branches), 1):
        unserved_kw, closed = restorer.unserved_kw(outage), outage.after.closed
        changed = (closed != security.normal.closed).nonzero()[0].tolist()
        changed = sorted(set(changed) - {outage.branch}, key=lambda k: (closed[k], k))  # No loop is closed on the way.
        verdict = FAILS if outage.severity else STUB if unserved_kw.max() > TOLERANCE_KW else SECURE
        step, limit = _worst_limit(security, outage) if outage.after.violation else (unserved_kw.argmax(), "")
        names = wiring.table[outage.branch], ids[outage.branch]
        actions = "; ".join(f"{'close' if closed[k] else 'open'} {wiring.table[k][:-1]} {ids[k]}" for k in changed)
        rows.append((*names, unserved_kw.max(), actions, verdict, limit, _regulation(security, outage, times)))
        steps.append(step)
        if progress:
            progress(done, len(branches))
    table = pd.DataFrame(rows, columns=[name for name in OUTAGE_COLUMNS if name != "time"]).astype(
        {"unserved_kw": float}
    )
    return table.assign(time=times[steps])[OUTAGE_COLUMNS]


def _limit_text(limit: Limit) -> str:
    table, name, quantity = limit
    return f"{quantity} of {SINGULAR[table]} {name}"


def _worst_limit(security: Security, outage: Outage) -> tuple[int, str]:
    """The step, and the limit in words."""
    states = outage.after.states
    if states.violation.any():
        step, limit = np.unravel_index(states.margin.argmax(), states.margin.shape)
        return int(step), _limit_text(security.grid.limits[limit])
    step, supply = np.unravel_index(states.excess_kw.argmax(), states.excess_kw.shape)
    return int(step), _limit_text(("supplies", states.model.ids["supplies"][supply], "max_kw"))


def _regulation(security: Security, outage: Outage, times: pd.DatetimeIndex) -> str:
    """The taps and reactive outputs that are not at their defaults."""
    regulators, values = security.grid.model.regulators, outage.after.states.regulators
    if not len(regulators.id):
        return ""
    return "; ".join(
        f"{regulators.quantity[k]} of {security.grid.regulated[k][1]} = {values[step, k]:g} at {times[step]}"
        for step, k in zip(*np.nonzero(values != regulators.default), strict=True)
    )
