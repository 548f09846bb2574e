"""Results that follow from a case alone, kept for as long as the case is. A case never changes, so none goes stale."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from iesenv import Case

Function = TypeVar("Function", bound=Callable[..., Any])


def per_case(function: Function) -> Function:
    """Like `functools.cache`, for a function of a case and of hashable positional arguments."""

    @wraps(function)
    def cached(case: Case, *arguments: Any) -> Any:
        if (key := (cached, *arguments)) not in case._cache:
            case._cache[key] = function(case, *arguments)
        return case._cache[key]

    return cast(Function, cached)
