import os

import numpy as np
import pytest
from pytest import approx

import iesenv
from iesenv.case import assets, gas_graph
from iesenv.case.warnings import find_warnings
from iesenv.physics import formulas, laws
from iesenv.physics.model import build
from iesenv.physics.run import run
from tests.pressure_levels import AIR_BAR, branch, load, network, pipe, random_levels, squared_drop, two_stations

SEEDS = range(300 if os.environ.get("IESENV_SLOW") else 10)


def beyond(bar, *drop):
    return np.sqrt((bar + AIR_BAR) ** 2 - squared_drop(*drop)) - AIR_BAR


def pressures(result):
    return result.gas_nodes.set_index("id")["p_bar"]


@pytest.mark.parametrize(("kw", "holds"), [(0, True), (1000, True), (2200, False)])
def test_it_holds_its_outlet_until_its_inlet_is_too_low(kw, holds):
    pipes, regulator = [pipe("gate", "in", 3000, 50), pipe("out", "far", 100, 80)], branch("in", "out", p_bar=3.0)
    result = iesenv.simulate(network(pipes, [regulator | {"max_kw": 2000}], [load("far", kw)]))
    inlet = beyond(4, kw, 3000, 50)
    assert (inlet > 3) == holds
    outlet = min(inlet, 3)
    assert pressures(result)[["in", "out", "far"]].tolist() == approx([inlet, outlet, beyond(outlet, kw, 100, 80)])
    assert result.gas_regulators[["flow_kw", "loading"]].iloc[0].tolist() == approx([kw, kw / 2000])
    assert result.violations["table"].tolist() == ["gas_regulators"] * (kw > 2000)


def test_two_stations_share_a_street_and_the_lower_one_shuts():
    assert iesenv.simulate(two_stations(900)).gas_regulators["flow_kw"].tolist() == approx([600, 300])
    result = iesenv.simulate(two_stations(900, east_bar=0.02))
    assert result.gas_regulators["flow_kw"].tolist() == [approx(900), 0]
    assert pressures(result)["east"] == approx(beyond(0.05, 900, 100, 80), abs=1e-8)


def test_twin_streams_share_by_their_ratings():
    twins = [branch("gate", "out", id=f"{kw}", p_bar=0.05, max_kw=kw) for kw in (1000, 3000)]
    assert iesenv.simulate(network([], twins, [load("out", 2000)])).gas_regulators["loading"].tolist() == approx(
        [0.5] * 2
    )


def test_a_surplus_behind_the_stations_breaks_a_limit():
    result = iesenv.simulate(two_stations(-200))
    assert result.violations[["table", "quantity", "value"]].to_numpy().tolist() == [
        ["gas_regulators", "backflow_kw", approx(200)],
        ["supplies", "export_max_kw", approx(200)],
    ]


def test_no_gas_reaches_what_lies_before_a_regulator_that_has_lost_its_feed():
    pipes = [pipe("gate", "a", 100, 80), pipe("gate", "b", 100, 80)]
    case = network(pipes, [branch(end, "low", p_bar=0.05) for end in "ab"], [load("b", 70), load("low", 500)])
    states = run(build(case), [0, 0, 0], outages=[[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1, 1]])
    assert states.unserved_kw.tolist() == [[70, 0], [0, 0], [0, 500]]
    assert states.gas_flow_kw[:, 2:] == approx(np.array([[500, 0], [0, 500], [0, 0]]))
    cut = case.replace(gas_pipes=case.gas_pipes.assign(status=["existing", "open"]))
    assert iesenv.simulate(cut).unserved_kwh == 70 and build(cut).load_network.tolist() == [-1, 0]


def test_one_that_feeds_a_supply_of_a_lower_pressure_has_no_solution():
    case = network([], [branch("gate", "out", p_bar=1.0)], [])
    second = {"id": "other", "carrier": "gas", "node": "out", "p_bar": 0.5}
    result = iesenv.simulate(case.replace(supplies=[*case.supplies.to_dict("records"), second]))
    assert "unsolved" in result.violations["quantity"].tolist()


def test_swapped_ends_and_millibars_are_warned_of():
    case = network([], [branch("gate", "a", p_bar=50), branch("b", "gate", p_bar=0.05)], [])
    assert [(each.row, each.column) for each in find_warnings(case)] == [(1, "p_bar"), (2, "from")]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_networks_keep_every_law(seed):
    case = random_levels(seed, (3, 5, 12)[seed % 3], odd=seed % 4 > 0)
    model, nodes = build(case), assets.arrays(case, "gas_nodes")
    states, air = run(model, range(4)), laws.air_bar(nodes["height_m"])
    if not states.solved.all():  # Only a regulator straight from one supply to another may bring that about.
        assert len(case.supplies) == 2 and states.gas_flow_kw.max() > 1e8
        return
    ends = np.r_[gas_graph.ends(case, "gas_pipes"), gas_graph.ends(case, "gas_regulators")]
    balance = np.zeros((len(air), 4))
    for at, kw in zip((*ends.T, model.load_node, model.supply_node), _injections(states), strict=True):
        np.add.at(balance, at, kw.T)
    assert balance == approx(0, abs=1e-6)

    possible = (states.extended_p_bar + air > 0.1).all(axis=1)
    start, end = np.moveaxis((states.p_bar + air)[possible][:, ends], 2, 0)
    mean, flow, count = formulas.mean_abs_bar(start, end), states.gas_flow_kw[possible], len(case.gas_pipes)
    gain = laws.gas_height_factor(case, np.diff(nodes["height_m"][ends])[:, 0], mean)
    drop = laws.gas_squared_drop(case, assets.arrays(case, "gas_pipes"), flow[:, :count], mean[:, :count])
    assert (gain * start**2 - end**2)[:, :count] == approx(np.sqrt(gain[:, :count]) * drop, abs=1e-9)
    set_bar = case.gas_regulators["p_bar"].to_numpy(float) + air[ends[count:, 1]]
    above, kw = end[:, count:] - np.minimum((np.sqrt(gain) * start)[:, count:], set_bar), flow[:, count:]
    assert (above > -1e-5).all() and (np.abs(above[kw != 0]) < 1e-5).all()
    zones, drawn = gas_graph.zones(case), np.zeros((len(air), 4))
    np.add.at(drawn, np.r_[model.load_node, ends[count:, 0]], np.c_[states.load_kw, states.gas_flow_kw[:, count:]].T)
    for step, regulator in np.argwhere(states.gas_flow_kw[:, count:] < -1e-6):
        zone = zones[ends[count + regulator, 1]]
        assert zone >= 0 and drawn[zones == zone, step].sum() < 0 and states.violations[step]


def _injections(states):
    return -states.gas_flow_kw, states.gas_flow_kw, -states.load_kw, states.supply_kw
