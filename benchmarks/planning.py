"""The planner on whole years and stage by stage, and the other methods given ten times as long.

python -m benchmarks.planning [years|operated|myopic|methods]...
"""

import sys
import time
from typing import Any

import pandas as pd

import iesenv
import optim
from benchmarks.generated import town
from benchmarks.harness import shared, show
from iesenv.case.growth import grow


def timed(case: Any, **options: Any) -> tuple[optim.Plan, list[Any]]:
    events: list[Any] = []
    return optim.plan(case, progress=events.append, **options), events


def outcome(plan: optim.Plan) -> str:
    gap = "no bound" if plan.gap is None else f"gap {plan.gap:.3%}"
    sound = "sound" if plan.sound else "NOT SOUND"
    return f"{plan.summary['seconds']:.0f} s, {gap}, cost {plan.total_cost:,.0f}, {sound}"


def myopic() -> None:
    show(
        "paper_size, myopic, to 0.5 %",
        outcome(timed(shared("cases", "paper_size"), gap=0.005, myopic=True)[0]),
    )


def methods(stages: range = range(1, 6)) -> None:
    """Each stage alone, grown by the improved method's myopic plan."""
    case = iesenv.load_case(shared("cases", "paper_size"))
    investments = optim.plan(case, myopic=True).investments
    for stage in stages:
        alone = grow(case, investments[investments["stage"] < stage], stage)
        alone = alone.replace({"planning.stages": 1, "planning.years_per_stage": 5 * (6 - stage)})
        plan = optim.plan(alone, myopic=True)
        show(f"stage {stage}, improved", outcome(plan))
        for method in ("classical", "direct"):
            other = optim.plan(alone, myopic=True, method=method, time_limit=10 * plan.summary["seconds"])
            show(f"stage {stage}, {method}", outcome(other))


def years() -> None:
    for name, case in (("park", "park"), ("campus", shared("cases", "campus"))):
        show(f"{name}, two workers, to 1 %", outcome(timed(case, workers=2)[0]))


def operated() -> None:
    """`park` as it is, with its CHPs committed, and with two made-up fleets that double in the last stage."""
    park = iesenv.load_case("park")
    types, rules = park.device_types.to_dict("records"), {"min_load": 0.5, "start_cost": 40, "min_up_hours": 4}
    committed = park.replace(device_types=[row | rules if row["kind"] == "chp" else row for row in types])
    chargers = [
        {"id": "dc", "capacity_kw": 3000, "efficiency": 0.93, "scalable": True, "cost": 20_000, "cost_per_kw": 400},
        {"id": "ac-60", "capacity_kw": 60, "efficiency": 0.9, "cost": 15_000},
        {"id": "ac-200", "capacity_kw": 200, "efficiency": 0.9, "cost": 40_000},
    ]
    sites = [{"id": "depot", "bus": "warehouse", "options": "dc"}]
    sites += [{"id": "office", "bus": "laundry", "options": "ac-60|ac-200"}]
    fleets = park.replace(
        device_types=[*types, *(row | {"kind": "charger"} for row in chargers)],
        devices=[*park.devices.to_dict("records"), *(row | {"status": "candidate"} for row in sites)],
    )
    drawn = (iesenv.draw_sessions(fleets, *each, 10) for each in (("depot", "depot"), ("office", "workplace")))
    growth = [{"from_stage": 3, "table": "sessions", "column": name, "factor": 2} for name in ("kwh", "max_kw")]
    fleets = fleets.replace(sessions=pd.concat(drawn), changes=growth)
    for name, case in ("park", park), ("with committed CHPs", committed), ("with fleets", fleets):
        began = time.process_time()
        show(name, f"{outcome(optim.plan(case))}, {time.process_time() - began:.0f} s of CPU")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (years, operated, myopic, methods)}
    optim.plan(town(0, 50), gap=0.5)  # compiles, if need be
    for name in sys.argv[1:] or parts:
        start = time.perf_counter()
        parts[name]()
        show(f"({name} took)", f"{time.perf_counter() - start:.0f} s")
