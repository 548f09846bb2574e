"""Optimal dispatch: against pandapower, SciPy and monee, on random days, and over a year."""

import argparse
import math
import time
import warnings
from contextlib import suppress
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import psutil

import iesenv
import optim
from benchmarks._days import random_day
from benchmarks._feeders import SITUATIONS, feeder_pair, optimal_power_flow
from benchmarks._regulated import (
    CONTROLS,
    enumerated_cost,
    regulated_pair,
    rural_grid,
    tapped_feeder,
    transmission_pair,
)
from benchmarks._tiny import cost_with_more, searched_cost, tiny_case
from benchmarks.harness import best_seconds, shared, show
from iesenv.physics.model import build
from iesenv.physics.run import run
from optim._workers import executor
from optim.dispatching.days import dispatch_day
from optim.dispatching.optimise import is_sound

TINY_SEEDS = range(6000, 6300)  # none of which the search was developed on
REGULATED_SEEDS = range(8000, 8150)  # likewise


def against_pandapower() -> None:
    for situation in SITUATIONS:
        excess = []
        for seed in range(4):
            case, net = feeder_pair(situation, meshed=bool(seed % 2), seed=seed)
            theirs, ours = optimal_power_flow(net), optim.dispatch(case)
            excess.append((ours.cost - theirs) / abs(theirs) if ours.sound else math.inf)
        show(f"33 buses, {situation}: most above pandapower (target 0.05 %)", f"{max(excess):.5%}")


def spread(excess: list[float]) -> str:
    return f"{np.median(np.abs(excess)):.5%}, {min(excess):.4%} to {max(excess):.4%}"


def regulators() -> None:
    from pandapower.auxiliary import OPFNotConverged

    for control in CONTROLS:
        excess, gaps = [], []
        for seed in REGULATED_SEEDS[:40]:
            case, net = regulated_pair(control, windy=seed % 4 > 1, meshed=bool(seed % 2), seed=seed)
            with suppress(OPFNotConverged):
                theirs, ours = optimal_power_flow(net), optim.dispatch(case)
                excess.append((ours.cost - theirs) / abs(theirs) if ours.sound else math.inf)
                gaps.append(ours.summary["gap"])
        show(f"{len(excess)} feeders with {control}: from pandapower, median and range (target 0.1 %)", spread(excess))
        show("  their gaps", spread(gaps))
        for name in "case9", "case14", "case24_ieee_rts", "case30", "case39", "case118":
            excess = []
            for seed in REGULATED_SEEDS[:3]:
                case, net = transmission_pair(name, control, seed)
                with suppress(OPFNotConverged):
                    theirs = optimal_power_flow(net)
                    excess.append(optim.dispatch(case).cost / theirs - 1)
            show(f"  {name}, {len(excess)} sets of costs", spread(excess) if excess else "pandapower finds no optimum")
    excess, gaps = [], []
    for seed in REGULATED_SEEDS:
        ours, best = optim.dispatch(case := tapped_feeder(seed)), enumerated_cost(case)
        excess.append((ours.cost - best) / abs(best) if ours.sound else math.inf)
        gaps.append(ours.summary["gap"])
    show(f"{len(excess)} feeders with taps: from enumeration, median and range", spread(excess))
    show("  their gaps", spread(gaps))


def quick_replay() -> None:
    """Days of made-up rural grids with 98 buses and 96 generators, from the hardest to an easy one.

    Differences are shares of what the day's load would cost at the supply.
    """
    for what, options in (
        ("no taps", {"taps": False}),
        ("taps", {}),
        ("taps and batteries", {"batteries": 4}),
        ("taps and kvar", {"reactive": True}),
    ):
        excess, seconds, curtailed_kwh, unsound = [], [], np.zeros(2), 0
        for seed in REGULATED_SEEDS[:2]:
            model = build(rural_grid(seed, **options))
            dispatch_day(model, range(24))
            days = np.argsort(-run(model, range(model.steps)).violation.reshape(-1, 24).sum(axis=1), kind="stable")
            for day in days[[0, 10, 40, 120, 300]]:
                began, rows = time.process_time(), range(24 * day, 24 * day + 24)
                quick, between = dispatch_day(model, rows), time.process_time()
                thorough = dispatch_day(model, rows, quick=False)
                seconds.append((between - began, time.process_time() - between))
                load_cost = np.abs(thorough.load_kw.sum(axis=1) * model.prices(rows)[0][:, 0]).sum()
                excess.append((quick.cost.sum() - thorough.cost.sum()) / load_cost)
                curtailed_kwh += quick.curtailed_kw.sum(), thorough.curtailed_kw.sum()
                unsound += is_sound(thorough) and not is_sound(quick)
        show(f"{len(excess)} days with {what}: quick above thorough, median and range", spread(excess))
        show(
            "  kWh curtailed by each; days unsound in haste only", "{:.0f}, {:.0f}; {}".format(*curtailed_kwh, unsound)
        )
        quick_s, thorough_s = np.transpose(seconds)
        figure = f"{1000 * np.median(quick_s):.0f} ms, {1000 * quick_s.max():.0f} ms; {np.median(thorough_s):.1f} s"
        show("  CPU time of a quick day, median and most; of a thorough one", figure)


def above_scipy(_: None, seed: int) -> float:
    case = tiny_case(seed, 4 if seed % 5 == 0 else 2)
    ours, theirs = optim.dispatch(case), searched_cost(case, seed)
    return (ours.cost - theirs) / abs(theirs) if ours.sound else math.inf


def against_scipy(workers: int) -> None:
    with executor(workers) as pool:
        excess = list(pool.map(above_scipy, pool.share(None), TINY_SEEDS))
    counts = (sum(sign * each > 1e-4 for each in excess) for sign in (-1, 1))
    show(f"{len(excess)} tiny cases: cheaper and dearer than SciPy by over 0.01 %", "{}, {}".format(*counts))
    show("  dearer by over 0.5 % (target 0)", f"{sum(each > 5e-3 for each in excess)}")
    show("  most below, most above", f"{-min(excess):.3%}, {max(excess):.3%}")


def price_misses(_: None, seed: int) -> dict[str, bool | None]:
    """Whether the price at a random load of each carrier misses its finite difference. None where the cost is rough."""
    case, rng, misses = tiny_case(seed), np.random.default_rng(seed), {}
    day = optim.dispatch(case)
    for carrier, loads in case.loads.groupby("carrier"):
        node, step = rng.choice(loads["node"].tolist()), rng.integers(2)
        costs = [day.cost, *(cost_with_more(case, carrier, node, step, kw) for kw in (0.2, 0.6))]
        near, far = np.diff(costs) / [0.2, 0.4]
        price = day.prices.loc[day.prices["id"] == node, "price_per_kwh"].iloc[step]
        smooth = abs(far - near) < 0.002 + 0.03 * abs(near)
        misses[carrier] = bool(abs(price - near) > 0.001 + 0.02 * abs(near)) if smooth else None
    return misses


def prices(workers: int) -> None:
    with executor(workers) as pool:
        cases = list(pool.map(price_misses, pool.share(None), TINY_SEEDS[:100]))
    for carrier in "power", "gas", "heat":
        counts = ([case[carrier] for case in cases].count(outcome) for outcome in (False, True, None))
        show(f"{carrier} prices within 2 % + 0.001 of the difference, not so, rough", "{}, {}, {}".format(*counts))


def against_monee() -> None:
    campus = iesenv.load_case(shared("cases", "campus"))
    days = [24 * day for day in range(15, 365, 30)]
    seconds = [best_seconds(lambda start=start: optim.dispatch(campus, start), 1) for start in days]
    ours = sum(seconds) / len(seconds)
    show("a day of campus, warm: mean and slowest of 12 (target 1 s)", f"{ours:.2f} s, {max(seconds):.2f} s")
    theirs, nodes = monee_day()
    show(f"24 periods of monee {version('monee')}, {nodes} nodes", f"{theirs:.1f} s")
    show("  times faster (target 20)", f"{theirs / ours:.0f}")


def monee_day() -> tuple[float, int]:
    """Its economic dispatch of all three carriers, by the IPOPT that comes with CasADi."""
    from monee.model import PowerLoad
    from monee.network.res import create_large_urban_mes_net
    from monee.problem.economic_dispatch import create_economic_dispatch_problem
    from monee.simulation.multi_period import run_multi_period
    from monee.simulation.timeseries import TimeseriesData

    network, series = create_large_urban_mes_net(6), TimeseriesData()
    shape = [0.8 - 0.2 * math.cos(2 * math.pi * hour / 24) for hour in range(24)]
    for child in network.childs:
        if isinstance(child.model, PowerLoad):
            series.add_child_series(child.id, "p_mw", [share * child.model.p_mw for share in shape])
    problem = create_economic_dispatch_problem(
        gen_cost_default=50, ext_grid_cost_default=100, gas_cost_default=35, heat_cost_default=60
    )
    start = time.perf_counter()
    result = run_multi_period(network, series, steps=24, optimization_problem=problem)
    if not result.success:
        raise RuntimeError("monee did not solve its dispatch, so its time means nothing.")
    return time.perf_counter() - start, len(network.nodes)


class Checked(NamedTuple):
    name: str
    tight: bool  # radial, with no negative price
    violations: int
    unserved: bool
    gap: float
    quick_excess: float
    quick_agrees: bool


def check_day(cases: list[iesenv.Case], number: int) -> Checked:
    base, seed = cases[number % len(cases)], number // len(cases)
    day = random_day(base, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # such as a missing or untrue bound
        found = optim.dispatch(day.case, day.start)
    replay = iesenv.simulate(day.case, found.setpoints, day.start, 24)
    quick = dispatch_day(build(day.case), range(day.start, day.start + 24))
    return Checked(
        name=f"{base.name}, seed {seed}",
        tight=day.radial and day.positive_prices,
        violations=len(replay.violations),
        unserved=replay.unserved_kwh > 0,
        gap=found.summary["gap"],
        quick_excess=(quick.cost.sum() - found.cost) / abs(found.cost),
        quick_agrees=not quick.violations.any() and quick.unserved_kwh.any() == (found.unserved_kwh > 0),
    )


def random_days(count: int, workers: int) -> None:
    cases = [iesenv.load_case("park"), iesenv.load_case(shared("cases", "campus"))]
    with executor(workers) as pool:
        days = list(pool.map(check_day, pool.share(cases), range(count)))
    show(f"{count} random days: those that break a limit (target 0)", f"{sum(d.violations > 0 for d in days)}")
    show("  with a bound above the cost", f"{sum(d.gap < 0 for d in days)}")
    for what, chosen in (
        ("radial with positive prices (target 0.1 %)", [d for d in days if d.tight]),
        ("meshed or with negative prices", [d for d in days if not d.tight]),
        ("that shed load", [d for d in days if d.unserved]),
    ):
        if chosen := sorted(chosen, key=lambda day: day.gap):
            figure = f"{chosen[len(chosen) // 2].gap:.4%}, {chosen[-1].gap:.4%} ({chosen[-1].name})"
            show(f"  median and largest gap of {len(chosen)} {what}", figure)
    worst = max(days, key=lambda day: day.quick_excess)
    show("  the planner's quick dispatch: most above the cost", f"{worst.quick_excess:.3%} ({worst.name})")
    show("  days that it finds otherwise sound or unsound", f"{sum(not d.quick_agrees for d in days)}")


def year(workers: int) -> None:
    park, parent, memory = iesenv.load_case("park"), psutil.Process(), []

    def sample(done: int = 0, total: int = 0) -> None:
        memory.append(sum(each.memory_info().rss for each in (parent, *parent.children())))

    start = time.perf_counter()
    found = optim.dispatch(park, hours=8760, workers=workers, progress=sample)
    seconds = time.perf_counter() - start
    sample()
    show(
        f"a year of park, {workers} workers (target 180 s, 2 GB)",
        f"{seconds:.0f} s, {max(memory) / 1e9:.2f} GB",
    )
    show("  gap, violations", f"{found.summary['gap']:.4%}, {found.summary['violations']}")
    start = time.perf_counter()
    model = build(park)
    for first in range(0, 8760, 24):
        dispatch_day(model, range(first, first + 24))
    show("  the planner's quick dispatch of its days", f"{time.perf_counter() - start:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dispatch", description=__doc__)
    parts = {
        "year": lambda: year(options.workers),  # first, so that its memory is its own
        "pandapower": against_pandapower,
        "regulators": regulators,
        "quick": quick_replay,
        "scipy": lambda: against_scipy(options.workers),
        "prices": lambda: prices(options.workers),
        "monee": against_monee,
        "days": lambda: random_days(options.days, options.workers),
    }
    parser.add_argument("--only", choices=parts, action="append", help="run this part; by default all")
    parser.add_argument("--days", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    for name in options.only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
