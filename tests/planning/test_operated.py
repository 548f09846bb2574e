"""Plans with chargers, committed units and a COP from temperatures."""

import os

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from iesenv.physics.states import States
from optim.planning.replay import records
from optim.planning.replay.days import first_days
from optim.planning.replay.stages import replay
from optim.report.sizes import SizeTexts
from tests.operation import hubs
from tests.planning import operated, tiny

SLOW = bool(os.environ.get("IESENV_SLOW"))
START = pd.Timestamp("2030-01-07")
ONE_YEAR = {"planning": {"years_per_stage": 1, "representative_days": 2}}


def at(hours):
    return START + pd.to_timedelta(hours, "h")


def yard(days, nights, **parts):
    """Steps of 2 h. Vans stay from 18:00 to 6:00, and need so many kWh. Power costs 0.1 until 6:00, and then 0.3."""
    hour = np.arange(0, 24 * days, 2)
    tables = {
        "profiles": {"time": at(hour), "price": np.where(hour % 24 < 6, 0.1, 0.3), "evening": (hour % 24 >= 18) * 1.0},
        "buses": [{"id": "yard", "base_kv": 0.4}],
        "supplies": [{"id": "grid", "carrier": "power", "node": "yard", "price_per_kwh": "price"}],
        "device_types": [{"id": "any", "kind": "charger", "capacity_kw": 500, "scalable": True, "cost_per_kw": 1000}],
        "devices": [{"id": "site", "bus": "yard", "status": "candidate", "options": "any"}],
        "sessions": [
            {"id": f"van{day}", "device": "site", "arrival": at(24 * day + 18), "departure": at(24 * day + 30)}
            | {"kwh": kwh, "max_kw": 400}
            for day, kwh in nights.items()
        ],
    }
    return iesenv.Case(parts.pop("settings", ONE_YEAR), **tables | parts)


def types(*sizes):
    return [{"id": f"{kw}kW", "kind": "charger", "capacity_kw": kw, "cost": 10 * kw} for kw in sizes]


def site(options, bus="yard"):
    return [{"id": "site", "bus": bus, "status": "candidate", "options": options}]


@pytest.mark.parametrize(("per_kw", "kw", "night"), [(1000, 50, 120), (100, 100, 60)])
def test_a_charger_is_sized_for_the_whole_night_or_for_its_cheap_half(per_kw, kw, night):
    """Each kW beyond 50 moves 6 kWh to the cheap half, which saves 1.2 in two days, or 219 a year."""
    case = yard(2, {0: 600})
    plan = optim.plan(case.replace(device_types=case.device_types.assign(cost_per_kw=per_kw)), gap=1e-4)
    assert (plan.status, plan.bound_kind, plan.sound) == ("optimal", "proven", True)
    assert plan.investments["capacity_kw"].tolist() == pytest.approx([kw], rel=1e-3)
    assert plan.total_cost == pytest.approx(per_kw * kw + night * 365 / 2, rel=1e-3)
    assert plan.investments["needed_for"].tolist() == ["charging the vehicles at site"]
    assert plan.npv == 0


def test_the_one_heavy_night_of_a_fortnight_sizes_the_charger():
    plan = optim.plan(case := yard(14, dict.fromkeys(range(13), 120) | {8: 600}))
    assert 8 in first_days(case).chosen
    assert plan.sound and plan.investments["capacity_kw"].tolist() == pytest.approx([50], rel=2e-3)
    assert plan.operating_cost == pytest.approx((12 * 12 + 120) * 365 / 14, rel=2e-3)


@pytest.mark.parametrize(
    ("parts", "kw"), [({}, 75), ({"device_types": types(60, 80), "devices": site("60kW|80kW")}, 80)]
)
def test_a_night_and_the_next_morning_need_more_than_either_day_shows(parts, kw):
    """A second van needs 300 kWh in the last six of the first one's twelve hours."""
    case = yard(5, {1: 600}, **parts)
    early = case.sessions.assign(id="early", arrival=at(48), kwh=300)
    plan = optim.plan(case.replace(sessions=[*case.sessions.to_dict("records"), *early.to_dict("records")]))
    assert plan.sound and plan.investments["capacity_kw"].tolist() == pytest.approx([kw], rel=1e-3)


def test_a_session_that_the_profile_cuts_needs_its_even_share():
    """The morning's van needs 100 of its 200 kWh, and the evening's 300 of its 600."""
    plan = optim.plan(yard(1, {-1: 200, 0: 600}), gap=1e-4)
    assert (plan.status, plan.bound_kind) == ("optimal", "proven")
    assert plan.total_cost == pytest.approx(50 * 1000 + 365 * (10 + 90), rel=1e-3)


@pytest.mark.parametrize(("kwh", "built"), [(330, ["100kW"]), (500, ["100kW", "thick"])])
def test_a_line_that_is_full_in_the_evening_stays_if_the_morning_will_do(kwh, built):
    """It carries 69 kW, of which homes take 65 in the evening."""
    line = {"r_ohm_per_km": 0.01, "x_ohm_per_km": 0.01}
    case = yard(
        5,
        dict.fromkeys(range(4), kwh),
        buses=[{"id": name, "base_kv": 0.4} for name in ("yard", "far")],
        line_types=[line | {"id": "thin", "max_a": 100}, line | {"id": "thick", "max_a": 400, "cost_per_m": 500}],
        lines=[{"id": "line", "from": "yard", "to": "far", "length_m": 100, "type": "thin", "options": "thick"}],
        loads=[{"id": "homes", "carrier": "power", "node": "far", "kw": 65, "profile": "evening"}],
        device_types=types(20, 100),
        devices=site("20kW|100kW", "far"),
    )
    plan = optim.plan(case)
    assert plan.sound and sorted(plan.investments["type"]) == built


@pytest.mark.parametrize("method", ["improved", "classical", "paper", "direct"])
def test_each_method_builds_for_the_fleet_of_the_last_stage(method):
    if method == "direct":
        pytest.importorskip("pyscipopt")
    case = yard(
        2,
        {0: 300},
        settings={"planning": {"stages": 3, "years_per_stage": 1, "discount_rate": 0.1}},
        device_types=types(30, 60, 5000),
        devices=site("30kW|60kW|5000kW"),
        changes=[
            {"from_stage": s, "table": "sessions", "column": "kwh", "factor": f} for s, f in enumerate((0, 1, 2), 1)
        ],
    )
    plan = optim.plan(case, method=method, gap=1e-4)
    assert tiny.listed(plan) == [(2, "devices", "site", "60kW")]
    assert plan.total_cost == pytest.approx((600 + 30 * 365 / 2) / 1.1 + (36 + 72) * 365 / 2 / 1.21, rel=1e-6)
    assert method == "paper" or plan.lower_bound == pytest.approx(plan.total_cost, rel=2e-4)


def test_the_baseline_builds_a_charger_and_nothing_else(tmp_path):
    """A generator of 60 kW at 0.05 saves 0.25 on 240 kWh and 0.05 on 360, in two days."""
    engine = {"id": "engine", "kind": "generator", "capacity_kw": 60, "om_per_kwh": 0.05, "cost": 2000}
    devices = [*site("60kW"), {"id": "shed", "bus": "yard", "status": "candidate", "options": "engine"}]
    plan = optim.plan(yard(2, {0: 600}, device_types=[*types(60), engine], devices=devices))
    assert plan.baseline_cost == pytest.approx(600 + 108 * 365 / 2)
    assert plan.npv == pytest.approx(78 * 365 / 2 - 2000)
    plan.save(tmp_path / "plan")
    assert "builds no new device but chargers" in (tmp_path / "plan" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("days", [2, 4])
@pytest.mark.parametrize(
    ("devices", "missing", "advice"),
    [
        (site("30kW"), 240, "larger than its 30 kW"),
        ([site("30kW")[0] | {"from_stage": 2}], 600, "No charger is in service"),
    ],
)
def test_a_fleet_that_no_plan_serves_is_a_shortfall(days, devices, missing, advice):
    plan = optim.plan(yard(days, {0: 600}, device_types=types(30), devices=devices))
    [row] = plan.shortfalls.itertuples()
    assert (plan.sound, row.id, row.time, row.quantity) == (False, "site", at(28), "unserved_kwh")
    assert row.amount == pytest.approx(missing) and advice in row.advice
    assert plan.summary["replay"]["unserved_kwh"] == pytest.approx(missing * 365 / days)


def test_an_outage_is_checked_while_the_vans_charge():
    """They charge evenly at 50 kW, and either line carries 35."""
    line = {"from": "yard", "to": "far", "length_m": 100, "r_ohm_per_km": 0.01, "x_ohm_per_km": 0.01, "max_a": 50}
    case = yard(
        2,
        {0: 600},
        buses=[{"id": name, "base_kv": 0.4} for name in ("yard", "far")],
        lines=[line | {"id": name} for name in "ab"],
        devices=[{"id": "site", "bus": "far", "kind": "charger", "capacity_kw": 60}],
    )
    light = case.replace(sessions=case.sessions.assign(kwh=300))
    verdicts = [optim.contingencies(each).outages["verdict"].eq("fails").tolist() for each in (light, case)]
    assert verdicts == [[False, False], [True, True]]


def test_a_charger_must_be_fed_after_an_outage():
    """Homes take 30 kW and the vans 50, each on a line of their own. A tie can put both on either, which carries 69."""
    line = {"r_ohm_per_km": 0.01, "x_ohm_per_km": 0.01}
    own = {"length_m": 100, "type": "thin", "switchable": True}
    case = yard(
        2,
        {0: 600},
        settings={"planning": ONE_YEAR["planning"] | {"n_minus_1_kv": 0}},
        buses=[{"id": name, "base_kv": 0.4} for name in ("yard", "a", "b")],
        line_types=[line | {"id": "thin", "max_a": 100}, line | {"id": "thick", "max_a": 400, "cost_per_m": 500}],
        lines=[own | {"id": bus, "from": "yard", "to": bus, "options": "thick"} for bus in "ab"]
        + [own | {"id": "tie", "from": "a", "to": "b", "status": "open"}],
        loads=[{"id": "homes", "carrier": "power", "node": "a", "kw": 30}],
        device_types=types(60),
        devices=site("60kW", "b"),
    )
    plan = optim.plan(case, gap=0.9)
    assert plan.sound and sorted(plan.investments["type"]) == ["60kW", "thick", "thick"]


def test_buildings_choose_their_heating_beside_a_fleet():
    """The grid gives 70 kW. The vans need 50 all night, which leaves too little for the heat pump's 30."""
    heatings = [
        {"id": "pump", "source": "power", "efficiency": 3, "cost": 100},
        {"id": "oil", "source": "fuel", "efficiency": 1, "price_per_kwh": 0.2, "cost": 100},
    ]
    for kwh, heating in (600, "oil"), (400, "pump"):
        case = yard(
            2,
            {0: kwh},
            supplies=[{"id": "grid", "carrier": "power", "node": "yard", "price_per_kwh": 0.1, "max_kw": 70}],
            heating_types=heatings,
            loads=[{"id": "hall", "carrier": "heat", "kw": 90, "bus": "yard", "options": "pump|oil"}],
            device_types=types(20, 60),
            devices=site("20kW|60kW"),
        )
        plan = optim.plan(case)
        assert (plan.status, plan.sound, sorted(plan.investments["type"])) == ("optimal", True, ["60kW", heating])


def works(days, **rules):
    """Steps of 3 h. An engine at 0.1 a kWh may serve 100 kW from 18:00 to 6:00 and 30 kW by day, which cost 0.2."""
    hour = np.arange(0, 24 * days, 3)
    engine = {"kind": "generator", "capacity_kw": 100, "om_per_kwh": 0.1}
    return iesenv.Case(
        ONE_YEAR,
        profiles={"time": at(hour), "shift": np.where((hour + 6) % 24 < 12, 1, 0.3)},
        buses=[{"id": "n", "base_kv": 0.4}],
        supplies=[{"id": "grid", "carrier": "power", "node": "n", "price_per_kwh": 0.2}],
        loads=[{"id": "works", "carrier": "power", "node": "n", "kw": 100, "profile": "shift"}],
        device_types=[engine | rules | {"id": "rigid", "cost": 1000}, engine | {"id": "free", "cost": 19_000}],
        devices=[{"id": "engine", "bus": "n", "status": "candidate", "options": "rigid|free"}],
    )


@pytest.mark.parametrize(("start_cost", "built", "saved"), [(9, "rigid", 120 - 9 * 7 / 6), (20, "free", 156)])
def test_a_unit_that_runs_through_midnight_starts_once_a_night(start_cost, built, saved):
    """The rigid engine starts seven times in six days. The free one saves 36 a day more, and costs 49.3 a day more."""
    plan = optim.plan(works(6, min_load=0.5, start_cost=start_cost))
    assert plan.investments["type"].tolist() == [built]
    assert plan.operating_cost == pytest.approx(365 * (312 - saved))


@pytest.mark.parametrize("seed", range(10 if SLOW else 1))
def test_a_replay_costs_what_its_set_points_do_in_one_simulation(seed, monkeypatch):
    case = hubs.hub(seed, hours=72, sessions=9).replace(ONE_YEAR)
    case = case if SLOW else case.replace(devices=case.devices.query("id not in ['pump', 'tank']"))
    days, of = {}, records.StageReplay.of
    monkeypatch.setattr(records.StageReplay, "of", lambda own, *rest: days.update(own) or of(own, *rest))
    cost = replay(case, []).total_cost * 3 / 365
    states = States.join([days[day] for day in range(3)])
    sessions, setpoints = states.model.sessions, dict(zip(case.devices["id"], states.device_kw.T, strict=True))
    step, session, _ = sessions.visits(states.rows)
    for k, name in enumerate(sessions.id):
        setpoints[name] = np.isin(states.rows, step[session == k]) * states.session_kw[:, sessions.bay[k]]
    assert iesenv.simulate(case, setpoints).cost == pytest.approx(cost, rel=1e-9)
    assert cost == pytest.approx(hubs.optimum(case), rel=5e-3)


def assert_best(plan, own, costs):
    """On representative days, within what a replay may differ by."""
    least = min(costs.values())
    assert plan.sound and plan.total_cost == pytest.approx(costs[own], rel=5e-3)
    assert costs[own] <= least * (1.001 if plan.bound_kind == "proven" else 1.005)
    assert plan.bound_kind == "estimated" or plan.lower_bound <= least * 1.001


@pytest.mark.parametrize(
    ("seed", "days"), [(seed, days) for seed in range(10) for days in (1, 4)] if SLOW else [(2, 1)]
)
def test_a_hub_gets_the_best_of_all_plans_in_an_independent_programme(seed, days):
    plan = optim.plan(case := operated.hub(seed, days), gap=1e-3)
    assert_best(plan, frozenset(plan.investments["type"]), operated.hub_costs(case))


@pytest.mark.skipif(not SLOW, reason="It takes minutes. Set IESENV_SLOW=1.")
@pytest.mark.parametrize(("seed", "days"), [(seed, days) for seed in range(5) for days in (1, 4)])
def test_a_depot_in_its_networks_gets_the_best_of_all_plans(seed, days):
    plan = optim.plan(case := operated.depot(seed, days), gap=1e-3)
    assert_best(plan, frozenset(tiny.listed(plan)), operated.depot_costs(case))


def baths(days=1, **parts):
    """100 kW of heat. A heat pump of half Carnot's COP has a source at 10 °C, and on the last day at -10 °C."""
    hour = np.arange(0, 24 * days, 12)
    pump = {"id": "pump", "kind": "heat_pump", "capacity_kw": 100, "carnot_share": 0.5, "cost": 1000}
    return iesenv.Case(
        parts.pop("settings", ONE_YEAR) | {"heat": {"supply_c": 60, "return_c": 30}},
        profiles={"time": at(hour), "air": np.where(hour < 24 * max(days - 1, 1), 10, -10)},
        buses=[{"id": "n", "base_kv": 0.4}],
        heat_nodes=[{"id": "n"}],
        supplies=[
            {"id": "grid", "carrier": "power", "node": "n", "price_per_kwh": 0.2},
            {"id": "city", "carrier": "heat", "node": "n", "price_per_kwh": 0.09},
        ],
        loads=[{"id": "baths", "carrier": "heat", "node": "n", "kw": 100}],
        device_types=[pump | {"source_c": "air"}],
        devices=[{"id": "site", "bus": "n", "heat_node": "n", "status": "candidate", "options": "pump"}],
        **parts,
    )


def yearly(supply_c, source_c=10):
    return 8760 * 100 * 0.2 * (supply_c - source_c) / (0.5 * (supply_c + 273.15))


def test_a_sweep_over_the_supply_temperature_moves_the_cop():
    """At 110 °C the COP is 1.92, and heat from the city is cheaper."""
    sweep = optim.sweep(baths(), vary={"heat.supply_c": [50, 80, 110]})
    assert sweep.variants["total_cost"].tolist() == pytest.approx([1000 + yearly(50), 1000 + yearly(80), 78_840])


def test_a_later_stage_has_its_own_cop_and_a_cold_day_is_seen():
    """On the cold day the COP is 2.38 at 60 °C, and 2.69 at 50 °C."""
    change = {"from_stage": 2, "table": "settings", "column": "heat.supply_c", "value": 50}
    settings = {"planning": ONE_YEAR["planning"] | {"stages": 2}}
    plan = optim.plan(case := baths(5, settings=settings, changes=[change]))
    assert 4 in first_days(case).chosen
    assert plan.stages["running"].tolist() == pytest.approx([0.8 * yearly(c) + 0.2 * yearly(c, -10) for c in (60, 50)])
    assert "a mean COP of 3.14 in" in SizeTexts(case).text(plan.investments.iloc[0].to_dict())
