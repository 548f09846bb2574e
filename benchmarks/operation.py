"""Dispatch in operation, in CPU time: beside PyPSA's copper plate with HiGHS, and as the networks grow.

python -m benchmarks.operation [large|campus|year|july]...
"""

import logging
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil

import iesenv
import optim
from benchmarks.harness import shared, show
from iesenv._extras import require
from iesenv.case import assets, schema, timeline
from iesenv.physics.model import build
from tests.districts import DEVICE_DATA, district_tables

JULY = range(181 * 24, 212 * 24)
RULES = {"min_load": 0.5, "start_cost": 40.0, "min_up_hours": 4}  # of the CHP in July


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def dispatched(case: iesenv.Case, rows: range) -> optim.Dispatch:
    """With its bound and its prices."""
    found = optim.dispatch(case, rows.start, len(rows))
    assert len(found.prices)
    return found


def copper_plate(case: iesenv.Case, rows: range, committed: str | None = None) -> float:
    """PyPSA's least cost of some hours, with a bus for each carrier. Stores go from half full to at least half full."""
    network, model = require("pypsa", "benchmarks").Network(), build(case)
    network.set_snapshots(rows)
    network.add("Bus", list(schema.CARRIERS))
    loads, (buy, sell), (most_kw, export_kw) = model.load_kw(rows), model.prices(rows), model.supply_limits(rows)
    for carrier in schema.CARRIERS:
        demand_kw = loads[:, assets.arrays(case, "loads")["carrier"] == carrier].sum(axis=1)
        network.add("Load", carrier, bus=carrier, p_set=demand_kw)
    for k, (name, carrier) in enumerate(zip(model.ids["supplies"], model.supply_carrier, strict=True)):
        bus = schema.CARRIERS[carrier]
        network.add("Generator", name, bus=bus, p_nom=most_kw[0, k], marginal_cost=buy[:, k])
        if 0 < export_kw[0, k] < np.inf:
            export = {"p_nom": export_kw[0, k], "p_min_pu": -1, "p_max_pu": 0}
            network.add("Generator", f"{name} export", bus=bus, marginal_cost=sell[:, k], **export)
    for k, name in enumerate(model.ids["devices"]):
        (_add_store if model.is_store[k] else _add_device)(network, case, rows, k, name == committed)
    options = {"threads": 1, "output_flag": False}
    _, outcome = network.optimize(solver_name="highs", io_api="direct", solver_options=options, log_to_console=False)
    if outcome != "optimal":
        raise RuntimeError(f"PyPSA's dispatch is {outcome}, so its time means nothing.")
    return float(network.objective)


def _add_device(network: Any, case: iesenv.Case, rows: range, k: int, committed: bool) -> None:
    """A generator, or a link from the carrier that it takes."""
    model = build(case)
    name, yields, capacity_kw = model.ids["devices"][k], model.yields(rows)[:, k], model.capacity_kw[k]
    price, given = model.running_prices(rows)[:, k], np.flatnonzero(yields[0] > 0)
    if not (yields[0] < 0).any():
        share = model.device_range(rows)[1][:, k] / capacity_kw
        bus = schema.CARRIERS[given[0]]
        network.add("Generator", name, bus=bus, p_nom=capacity_kw, p_max_pu=share, marginal_cost=price)
        return
    taken = -yields.min(axis=1)
    link: dict[str, Any] = {"bus0": schema.CARRIERS[yields[0].argmin()], "p_nom": capacity_kw * taken[0]}
    for bus, efficiency, carrier in zip(("bus1", "bus2"), ("efficiency", "efficiency2"), given, strict=False):
        link |= {bus: schema.CARRIERS[carrier], efficiency: yields[:, carrier] / taken}
    if committed:
        link |= {"committable": True, "p_min_pu": RULES["min_load"], "start_up_cost": RULES["start_cost"]}
        link |= {"min_up_time": RULES["min_up_hours"], "up_time_before": 0}
    network.add("Link", name, marginal_cost=price / taken, **link)


def _add_store(network: Any, case: iesenv.Case, rows: range, k: int, _: bool) -> None:
    model = build(case)
    name, size_kwh, capacity_kw = model.ids["devices"][k], model.capacity_kwh[k], model.capacity_kw[k]
    bus, price = schema.CARRIERS[model.yields(rows)[0, k].argmax()], model.running_prices(rows)[:, k]
    keep, charge, discharge = model.storage(rows)
    keep, charge, discharge = keep[k], charge[0, k], discharge[0, k]
    network.add("Bus", name)
    levels = {"e_initial": size_kwh / 2, "e_min_pu": 0.5 * (np.asarray(rows) == rows[-1])}
    network.add("Store", name, bus=name, e_nom=size_kwh, standing_loss=1 - keep, **levels)
    network.add("Link", f"{name} in", bus0=bus, bus1=name, p_nom=capacity_kw, efficiency=charge, marginal_cost=price)
    out = {"p_nom": capacity_kw * discharge, "efficiency": 1 / discharge, "marginal_cost": price / discharge}
    network.add("Link", f"{name} out", bus0=name, bus1=bus, **out)


def beside_pypsa(what: str, case: iesenv.Case, rows: range, committed: str | None = None) -> None:
    dispatched(case, rows[:48]), copper_plate(case, rows[:48], committed)  # compiles and imports
    ours, seconds = timed(dispatched, case, rows)
    theirs, their_seconds = timed(copper_plate, case, rows, committed)
    show(what, f"{seconds / their_seconds:.2f} x  ({seconds:.1f} against {their_seconds:.1f} s)")
    show("  cost, bound and gap", f"{ours.cost:,.0f}, {ours.lower_bound:,.0f}, {ours.summary['gap']:.4%}")
    show("  PyPSA's cost, without losses or pumping", f"{theirs:,.0f}")


def year() -> None:
    beside_pypsa("a year of park, over PyPSA's copper plate (target 3)", iesenv.load_case("park"), range(8760))


def committed_park() -> iesenv.Case:
    park = iesenv.load_case("park")
    types = park.device_types
    rules = {name: np.where(types["kind"] == "chp", value, np.nan) for name, value in RULES.items()}
    return park.replace(device_types=types.assign(**rules))


def july() -> None:
    beside_pypsa("a July with commitment, over PyPSA's (target 1, gap 0.2 %)", committed_park(), JULY, "chp")


def campus() -> None:
    case = iesenv.load_case(shared("cases", "campus"))
    dispatched(case, range(24))
    days, seconds = zip(
        *(timed(dispatched, case, range(24 * day, 24 * day + 24)) for day in range(15, 365, 30)), strict=True
    )
    show("a day of campus: mean and slowest of 12 (target 0.15 s)", f"{np.mean(seconds):.3f} s, {max(seconds):.3f} s")
    show("  largest gap", f"{max(day.summary['gap'] for day in days):.4%}")


def large_district(nodes: int, seed: int = 0, loops: int = 0) -> iesenv.Case:
    """A made-up day with a device of each kind. Its heat losses are the same share of its load at any size."""
    settings, tables = district_tables(seed, nodes=nodes, loops=loops, kinds=tuple(DEVICE_DATA))
    tables["heat_pipes"]["u_w_per_m_k"] *= 30 / nodes
    return iesenv.Case(settings, **tables)


def _large_day(nodes: int, seed: int, loops: int) -> tuple[float, float, float]:
    """The seconds and the gap of a case that has nothing cached, and the most bytes that this process has held."""
    dispatched(large_district(10), range(24))
    case = large_district(nodes, seed, loops)
    day, seconds = timed(dispatched, case, range(timeline.steps_per_day(case)))
    if sys.platform == "win32":
        return seconds, day.summary["gap"], psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, day.summary["gap"], peak * (1 if sys.platform == "darwin" else 1024)


def large() -> None:
    for seed, share in (0, 0), (1, 0), (2, 0.02):
        seconds = []
        for nodes in 100, 1000:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
                took, gap, peak = apart.submit(_large_day, nodes, seed, loops := round(share * nodes)).result()
            seconds.append(took)
            what = f"a day at {nodes:,} nodes and {loops} loops a carrier, seed {seed}"
            show(what + " (target 20 s, 2 GB)" * (nodes == 1000), f"{took:.2f} s, {peak / 1e9:.2f} GB, gap {gap:.4%}")
        show("  times as long as the smaller (target 15)", f"{seconds[1] / seconds[0]:.1f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for part in (large, campus, year, july):  # A process's peak memory starts from its parent's.
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
