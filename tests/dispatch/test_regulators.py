"""Reactive controls, held voltages, taps, must-run and loading limits."""

import numpy as np
import pytest

import iesenv
import optim
from benchmarks._feeders import optimal_power_flow
from benchmarks._regulated import (
    CONTROLS,
    enumerated_cost,
    regulated_pair,
    rural_grid,
    tapped_feeder,
    transmission_pair,
)
from benchmarks._tiny import cost_with_more
from iesenv.physics.model import build
from iesenv.physics.run import run
from optim._executor import Executor
from optim.dispatching.days import dispatch_day
from optim.dispatching.factors import Estimates
from optim.dispatching.goal import refill
from optim.dispatching.optimise import is_sound
from optim.dispatching.sensitivities import tangents
from optim.dispatching.window import Window
from optim.planning.economics import Horizon
from optim.planning.replay.stages import Replayer
from optim.planning.replay.violations import Rules
from optim.report import figures, kinds
from tests.dispatch.small import amperes, battery, column, generator, heat, power, profiles
from tests.districts import district_tables


@pytest.mark.parametrize(("windy", "meshed"), [(False, False), (True, True)])
@pytest.mark.parametrize("control", CONTROLS)
def test_it_meets_pandapowers_optimal_power_flow(control, windy, meshed):
    pytest.importorskip("pandapower")
    case, net = regulated_pair(control, windy, meshed, seed=0)
    theirs, ours = optimal_power_flow(net), optim.dispatch(case)
    assert ours.sound
    assert ours.cost == pytest.approx(theirs, rel=1e-4)
    assert ours.lower_bound <= theirs + 1e-5 * abs(theirs)
    assert meshed or ours.summary["gap"] < 0.005
    their_prices = net.res_bus["lam_p"].to_numpy() / 1000
    assert ours.prices["price_per_kwh"].to_numpy() == pytest.approx(their_prices, abs=2e-3)


def test_a_grid_that_collapses_without_kvar_is_served():
    pytest.importorskip("pandapower")
    case, _ = transmission_pair("case118", "reactive ranges", seed=0)
    assert not run(build(case), [0]).solved.any()
    day = optim.dispatch(case)
    assert day.sound
    assert 0 <= day.summary["gap"] < 0.005


@pytest.mark.parametrize("seed", range(18))
def test_taps_are_as_good_as_enumeration_finds(seed):
    case = tapped_feeder(seed)
    day, best = optim.dispatch(case), enumerated_cost(case)
    assert day.sound
    assert day.cost == pytest.approx(best, abs=0.02)
    assert day.lower_bound <= best + 0.02
    replay = iesenv.simulate(case, day.setpoints, controls=day.controls)
    assert replay.cost == pytest.approx(day.cost, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_behind_a_tap_a_price_is_the_cost_of_more_demand(seed):
    day = optim.dispatch(case := tapped_feeder(seed))
    difference = (cost_with_more(case, "power", "b1", 0, 1.0) - day.cost) / 1.0
    assert column(day.prices, "b1", "price_per_kwh")[0] == pytest.approx(difference, abs=1e-3)


def test_a_reactive_output_meets_the_load_beside_it():
    """On a line without reactance, that leaves the least current."""
    series = profiles(reactive=[1.0, 0.5])
    case = power(
        [generator(1, 9, kvar_min=-500, kvar_max=500)],
        1000,
        line={},
        load={"kvar": 400, "kvar_profile": "reactive"},
        series=series,
    )
    day = optim.dispatch(case)
    assert day.controls["value"].tolist() == pytest.approx([400, 200], abs=15)
    assert day.cost == pytest.approx(2 * iesenv.simulate(power([], 1000, line={})).cost, rel=1e-5)
    assert 0 <= day.summary["gap"] < 1e-4


def test_the_bound_follows_a_profile_of_reactive_demand():
    load = {"kvar": 3000, "kvar_profile": "reactive"}
    day = optim.dispatch(power([], 1000, line={}, load=load, series=profiles(reactive=[0.0, 0.5])))
    assert day.lower_bound == pytest.approx(day.cost, rel=1e-5)


def test_a_device_runs_as_it_must():
    day = optim.dispatch(power([generator(80, 0.5, must_run="share")], series=profiles(share=[0.25, 0.0, 1.0])))
    assert column(day.devices, "engine") == pytest.approx([20, 0, 80])
    assert (day.cost, day.lower_bound) == pytest.approx([0.5 * 100 + 0.2 * 200] * 2, rel=1e-5)


@pytest.mark.parametrize("formulation", ["exact", "paper"])
def test_a_line_carries_its_max_loading(formulation):
    line = {"max_a": amperes(100), "max_loading": 0.6, "r_ohm_per_km": 0.001}
    day = optim.dispatch(power([generator(80, 0.5)], line=line), formulation=formulation)
    assert column(day.lines, "ab", "loading") == pytest.approx(0.6, rel=1e-4)
    assert (day.cost, day.lower_bound) == pytest.approx([0.2 * 60 + 0.5 * 40] * 2, rel=1e-4)


def test_a_pipe_carries_its_max_loading():
    plant = [{"id": "boiler", "capacity_kw": 300, "om_per_kwh": 0.2}]
    pipes = {"max_kg_per_s": 2, "max_loading": 0.5}, {"max_kg_per_s": 1}
    limited, small = (optim.dispatch(heat(plant, load_at="far", pipe=pipe)) for pipe in pipes)
    assert column(limited.heat_pipes, "main", "flow_kg_per_s") == pytest.approx(1, rel=1e-4)
    assert (limited.cost, limited.lower_bound) == pytest.approx((small.cost, small.lower_bound), rel=1e-5)


def test_sun_is_not_curtailed_for_nothing():
    solar = {"id": "roof", "kind": "pv", "capacity_kw": 300}
    day = optim.dispatch(power([solar], grid={"export_max_kw": 150, "export_price_per_kwh": 0}))
    assert day.summary["curtailed_kwh"] == pytest.approx(50, abs=0.01)


def test_the_papers_formulation_names_the_control_that_it_lacks():
    with pytest.raises(iesenv.InputError, match=r"main.* in transformers has a tap changer"):
        optim.dispatch(tapped_feeder(0), formulation="paper")


@pytest.mark.parametrize("seed", range(6))
def test_any_district_replays_and_lies_above_its_bound(seed):
    settings, tables = district_tables(seed, nodes=4, steps=3, loops=seed % 2)
    rng, devices = np.random.default_rng(seed), tables["devices"]
    electric = devices["bus"].fillna("") != ""
    kvar = devices["capacity_kw"].where(electric) * rng.uniform(0, 0.5, len(devices))
    must_run = np.where(devices["kind"].isin(["generator", "chp", "pv"]), rng.uniform(0, 0.2, len(devices)), np.nan)
    v_pu = np.where(electric & (electric.cumsum() == 1) & (seed > 2), 1.0, np.nan)
    tables["devices"] = devices.assign(kvar=np.nan, kvar_min=-kvar, kvar_max=kvar, must_run=must_run, v_pu=v_pu)
    day = optim.dispatch(case := iesenv.Case(settings, **tables))
    assert day.lower_bound <= day.cost
    assert iesenv.simulate(case, day.setpoints, controls=day.controls).cost == pytest.approx(day.cost, abs=1e-8)


def small_grid(seed, **options):
    """Three feeders, as long as those of the large grid, with twice the sun and wind at each bus."""
    case = rural_grid(seed, feeders=3, length=6, **options)
    devices = case.devices.assign(capacity_kw=case.devices["capacity_kw"] * 2)
    return case.replace(lines=case.lines.assign(length_m=case.lines["length_m"] * 2), devices=devices)


def test_estimates_are_near_the_simulators_sensitivities():
    model = build(small_grid(0, days=2, reactive=True, batteries=1))
    window = Window(model, range(30, 38), refill(model))
    window.allow_shedding(np.ones(window.steps, bool))
    point = window.replay(window.controls(window.high_kw * ~model.is_store))
    exact, estimated = tangents(window, point), Estimates(window, point, window.width)
    step, limit = np.nonzero(point.margin > -0.5)
    theirs, ours = exact.of_limits(step, limit), estimated.of_limits(step, limit)
    assert (np.abs(ours - theirs).max(axis=1) <= 0.3 * np.abs(theirs).max(axis=1)).all()
    assert np.abs(estimated.flow - exact.flow)[window.bottom < window.top].max() < 0.1


@pytest.mark.parametrize("options", [{"taps": False}, {}, {"batteries": 2}, {"reactive": True}], ids=str)
def test_the_quick_dispatch_is_near_the_thorough_one(options):
    model = build(small_grid(1, days=10, **options))
    worst = run(model, range(3, model.steps - 3)).violation.argmax()
    rows = range(worst, worst + 6)
    quick, thorough = dispatch_day(model, rows), dispatch_day(model, rows, quick=False)
    assert not is_sound(run(model, rows))
    assert is_sound(quick) and is_sound(thorough)
    assert 0 <= quick.cost.sum() - thorough.cost.sum() + 1e-6 < 0.02 * np.abs(thorough.cost).sum()


def test_a_replay_counts_what_a_line_cannot_export():
    """Sixteen roofs and a battery behind a line for 600 kW. Of each day's 200 kWh too many, the battery takes 100."""
    roofs = [{"id": f"roof{k}", "kind": "pv", "capacity_kw": 50, "profile": "sun"} for k in range(16)]
    line = {"max_a": amperes(1000), "max_loading": 0.6, "r_ohm_per_km": 0.001}
    grid, series = {"export_max_kw": 5000, "export_price_per_kwh": 0.1}, profiles(sun=np.tile(np.eye(24)[12], 6))
    case = power([*roofs, battery(150, 100, 1.0)], 0, line=line, grid=grid, series=series)
    replay = Replayer(Executor(), Horizon(case)).stage(0, (), Rules(), whole=True)
    assert not replay.severity
    assert replay.sums["curtailed_kwh"] == pytest.approx(6 * 100, rel=0.01)
    assert replay.cost == pytest.approx(-0.1 * 6 * 700, rel=0.002)


@pytest.mark.parametrize("method", ["improved", "classical"])
def test_a_plan_honours_must_run_and_max_loading(method):
    """The 100 kW need the thick cable. The engine is cheap to buy, but would have to run at 0.5 a kWh."""
    data = {"r_ohm_per_km": 0.001, "x_ohm_per_km": 0}
    sizes = {"thin": (150, 1), "thick": (200, 20)}
    cable = {"id": "ab", "from": "a", "to": "b", "length_m": 1000, "status": "candidate", "max_loading": 0.6}
    case = power(line={}).replace(
        line_types=[
            {"id": name, "max_a": amperes(kw), "cost_per_m": cost} | data for name, (kw, cost) in sizes.items()
        ],
        lines=[cable | {"options": "thin|thick"}],
        device_types=[{"id": "diesel", "kind": "generator", "capacity_kw": 50, "om_per_kwh": 0.5, "cost": 10}],
        devices=[{"id": "engine", "bus": "b", "status": "candidate", "options": "diesel", "must_run": 1}],
    )
    case = case.replace(loads=case.loads.assign(profile="peak"), profiles=profiles(peak=[1.0] + [0.6] * 23))
    plan = optim.plan(case, method=method)
    assert plan.investments["type"].tolist() == ["thick"]
    assert 0 <= plan.summary["gap"] < 0.01


def test_the_report_shows_curtailment_and_controls():
    day = optim.dispatch(tapped_feeder(6))
    drawn, facts = figures(day), {fact.label: fact for fact in kinds.overview(day).facts}
    assert drawn["taps"].data[0].y == tuple(day.controls["value"])
    available, given = (np.array(trace.y) for trace in drawn["curtailment"].data)
    assert (available - given).sum() == pytest.approx(day.devices["curtailed_kw"].sum(), rel=1e-3)
    assert "Curtailed" in facts
