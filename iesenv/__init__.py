"""A district's power, gas and heat networks: the case, its exact physics and its Gymnasium environment."""

from typing import TYPE_CHECKING

from iesenv._errors import InputError
from iesenv._extras import lazy_exports as _lazy_exports
from iesenv._registry import register as _register

if TYPE_CHECKING:
    from iesenv._fleets import draw_sessions
    from iesenv._result import Result
    from iesenv._simulate import simulate
    from iesenv.case import Case, CaseError, load_case
    from iesenv.case.adding import add_profile

__all__ = ["Case", "CaseError", "InputError", "Result", "add_profile", "draw_sessions", "load_case", "simulate"]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__getattr__ = _lazy_exports(
    __name__,
    {
        "Case": "iesenv.case",
        "CaseError": "iesenv.case",
        "Result": "iesenv._result",
        "add_profile": "iesenv.case.adding",
        "draw_sessions": "iesenv._fleets",
        "load_case": "iesenv.case",
        "simulate": "iesenv._simulate",
    },
)

_register()
