"""Commitment and charging: hubs against an independent programme, networks against enumeration, and large fleets."""

import time

import numpy as np
import pandas as pd

import iesenv
import optim
from benchmarks._committed import committed_district, enumerated_cost
from benchmarks.harness import show
from tests.operation.hubs import hub, optimum

FRESH = 1000  # the first seed. The search was developed on those below 100.


def spread(shares: list[float]) -> str:
    return f"{np.median(shares):.4%}, from {min(shares):.4%} to {max(shares):.4%}"


def hubs() -> None:
    for minutes, count in (60, 30), (15, 10):
        excess, bounds, again, seconds = [], [], [], []
        for seed in range(FRESH, FRESH + count):
            case, began = hub(seed, minutes=minutes, negative=seed % 2 == 0), time.process_time()
            day = optim.dispatch(case)
            seconds.append(time.process_time() - began)
            least, noon = optimum(case), day.state_at(12 * 60 // minutes)
            rest = optim.dispatch(case, end_kwh={"tank": 600, "battery": 100}, **noon)
            excess.append((day.cost - least) / abs(least) if day.sound else np.inf)
            bounds.append((day.lower_bound - least) / abs(least))
            again.append((iesenv.simulate(case, day.setpoints, hours=12).cost + rest.cost - day.cost) / abs(day.cost))
        show(f"{count} hubs at {minutes} minutes: above the programme (target 0.1 %)", spread(excess))
        show("  the bound, above it", spread(bounds))
        show("  planned again at noon, above the day's (target 0.1 %)", spread(again))
        show("  CPU time: median and worst", f"{np.median(seconds):.1f} s, {max(seconds):.1f} s")


def networks() -> None:
    cases = [committed_district(seed) for seed in range(FRESH, FRESH + 40)]
    excess = [optim.dispatch(case).cost / enumerated_cost(case) - 1 for case in cases]
    show(f"{len(cases)} small districts: above the best of all schedules", spread(excess))


def fleets() -> None:
    park = iesenv.load_case("park")
    quarters = park.profiles[24 * 98 : 24 * 101].set_index("time").resample("15min").ffill().reset_index()
    buses = "warehouse", "bakery", "coldstore", "laundry"
    yards = [
        {"id": bus + "-yard", "kind": "charger", "bus": bus, "capacity_kw": 1500, "efficiency": 0.93} for bus in buses
    ]
    park = park.replace(profiles=quarters, devices=[*park.devices.to_dict("records"), *yards])
    for fleet, per_day in ("workplace", 135), ("depot", 65):
        drawn = (iesenv.draw_sessions(park, yard["id"], fleet, per_day, seed=seed) for seed, yard in enumerate(yards))
        case, began = park.replace(sessions=pd.concat(drawn)), time.process_time()
        day = optim.dispatch(case, "2025-04-10")
        figures = f"{time.process_time() - began:.1f} s, gap {day.summary['gap']:.4%}, sound: {day.sound}"
        show(f"a day of park at 15 minutes, {len(day.sessions)} {fleet} sessions (target 10 s)", figures)


if __name__ == "__main__":
    optim.dispatch("park")  # compiles
    fleets()
    networks()
    hubs()
