"""Why a plan makes each of its large investments: what would go wrong without it, or else what it saves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iesenv.case import Case, timeline
from iesenv.case.assets import label
from iesenv.case.growth import Investment
from optim.planning.replay import violations
from optim.planning.search.local import LocalSearch

_MOST, _LEAST_SHARE = 12, 0.005  # investments that count as large, and the least share of all that each costs
_MOST_CABLES = 60  # reinforcements of the power network that get a reason, however small
_NEAR_LIMIT = -0.03  # a margin at which a quick dispatch may be held back
_NAMED = 3  # loads or devices in one reason
_LIMITS = {
    "loading": "the rating of",
    "v_min_pu": "the lowest voltage at",
    "v_max_pu": "the highest voltage at",
    "p_min_bar": "the lowest pressure at",
    "p_max_bar": "the highest pressure at",
    "dp_min_bar": "the least pressure difference at",
    "dp_max_bar": "the greatest pressure difference at",
    "export_max_kw": "the export limit of",
    "backflow_kw": "preventing backflow through",
    "collapse": "the collapse of the network of",
}


class Reason(NamedTuple):
    needed_for: str  # the loads that it connects, or the limit that it relieves
    saves_per_year: float  # in running costs, on the representative days, if that can be told


def reasons(search: LocalSearch, layout: np.ndarray) -> Iterator[tuple[Investment, Reason]]:
    """Leave out each large investment in turn, with all else as it is, and see what happens. The dearest come first."""
    catalogue, whole = search.catalogue, search.judge.verdict(layout, search.sample)
    stages, where = np.nonzero(catalogue.builds(layout)[:, : catalogue.assets["switches"].start])
    costs = np.abs(catalogue.spell_costs[layout[stages, where], stages, -1])
    order = np.argsort(-costs, kind="stable")
    large = min(_MOST, np.count_nonzero(costs >= _LEAST_SHARE * costs.sum()))
    for k in (*order[:large], *order[large:][_reinforces(search, where[order[large:]])][:_MOST_CABLES]):
        stage, asset, without = int(stages[k]), where[k], layout.copy()
        spell = layout[:, asset] == layout[stage, asset]
        without[spell, asset] = layout[stage - 1, asset] if stage else catalogue.existing[asset]
        if (power := search.networks.get("power")) and power.switchboard:
            power.tidy(without)
        item = Investment(stage + 1, *catalogue.names[layout[stage, asset]])
        if item.table == "loads" and not search.connects(without):
            otherwise = ", whose old supply goes" if catalogue.heats_all(without) else ""
            yield item, Reason(f"serving {label(catalogue.case, item.table, item.id)}{otherwise}", np.nan)
            continue
        if cut_off := _cut_off(search, layout, without):
            yield item, Reason(f"connecting {_listed(cut_off)}", np.nan)
            continue
        verdict, years = search.judge.verdict(without, search.sample), catalogue.horizon.years @ spell
        upkeep = catalogue.costs.upkeep[:, catalogue.template[layout[stage, asset]]] @ spell
        if (worse := verdict.severity > whole.severity + 1e-6).any():
            saved = _saved_on_single_days(search, layout, without) if item.table in ("devices", "loads") else np.nan
            yield item, Reason(_limit(search, item, without, np.flatnonzero(worse).tolist()), (saved - upkeep) / years)
        else:
            spared = _curtailment(search, item, layout, without) if _reinforces(search, asset) else ""
            yield item, Reason(spared, float((verdict.running - whole.running).sum() - upkeep) / years)


def _reinforces(search: LocalSearch, assets: np.ndarray) -> np.ndarray:
    """Whether each is a branch of the power network whose buses are fed today."""
    found = np.zeros(len(search.catalogue.existing), bool)
    if power := search.networks.get("power"):
        found[power.assets] = power.fed[power.joins[: power.branches]].all(axis=1)
    return found[assets]


def _saved_on_single_days(search: LocalSearch, layout: np.ndarray, without: np.ndarray) -> float:
    """What the layout saves against the one `without`, each day dispatched by itself. NaN if either is unsound.

    Such days know of no cap on CO2, which the lesser plan would chase at any price.
    """
    sample, saved = search.sample, 0.0
    for sign, each in (-1, layout), (1, without):
        for stage, days in search.judge.days(each, range(len(each)), sample.days.chosen):
            costs = [np.nan if day.severity or sample.whole else day.cost for day in days]
            saved += sign * sample.horizon.profiles[stage] * sample.weights @ costs
    return saved


def _cut_off(search: LocalSearch, layout: np.ndarray, without: np.ndarray) -> list[str]:
    """The labels of the loads that lose their supply in the layout `without`, or else those of the devices."""
    case, catalogue, loads, devices = search.catalogue.case, search.catalogue, [], []
    for network in search.networks.values():
        lost = network.connected(layout) & ~network.connected(without)
        unfed = lost[network.load_at].T & network.live & network.loads_on(without)
        loads += network.carrier.loads["id"][unfed.any(axis=0)].tolist()
        built = np.isin(np.arange(len(catalogue.offered)), catalogue.templates(without))[catalogue.variants["devices"]]
        at = network.device_at
        devices += catalogue.forms["devices"]["id"][built & (at >= 0) & lost.any(axis=1)[at]].tolist()
    return [label(case, "loads", name) for name in loads] or [label(case, "devices", name) for name in devices]


def _limit(search: LocalSearch, item: Investment, layout: np.ndarray, stages: list[int]) -> str:
    """In words, the first limit that a layout without the item breaks.

    The cap comes last, since nearly any loss breaks a tight one.
    """
    judged = search.judge.stages(layout, stages, search.sample)
    if (stage := min((s for s, each in judged if any(day.severity for day in each.days)), default=None)) is None:
        return _outage(search, layout, stages) or "the cap on CO₂"
    case, states = search.catalogue.case, search.judge.states(layout, stage, search.sample)
    if item.table == "devices" and item.id in states.model.sessions.charger:
        return f"charging the vehicles at {label(case, item.table, item.id)}"
    margin, excess_kw = violations.broken(states, search.rules.waived), states.excess_kw.max(axis=0)
    if margin.any():
        step, worst = np.unravel_index(margin.argmax(), margin.shape)
        limit = violations.limit_names(states.model)[worst]
        what = "carrying more than its old rating" if limit[:2] == item[1:3] else _in_words(case, *limit)
        return what + _when(case, states.rows[step]) * (violations.carrier_of(limit[0]) == "power")
    if excess_kw.any():
        return f"the capacity of {label(case, 'supplies', states.model.ids['supplies'][excess_kw.argmax()])}"
    if search.judge.leaves_uncharged(layout, search.sample):
        return "charging all vehicles in time"
    return "a limit of your own" if search.catalogue.horizon.extra(stage) else "serving all load"


def _outage(search: LocalSearch, layout: np.ndarray, stages: list[int]) -> str:
    """In words, the worst outage that a layout fails, in the first stage in which it fails any."""
    for stage in stages:
        if failed := search.judge.failed_outages(layout, stage):
            _, name, table = max(failed, key=failed.__getitem__)
            others = f", and {len(failed) - 1} more" * (len(failed) > 1)
            return f"surviving the loss of {table[:-1]} {label(search.catalogue.case, table, name)}{others}"
    return ""


def _curtailment(search: LocalSearch, item: Investment, layout: np.ndarray, without: np.ndarray) -> str:
    """The limit at which the layout without the item curtails most beyond the other, if it does."""
    ours, theirs = (search.judge.states(each, item.stage - 1, search.sample) for each in (layout, without))
    more_kw = theirs.curtailed_kw.sum(axis=1) - ours.curtailed_kw.sum(axis=1)
    limits = theirs.model.limits.assign(margin=theirs.margin[step := int(more_kw.argmax())])
    limits = limits[limits["table"].isin(["buses", "lines", "transformers"]) & (limits["quantity"] != "v_min_pu")]
    limits = limits[limits["margin"] > _NEAR_LIMIT].sort_values("margin", ascending=False, kind="stable")
    if more_kw[step] < 1 or limits.empty:
        return ""
    own, case = limits[(limits["table"] == item.table) & (limits["id"] == item.id)], search.catalogue.case
    what = "its old rating" if len(own) else _in_words(case, *limits.iloc[0][["table", "id", "quantity"]])
    return f"avoiding curtailment at {what}{_when(case, theirs.rows[step])}"


def _in_words(case: Case, table: str, name: str, quantity: str) -> str:
    kind = f"{table[:-1].replace('_', ' ')} " if quantity == "loading" else ""
    return f"{_LIMITS[quantity]} {kind}{label(case, table, name)}"


def _when(case: Case, row: int) -> str:
    """The time of a row in words, or nothing for a case with one step."""
    time = timeline.times(case)[row]
    return f" on {time.day} {time.month_name()} at {time:%H:%M}" if timeline.steps(case) > 1 else ""


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
