"""The heat network's numbers: the paper's heat flow (10) to (13), at the temperatures of a replay.

A pipe pair carries the heat flow H = m c (T_supply - T_return) and loses U L (T_supply + T_return - 2 T_ground), with
the temperatures at its middle. Holding those makes the loss a constant, and the mass flow m linear in H.
"""

from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets, timeline
from iesenv.case.growth import Loads
from iesenv.physics import laws
from iesenv.physics.states import States
from optim.model import ranges
from optim.model.district import District, Network
from optim.model.networks import pipes
from optim.model.terms import LoadTerms, Nodes, Pipes, PumpTerms

_NO_LIMIT_BAR = 200.0  # stands in for the upper limit of a node that has none
_STAGNANT_KG_PER_S = 1e-7


class Water(NamedTuple):
    """The temperatures and flows that are held, by step and variant."""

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


def nominal(case: Case, rows: np.ndarray, loads: Loads | None = None) -> Nominal:
    supplies, loads = assets.arrays(case, "supplies"), assets.arrays(case, "loads") if loads is None else loads
    hot = timeline.table(case, supplies["supply_c"][supplies["carrier"] == "heat"], rows).max(1, initial=0)[:, None]
    back, ground = (timeline.table(case, [case.settings[f"heat.{name}_c"]], rows) for name in ("return", "ground"))
    fixed, returned = (np.asarray(loads[name][loads["carrier"] == "heat"]) for name in ("cooling_k", "return_c"))
    cooling = np.where(np.isnan(fixed), hot - timeline.table(case, returned, rows), fixed)
    return Nominal(hot, back, ground, np.maximum(cooling, 1), kj_per_kg_k(case) * np.maximum(hot - back, 1))


def _water(district: District, net: Network, loads: LoadTerms, replay: States) -> Water:
    """The temperatures of the replay where water flowed in it, and else those of the supply and the loads."""
    hot, _, ground, cooling, _ = nominal(district.case, replay.rows)
    weight = loads.active + 1e-12
    spread = (weight.sum(axis=1) + 1e-12) / ((weight / cooling).sum(axis=1) + 1e-12 / 30)
    flow = np.nan_to_num(net.of_variants(replay, replay.heat_flow_kg_per_s, signed=True))
    flowing = np.abs(flow) > _STAGNANT_KG_PER_S
    # The inlets are upstream on the supply side and downstream on the return side.
    warm = np.where(flow > 0, replay.supply_c[:, net.tail], replay.supply_c[:, net.head]) - ground
    cool = np.where(flow > 0, replay.return_c[:, net.head], replay.return_c[:, net.tail]) - ground
    moving = np.where(flowing, np.abs(flow), 1)
    cooled = np.where(flowing, laws.cooling_kg_per_s(district.case, net.variants) / moving, 0)
    kept = np.exp(-cooled)
    mean = np.where(cooled > 1e-9, (1 - kept) / np.maximum(cooled, 1e-9), 1)
    return Water(
        np.where(flowing, (warm + cool) * mean, 0),
        np.where(flowing, np.maximum((warm - cool) * (1 + kept) / 2, 0.1), spread[:, None]),
        flow,
        np.where(cooled > 1, moving * kj_per_kg_k(district.case) * (np.abs(warm) + np.abs(cool)), np.inf),
    )


def trickling(replay: States) -> np.ndarray:
    """The steps in which some pipe's flow is a trickle: below U L / c, so that its water arrives cold."""
    case, flow = replay.model.case, np.abs(replay.heat_flow_kg_per_s)
    return ((flow > 0) & (flow < laws.cooling_kg_per_s(case, assets.arrays(case, "heat_pipes")))).any(axis=1)


def terms(
    district: District, net: Network, loads: LoadTerms, demand: ranges.Range, export: np.ndarray, replay: States
) -> tuple[Pipes, np.ndarray]:
    """The pipes' terms, and the most that each supply can give."""
    case, frame, unit, held = district.case, net.variants, district.unit_kw, _water(district, net, loads, replay)
    loss = held.excess_k * laws.cooling_kg_per_s(case, frame) * kj_per_kg_k(case) / unit
    flows, most = ranges.pipe_flows(net, ranges.with_branches(net, demand, ranges.Range(loss, loss)), export)
    kg_per_s = unit / (kj_per_kg_k(case) * held.spread_k)
    rating, replayed = net.rating / kg_per_s, held.replayed_kg_per_s / kg_per_s
    # The heat that a trickle carries says nothing about its mass flow. At its most, it stands for the replayed one.
    trickle, most_kw = np.isfinite(held.trickle_kw), np.nan_to_num(held.trickle_kw / unit, posinf=1)
    replayed = np.where(trickle, np.copysign(most_kw, replayed), replayed)
    kg_per_s = np.where(trickle, np.abs(held.replayed_kg_per_s) / np.maximum(most_kw, 1e-12), kg_per_s)
    rating = np.where(trickle, most_kw, np.maximum(rating, np.abs(replayed)))
    fitted = pipes.through(lambda flow: 2 * laws.heat_drop_bar(case, frame, flow * kg_per_s), flows, rating, replayed)
    return fitted._replace(loss=loss), most


def potentials(net: Network, loads: LoadTerms, replay: States | None, shedding: bool = False) -> Nodes:
    """The limits of the pressure differences. With `shedding` no node is sure to draw, so none has a floor."""
    loaded = (net.by_node(loads.active, net.load_at) > 0) & (not shedding)
    low = loaded * net.nodes["dp_min_bar"].to_numpy(float)
    high = np.maximum(np.minimum(net.nodes["dp_max_bar"].to_numpy(float), _NO_LIMIT_BAR), low)
    lift = net.supplies["lift_bar"].to_numpy(float)
    held = ~np.isnan(lift)
    low[:, net.supply_at[held]] = high[:, net.supply_at[held]] = lift[held]
    if replay:
        low, high = np.fmin(low, replay.dp_bar), np.fmax(high, replay.dp_bar)
    return Nodes(low, high)


def pumps(district: District, net: Network, loads: LoadTerms, replay: States) -> PumpTerms:
    """The pumps' power as a linear function of the lift, which passes through the replay.

    `per_lift` pumps the consumers' water, and is paid by the first supply of each network that has a bus. `rest` is
    what the replay used beyond that, at its devices and for its cooler water.
    """
    case, island, supply_at = district.case, net.graph.island, net.supply_at
    kg_per_s = loads.active * district.unit_kw / (kj_per_kg_k(case) * nominal(case, replay.rows).cooling_k)
    first = np.lexsort((np.arange(len(supply_at)), district.pump_at < 0))
    pays = np.isin(np.arange(len(supply_at)), first[np.unique(island[supply_at[first]], return_index=True)[1]])
    feeds = (island[net.load_at, None] == island[supply_at]) & pays
    per_lift = laws.pump_kw(case, kg_per_s, 1.0) / district.unit_kw @ feeds
    used = replay.pump_kw[:, net.supplies.index] / district.unit_kw
    return PumpTerms(per_lift, used - per_lift * replay.dp_bar[:, supply_at])
