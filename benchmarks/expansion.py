"""Plan the public 24-node and 138-node expansion systems, and compare with the two published 24-node plans.

docs/expansion-systems.md has the assumptions and discusses the results.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import iesenv
import optim
from benchmarks.harness import shared, show
from iesenv.case.growth import grow
from tests.expansion_systems import LEVELS, System, reference_plans

PEAK_ROW, STEP_HOURS = LEVELS.index(2), 24 / len(LEVELS)


def at_peak(case: iesenv.Case) -> iesenv.Result:
    full_output = dict.fromkeys(case.devices.query("status == 'existing'").id, 1e6)
    return iesenv.simulate(case, full_output, start=PEAK_ROW, hours=STEP_HOURS)


def highest_loading(result: iesenv.Result) -> float:
    return max(result.lines.loading.max(), result.transformers.loading.max())


def radial(case: iesenv.Case) -> iesenv.Case:
    """For a plan that does not say what is open: each loop is opened where that leaves the lowest peak loading."""
    closed, lines = at_peak(case), case.lines
    energised = closed.buses.v_pu.count()
    if len(closed.lines) + len(closed.transformers) == energised - len(case.supplies):
        return case
    trials = [
        at_peak(case.replace(lines=lines.assign(status=lines.status.mask(lines.id == line, "open"))))
        for line in closed.lines.id
    ]
    whole = [trial for trial in trials if trial.buses.v_pu.count() == energised]
    return radial(min(whole, key=lambda trial: (round(highest_loading(trial), 2), trial.cost)).case)


def describe(name: str, system: System, investments: pd.DataFrame) -> None:
    """Dispatch each stage of a plan, and price it as the original model does."""
    days = [optim.dispatch(radial(grow(system.case, investments, stage + 1))) for stage in range(system.stages)]
    annuities, maintenance = system.yearly_charges(investments)
    running = 365 * np.array([day.cost for day in days]) + maintenance
    loading = max(map(highest_loading, days))
    show(f"{name}: paid for ever, M$", f"{system.perpetual_cost(annuities, running) / 1e6:.2f}")
    show(
        f"{name}: highest loading; lowest voltage",
        f"{loading:.3f}; {min(d.buses.v_pu.min() for d in days):.3f}",
    )
    show(f"{name}: unserved kWh a day, by stage", " ".join(f"{day.unserved_kwh:.0f}" for day in days))


def planned(name: str, case: iesenv.Case, **options: Any) -> pd.DataFrame:
    start = time.process_time()
    plan = optim.plan(case, **options)
    gap = "none" if plan.gap is None else f"{plan.gap:.3%}"
    show(f"{name}: cost over the stages, M$; gap", f"{plan.total_cost / 1e6:.3f}; {gap}")
    show(f"{name}: sound", str(plan.sound))
    show(f"{name}: CPU seconds", f"{time.process_time() - start:.0f}")
    for stage, built in plan.investments.groupby("stage"):
        print(
            f"    stage {stage}:",
            ", ".join(built.id + " " + built.type.mask(built.type == "", built.action).str.split("@").str[0]),
        )
    return plan.investments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time-limit", type=float, default=120, help="seconds for each plan")
    parser.add_argument("--only", choices=["node24", "node138"])
    parser.add_argument("--all-generators", action="store_true", help="offer node24 all, not only Markson's six")
    options = parser.parse_args()
    if options.only != "node138":
        small = System(shared("data", "expansion", "node24"), switching=True)
        references = reference_plans(small.folder)
        case = small.case if options.all_generators else small.with_generators_of(references["Markson"])
        ours = planned("node24", case, gap=0.05, time_limit=options.time_limit)
        for author, investments in {"iesenv": ours, **references}.items():
            describe(f"{author}'s plan", small, investments)
    if options.only != "node24":
        large = System(shared("data", "expansion", "node138"))
        planned("node138, whole horizon", large.case, time_limit=options.time_limit)
        planned("node138, stage by stage", large.case, myopic=True, time_limit=options.time_limit)


if __name__ == "__main__":
    main()
