"""The compiled work around the physics: actions to set points, and states to rewards and observations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba

from iesenv.physics.jit import Record, entry, inlined, kernel

Array = Any

BOUND = 2.0
_LEAST_LOGARITHM = -700.0  # Below this, exp underflows to 0.
FIGURES = ("cost", "violation", "unserved_kwh", "co2_t", "storage_cost", "penalty")
COST, VIOLATION, UNSERVED, CO2, STORAGE, PENALTY, REWARD = range(len(FIGURES) + 1)


class Controls(NamedTuple):
    """The entries of an action: first those of devices, then those of loads that may be shed, then the regulators."""

    device: Array
    load: Array
    middle: Array  # the kW, kvar or tap at action 0
    half: Array  # and its change from there to action 1
    last_row: int


class Scoring(NamedTuple):
    """A `column` is a place in the simulator's table of states."""

    figure_column: Array  # of cost, violation, unserved energy and CO2
    reported_column: Array  # of each entry of the action, then of each store's level and each supply's flow
    value_per_kwh: Array  # for each device; 0 but for stores
    charged_column: Array  # of the supplies with a charge on the peak
    limits: Array
    limit_kind: Array
    limit_weight: Array  # from the simulator's margin to the violation that counts
    series: Array
    strict: bool  # as in District-v1
    penalty: float  # for a violation of 1 during one step
    reward_scale: float
    steps: int


class Sensing(NamedTuple):
    clock: Array
    store: Array
    store_kwh: Array
    size_kw: float
    terms: Array  # [terms, rows], with the last row repeated up to the longest lead
    last_row: int
    first_term: Array
    term_walk: Array
    is_share: Array
    varying: Array  # the signals that are forecast
    leads: Array  # in steps; unsigned, which spares the test for a negative index
    failing: Array  # the assets whose outages are shown
    network_column: Array
    network_centre: Array
    network_scale: Array
    steps: int


class Episodes(NamedTuple):
    """All that the districts of a batch carry from step to step, with a row for each."""

    start: Array
    step: Array
    first_kwh: Array
    stored_kwh: Array
    least_kw: Array  # [districts, devices]: what each charger must give in the coming step
    owed: Array  # money, to the sessions under way, if the episode ended now
    paid: Array  # the storage costs so far
    peak_kw: Array  # [districts, charged supplies]: so far, in the period of the coming step
    peak_price: Array  # [districts, steps, charged supplies]
    period_ends: Array  # likewise: whether the period ends with that step
    walks: Array  # exp(W) of the forecasts, as [districts, steps and leads, walks]
    out: Array  # [districts, steps + 1, failing assets]
    values: Array  # the states of the last step


class Outputs(NamedTuple):
    observations: Array
    figures: Array  # `FIGURES`, and the reward
    reports: Array  # the `reported_column`s, and then the violation of each kind


def bind(function: Any, *arguments: Any, later: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """A compiled function tied to its arguments. Typing them on each call would take longer than the work.

    Each call must give further ones, of just the types of `later`.
    """
    if hasattr(function, "compile"):  # It has none while Numba is switched off for debugging.
        function = function.compile(tuple(map(numba.typeof, arguments + later)))
    return partial(function, *arguments)


@entry
def begin(spread: Array, fresh: Array, episodes: Episodes, figures: Array, reports: Array) -> None:
    """Clear the `fresh` districts, and turn the normal draws in their `walks` into exp(W), of mean 1."""
    for i in range(fresh.shape[0]):
        if not fresh[i]:
            continue
        fresh[i], episodes.step[i], episodes.paid[i] = False, 0, 0.0
        for k in range(figures.shape[1]):
            figures[i, k] = 0.0
        for k in range(reports.shape[1]):
            reports[i, k] = 0.0
        for k in range(spread.shape[0]):
            path, logarithm = episodes.walks[i, :, k], 0.0
            for step in range(path.shape[0]):
                logarithm += spread[k] * (path[step] - spread[k] / 2)
                path[step] = math.exp(max(logarithm, _LEAST_LOGARITHM))


@entry
def apply(
    controls: Controls,
    actions: Array,
    start: Array,
    step: Array,
    rows: Array,
    setpoints: Array,
    shed: Array,
    regulators: Array,
) -> None:
    """Fill in the simulator's rows and set points."""
    devices = controls.device.shape[0]
    in_kw = devices + controls.load.shape[0]
    for i in range(actions.shape[0]):
        rows[i] = min(start[i] + step[i], controls.last_row)
        for k in range(actions.shape[1]):
            value = controls.middle[k] + controls.half[k] * min(max(actions[i, k], -1.0), 1.0)
            if k < devices:
                setpoints[i, controls.device[k]] = value
            elif k < in_kw:
                shed[i, controls.load[k - devices]] = value
            else:
                regulators[i, k - in_kw] = value


@entry
def conclude(
    scoring: Scoring, sensing: Sensing, episodes: Episodes, outputs: Outputs, taken_by: Array, thread: int
) -> None:
    """Score, count and observe the step that this thread has just made in some districts."""
    for i in range(taken_by.shape[0]):
        if taken_by[i] == thread:
            _score(scoring, episodes, i, outputs.figures[i], outputs.reports[i])
            _observe(sensing, episodes, i, outputs.observations[i])


@entry
def observe(sensing: Sensing, episodes: Episodes, observations: Array) -> None:
    for i in range(observations.shape[0]):
        _observe(sensing, episodes, i, observations[i])


@kernel
def _score(scoring: Scoring, episodes: Episodes, i: int, figures: Array, reports: Array) -> None:
    values = episodes.values[i]
    for k in range(STORAGE):
        figures[k] = values[scoring.figure_column[k]]
    figures[CO2] /= 1000
    reported = scoring.reported_column.shape[0]
    for k in range(reports.shape[0]):
        reports[k] = values[scoring.reported_column[k]] if k < reported else 0.0
    step, broken = min(episodes.step[i], scoring.steps - 1), figures[VIOLATION] > 0
    if broken:
        row = min(episodes.start[i] + step, scoring.series.shape[0] - 1)
        total = _add_by_kind(scoring, values, scoring.series[row], reports[reported:])
        figures[VIOLATION] = total if scoring.strict else figures[VIOLATION]
    for k in range(scoring.charged_column.shape[0]):
        peak_kw = max(episodes.peak_kw[i, k], values[scoring.charged_column[k]])
        figures[COST] += episodes.peak_price[i, step, k] * (peak_kw - episodes.peak_kw[i, k])
        episodes.peak_kw[i, k] = 0.0 if episodes.period_ends[i, step, k] else peak_kw
    episodes.step[i] = step + 1
    figures[STORAGE] = 0.0
    if scoring.strict or episodes.step[i] == scoring.steps:
        due = episodes.owed[i]
        for k in range(scoring.value_per_kwh.shape[0]):
            lost_kwh = episodes.first_kwh[i, k] - episodes.stored_kwh[i, k]
            due += scoring.value_per_kwh[k] * (max(lost_kwh, 0.0) if scoring.strict else lost_kwh)
        figures[STORAGE], episodes.paid[i] = due - episodes.paid[i], due
    figures[PENALTY] = scoring.penalty * (figures[VIOLATION] + (scoring.strict and broken))
    figures[REWARD] = -scoring.reward_scale * (figures[COST] + figures[STORAGE] + figures[PENALTY])


@kernel
def margin_of(limit: Record, values: Array, profiles: Array) -> float:
    """Above its `tolerance`, the limit is broken. It is NaN where no supply reaches."""
    return (values[limit.column] - limit.limit * profiles[limit.limit_at]) * limit.per_unit


@kernel
def _add_by_kind(scoring: Scoring, values: Array, profiles: Array, by_kind: Array) -> float:
    total = 0.0
    for k in range(scoring.limits.shape[0]):
        margin = margin_of(scoring.limits[k], values, profiles)
        if margin > scoring.limits[k].tolerance:
            by_kind[scoring.limit_kind[k]] += margin * scoring.limit_weight[k]
            total += margin * scoring.limit_weight[k]
    return total


@kernel
def bend(x: float) -> float:
    """x itself within [-1, 1]; beyond, a smooth curve towards the bound, so that nothing need be clipped."""
    if abs(x) <= 1:
        return x
    return math.copysign(BOUND - 1 / abs(x), x)


@inlined
def _tell(sensing: Sensing, walks: Array, signal: int, row: int, leads: Array, seen: Array) -> None:
    """Add a signal at these leads to `seen`. The first row of `walks` is the present."""
    for term in range(sensing.first_term[signal], sensing.first_term[signal + 1]):
        walk, ahead = sensing.term_walk[term], sensing.terms[term, row:]
        path, start, is_share = walks[:, walk], 1 / walks[0, walk], sensing.is_share[walk]
        for k in range(leads.shape[0]):
            truth = ahead[leads[k]]
            told = truth * path[leads[k]] * start
            seen[k] += min(told, max(truth, 1.0)) if is_share else told


@kernel
def _observe(sensing: Sensing, episodes: Episodes, i: int, seen: Array) -> None:
    """Write district i's observation, in the order of `Task.observation_names`."""
    step, walks = episodes.step[i], episodes.walks[i, episodes.step[i] :]
    row = episodes.start[i] + step
    at = sensing.clock.shape[1]
    for k in range(at):
        seen[k] = sensing.clock[row % sensing.clock.shape[0], k]
    seen[at] = 1 - step / sensing.steps
    at += 1
    for k in range(sensing.store.shape[0]):
        seen[at + k] = episodes.stored_kwh[i, sensing.store[k]] / sensing.store_kwh[k]
    at += sensing.store.shape[0]
    for k in range(episodes.peak_kw.shape[1]):
        seen[at + k] = bend(episodes.peak_kw[i, k] / sensing.size_kw)
    at += episodes.peak_kw.shape[1]
    signals, leads = sensing.first_term.shape[0] - 1, sensing.leads.shape[0]
    told = seen[at : at + signals + leads * sensing.varying.shape[0]]
    for k in range(told.shape[0]):
        told[k] = 0.0
    row = min(row, sensing.last_row)
    for signal in range(signals):
        for term in range(sensing.first_term[signal], sensing.first_term[signal + 1]):
            told[signal] += sensing.terms[term, row]
    for k in range(sensing.varying.shape[0]):
        _tell(sensing, walks, sensing.varying[k], row, sensing.leads, told[signals + k * leads :])
    for k in range(told.shape[0]):
        told[k] = bend(told[k])
    at += told.shape[0]
    for k in range(sensing.failing.shape[0]):
        seen[at + k] = 0.0 if episodes.out[i, step, k] else 1.0
    at += sensing.failing.shape[0]
    for k in range(sensing.network_column.shape[0]):
        value = episodes.values[i, sensing.network_column[k]]
        scaled = (value - sensing.network_centre[k]) / sensing.network_scale[k]
        seen[at + k] = 0.0 if math.isnan(scaled) else bend(scaled)
