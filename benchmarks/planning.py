"""The planner on whole years and stage by stage, and the other methods given ten times as long.

python -m benchmarks.planning [years|myopic|methods]...
"""

import sys
import time
from typing import Any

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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (years, myopic, methods)}
    optim.plan(town(0, 50), gap=0.5)  # compiles, if need be
    for name in sys.argv[1:] or parts:
        start = time.perf_counter()
        parts[name]()
        show(f"({name} took)", f"{time.perf_counter() - start:.0f} s")
