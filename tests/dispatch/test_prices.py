"""Marginal prices against finite differences of whole dispatches."""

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
def test_heat_prices_hold_on_a_kink(seed):
    case, extra_kw = tiny_case(seed), 0.5
    day, node = optim.dispatch(case), case.loads.query("carrier == 'heat'")["node"].iloc[-1]
    extra = {"id": "extra", "carrier": "heat", "node": node, "kw": extra_kw}
    more = optim.dispatch(case.replace(loads=[*case.loads.to_dict("records"), extra]))
    price = column(day.prices, node, "price_per_kwh").sum()
    assert price == pytest.approx((more.cost - day.cost) / extra_kw, rel=0.02, abs=5e-4)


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
