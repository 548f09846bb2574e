"""Marginal prices against finite differences of whole dispatches."""

import os

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from benchmarks._tiny import tiny_case
from iesenv.physics.model import build
from optim.dispatching.optimise import optimise
from tests.dispatch.small import amperes, battery, column, generator, heat, power, profiles
from tests.districts import district_tables


def least_cost(case):
    model = build(case)
    return optimise(model, range(model.steps)).cost.sum()


@pytest.mark.parametrize(("seed", "load", "loops"), [(0, 1.0, 0), (1, 3.0, 0), (2, 3.0, 1), (3, 7.0, 0)])
def test_nodal_prices_are_the_cost_of_more_demand(seed, load, loops):
    kinds = "chp", "heat_pump", "generator", "battery"
    settings, tables = district_tables(seed, nodes=4, steps=3, load=load, loops=loops, kinds=kinds)
    tables["profiles"]["second"] = [0.0, 1.0, 0.0]
    day, extra_kw = optim.dispatch(iesenv.Case(settings, **tables)), 0.5
    second = day.prices[day.prices["time"] == day.prices["time"].unique()[1]].set_index("id")
    for carrier, node in tables["loads"].groupby("carrier")["node"].last().items():
        extra = {"id": "extra", "carrier": carrier, "node": node, "kw": extra_kw, "profile": "second"}
        more = day.case.replace(loads=pd.concat([tables["loads"], pd.DataFrame([extra])]))
        difference = (least_cost(more) - day.cost) / extra_kw
        assert second.loc[node, "price_per_kwh"] == pytest.approx(difference, rel=0.01)


# In the first two the heat supply gives nothing. In the others a pipe's flow is down to a trickle, or has stopped.
@pytest.mark.parametrize("seed", [0, 6, 2, 44, 52, 72, 114])
@pytest.mark.sampled(2)
def test_heat_prices_hold_on_a_kink(seed):
    case, extra_kw = tiny_case(seed), 0.5
    day, node = optim.dispatch(case), case.loads.query("carrier == 'heat'")["node"].iloc[-1]
    extra = {"id": "extra", "carrier": "heat", "node": node, "kw": extra_kw}
    more = optim.dispatch(case.replace(loads=[*case.loads.to_dict("records"), extra]))
    price = column(day.prices, node, "price_per_kwh").sum()
    assert price == pytest.approx((more.cost - day.cost) / extra_kw, rel=0.02, abs=5e-4)


def test_at_a_kink_each_carrier_has_the_price_of_more_of_itself_alone():
    """A CHP gives just the heat and the power that are needed, and neither can be bought.

    A kWh more of heat burns 1 / 0.45 of gas, and sells 0.36 / 0.45 of power. More power would leave heat over.
    """
    chp = {"id": "chp", "kind": "chp", "capacity_kw": 5000, "efficiency": 0.36, "heat_efficiency": 0.45}
    grid = {"max_kw": 0, "export_max_kw": np.inf, "export_price_per_kwh": 0.09}
    case = iesenv.Case(
        buses=[{"id": "b", "base_kv": 10}],
        gas_nodes=[{"id": "g"}],
        heat_nodes=[{"id": "h"}],
        devices=[chp | {"bus": "b", "gas_node": "g", "heat_node": "h"}],
        loads=[
            {"id": "e", "carrier": "power", "node": "b", "kw": 720},
            {"id": "q", "carrier": "heat", "node": "h", "kw": 900},
        ],
        supplies=[
            {"id": "grid", "carrier": "power", "node": "b"} | grid,
            {"id": "gas", "carrier": "gas", "node": "g", "price_per_kwh": 0.03, "p_bar": 1},
            {"id": "pump", "carrier": "heat", "node": "h", "max_kw": 0},
        ],
    )
    expected = [case.settings["costs.unserved_per_kwh"], 0.03, (0.03 - 0.36 * 0.09) / 0.45]
    assert optim.dispatch(case).prices["price_per_kwh"].tolist() == pytest.approx(expected)


def test_behind_a_line_that_is_just_full_more_demand_starts_the_generator():
    case = power([generator(2000, 0.5)], 990, line={"max_a": amperes(1000)})  # 10 kW are lost on the way
    assert optim.dispatch(case).prices["price_per_kwh"].tolist() == pytest.approx([0.2, 0.5], rel=1e-4)


def test_each_step_that_is_at_the_peak_would_raise_it_alone():
    """Four hours bear 4 / 8760 of a year's charge."""
    case = power(grid={"peak_price_per_kw": 876.0}, load={"profile": "load"}, series=profiles(load=[1, 0.5, 1, 1]))
    assert optim.dispatch(case).prices["price_per_kwh"].tolist() == pytest.approx([0.6, 0.2, 0.6, 0.6])


def round_district(seed, steps=3):
    """Sizes in hundreds and networks without losses, so that limits are met just so at several places at once."""
    rng = np.random.default_rng(seed)

    def hundreds(least, most):
        return 100.0 * rng.integers(least, most + 1)

    nodes = {"power": ["a", "b", "c"], "gas": ["g"], "heat": ["h"]}
    kinds = {
        "chp": {"efficiency": 0.4, "heat_efficiency": 0.4, "gas_node": "g", "heat_node": "h"},
        "heat_pump": {"efficiency": 2, "heat_node": "h"},
        "generator": {"om_per_kwh": 0.31},
        "wind": {},
        "battery": {"efficiency": 1, "capacity_kwh": 200, "om_per_kwh": 0.004},
    }
    devices = [
        {"id": kind, "kind": kind, "bus": rng.choice(nodes["power"]), "capacity_kw": hundreds(1, 2)} | data
        for kind, data in kinds.items()
        if kind == "chp" or rng.random() < 0.6
    ]
    line = {"length_m": 1, "r_ohm_per_km": 0, "x_ohm_per_km": 0.001}
    grid = {"max_kw": hundreds(0, 3), "export_max_kw": hundreds(0, 1), "export_price_per_kwh": 0.05}
    return iesenv.Case(
        buses=[{"id": id, "base_kv": 10} for id in nodes["power"]],
        gas_nodes=[{"id": "g"}],
        heat_nodes=[{"id": "h"}],
        lines=[{"id": a + b, "from": a, "to": b, "max_a": amperes(hundreds(1, 2))} | line for a, b in ("ab", "bc")],
        devices=devices,
        supplies=[
            {"id": "grid", "carrier": "power", "node": "a", "price_per_kwh": "price"} | grid,
            {"id": "gas", "carrier": "gas", "node": "g", "price_per_kwh": 0.04, "p_bar": 1},
            {"id": "city", "carrier": "heat", "node": "h", "price_per_kwh": 0.09, "max_kw": hundreds(0, 1)},
        ],
        loads=[
            {"id": at, "carrier": carrier, "node": at, "kw": 100, "profile": at}
            for carrier, at in (("power", "b"), ("power", "c"), ("heat", "h"))
        ],
        profiles=profiles(price=rng.choice([0.1, 0.2], steps), **{at: rng.integers(0, 2, steps) for at in "bch"}),
    )


@pytest.mark.parametrize("seed", range(100) if os.environ.get("IESENV_SLOW") else [0, 1, 57])
def test_among_many_kinks_every_price_is_the_cost_of_more_demand(seed):
    case, extra_kw = round_district(seed), 1.0
    day = optim.dispatch(case)
    loads, differences = case.loads.to_dict("records"), []
    for row in day.prices.itertuples():
        extra = {"id": "extra", "carrier": row.carrier, "node": row.id, "kw": extra_kw, "profile": "extra"}
        series = case.profiles.assign(extra=1.0 * (day.prices["time"].unique() == row.time))
        differences.append((least_cost(case.replace(loads=[*loads, extra], profiles=series)) - day.cost) / extra_kw)
    assert day.prices["price_per_kwh"].tolist() == pytest.approx(differences, rel=0.01, abs=2e-3)


def test_behind_a_stopped_pipe_heat_costs_what_the_boiler_there_asks():
    """Gas costs 0.04 and 0.01 for its CO2. The boiler turns 92 % of it into heat, for 0.003 of upkeep."""
    day = optim.dispatch(tiny_case(52))
    assert column(day.heat_pipes, "H0-1#0", "flow_kg_per_s") == pytest.approx(0, abs=1e-3)
    assert column(day.prices, "H3", "price_per_kwh") == pytest.approx(0.05 / 0.92 + 0.003, rel=0.005)


def test_a_full_line_splits_the_price_and_has_the_difference_as_its_shadow_price():
    case = power([generator(2000, 0.5)], 1500, line={"max_a": amperes(1000)})
    day = optim.dispatch(case)
    assert day.prices["price_per_kwh"].tolist() == pytest.approx([0.2, 0.5], rel=1e-4)
    # At a loading of u, the grid gives 1000 u kW, of which 1000 u - 10 u^2 arrive.
    limit = day.binding.squeeze()
    assert (limit["id"], limit["quantity"]) == ("ab", "loading")
    assert limit["shadow_price"] == pytest.approx(0.5 * 980 - 0.2 * 1000, rel=1e-3)


def test_an_export_limit_is_worth_the_export_price_and_makes_power_free():
    wind = {"id": "wind", "kind": "wind", "capacity_kw": 500}
    day = optim.dispatch(power([wind], grid={"export_max_kw": 200, "export_price_per_kwh": 0.07}))
    assert day.prices["price_per_kwh"].item() == pytest.approx(0, abs=1e-9)
    assert day.binding[["quantity", "limit"]].values.tolist() == [["export_max_kw", 200]]
    assert day.binding["shadow_price"].item() == pytest.approx(0.07)


def test_prices_are_per_kwh_in_short_steps_and_follow_a_store_through_time():
    series = profiles(15, price=[0.1, 0.9], demand=[0.0, 1.0])
    case = power([battery(500, 1000)], grid={"price_per_kwh": "price"}, load={"profile": "demand"}, series=series)
    prices = column(optim.dispatch(case).prices, "a", "price_per_kwh")
    assert prices == pytest.approx(np.array([0.1, 0.1 / 0.81]))


def test_the_price_on_an_idle_heat_pipe_leaves_out_the_jump_of_warming_it():
    day = optim.dispatch(heat([{"id": "boiler", "capacity_kw": 150, "om_per_kwh": 0.5}], length_m=20))
    assert day.prices["price_per_kwh"].tolist() == pytest.approx([0.06, 0.06], rel=0.1)
