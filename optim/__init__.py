"""Decisions about a district: dispatch, expansion plans, studies and the scoring of control policies."""

from typing import TYPE_CHECKING

from iesenv._extras import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from optim._day import Day
    from optim.dispatching.api import dispatch
    from optim.dispatching.result import Dispatch
    from optim.grid.contingencies import Contingencies, contingencies
    from optim.planning.api import plan
    from optim.planning.results.plan import Plan, load_plan
    from optim.policies._evaluate import evaluate
    from optim.policies._evaluation import Evaluation
    from optim.solvers.errors import SolverError
    from optim.sweeping import Sweep, sweep

__all__ = [
    "Contingencies",
    "Day",
    "Dispatch",
    "Evaluation",
    "Plan",
    "SolverError",
    "Sweep",
    "contingencies",
    "dispatch",
    "evaluate",
    "load_plan",
    "plan",
    "sweep",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__getattr__ = _lazy_exports(
    __name__,
    {
        "Contingencies": "optim.grid.contingencies",
        "Day": "optim._day",
        "Dispatch": "optim.dispatching.result",
        "Evaluation": "optim.policies._evaluation",
        "Plan": "optim.planning.results.plan",
        "SolverError": "optim.solvers.errors",
        "Sweep": "optim.sweeping",
        "contingencies": "optim.grid.contingencies",
        "dispatch": "optim.dispatching.api",
        "evaluate": "optim.policies._evaluate",
        "load_plan": "optim.planning.results.plan",
        "plan": "optim.planning.api",
        "sweep": "optim.sweeping",
    },
)
