"""Where in the district each entry of an observation belongs."""

import numpy as np
from numpy.typing import NDArray

from iesenv.case import assets
from iesenv.case.schema import BRANCHES, NODES
from iesenv.envs._signals import CLOCK
from iesenv.envs._task import Task
from iesenv.physics.model import Model

Place = tuple[str, str]  # a table and an id
_OF_SUPPLIES = "price export_price co2 max_kw export_max_kw peak scale.max_kw scale.export_max_kw"
_OF_DEVICES = (
    "stored available must_run efficiency fuel_co2 on locked last_kw least_kw most_kw needed behind due plugged "
    "arriving scale.capacity scale.energy"
)
_TABLE_OF = dict.fromkeys(_OF_SUPPLIES.split(), "supplies") | dict.fromkeys(_OF_DEVICES.split(), "devices")


def nodes(model: Model) -> list[Place]:
    """In the model's numbering."""
    return [(table, name) for table in NODES.values() for name in model.ids[table]]


def branches(model: Model) -> dict[Place, tuple[Place, Place]]:
    """With their two ends."""
    found: dict[Place, tuple[Place, Place]] = {}
    for table in BRANCHES:
        own, at = assets.arrays(model.case, table), NODES[BRANCHES[table]]
        found |= {
            (table, name): ((at, a), (at, b)) for name, a, b in zip(own["id"], own["from"], own["to"], strict=True)
        }
    return found


def entry_name(quantity: str, place: Place) -> str:
    """Of the observation that would show this quantity there."""
    return f"{quantity}.{place[1]}" if _TABLE_OF.get(quantity) == place[0] else f"{quantity}.{place[0]}.{place[1]}"


def local_entries(task: Task) -> dict[str, NDArray[np.intp]]:
    """For each entry of the action: the time and prices, its own asset, its nodes, and the branches at those."""
    model, every, ends = task.model, nodes(task.model), branches(task.model)
    index = {name: k for k, name in enumerate(task.observation_names)}
    leads = ["", *(f"+{lead * model.step_hours:g}h" for lead in task.leads)]
    quantities = {*_TABLE_OF, *(name.partition(".")[0] for name in index)}
    common = [*CLOCK, "episode_left", "scale"]
    common += [
        f"{price}.{name}{lead}"
        for price in ("price", "export_price")
        for name in model.ids["supplies"]
        for lead in leads
    ]
    owners = [("devices", model.ids["devices"][k]) for k in task.controls.device]
    owners += [("loads", model.ids["loads"][k]) for k in task.controls.load]
    owners += zip(model.regulators.table, model.regulators.id, strict=True)
    found = {}
    for agent, (table, name) in zip(task.action_names, owners, strict=True):
        if (table, name) in ends:
            at = set(ends[table, name])
        else:
            numbers = (model.device_node if table == "devices" else model.load_node)[model.ids[table].index(name)]
            at = {every[number] for number in np.ravel(numbers) if number >= 0}
        near = [(table, name), *at, *(branch for branch, pair in ends.items() if at.intersection(pair))]
        own = [entry_name(quantity, place) + lead for place in near for quantity in quantities for lead in leads]
        found[agent] = np.unique([index[name] for name in common + own if name in index])
    return found
