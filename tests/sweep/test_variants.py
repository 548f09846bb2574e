import numpy as np
import pytest

import iesenv
from iesenv.case import timeline
from optim.sweeping.variants import grid, varied
from tests.sweep.town import town


@pytest.fixture(scope="module")
def park():
    return iesenv.load_case("park")


def series(case, supply, column):
    return timeline.series(case, case.supplies.set_index("id").at[supply, column])


def test_a_grid_has_every_combination_under_a_plain_name():
    points = grid({"costs.co2_per_t": ["0", 100.0], "gas.friction": [" nikuradse", 0.02]})
    assert list(points) == [
        "costs.co2_per_t=0, gas.friction=nikuradse",
        "costs.co2_per_t=0, gas.friction=0.02",
        "costs.co2_per_t=100, gas.friction=nikuradse",
        "costs.co2_per_t=100, gas.friction=0.02",
    ]
    assert list(grid({"factor.price": np.linspace(1, 2, 2)})) == ["factor.price=1", "factor.price=2"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "at least one key"),
        ({"discount_rate": [0]}, "Did you mean 'planning.discount_rate'"),
        ({"factor.price.gsa": [1]}, "Did you mean 'factor.price.gas'"),
        ({"factor.price": []}, "no values"),
        ({"factor.price": [1, "1.0"]}, "same value twice"),
        ({"factor.price": [-1]}, "at least 0"),
        ({"factor.price": ["double"]}, "must be a number"),
        ({"costs.co2_per_t": ["1", ""]}, "blank value"),
        ({"factor.price": range(200), "factor.cost": range(200)}, "40,000 variants"),
    ],
)
def test_a_bad_grid_is_refused(vary, message):
    with pytest.raises(iesenv.InputError, match=message):
        grid(vary)


def test_a_price_factor_scales_its_carrier_alone(park):
    dear = varied(park, {"factor.price.power": 2})
    for column in ("price_per_kwh", "export_price_per_kwh"):
        assert series(dear, "grid", column) == pytest.approx(2 * series(park, "grid", column))
    assert (series(dear, "gate", "price_per_kwh") == series(park, "gate", "price_per_kwh")).all()


def test_a_profile_that_prices_and_loads_share_changes_for_the_prices_only():
    case = town(
        profiles={"time": ["2030-01-01 00:00", "2030-01-01 01:00"], "shape": [1.0, 0.5]},
        supplies=[{"id": "grid", "carrier": "power", "node": "a", "price_per_kwh": "shape"}],
        loads=[{"id": "mill", "carrier": "power", "node": "b", "kw": 100, "profile": "shape"}],
    )
    dear = varied(case, {"factor.price": 2, "factor.price.power": 3})
    assert series(dear, "grid", "price_per_kwh").tolist() == [6, 3]
    assert timeline.series(dear, dear.loads.at[0, "profile"]).tolist() == [1, 0.5]


def test_factors_on_demand_and_growth(park):
    loads, changed = park.loads, varied(park, {"factor.demand.heat": 1.5, "factor.growth": 0}).loads
    assert changed["kw"].to_numpy() == pytest.approx(loads["kw"] * np.where(loads["carrier"] == "heat", 1.5, 1))
    assert loads["growth_per_stage"].any() and not changed["growth_per_stage"].fillna(0).any()


@pytest.mark.parametrize(
    ("key", "cable", "engine"),
    [("factor.cost", 5, 100_000), ("factor.cost.lines", 5, 200_000), ("factor.cost.generator", 10, 100_000)],
)
def test_a_cost_factor_scales_the_catalogues_it_names(key, cable, engine):
    cheap = varied(town(), {key: 0.5})
    assert (cheap.line_types.at[0, "cost_per_m"], cheap.device_types.at[0, "cost"]) == (cable, engine)


@pytest.mark.parametrize("key", ["factor.price.gas", "factor.cost.battery", "factor.growth"])
def test_a_factor_that_would_change_nothing_is_refused(key):
    with pytest.raises(iesenv.InputError, match="would change nothing"):
        varied(town(), {key: 2})
