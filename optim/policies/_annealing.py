"""Simulated annealing over one charger's totals, in which the simulator's own rule shares them out.

A total is raised to what its sessions cannot do without, and cut to what they can take. So a move need not balance:
what it takes from one step is made up in the last steps that can.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iesenv.envs import _operation
from iesenv.envs._operation import least_kw, owed
from iesenv.physics import charging
from iesenv.physics.jit import Function, _digest, entry, kernel
from iesenv.physics.records import Work

_SAME_KWH = 1e-9


class Tariff(NamedTuple):
    """What a charger's total costs in each step: a line through points [steps, points], in the order of their kW."""

    device: int
    first_row: int
    values: np.ndarray  # of the model's series, in each step
    kw: np.ndarray
    cost: np.ndarray
    most_kw: np.ndarray  # beyond which it breaks a limit or overdraws a supply
    behind_price: float  # per kWh, at the end


class Course(NamedTuple):
    """By step, with one more for the end."""

    wanted_kw: np.ndarray
    kw: np.ndarray
    cost: np.ndarray
    held_kwh: np.ndarray  # [steps + 1, bays], as each begins


class Moves(NamedTuple):
    """Each adds `kw` in one step, and takes it from the `other` unless that is the same."""

    step: np.ndarray
    other: np.ndarray
    kw: np.ndarray
    allowance: np.ndarray  # the rise in cost that is accepted


def _entry(function: Function) -> Function:
    """The cache must also follow the environment's compiled files."""
    function.__qualname__ += "_" + _digest(Path(_operation.__file__).parent)
    return entry(function)


@_entry
def anneal(work: Work, tariff: Tariff, moves: Moves, course: Course, trial: Course, best_kw: np.ndarray) -> None:
    """From the `wanted_kw` and the first `held_kwh` in both courses, fill `best_kw`."""
    steps, first, last = len(best_kw), 0, len(best_kw)
    cost, best = 0.0, np.inf
    for move in range(-1, len(moves.step)):
        if move >= 0:
            step, other = moves.step[move], moves.other[move]
            trial.wanted_kw[other] = course.kw[other] - moves.kw[move]
            trial.wanted_kw[step] = course.kw[step] + moves.kw[move]
            first, last = min(step, other), max(step, other)
        stop, rise = _follow(work, tariff, course, trial, first, last)
        accepted = move < 0 or rise < moves.allowance[move]
        source, target = (trial, course) if accepted else (course, trial)
        for step in range(first, stop):
            target.wanted_kw[step], target.kw[step] = source.wanted_kw[step], source.kw[step]
            target.cost[step] = source.cost[step]
            for bay in range(len(work.bays)):
                target.held_kwh[step, bay] = source.held_kwh[step, bay]
        cost += rise if accepted else 0.0
        if cost < best:
            best = cost
            for step in range(steps):
                best_kw[step] = course.kw[step]


@kernel
def _follow(work: Work, tariff: Tariff, course: Course, trial: Course, first: int, last: int) -> tuple[int, float]:
    """Step the trial from `first` until it rejoins the course after `last`. Returns where, and the rise in cost."""
    charger, at, steps = work.devices[tariff.device], work.layout[0], len(tariff.values)
    state, out, rise = work.state[len(work.devices) :], work.blank, 0.0
    for bay in range(charger.first_bay, charger.last_bay):
        state[bay].stored_kwh = course.held_kwh[first, bay]
    for step in range(first, steps + 1):
        row, values, apart = tariff.first_row + step, tariff.values[min(step, steps - 1)], step <= last
        for bay in range(charger.first_bay, charger.last_bay):
            trial.held_kwh[step, bay], out[at.missing_kwh + bay] = state[bay].stored_kwh, 0.0
            apart |= abs(state[bay].stored_kwh - course.held_kwh[step, bay]) > _SAME_KWH
        if not apart:
            return step, rise
        charging.plug_in(work, row)
        efficiency = charger.efficiency * values[charger.efficiency_at]
        if step == steps:
            cost = owed(work, charger, efficiency, row, tariff.behind_price)
        else:
            charger.high = max(charger.available * values[charger.available_at], 0.0)
            kw = min(max(trial.wanted_kw[step], 0.0), tariff.most_kw[step])
            taken_kw = charging.share_power(work, charger, efficiency, row, np.inf)
            if kw < taken_kw:
                kw = min(max(kw, least_kw(work, charger, efficiency, row)), tariff.most_kw[step])
                for bay in range(charger.first_bay, charger.last_bay):
                    work.bays[bay].kw = 0.0
                taken_kw = charging.share_power(work, charger, efficiency, row, kw)
            charging.record(work, values, row, out)
            trial.kw[step], cost = taken_kw, _on_line(tariff.kw[step], tariff.cost[step], taken_kw)
            for bay in range(charger.first_bay, charger.last_bay):
                cost += work.settings[0].unserved_per_kwh * out[at.missing_kwh + bay]
        trial.cost[step] = cost
        rise += cost - course.cost[step]
    return steps + 1, rise


@kernel
def _on_line(x: np.ndarray, y: np.ndarray, at: float) -> float:
    k = 1
    while k < len(x) - 1 and x[k] < at:
        k += 1
    share = (at - x[k - 1]) / (x[k] - x[k - 1])
    return y[k] if not math.isfinite(share) else y[k - 1] + share * (y[k] - y[k - 1])
