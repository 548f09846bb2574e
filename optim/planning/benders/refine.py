"""Which blocks the master gets: those that the best plan calls for, and then the steps that its own plans overload."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial import distance

from iesenv.physics.model import Model
from iesenv.physics.run import probe
from iesenv.physics.states import States
from optim.model.forms import is_absent
from optim.model.terms import HeatBounds, Lines
from optim.planning.benders.blocks import Block
from optim.planning.benders.master import Master
from optim.planning.replay import violations
from optim.solvers import Solution

_MOST_MEANS = 12  # of the power network in one stage
_ROUNDS = 8  # of looking for overloads
_OVERLOADED = 1e-3  # the margin from which a step gets a block


def first_blocks(master: Master, best: Sequence[States], missed: float) -> list[Block]:
    """Each carrier's peaks of demand and of infeed, a mean step for the pumps, and mean steps for the losses of power.

    A mean loses less than its steps do. There are so many that this is less money than `missed` for the `best` plan.
    """
    instance, blocks = master.instance, []
    for stage, now in enumerate(instance.conditions):
        networks, (_, loads, supplies, _) = instance.district.networks, now.equipment
        for name, net in networks.items():
            demand = loads.active[:, net.loads.index].sum(axis=1)
            peaks = {demand.argmax(), demand.argmin()} if demand.min() < 0 else {demand.argmax()}
            blocks += [Block(name, stage, (int(step),), (1.0,)) for step in sorted(peaks)]
        if "power" not in networks or not len(networks["power"].supplies):
            continue
        price = supplies.price[:, networks["power"].supplies.index].mean(axis=1)
        weights = instance.weights[stage] * np.where(price > 1e-3, price, 0)
        if isinstance(now.heat, HeatBounds):
            pumping = weights * now.heat.per_bar.sum(axis=1)
            blocks.append(_mean("heat", stage, np.flatnonzero(pumping), pumping))
        flows = _root_losses(master, stage, best[stage]) if best else np.zeros((len(weights), 0))
        blocks += [_mean("power", stage, steps, weights) for steps in _alike(flows, weights, missed / instance.stages)]
    return blocks


def _mean(carrier: str, stage: int, steps: np.ndarray, weights: np.ndarray) -> Block:
    return Block(carrier, stage, tuple(steps.tolist()), tuple((weights[steps] / weights[steps].sum()).tolist()))


def _root_losses(master: Master, stage: int, states: States) -> np.ndarray:
    """The flows of the core's lines, each in a scale in which its square is its loss."""
    district, lines = master.core.district, master.core.conditions[stage].networks["power"].branches
    assert isinstance(lines, Lines)
    net = district.networks["power"]
    flow, loss = (np.nan_to_num(net.of_variants(states, kw)) for kw in (states.p_kw, states.loss_kw))
    own = np.unique(net.variants["branch"], return_index=True)[1]
    return (np.sign(flow) * np.sqrt(np.maximum(loss, 0) / district.unit_kw))[master.instance.steps][:, own]


def _alike(flows: np.ndarray, weights: np.ndarray, missed: float) -> list[np.ndarray]:
    """The fewest groups of steps within which the weighted variance of the flows is less than `missed`."""
    steps = np.flatnonzero(weights)
    if len(steps) < 2 or not flows.size:
        return [steps]
    tree = hierarchy.ward(distance.pdist(flows[steps]))
    for count in range(1, _MOST_MEANS + 1):
        labels = hierarchy.fcluster(tree, count, "maxclust")
        groups = [steps[labels == label] for label in np.unique(labels)]
        spread = (weights[g] @ np.square(flows[g] - np.average(flows[g], 0, weights[g])).sum(axis=1) for g in groups)
        if sum(spread) <= missed:
            break
    return groups


def screen(master: Master, on: np.ndarray, model_of: Callable[[int], Model], gain: float) -> Solution:
    """The master's solution for a plan, once it has the networks of the steps that its own dispatch overloads.

    The simulator finds those steps in microseconds. The work ends when a round adds less money than `gain`.
    """
    solution = master.price(on)
    for effort in range(_ROUNDS):
        stages, before = range(len(on)) if solution.feasible else (), master.cost(solution)
        if not sum(_overloads(master, solution, s, on[s], model_of(s), 1 + 2**effort) for s in stages):
            break
        solution = master.price(on)
        if master.cost(solution) < before + gain:
            break
    return solution


def _overloads(master: Master, solution: Solution, stage: int, on: np.ndarray, model: Model, most: int) -> int:
    instance, operation = master.instance, master.stages[stage].operation
    places, running = instance.district.places, on[instance.district.parts["devices"]]
    running = running & ~is_absent(instance.district.devices, stage + 1)
    setpoints = np.zeros((len(instance.rows), len(model.ids["devices"])))
    there = pd.Index(model.ids["devices"]).get_indexer(places.device_id[running])
    setpoints[:, there] = solution[operation.setpoints][:, places.control[running]] * places.unit_kw
    shed = solution[operation.loads.shed] * places.unit_kw if instance.shedding else None
    margin = probe(model, instance.rows, setpoints, shed, balancing=False).margin
    carriers, added = np.array([violations.carrier_of(table) for table in model.limits["table"]], object), 0
    for name in master.networks:
        worst = margin[:, carriers == name].max(axis=1, initial=0)
        steps = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > _OVERLOADED)]
        fresh = (master.add_block(Block(name, stage, (int(step),), (1.0,))) for step in steps)
        added += len(list(islice(filter(None, fresh), most)))
    return added
