"""How soon the planner has a good plan: on real networks, and on generated ones that it was not tuned on.

python -m benchmarks.search [real|towns]...
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import optim
from benchmarks.generated import town
from benchmarks.harness import shared, show

FRESH_SEEDS = range(100, 103)  # the search was tuned on town 0
# Each with its seconds, and the cost of a reference plan that was found otherwise.
REAL = {"streets_959": (60, 53_152_329), "village": (120, 13_585_785), "rural_mv": (60, 552_700)}


class Measured(NamedTuple):
    first_seconds: float
    best_seconds: float
    cost: float
    gigabytes: float


def _measure(case: Any, options: dict[str, Any]) -> Measured:
    plan = optim.plan(case, **options)
    assert plan.sound
    found = plan.history.dropna(subset="best_cost")
    first, best = found["seconds"].iloc[[0, found["best_cost"].argmin()]]
    return Measured(first, best, plan.total_cost, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def measure(cases: list[Any], **options: Any) -> list[Measured]:
    """Each in a new process, with one worker."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(_measure, cases, [options] * len(cases)))


def real() -> None:
    for name, (seconds, reference) in REAL.items():
        (run,) = measure([shared("cases", name)], time_limit=seconds)
        times = f"{run.first_seconds:.1f}; {run.best_seconds:.1f}; {run.gigabytes:.1f}"
        show(f"{name}: seconds to the first plan; to the best; GB", times)
        show(f"{name}: cost; against the reference", f"{run.cost:,.0f}; {run.cost / reference - 1:+.2%}")


def towns() -> None:
    for seed in FRESH_SEEDS:
        small, large = measure([town(seed, 1000), town(seed, 10_000)], time_limit=30)
        times = f"{small.first_seconds:.1f}; {large.first_seconds:.1f}; {large.first_seconds / small.first_seconds:.1f}"
        show(f"town {seed}: seconds to a first plan of 1,000; of 10,000; their ratio", times)
        show(f"town {seed}: GB for 10,000", f"{large.gigabytes:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, towns)}
    measure([town(0, 50)], gap=0.5)  # compiles, if need be
    for name in sys.argv[1:] or parts:
        parts[name]()
