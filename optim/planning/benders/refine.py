"""Which blocks the master gets: a few to start with, and then those for which the subproblem's answers call."""

from functools import lru_cache
from itertools import islice

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from iesenv.case import growth, schema
from iesenv.physics.model import Model, build
from iesenv.physics.run import probe
from optim.planning.benders.blocks import Block
from optim.planning.benders.instance import Instance
from optim.planning.benders.master import Master
from optim.planning.benders.subproblem import SERVED, Operated
from optim.planning.replay import violations
from optim.solvers import Solution


def first_blocks(instance: Instance) -> list[Block]:
    """Each carrier's peak, and for losses and pumps one mean step, weighted by the price of power."""
    blocks = []
    for stage, now in enumerate(instance.conditions):
        networks, (_, loads, supplies) = instance.district.networks, now.equipment
        for name, net in networks.items():
            blocks.append(Block(name, stage, (int(loads.active[:, net.loads.index].sum(axis=1).argmax()),), (1.0,)))
        if "power" in networks and len(networks["power"].supplies):
            price = supplies.price[:, networks["power"].supplies.index].mean(axis=1)
            for name in networks.keys() & {"power", "heat"}:
                blocks.append(_mean(instance, name, stage, np.arange(len(price)), price))
    return sorted(blocks, key=lambda block: (schema.CARRIERS.index(block.carrier), block.stage))


def _mean(instance: Instance, carrier: str, stage: int, steps: np.ndarray, price: np.ndarray) -> Block:
    """The mean of `steps` in which a unit of loss, or of lift, counts as much as it costs."""
    weights = instance.weights[stage] * np.where(price > 1e-3, price, 0)
    if carrier == "heat":
        weights = weights * instance.conditions[stage].pumps.per_lift.sum(axis=1)
    steps = steps[weights[steps] > 0]
    return Block(carrier, stage, tuple(steps.tolist()), tuple((weights[steps] / weights[steps].sum()).tolist()))


def screen(master: Master, on: np.ndarray) -> float:
    """The master's price of a plan, after it has been given the networks of the steps that its own dispatch overloads.

    The simulator finds those steps in microseconds, where the subproblem would take seconds.
    """
    solution = master.price(on)
    models = [_model(master.instance, stage, variants.tobytes()) for stage, variants in enumerate(on)]
    for effort in range(8):
        if not solution.feasible or not sum(
            _overloads(master, solution, s, on[s], model, 2 + 3**effort) for s, model in enumerate(models)
        ):
            break
        solution = master.price(on)
    return master.cost(solution)


@lru_cache(maxsize=16)
def _model(instance: Instance, stage: int, variants: bytes) -> Model:
    built = instance.investments(np.frombuffer(variants, bool)[None])
    return build(growth.grow(instance.district.case, built, stage + 1))


def _overloads(master: Master, solution: Solution, stage: int, on: np.ndarray, model: Model, most: int) -> int:
    instance, operation = master.instance, master.stages[stage].operation
    places, running = instance.district.places, on[instance.district.parts["devices"]]
    setpoints = np.zeros((len(instance.sample.rows), len(model.ids["devices"])))
    there = pd.Index(model.ids["devices"]).get_indexer(places.device_id[running])
    setpoints[:, there] = solution[operation.setpoints][:, places.control[running]] * places.unit_kw
    shed = solution[operation.loads.shed] * places.unit_kw if instance.shedding else None
    margin = probe(model, instance.sample.rows, setpoints, shed, balancing=False).margin
    carriers, added = np.array([violations.carrier_of(table) for table in model.limits["table"]], object), 0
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
        top = max(duals[step] for duals in operated.limit_duals.values())
        blamed = [name for name, duals in operated.limit_duals.items() if duals[step] >= 0.05 * top]
        added += any([master.add_block(Block(name, stage, (int(step),), (1.0,))) for name in blamed])  # noqa: C419


def sharpen(master: Master, solution: Solution, stage: int, operated: Operated, deficit: float, effort: int) -> bool:
    """Add blocks where the master's `solution` for the same plan is `deficit` too cheap. Says whether any was new."""
    instance, zonal = master.instance, master.stages[stage].zonal
    weights, price = instance.weights[stage], operated.power_price
    missed = {"power": operated.power_loss - solution[zonal.loss].sum(axis=1)}
    if "heat" in master.networks:
        missed["heat"] = operated.pumped - solution[zonal.pumped].sum(axis=1)
    added, explained = False, 0.0
    for name, power in missed.items():
        money = float(weights @ (price * power))
        if money > 0.25 * deficit:
            explained += money
            for steps in _clusters(operated, weights, 3**effort):
                added |= master.add_block(_mean(instance, name, stage, steps, price))
            for step in np.flatnonzero((price < -1e-3) & (weights > 0)).tolist():
                added |= master.add_block(Block(name, stage, (int(step),), (1.0,)))
    if explained < 0.5 * deficit or not added:
        known = {(block.carrier, block.steps) for block in master.blocks if block.stage == stage}
        limit_duals = [
            (-weights[step] * duals[step], name, int(step))
            for name, duals in operated.limit_duals.items()
            for step in np.flatnonzero(weights * duals > 1e-2 * deficit)
            if (name, (step,)) not in known
        ]
        for _, name, step in sorted(limit_duals)[: 3 * 2**effort]:
            added |= master.add_block(Block(name, stage, (step,), (1.0,)))
    return added


def _clusters(operated: Operated, weights: np.ndarray, count: int) -> list[np.ndarray]:
    """Groups of steps with like flows and prices."""
    steps = np.flatnonzero(weights > 0)
    if count >= len(steps):
        return list(steps[:, None])
    flows, price = operated.flows[steps], operated.power_price[steps]
    features = np.c_[flows / max(np.sqrt(flows.var(axis=0).sum()), 1e-12), 0.5 * price / max(price.std(), 1e-3)]
    labels = hierarchy.fcluster(hierarchy.ward(features), count, "maxclust")
    return [steps[labels == label] for label in np.unique(labels)]
