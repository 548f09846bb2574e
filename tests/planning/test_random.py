"""Random districts with loops, several supplies, heights and every kind of device, given room to grow."""

import os

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from optim.planning.replay.stages import replay
from tests.planning.growing import growing
from tests.planning.tiny import tiny_tables

OPERATED = [seed for seed in range(20 if os.environ.get("IESENV_SLOW") else 1) if seed % 5 in (0, 3, 4)]  # have power


@pytest.mark.parametrize(
    ("seed", "operated"), [(seed, False) for seed in range(6)] + [(seed, True) for seed in OPERATED]
)
@pytest.mark.sampled(7)
def test_a_plan_is_sound_costs_what_its_replay_does_and_has_a_proven_bound(seed, operated):
    plan = optim.plan(growing(seed, operated), time_limit=10)
    assert (plan.sound, plan.bound_kind, plan.summary["notes"]) == (True, "proven", [])
    assert (
        plan.lower_bound <= plan.total_cost == pytest.approx(replay(plan.case, plan.investments).total_cost, rel=1e-3)
    )
    assert (plan.status == "optimal") <= (plan.gap <= 0.01)


def without_gas_supply(settings, tables):
    del tables["supplies"][1]


def without_loads(settings, tables):
    del tables["loads"]


def with_a_fixed_lift(settings, tables):
    tables["supplies"][2]["lift_bar"] = 4


def with_a_load_that_ends(settings, tables):
    tables["loads"][0]["to_stage"] = 1
    tables["loads"][1]["kw"] = -50


def with_a_last_day_cut_short(settings, tables):
    rows = pd.concat([tables["profiles"]] * 9)[:-1]
    stamps = pd.date_range("2030-03-27", periods=len(rows), freq="8h", tz="UTC")
    tables["profiles"] = rows.assign(time=stamps, demand=rows["demand"] * np.linspace(0.6, 1.1, len(rows)))


def with_a_store_and_a_shunt_at_a_new_node(settings, tables):
    tables["devices"].append({"id": "far", "type": "battery", "bus": "P3", "kvar": 20})
    tables["buses"][1]["shunt_kvar"] = -100


def with_pipes_of_no_length(settings, tables):
    for table in ("lines", "gas_pipes", "heat_pipes"):
        tables[table][1]["length_m"] = 0


def at_a_thousandth_of_the_size(settings, tables):
    for load in tables["loads"]:
        load["kw"], load["kvar"] = load["kw"] / 1000, load["kvar"] / 1000


@pytest.mark.parametrize(
    "change",
    [
        without_gas_supply,
        without_loads,
        with_a_fixed_lift,
        with_a_load_that_ends,
        with_a_last_day_cut_short,
        with_a_store_and_a_shunt_at_a_new_node,
        with_pipes_of_no_length,
        at_a_thousandth_of_the_size,
    ],
)
@pytest.mark.sampled(4)
def test_an_unusual_district_is_planned(change):
    settings, tables = tiny_tables(0)
    change(settings, tables)
    plan = optim.plan(iesenv.Case(settings, **tables))
    assert (plan.status, plan.sound) == ("optimal", change is not without_gas_supply)
    assert plan.summary["replay"]["total_cost"] == pytest.approx(plan.total_cost, rel=0.02, abs=1)


@pytest.mark.parametrize("name", ["barry_island", "destest", "verbier"])
def test_a_real_network_without_options_gets_an_empty_plan(shared, name):
    plan = optim.plan(shared / "cases" / name)
    assert (plan.status, plan.sound, len(plan.investments), plan.gap) == ("optimal", True, 0, 0)
