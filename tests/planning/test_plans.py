"""Small cases whose right plan can be worked out on paper."""

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from optim.planning.replay.days import first_days
from tests.planning.awkward import awkward
from tests.planning.changing import everything
from tests.planning.tiny import cash_flow, every_plan, listed, tiny, tiny_tables, true_costs, with_transformer

LINE_TYPES = [
    {"id": name, "r_ohm_per_km": 0.01, "x_ohm_per_km": 0.01, "max_a": amperes, "cost_per_m": cost}
    for name, amperes, cost in (("60A", 60, 40), ("120A", 120, 60), ("240A", 240, 90))
]  # at 10 kV: 1,039, 2,078 and 4,157 kVA


def line(a, b, kind="", options="", metres=1000):
    status = "existing" if kind else "candidate"
    return {
        "id": a + b,
        "from": a,
        "to": b,
        "length_m": metres,
        "status": status,
        "type": kind,
        "options": options,
    }


def feeder(lines, loads, planning=None, supply=None, **tables):
    buses = sorted({row[end] for row in lines for end in ("from", "to")} | set(loads) | {"s"})
    return iesenv.Case(
        {"planning": planning or {}},
        buses=[{"id": bus, "base_kv": 10} for bus in buses],
        lines=lines,
        loads=[{"id": f"at-{bus}", "carrier": "power", "node": bus} | load for bus, load in loads.items()],
        **{
            "line_types": LINE_TYPES,
            "supplies": [{"id": "grid", "carrier": "power", "node": "s", "price_per_kwh": 0.1} | (supply or {})],
        }
        | tables,
    )


@pytest.mark.parametrize("options", ["", "240A"])
@pytest.mark.parametrize("method", ["improved", "classical", "paper"])
def test_with_nothing_worth_building_the_plan_is_empty(options, method, tmp_path):
    plan = optim.plan(feeder([line("s", "a", "120A", options)], {"a": {"kw": 500}}), method=method)
    assert (plan.status, plan.sound, len(plan.investments)) == ("optimal", True, 0)
    assert plan.total_cost == pytest.approx(500 * 0.1 * 8760, rel=1e-3)
    assert (plan.lower_bound is None) == (method == "paper")
    plan.save(tmp_path / "plan")
    assert optim.load_plan(tmp_path / "plan").total_cost == plan.total_cost


def test_a_route_may_run_backwards_and_through_a_node_without_load():
    lines = [line("j", "s", options="60A", metres=300), line("a", "j", options="60A", metres=300)]
    plan = optim.plan(feeder([*lines, line("s", "a", options="60A", metres=700)], {"a": {"kw": 500}}), gap=0)
    assert listed(plan) == [(1, "lines", "aj", "60A"), (1, "lines", "js", "60A")]


def test_routes_close_no_ring_and_join_no_two_supplies():
    ring = [line(a, b, options="60A", metres=10) for a, b in ("ab", "bc", "ca")]
    supplies = [
        {"id": name, "carrier": "power", "node": name, "price_per_kwh": p} for name, p in (("s", 0.1), ("t", 0.2))
    ]
    lines = [
        *ring,
        line("s", "a", options="60A"),
        line("t", "b", options="60A"),
        line("s", "t", options="60A", metres=1),
    ]
    plan = optim.plan(feeder(lines, {bus: {"kw": 100} for bus in "abct"}, supplies=supplies), gap=0)
    assert sorted(plan.investments["id"])[-1] == "sa"
    assert len(plan.investments) == 3


def test_an_island_with_lines_of_its_own_is_connected_when_its_load_comes():
    lines = [line("a", "b", "60A", "120A"), line("s", "b", options="120A")]
    case = feeder(lines, {"a": {"kw": 1500, "from_stage": 2}}, {"stages": 2, "discount_rate": 0.05})
    assert listed(optim.plan(case, gap=0)) == [(2, "lines", "ab", "120A"), (2, "lines", "sb", "120A")]


def test_foresight_builds_once_where_myopia_builds_twice():
    planning = {"stages": 2, "years_per_stage": 5, "discount_rate": 0.05}
    case = feeder([line("s", "a", options="60A|120A")], {"a": {"kw": 900, "growth_per_stage": 1}}, planning)
    whole, myopic = optim.plan(case, gap=0), optim.plan(case, gap=0, myopic=True)
    assert listed(whole) == [(1, "lines", "sa", "120A")]
    assert listed(myopic) == [(1, "lines", "sa", "60A"), (2, "lines", "sa", "120A")]
    assert myopic.investments["action"].tolist() == ["build", "replace"]
    assert myopic.investment_cost == pytest.approx(40_000 + 60_000 / 1.05**5)
    assert myopic.total_cost - whole.total_cost == pytest.approx(myopic.investment_cost - 60_000, abs=100)


@pytest.mark.parametrize("method", ["classical", "paper", "direct"])
def test_every_method_works_stage_by_stage(method):
    pytest.importorskip("pyscipopt")
    case = feeder([line("s", "a", options="60A|120A")], {"a": {"kw": 900, "growth_per_stage": 1}}, {"stages": 2})
    assert optim.plan(case, gap=0, myopic=True, method=method).investments["type"].tolist() == ["60A", "120A"]


def test_the_safety_threshold_keeps_part_of_a_rating_free():
    lines, loads = [line("s", "a", "60A", "120A")], {"a": {"kw": 900}}
    assert listed(optim.plan(feeder(lines, loads))) == []
    assert listed(optim.plan(feeder(lines, loads, {"safety_threshold": 0.8}))) == [(1, "lines", "sa", "120A")]


def test_load_is_served_even_where_shedding_is_cheaper():
    case = feeder([line("s", "a", "60A", "120A")], {"a": {"kw": 1045}}).replace({"costs.unserved_per_kwh": 0.11})
    assert listed(optim.plan(case)) == [(1, "lines", "sa", "120A")]


def test_a_ring_that_is_there_is_reinforced_where_the_current_really_flows():
    # Two thirds of 1,800 kW take the short side, which is too much for it, though both sides together would do.
    lines = [line("s", "a", "60A", "120A"), line("s", "b", "60A"), line("b", "a", "60A")]
    plan = optim.plan(feeder(lines, {"a": {"kw": 1800}}), gap=0)
    assert (listed(plan), plan.sound, plan.status) == ([(1, "lines", "sa", "120A")], True, "optimal")


def test_the_replay_finds_the_hour_that_the_days_miss():
    hours = np.arange(24 * 40)
    profiles = pd.DataFrame({"time": pd.date_range("2030-01-01", periods=len(hours), freq="h")})
    profiles["big"] = 0.7 + 0.3 * np.cos(hours / 150) * np.cos(hours * np.pi / 12)
    profiles["small"] = np.where(hours == 24 * 9 + 5, 1.0, 0.9 + 0.05 * np.sin(hours / 7))
    loads = {"a": {"kw": 3000, "profile": "big"}, "b": {"kw": 1060, "profile": "small"}}
    lines = [line("s", "a", "240A"), line("s", "b", "60A", "120A")]
    case = feeder(lines, loads, {"representative_days": 2}, profiles=profiles)
    assert 9 not in first_days(case).chosen
    plan = optim.plan(case)
    assert (listed(plan), plan.sound) == ([(1, "lines", "sb", "120A")], True)
    assert pd.Timestamp("2030-01-10") in plan.days["time"].tolist()
    energy = 3000 * profiles["big"].mean() + 1060 * profiles["small"].mean()
    assert plan.summary["replay"]["total_cost"] == pytest.approx(60_000 + energy * 876, rel=1e-3)


@pytest.mark.parametrize("time_limit", [None, 1e-6])
def test_days_are_added_until_the_planned_cost_is_the_replayed_one(time_limit):
    rng = np.random.default_rng(0)
    level = np.repeat(rng.lognormal(0, 0.6, 60), 24)
    profiles = pd.DataFrame({"time": pd.date_range("2030-01-01", periods=len(level), freq="h"), "level": level})
    loads, supply = {"a": {"kw": 300, "profile": "level"}}, {"price_per_kwh": "level"}
    case = feeder([line("s", "a", "240A")], loads, {"representative_days": 1}, supply, profiles=profiles)
    plan, right = optim.plan(case, time_limit=time_limit), 300 * (level**2).mean() * 8760
    assert [plan.total_cost, plan.lower_bound] == pytest.approx([right, right], rel=0.02)
    assert plan.history["lower_bound"].dropna().to_numpy() == pytest.approx(right, rel=0.02)


@pytest.mark.parametrize(
    ("lines", "supply", "table", "short_kw", "advice"),
    [
        (
            [line("s", "a", "60A", "120A")],
            {},
            "loads",
            2500 - 2078.5,
            "sa in lines is at its rating: offer a larger",
        ),
        ([line("s", "a", "240A")], {"max_kw": 2000}, None, 500, "Supply grid gives all its 2000 kW"),
        ([line("s", "b", "240A")], {}, "loads", 2500, "No route leads to node a"),
    ],
)
def test_where_no_plan_can_serve_the_load_the_missing_option_is_named(lines, supply, table, short_kw, advice):
    plan = optim.plan(feeder(lines, {"a": {"kw": 2500, "from_stage": 2}}, {"stages": 2}, supply))
    assert (plan.status, plan.sound, set(plan.shortfalls["stage"])) == ("optimal", False, {2})
    assert plan.shortfalls["amount"].sum() == pytest.approx(short_kw, abs=2)
    assert table is None or set(plan.shortfalls["table"]) == {table}
    assert advice in plan.shortfalls["advice"][0]
    assert plan.summary["replay"]["unserved_kwh"] == pytest.approx(short_kw * 8760, rel=5e-3)
    assert plan.total_cost == pytest.approx(plan.summary["replay"]["total_cost"], rel=1e-3)


def test_the_advice_names_the_limit_in_the_load_s_own_network():
    supplies = [{"id": name, "carrier": "power", "node": name, "price_per_kwh": 0.1} for name in "st"]
    lines, loads = [line("s", "a", "60A"), line("t", "b", "60A")], {"a": {"kw": 1500}, "b": {"kw": 1200}}
    advice = optim.plan(feeder(lines, loads, supplies=supplies)).shortfalls.set_index("id")["advice"]
    assert advice.str[:11].to_dict() == {"at-a": "sa in lines", "at-b": "tb in lines"}


def test_the_advice_on_a_high_voltage_names_a_line_between_the_supply_and_the_node():
    """The generator at b lifts a above its limit. The line beyond a rises more, and cannot help."""
    case = feeder(
        [line("s", "a", "weak"), line("a", "b", "weak", metres=3000)],
        {"b": {"kw": -1000}},
        supply={"export_max_kw": 2000},
        line_types=[{"id": "weak", "r_ohm_per_km": 2, "x_ohm_per_km": 0.1}],
    )
    case = case.replace(buses=case.buses.assign(v_max_pu=np.where(case.buses["id"] == "a", 1.01, 1.2)))
    (advice,) = optim.plan(case).shortfalls.query("id == 'a'")["advice"]
    assert "sa of lines" in advice


def test_the_cost_is_the_replay_s_where_the_model_is_far_too_hopeful():
    # Both ends of the line hold the same voltage, so it carries nothing: one supply exports what the other buys.
    prices = {"price_per_kwh": 0.1, "export_max_kw": 1000, "export_price_per_kwh": 0.02}
    supplies = [{"id": name, "carrier": "power", "node": name} | prices for name in "st"]
    devices = [{"id": "wind", "kind": "wind", "capacity_kw": 500, "bus": "t"}]
    case = feeder([line("s", "t", "240A")], {"s": {"kw": 1000}}, supplies=supplies, devices=devices)
    plan = optim.plan(case)
    assert [plan.total_cost, plan.lower_bound] == pytest.approx([(1000 * 0.1 - 500 * 0.02) * 8760] * 2)


@pytest.mark.parametrize("limited", [["s"], ["s", "a"]])
def test_a_limit_that_every_plan_breaks_is_reported_and_the_rest_is_planned(limited):
    case = feeder([line("s", "a", "60A", "120A|240A")], {"a": {"kw": 1500}}, supply={"v_pu": 1.06})
    case = case.replace(buses=case.buses.assign(v_max_pu=case.buses["id"].isin(limited).map({True: 1.05})))
    plan = optim.plan(case)
    assert (listed(plan), plan.sound) == ([(1, "lines", "sa", "120A")], False)
    assert set(plan.shortfalls["id"]) == set(limited)
    assert plan.status == "optimal" and not any("ended early" in note for note in plan.summary["notes"])
    assert plan.operating_cost == pytest.approx(1500 * 0.1 * 8760, rel=1e-3)


def test_with_shedding_the_plan_is_still_the_best_of_all():
    case = tiny(0, growth=9.0)
    cost = true_costs(case, shedding=True)
    plan = optim.plan(case, gap=1e-5)
    assert plan.summary["shedding"]
    assert cost(listed(plan)) == pytest.approx(min(map(cost, every_plan(case))), rel=1e-3)


def test_a_transformer_is_replaced_when_the_load_outgrows_it():
    settings, tables = tiny_tables(1, growth=1.0)
    with_transformer(tables)
    tables["loads"][0]["kw"] = 900
    plan = optim.plan(iesenv.Case(settings, **tables), gap=1e-4)
    assert plan.sound
    assert (2, "transformers", "main", "3MVA") in listed(plan)


def test_uncoordinated_builds_no_coupling_device():
    settings, tables = tiny_tables(0)
    tables["device_types"][0]["cost"] = 1000
    case = iesenv.Case(settings, **tables)
    together, apart = optim.plan(case, gap=1e-4), optim.plan(case, gap=1e-4, uncoordinated=True)
    assert "chp" in together.investments["id"].tolist()
    assert "devices" not in apart.investments["table"].tolist()
    assert apart.total_cost > together.total_cost


@pytest.mark.parametrize("life", [np.nan, 2, 3, 4, 9, 20])
@pytest.mark.sampled(2)
def test_renewal_and_salvage_equal_a_cash_flow_and_the_parts_sum_to_the_total(life):
    planning = {"stages": 3, "years_per_stage": 3, "discount_rate": 0.3}
    types = [kind | {"life_years": life} for kind in LINE_TYPES]
    lines = [line("s", "a", options="60A|120A|240A")]
    case = feeder(lines, {"a": {"kw": 900, "growth_per_stage": 1}}, planning, line_types=types)
    plan, cost = optim.plan(case, gap=0), true_costs(case)
    assert plan.total_cost == pytest.approx(min(map(cost, every_plan(case))), rel=1e-6)
    assert plan.investment_cost == pytest.approx(cash_flow(case, listed(plan)))
    parts = plan.costs.groupby("part")["cost"].sum()
    assert parts.tolist() == pytest.approx([plan.investment_cost, plan.operating_cost])


def test_the_order_of_rows_changes_nothing():
    settings, tables = tiny_tables(5, everywhere=True)
    backwards = {name: rows if name == "profiles" else rows[::-1] for name, rows in tables.items()}
    first, second = (optim.plan(iesenv.Case(settings, **given)) for given in (tables, backwards))
    assert (listed(first), first.total_cost) == (listed(second), second.total_cost)


def test_the_grown_district_costs_in_dispatch_what_the_plan_said():
    plan = optim.plan(tiny(1))
    years = sum(1.06**-year for year in range(3, 6))
    planned = plan.costs.query("stage == 2 and part == 'operation'")["cost"].sum()
    assert optim.dispatch(plan.case_at(stage=2)).cost * 365 * years == pytest.approx(planned, rel=1e-3)


@pytest.mark.parametrize("wrong", [{"gap": -1}, {"gap": "1%"}, {"time_limit": 0}, {"method": "best"}, {"resume": True}])
def test_a_wrong_argument_is_refused(wrong):
    with pytest.raises(iesenv.InputError, match=next(iter(wrong))):
        optim.plan(tiny(0), **wrong)


@pytest.mark.slow
def test_campus_connects_both_new_sites_soundly(shared):
    plan = optim.plan(shared / "cases" / "campus")
    assert (plan.status, plan.sound) == ("optimal", True)
    assert plan.gap <= 0.01
    assert plan.total_cost == pytest.approx(plan.summary["replay"]["total_cost"], rel=0.02)
    routes = plan.investments.query("action == 'build' and table != 'devices'")
    assert routes["table"].value_counts().to_dict() == {"lines": 2, "gas_pipes": 2, "heat_pipes": 2}


def test_a_bound_from_representative_days_is_called_an_estimate():
    hours = np.arange(24 * 6)
    profiles = pd.DataFrame(
        {"time": pd.date_range("2030-01-01", periods=len(hours), freq="h"), "level": 1 - hours / 300}
    )
    for days, kind, word in ((2, "estimated", "Estimated"), (6, "proven", "Proven")):
        lines, loads = [line("s", "a", options="60A|120A")], {"a": {"kw": 1500, "profile": "level"}}
        plan = optim.plan(feeder(lines, loads, {"representative_days": days}, profiles=profiles))
        assert plan.summary["bound_kind"] == kind and kind in repr(plan) and word in plan._repr_html_()
        assert plan.summary["gap_of_investment"] == pytest.approx(plan.summary["gap_cost"] / 60_000)


@pytest.mark.slow
def test_a_year_s_replay_is_thorough_where_a_quick_one_would_be_dear():
    """At low load, a heat pump that stops the flow in a long pipe saves its loss."""
    case = awkward(8)
    days = pd.concat([case.profiles] * 3).assign(time=pd.date_range("2030-01-01", periods=12, freq="6h"))
    plan = optim.plan(case.replace({"planning.representative_days": 1, "planning.stages": 1}, profiles=days))
    years = sum((1 + case.settings["planning.discount_rate"]) ** -year for year in range(3))
    assert "devices" in plan.investments["table"].tolist()
    assert plan.operating_cost == pytest.approx(optim.dispatch(plan.case_at(1)).cost * 365 * years, rel=5e-3)


@pytest.mark.parametrize(("seed", "days"), [(0, 1), (1, 1), (7, 1), (2, 12)])
@pytest.mark.sampled(4)
def test_with_networks_free_sizes_are_no_dearer_than_a_catalogue_of_them(seed, days):
    """Where a cap cannot be met, they emit no more."""
    case = everything(seed, days)
    types, sites = case.device_types.assign(scalable=False), case.devices
    halves = types.assign(id=types["id"] + "/2", capacity_kw=types["capacity_kw"] / 2)
    options = [f"{option}|{option}/2" if option else "" for option in sites["options"]]
    listed = case.replace(device_types=pd.concat([types, halves]), devices=sites.assign(options=options))
    free, fixed = optim.plan(case, gap=0.02), optim.plan(listed, gap=0.02)
    if fixed.sound:
        assert free.sound and free.total_cost <= 1.001 * fixed.total_cost
    else:
        assert free.stages["co2_t"].iloc[-1] <= 1.005 * fixed.stages["co2_t"].iloc[-1]
    assert free.lower_bound <= free.total_cost


def test_each_large_investment_has_the_reason_that_it_was_made_for():
    """Three loads of 200 kW or more treble, beyond the 1,299 kVA of the line 0-1."""
    settings, tables = tiny_tables(0)
    tables["loads"] = [load | {"growth_per_stage": 2} for load in tables["loads"] if load["carrier"] == "power"]
    tables["buses"] = [bus | {"v_min_pu": 0.8} for bus in tables["buses"]]
    tables["lines"], tables["devices"] = tables["lines"][:3], []
    plan = optim.plan(iesenv.Case(settings, **tables))
    reasons = plan.investments.set_index("id")["needed_for"]
    assert reasons.to_dict() == {
        "0-1": "carrying more than its old rating on 1 January at 08:00",
        "2-3": "connecting P3-load",
    }
