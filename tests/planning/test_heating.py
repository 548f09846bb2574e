"""Each building's heating as a decision."""

import os

import numpy as np
import pytest

import iesenv
import optim
from benchmarks.generated import town
from optim.planning.heating import bound, proposal
from tests.planning.changing import changing
from tests.planning.growing import twisted
from tests.planning.streets import KINDS, least_cost, street, with_choices
from tests.planning.test_cuts import ROUNDING, shares_of_the_replay
from tests.planning.test_hubs import assert_accounts_agree
from tests.planning.tiny import tiny_tables

SEEDS = range(600, 600 + len(KINDS) * (10 if os.environ.get("IESENV_SLOW") else 1))
PUMP = {"id": "pump", "source": "power", "efficiency": 3, "cost": 25_000}


def heatings(plan):
    return plan.investments.query("table == 'loads'").set_index("id")["type"].to_dict()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sampled(6)
def test_on_a_tiny_street_the_choice_is_the_best_of_all_plans(seed, monkeypatch):
    case = street(seed)
    best, plan = least_cost(case), optim.plan(case, gap=1e-4)
    assert (plan.status, plan.bound_kind, plan.sound) == ("optimal", "proven", True)
    assert (plan.total_cost, plan.lower_bound) == pytest.approx((best, best), rel=2e-4)
    assert_accounts_agree(plan)

    # A town gets the linear relaxation, and rounds it.
    monkeypatch.setattr(bound, "_FEW_CHOICES", 0)
    monkeypatch.setattr(proposal, "_FEW_CHOICES", 0)
    rough = optim.plan(case, gap=1e-4)
    assert rough.sound and 0.8 * best < rough.lower_bound <= best * (1 + ROUNDING) and rough.total_cost < 1.03 * best


def houses(count, *, cable=None, main=None, options="pump", **planning):
    """Of 30 kW each, for 10 years. Gas costs 26,280 a year, and a heat pump 17,520: it saves 62,600 in all."""
    return iesenv.Case(
        {"planning": {"years_per_stage": 10} | planning},
        buses=[{"id": "a", "base_kv": 0.4}, {"id": "b", "base_kv": 0.4}],
        gas_nodes=[{"id": "a"}, {"id": "b"}],
        line_types=[
            {"id": "thick", "r_ohm_per_km": 0, "x_ohm_per_km": 1e-3, "cost_per_m": (cable or {}).pop("price", 1)}
        ],
        lines=[
            {"id": "cable", "from": "a", "to": "b", "length_m": 1, "r_ohm_per_km": 0, "x_ohm_per_km": 1e-3}
            | (cable or {})
        ],
        gas_pipes=[
            {"id": "main", "from": "a", "to": "b", "length_m": 1, "diameter_mm": 100, "roughness_mm": 0.1}
            | (main or {})
        ],
        supplies=[
            {"id": "grid", "carrier": "power", "node": "a", "price_per_kwh": 0.2},
            {"id": "gate", "carrier": "gas", "node": "a", "price_per_kwh": 0.1, "p_bar": 0.05, "co2_kg_per_kwh": 0.2},
        ],
        heating_types=[PUMP, PUMP | {"id": "dear", "cost": 100_000}, {"id": "boiler", "source": "gas"}],
        loads=[
            {
                "id": str(k),
                "carrier": "heat",
                "kw": 30,
                "type": "boiler",
                "options": options,
                "bus": "b",
                "gas_node": "b",
            }
            for k in range(count)
        ],
    )


@pytest.mark.parametrize(("price", "pumps", "npv"), [(100_000, 4, 4 * 62_600 - 100_000), (130_000, 2, 2 * 62_600)])
def test_a_cable_s_rating_decides_how_many_get_a_heat_pump(price, pumps, npv):
    plan = optim.plan(houses(4, cable={"max_a": 25 / 0.4 / np.sqrt(3), "options": "thick", "price": price}), gap=1e-4)
    assert (len(heatings(plan)), plan.npv) == (pumps, pytest.approx(npv, rel=1e-4))
    assert plan.payback_years == pytest.approx((pumps * 25_000 + price * (pumps == 4)) / (pumps * 8760), rel=1e-4)


@pytest.mark.parametrize(("upkeep", "pumps"), [(2500, 0), (2700, 2)])
def test_the_last_gas_customers_leave_when_the_main_s_upkeep_is_more_than_they_save(upkeep, pumps):
    """Each loses 12,400 with the dear pump, and retiring costs 1,000: so from 2,580 a year."""
    plan = optim.plan(houses(2, main={"om_per_m_year": upkeep, "retire_cost": 1000}, options="dear"), gap=1e-5)
    assert plan.investments["action"].tolist() == ["retire", "replace", "replace"][: 3 * bool(pumps)]
    assert plan.npv == pytest.approx(max(10 * upkeep - 25_800, 0), abs=1)
    assert plan.investments["needed_for"][1:].str.endswith("whose old supply goes").all()


def test_a_cap_that_no_heating_meets_gives_the_cleanest():
    case = houses(3, options="dear", co2_max_t=10)
    plan = optim.plan(case.replace(supplies=case.supplies.assign(co2_kg_per_kwh=0.2)))
    assert not plan.sound and len(heatings(plan)) == 3
    assert plan.shortfalls["amount"].tolist() == pytest.approx([3 * 10 * 8760 * 0.2 / 1000 - 10])


def test_a_main_that_ends_makes_its_buildings_change_in_time_and_a_myopic_plan_does_so_too():
    case = houses(2, main={"to_stage": 1}, options="dear", stages=2, years_per_stage=5, discount_rate=0.2)
    for myopic in (False, True):
        plan = optim.plan(case, myopic=myopic)
        assert plan.sound and plan.investments["stage"].tolist() == [2, 2] and plan.baseline_cost is None
        assert plan.case_at(2).loads["type"].tolist() == ["dear"] * 2


def test_the_farm_gets_its_heat_pump_instead_of_a_long_pipe(shared):
    farm = iesenv.load_case(shared / "faults" / "farm")
    types = [PUMP, {"id": "district", "source": "heat", "cost": 0}]
    plan = optim.plan(
        farm.replace(devices=None, heating_types=types, loads=farm.loads.assign(options="pump|district", bus="b"))
    )
    assert plan.total_cost == pytest.approx(305_320) and plan.investments["type"].tolist() == ["pump"]
    assert plan.stages["heat_cost_per_kwh"][0] == pytest.approx(305_320 / 20 / 8760 / 20)


def free_to_stay_off(case, price):
    types = [{"id": "own", "source": "fuel", "price_per_kwh": price}, {"id": "district", "source": "heat", "cost": 0}]
    return case.replace(heating_types=types, loads=case.loads.assign(type="own", options="district"))


@pytest.mark.slow
def test_a_town_that_may_stay_off_is_no_dearer_than_all_or_none_connected(tmp_path):
    connected = optim.plan(case := town(3, 80), gap=0.05)
    kwh = iesenv.simulate(case).loads["kw"].sum() * 140 * sum(1.06**-year for year in range(40))
    free = free_to_stay_off(case, connected.total_cost / kwh)  # at which all cost the same as none
    plan = optim.plan(free, checkpoint=tmp_path / "checkpoint.json")
    assert plan.baseline_cost == pytest.approx(connected.total_cost) and plan.total_cost < 0.99 * connected.total_cost
    assert plan.sound and 0 < len(heatings(plan)) < 80 and plan.gap < 0.08
    assert heatings(optim.plan(free, checkpoint=tmp_path / "checkpoint.json", resume=True)) == heatings(plan)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled(2)
def test_heating_that_is_given_enters_the_usual_master_rightly(seed):
    settings, tables = tiny_tables(seed)
    tables["profiles"]["cop"] = [2, 3, 4]
    tables["heating_types"] = [
        PUMP | {"efficiency": "cop"},
        {"id": "boiler", "source": "gas", "efficiency": 0.8, "om_per_year": 500},
        {"id": "district", "source": "heat", "efficiency": 0.9},
        {"id": "oil", "source": "fuel", "efficiency": 0.8, "price_per_kwh": "tariff", "co2_kg_per_kwh": 0.3},
    ]
    place = {"carrier": "heat", "kw": 60, "profile": "demand", "growth_per_stage": 0.2}
    place |= {
        name: f"{letter}{2 + (k == seed)}"
        for k, (name, letter) in enumerate({"bus": "P", "gas_node": "G", "node": "H"}.items())
    }
    tables["loads"] += [place | {"id": each["id"], "type": each["id"]} for each in tables["heating_types"]]
    case = iesenv.Case(settings | {"costs.co2_per_t": 100}, **tables)
    shares = shares_of_the_replay(case)
    assert 0.98 < shares.min() <= shares.max() <= 1 + ROUNDING
    plan = optim.plan(case, gap=1e-3)
    assert (plan.status, plan.sound) == ("optimal", True)
    assert_accounts_agree(plan)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled(3)
def test_in_any_district_the_accounts_agree_and_the_plan_is_no_dearer_than_one_that_changes_no_heating(seed):
    plan = optim.plan(with_choices((twisted, changing)[seed % 2](seed), seed), gap=0.5, time_limit=6)
    assert_accounts_agree(plan)
    if plan.sound and plan.baseline_cost is not None and plan.case.settings["planning.co2_max_t"] == np.inf:
        assert plan.total_cost <= plan.baseline_cost + 1e-6 * abs(plan.baseline_cost)
