"""How soon the planner proves its gap, with two workers.

python -m benchmarks.bounds [districts|closer|harder|real]...

All but the last need nothing but this clone.
"""

import sys
from typing import Any

import numpy as np

import optim
from benchmarks.generated import district, town
from benchmarks.harness import shared, show
from tests.expansion_systems import System, reference_plans

FRESH_SEEDS = range(700, 710)  # the planner was tuned on districts 0 to 7 and 400 to 429


def reached(case: Any, gap: float, seconds: float, gaps: tuple[float, ...]) -> tuple[optim.Plan, list[float]]:
    """The plan, and the second at which each of the `gaps` was proven."""
    events: list[Any] = []
    plan = optim.plan(case, gap=gap, time_limit=seconds, workers=2, progress=events.append)
    assert plan.sound
    return plan, [next((e.seconds for e in events if e.gap is not None and e.gap <= each), np.inf) for each in gaps]


def districts() -> None:
    """To 0.5 %, within a minute."""
    rows = []
    for seed in FRESH_SEEDS:
        plan, seconds = reached(district(seed), 0.005, 60, (0.01, 0.005))
        costs = plan.history["best_cost"]
        rows.append(
            [
                plan.history["seconds"][costs.idxmin()],
                *seconds,
                100 * plan.summary["gap"],
                100 * plan.summary["gap_of_investment"],
            ]
        )
        show(f"district {seed}, {plan.status}", "; ".join(f"{value:.3g}" for value in rows[-1]))
    names = "seconds to the plan", "seconds to 1 %", "seconds to 0.5 %", "gap at the end, %", "of the investment, %"
    for name, values in zip(names, np.transpose(rows), strict=True):
        show(f"{name}: median; worst", f"{np.median(values):.3g}; {values.max():.3g}")


def closer() -> None:
    """How far a minute takes them towards 0.1 %."""
    plans = [reached(district(seed), 0.001, 60, ())[0] for seed in FRESH_SEEDS]
    for seed, plan in zip(FRESH_SEEDS, plans, strict=True):
        show(f"district {seed}, {plan.status}", f"{plan.summary['seconds']:.0f} s; {plan.summary['gap']:.2%}")
    gaps = [plan.summary["gap"] for plan in plans]
    show("gap: best; median; worst", f"{min(gaps):.2%}; {np.median(gaps):.2%}; {max(gaps):.2%}")


def harder() -> None:
    """To 1 %, within a minute, on districts that suit the master less."""
    for name, options in ("twice the spare routes", {"loops": 2}), ("sites at new nodes", {"anywhere": True}):
        for seed in FRESH_SEEDS[:3]:
            plan, _ = reached(district(seed, **options), 0.01, 60, ())
            show(f"district {seed} with {name}, {plan.status}", f"{plan.summary['seconds']:.0f} s; {plan.gap:.2%}")


def real() -> None:
    nodes = System(shared("data", "expansion", "node24"))
    for name, case, gap, seconds in (
        ("paper_size", shared("cases", "paper_size"), 0.005, 120),
        ("streets_959", shared("cases", "streets_959"), 0.02, 120),
        ("rural_mv", shared("cases", "rural_mv"), 0.1, 120),
        ("village", shared("cases", "village"), 0.02, 120),
        ("24 nodes", nodes.with_generators_of(reference_plans(nodes.folder)["Markson"]), 0.005, 120),
        ("paper_size_x4", shared("cases", "paper_size_x4"), 0.015, 300),
    ):
        plan, _ = reached(case, gap, seconds, ())
        figures = (
            f"{plan.summary['seconds']:.0f} s; {plan.total_cost:,.0f}; {plan.bound_kind} {plan.summary['gap']:.2%}"
        )
        show(f"{name}, to {gap:.1%}: {plan.status}", figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (districts, closer, harder, real)}
    optim.plan(town(0, 50), gap=0.5)  # compiles, if need be
    for part in sys.argv[1:] or parts:
        parts[part]()
