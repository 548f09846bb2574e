"""Which blocks the master gets: a few to start with, and then those for which the subproblem's answers call."""

from functools import lru_cache
from itertools import islice

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from iesenv.case import growth, schema
from iesenv.physics.model import Model, build
from iesenv.physics.run import probe
from optim.planning import faults
from optim.planning.blocks import Block
from optim.planning.master import Master
from optim.planning.subproblem import SERVED, Operated
from optim.planning.task import Task


def first_blocks(task: Task) -> list[Block]:
    """Each carrier's peak, and for losses and pumps one mean step, weighted by the price of power."""
    blocks = []
    for stage, now in enumerate(task.conditions):
        for name, carrier in now.carriers.items():
            blocks.append(Block(name, stage, (int(carrier.loads.active.sum(axis=1).argmax()),), (1.0,)))
        if "power" in now.carriers and now.carriers["power"].supplies.price.size:
            price = now.carriers["power"].supplies.price.mean(axis=1)
            for name in now.carriers.keys() & {"power", "heat"}:
                blocks.append(_mean(task, name, stage, np.arange(now.steps), price))
    return sorted(blocks, key=lambda block: (schema.CARRIERS.index(block.carrier), block.stage))


def _mean(task: Task, carrier: str, stage: int, steps: np.ndarray, price: np.ndarray) -> Block:
    """The mean of `steps` in which a unit of loss, or of lift, counts as much as it costs."""
    weights = task.worth[stage] * np.where(price > 1e-3, price, 0)
    if carrier == "heat":
        weights = weights * task.conditions[stage].pumps.per_lift.sum(axis=1)
    steps = steps[weights[steps] > 0]
    return Block(carrier, stage, tuple(steps.tolist()), tuple((weights[steps] / weights[steps].sum()).tolist()))


def screen(master: Master, on: np.ndarray) -> float:
    """The master's price of a plan, after it has been given the networks of the steps that its own dispatch overloads.

    The simulator finds those steps in microseconds, where the subproblem would take seconds.
    """
    price = master.price(on)
    models = [_model(master.task, stage, variants.tobytes()) for stage, variants in enumerate(on)]
    for effort in range(8):
        if price == np.inf or not sum(
            _overloads(master, s, on[s], model, 2 + 3**effort) for s, model in enumerate(models)
        ):
            break
        price = master.price(on)
    return price


@lru_cache(maxsize=16)
def _model(task: Task, stage: int, variants: bytes) -> Model:
    built = task.investments(np.frombuffer(variants, bool)[None])
    return build(growth.grow(task.district.case, built, stage + 1))


def _overloads(master: Master, stage: int, on: np.ndarray, model: Model, most: int) -> int:
    task, hourly, values = master.task, master.hourly[stage], master.lp.values
    district, running = task.district, on[task.district.parts["devices"]]
    setpoints = np.zeros((len(task.sample.rows), len(model.ids["devices"])))
    places = pd.Index(model.ids["devices"]).get_indexer(district.devices["id"][running])
    setpoints[:, places] = hourly.setpoints(values)[:, running]
    shed = np.zeros((len(task.sample.rows), len(model.ids["loads"])))
    for name, columns in hourly.shed.items():
        loads = task.conditions[stage].carriers[name].loads
        shed[:, district.networks[name].loads.index] = values[columns] * np.maximum(loads.active, 0) * district.unit_kw
    margin = probe(model, task.sample.rows, setpoints, shed, balancing=False).margin
    carriers, added = np.array([faults.carrier_of(table) for table in model.limits["table"]], object), 0
    for name in master.networks:
        worst = margin[:, carriers == name].max(axis=1, initial=0)
        steps = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > 1e-3)]
        fresh = (master.add_block(Block(name, stage, (int(step),), (1.0,))) for step in steps)
        added += len(list(islice(filter(None, fresh), most)))
    return added


def guard(master: Master, stage: int, operated: Operated) -> None:
    """Add the networks of the steps that fall shortest."""
    added = 0
    for step in np.argsort(-operated.short, kind="stable"):
        if operated.short[step] <= SERVED or added >= 2:
            break
        top = max(rent[step] for rent in operated.rents.values())
        blamed = [name for name, rent in operated.rents.items() if rent[step] >= 0.05 * top]
        added += any([master.add_block(Block(name, stage, (int(step),), (1.0,))) for name in blamed])  # noqa: C419


def sharpen(master: Master, stage: int, operated: Operated, deficit: float, effort: int) -> bool:
    """Add blocks where the master, solved for the same plan, is `deficit` too cheap. Says whether any was new."""
    task, values, hourly = master.task, master.lp.values, master.hourly[stage]
    worth, price = task.worth[stage], operated.power_price
    missed = {"power": operated.power_loss - values[hourly.loss].sum(axis=1)}
    if "heat" in master.networks:
        pumps, paying = task.conditions[stage].pumps, task.district.pump_at >= 0
        missed["heat"] = operated.pumped - (pumps.per_lift * values[hourly.lift] + pumps.rest) @ paying
    added, explained = False, 0.0
    for name, power in missed.items():
        money = float(worth @ (price * power))
        if money > 0.25 * deficit:
            explained += money
            for steps in _clusters(operated, worth, 3**effort):
                added |= master.add_block(_mean(task, name, stage, steps, price))
            for step in np.flatnonzero((price < -1e-3) & (worth > 0)).tolist():
                added |= master.add_block(Block(name, stage, (int(step),), (1.0,)))
    if explained < 0.5 * deficit or not added:
        known = {(block.carrier, block.steps) for block in master.blocks if block.stage == stage}
        rents = [
            (-worth[step] * rent[step], name, int(step))
            for name, rent in operated.rents.items()
            for step in np.flatnonzero(worth * rent > 1e-2 * deficit)
            if (name, (step,)) not in known
        ]
        for _, name, step in sorted(rents)[: 3 * 2**effort]:
            added |= master.add_block(Block(name, stage, (step,), (1.0,)))
    return added


def _clusters(operated: Operated, worth: np.ndarray, count: int) -> list[np.ndarray]:
    """Groups of steps with like flows and prices."""
    steps = np.flatnonzero(worth > 0)
    if count >= len(steps):
        return list(steps[:, None])
    flows, price = operated.flows[steps], operated.power_price[steps]
    features = np.c_[flows / max(np.sqrt(flows.var(axis=0).sum()), 1e-12), 0.5 * price / max(price.std(), 1e-3)]
    labels = hierarchy.fcluster(hierarchy.ward(features), count, "maxclust")
    return [steps[labels == label] for label in np.unique(labels)]
