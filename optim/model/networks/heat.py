"""The heat network's numbers: the paper's heat flow (10) to (13), around fixed temperatures.

A pipe pair carries the heat flow H = m c (T_supply - T_return) and loses U L (T_supply + T_return - 2 T_ground), with
the temperatures at its middle. Holding those makes the loss a constant, and the mass flow m linear in H.
"""

from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets, timeline
from iesenv.physics import laws
from iesenv.physics.states import States
from optim.model import ranges
from optim.model.district import District, Network
from optim.model.networks import pipes
from optim.model.terms import LoadTerms, Nodes, Pipes, PumpTerms

_NO_LIMIT_BAR = 200.0
_STAGNANT_KG_PER_S = 1e-7


class Water(NamedTuple):
    """By step and variant."""

    excess_k: np.ndarray  # T_supply + T_return - 2 T_ground
    spread_k: np.ndarray  # T_supply - T_return
    replayed_kg_per_s: np.ndarray  # 0 where there is no replayed flow
    trickle_kw: np.ndarray  # the most that a pipe can carry if its water arrives as cold as replayed; else inf


class Nominal(NamedTuple):
    """Temperatures [steps, 1] as they would be without losses."""

    supply_c: np.ndarray  # of the hottest supply
    return_c: np.ndarray
    ground_c: np.ndarray
    cooling_k: np.ndarray  # [steps, heat loads]
    kw_per_kg_per_s: np.ndarray


def kj_per_kg_k(case: Case) -> float:
    return case.settings["heat.heat_capacity_j_per_kg_k"] / 1000


def nominal(case: Case, rows: np.ndarray) -> Nominal:
    supplies, loads = (assets.arrays(case, table) for table in ("supplies", "loads"))
    hot = timeline.table(case, supplies["supply_c"][supplies["carrier"] == "heat"], rows).max(1, initial=0)[:, None]
    back, ground = (timeline.table(case, [case.settings[f"heat.{name}_c"]], rows) for name in ("return", "ground"))
    fixed, returned = (loads[name][loads["carrier"] == "heat"] for name in ("cooling_k", "return_c"))
    cooling = np.where(np.isnan(fixed), hot - timeline.table(case, returned, rows), fixed)
    return Nominal(hot, back, ground, np.maximum(cooling, 1), kj_per_kg_k(case) * np.maximum(hot - back, 1))


def water(
    district: District,
    net: Network,
    rows: np.ndarray,
    loads: LoadTerms,
    demand: ranges.Range,
    reference: States | None,
) -> Water:
    """The temperatures of the reference where water flowed in it, and else those of the supply and the loads."""
    frame = net.variants
    hot, _, ground, cooling, _ = nominal(district.case, rows)
    weight = loads.active + 1e-12
    spread = (weight.sum(axis=1) + 1e-12) / ((weight / cooling).sum(axis=1) + 1e-12 / 30)
    in_use = (ranges.beyond(net, demand).size > 0) | ~net.graph.radial
    excess = in_use[:, net.link] * (2 * hot - spread[:, None] - 2 * ground)
    spread, flow = spread[:, None] + np.zeros_like(excess), np.zeros_like(excess)
    trickle_kw = np.full(excess.shape, np.inf)
    if reference:
        flow = np.nan_to_num(net.of_variants(reference, reference.heat_flow_kg_per_s, signed=True))
        flowing = np.abs(flow) > _STAGNANT_KG_PER_S
        tail, head = frame["tail"].to_numpy(int), frame["head"].to_numpy(int)
        # The inlets are upstream on the supply side and downstream on the return side.
        warm = np.where(flow > 0, reference.supply_c[:, tail], reference.supply_c[:, head]) - ground
        cool = np.where(flow > 0, reference.return_c[:, head], reference.return_c[:, tail]) - ground
        rate = laws.cooling_kg_per_s(district.case, assets.arrays(reference.model.case, "heat_pipes"))
        capacity = np.where(flowing, np.abs(flow), 1) * kj_per_kg_k(district.case)
        cooled = net.of_variants(reference, rate[None]) / np.where(flowing, np.abs(flow), 1)
        cooled = np.where(flowing, cooled, 0)
        kept = np.exp(-cooled)
        mean = np.where(cooled > 1e-9, (1 - kept) / np.maximum(cooled, 1e-9), 1)
        excess = np.where(flowing, (warm + cool) * mean, excess * frame["route"].to_numpy(bool))
        spread = np.where(flowing, np.maximum((warm - cool) * (1 + kept) / 2, 0.1), spread)
        trickle_kw = np.where(cooled > 1, capacity * (np.abs(warm) + np.abs(cool)), np.inf)
    return Water(excess, spread, flow, trickle_kw)


def terms(
    district: District,
    net: Network,
    held: Water,
    demand: ranges.Range,
    export: np.ndarray,
    replay: States | None,
) -> tuple[Pipes, np.ndarray]:
    """The pipes' terms, and the most that each supply can give."""
    case, frame, unit = district.case, net.variants, district.unit_kw
    loss = held.excess_k * laws.cooling_kg_per_s(case, frame) * kj_per_kg_k(district.case) / unit
    flows, most = ranges.pipe_flows(net, ranges.with_branches(net, demand, ranges.Range(loss, loss)), export)
    kg_per_s = unit / (kj_per_kg_k(district.case) * held.spread_k)
    rating, replayed = frame["max_kg_per_s"].to_numpy(float) / kg_per_s, held.replayed_kg_per_s / kg_per_s
    if replay:
        # The heat that a trickle carries says nothing about its mass flow. At its most, it stands for the replayed one.
        trickle, most_kw = np.isfinite(held.trickle_kw), np.nan_to_num(held.trickle_kw / unit, posinf=1)
        replayed = np.where(trickle, np.copysign(most_kw, replayed), replayed)
        kg_per_s = np.where(trickle, np.abs(held.replayed_kg_per_s) / np.maximum(most_kw, 1e-12), kg_per_s)
        rating = np.where(trickle, most_kw, np.maximum(rating, np.abs(replayed)))
    linear, square, rated = pipes.fit(
        lambda flow: 2 * laws.heat_drop_bar(case, frame, flow * kg_per_s), flows, rating, replayed
    )
    return Pipes(np.ones_like(loss), linear, square, loss, *rated), most


def potentials(district: District, net: Network, loads: LoadTerms, replay: States | None) -> Nodes:
    loaded = net.by_node(loads.active, net.load_at) > 0
    low = loaded * net.nodes["dp_min_bar"].to_numpy(float)
    high = np.maximum(np.minimum(net.nodes["dp_max_bar"].to_numpy(float), _NO_LIMIT_BAR), low)
    lift = net.supplies["lift_bar"].to_numpy(float)
    held = ~np.isnan(lift)
    low[:, net.supply_at[held]] = high[:, net.supply_at[held]] = lift[held]
    if replay:
        low, high = np.fmin(low, replay.dp_bar), np.fmax(high, replay.dp_bar)
    return Nodes(low, high)


def pumps(district: District, net: Network, rows: np.ndarray, loads: LoadTerms, replay: States | None) -> PumpTerms:
    """The consumers' water is pumped at the lift of their network's supply.

    A node that more than one network could come to feed counts at its own least pressure difference. In a dispatch,
    the rest is what the replay used beyond that, at its devices and for its cooler water.
    """
    graph, supply_at = net.graph, net.supply_at
    if not len(supply_at):
        return PumpTerms(np.zeros((len(rows), 0)), np.zeros((len(rows), 0)))
    kg_per_s = loads.active * district.unit_kw / (kj_per_kg_k(district.case) * nominal(district.case, rows).cooling_k)
    per_bar = laws.pump_kw(district.case, kg_per_s, 1.0) / district.unit_kw
    # Of each network's supplies, the first with a bus pays.
    first = np.lexsort((np.arange(len(supply_at)), district.pump_at < 0))
    first = first[np.unique(graph.island[supply_at[first]], return_index=True)[1]]
    feeds = np.zeros((len(supply_at), len(net.nodes)), bool)
    for k in first:
        own = graph.island == graph.island[supply_at[k]]
        feeds[k] = own | (graph.maybe_beyond[np.flatnonzero(own[graph.tail] & graph.route)].sum(axis=0) > 0)
    feeds = feeds[:, net.load_at].T
    sure = feeds.sum(axis=1, keepdims=True) == 1
    per_lift = per_bar @ (feeds & sure)
    least = per_bar * net.nodes["dp_min_bar"].to_numpy(float)[net.load_at]
    rest = least @ (feeds & ~sure & (feeds.cumsum(axis=1) == 1))
    if replay:
        used = replay.pump_kw[:, net.supplies.index] / district.unit_kw
        rest = used - per_lift * replay.dp_bar[:, supply_at]
    return PumpTerms(per_lift, rest)
