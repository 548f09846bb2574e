"""Which module reports on which kind of result."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from iesenv import InputError

if TYPE_CHECKING:
    from optim.report.content import Overview, Section

# By the name of the class, since importing the planner to ask `isinstance` would slow every simulation down.
MODULES = {
    "Result": "operation",
    "Plan": "plan",
    "Evaluation": "evaluation",
    "Sweep": "sweep",
    "Contingencies": "outages",
}


def overview(result: Any) -> "Overview":
    return _module(result).overview(result)


def sections(result: Any) -> list["Section"]:
    return [section for section in _module(result).sections(result) if section.parts]


def _module(result: Any) -> ModuleType:
    for kind in type(result).__mro__:
        if kind.__name__ in MODULES and kind.__module__.partition(".")[0] in ("iesenv", "optim"):
            return import_module(f"optim.report.{MODULES[kind.__name__]}")
    raise InputError(
        f"A report is of a simulation, dispatch, plan, evaluation, sweep or check of outages, "
        f"not a {type(result).__name__}."
    )
