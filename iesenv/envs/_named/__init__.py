"""The named tasks. Their cases are made up, on the year of weather, loads and prices of `park`.

A released task never changes: another case, option or reward takes a new version in its id.
"""

import re
from collections.abc import Callable, Mapping
from functools import cache
from os import PathLike
from types import MappingProxyType
from typing import Any, NamedTuple

from iesenv._registry import TASKS
from iesenv.case import Case, load_case
from iesenv.envs._named import coupled, power
from iesenv.envs._options import read_options, unknown
from iesenv.envs._task import Draw, Task

_OF_ALL = {"version": 1, "episode_hours": 168, "forecast_hours": (1, 2, 3, 4, 6, 9, 12, 18, 24), "network_state": True}


class Recipe(NamedTuple):
    case: Callable[[], Case]
    options: Mapping[str, Any] = MappingProxyType({})
    draw: Draw | None = None


_RECIPES = {
    "iesenv/Battery-v1": Recipe(power.battery),
    "iesenv/Depot-v1": Recipe(power.depot),
    "iesenv/Feeder-v1": Recipe(power.feeder),
    "iesenv/Cogeneration-v1": Recipe(coupled.cogeneration),
    "iesenv/Congested-v1": Recipe(coupled.congested, {"device_outages": 0.05, "repair_hours": 8}),
    "iesenv/Unseen-v1": Recipe(coupled.congested, {"district_scale": True}, coupled.unseen),
}


def make_task(case: Case | str | PathLike[str], options: Mapping[str, Any]) -> Task:
    """For a case, or for the id of a named task, whose options give way to these."""
    if not is_task(case):
        return Task(load_case(case), read_options(options))
    recipe = _RECIPES[str(case)]
    return Task(_made(recipe.case), read_options({**_OF_ALL, **recipe.options, **options}), recipe.draw)


def is_task(name: object) -> bool:
    """Whether it is a task's id. What only looks like one is an error."""
    if not isinstance(name, str):
        return False
    if name not in TASKS and (f"iesenv/{name}" in TASKS or re.fullmatch(r"iesenv/\w+-v\d+", name)):
        raise unknown("task", name, TASKS)
    return name in TASKS


@cache
def _made(case: Callable[[], Case]) -> Case:
    return case()
