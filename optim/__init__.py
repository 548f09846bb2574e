"""Decisions about a district: dispatch, expansion plans, studies and the scoring of control policies."""

from typing import TYPE_CHECKING

from iesenv._extras import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from optim.dispatching import Dispatch, dispatch
    from optim.omef.solve import SolverError
    from optim.planning.api import plan
    from optim.planning.result import Plan, load_plan
    from optim.policies._evaluate import evaluate
    from optim.policies._evaluation import Evaluation
    from optim.sweeping import Sweep, sweep

__all__ = [
    "Dispatch",
    "Evaluation",
    "Plan",
    "SolverError",
    "Sweep",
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
        "Dispatch": "optim.dispatching",
        "Evaluation": "optim.policies._evaluation",
        "Plan": "optim.planning.result",
        "SolverError": "optim.omef.solve",
        "Sweep": "optim.sweeping",
        "dispatch": "optim.dispatching",
        "evaluate": "optim.policies._evaluate",
        "load_plan": "optim.planning.result",
        "plan": "optim.planning.api",
        "sweep": "optim.sweeping",
    },
)
