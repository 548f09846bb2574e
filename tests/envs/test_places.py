"""Observations of a district's scale, on its graph, and local to each agent."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from pytest import approx

import iesenv
from iesenv.envs import GraphObservation, parallel_env
from tests.envs.sites import BATTERY, GENERATOR, make, random_actions, seen, site, weak_feeder

FOR_A_GRAPH = {"network_state": True, "node_loads": True}


def test_the_scale_is_shown():
    env = make(site([BATTERY, GENERATOR], supply={"max_kw": 80}), district_scale=True)
    env.reset()
    shown = {name: value for name, value in seen(env, env.step([0, 0])[0]).items() if name.startswith("scale")}
    devices = {"scale.capacity.battery": 0.5, "scale.capacity.generator": 2 - 1 / 2, "scale.energy.battery": 1 / 12}
    supply = {"scale.max_kw.grid": 0.8, "scale.export_max_kw.grid": 0}
    assert shown == approx({"scale": 2 / 6, "scale.load.power": 1} | devices | supply)


def test_the_graph_of_a_feeder():
    env = GraphObservation(make(case := weak_feeder(), **FOR_A_GRAPH))
    env.reset(options={"start": 0})
    graph, result = env.step([1])[0], iesenv.simulate(case, hours=1)
    assert env.node_names == ("buses.source", "buses.bus", "devices.pv", "supplies.grid")
    assert graph["edge_links"].tolist() == [[0, 1], [2, 1], [3, 0]]
    nodes, edges = (
        dict(zip(*pair, strict=True))
        for pair in ((env.node_features, graph["nodes"].T), (env.edge_features, graph["edges"].T))
    )
    assert nodes["v_pu"] == approx([0.3, 2 - 0.1 / (result.buses["v_pu"][1] - 1), 0, 0])
    assert nodes["load"] == approx([0, 0.3, 0, 0]) and nodes["size"] == approx([0, 1, 2 - 1 / 5, 0])
    assert nodes["available"] == approx([0, 0, case.profiles["sun"][1], 0]) and nodes["price"][3] == approx(0.4)
    assert edges["feeds"].tolist() == [0, 1, 1] and edges["in_service"].all() and edges["is_power"].all()
    with pytest.raises(iesenv.InputError, match="node_loads=True"):
        GraphObservation(make(case))


def test_the_batched_graph_equals_the_single_one():
    options = FOR_A_GRAPH | {"case": "park", "branch_outages": 0.1, "episode_hours": 2}
    env = GraphObservation(gym.make("iesenv/District-v1", **options))
    envs = GraphObservation(gym.make_vec("iesenv/District-v1", 2, autoreset_mode="SameStep", **options))
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(env, skip_render_check=True)
    env.reset(seed=1)
    assert envs.reset(seed=0)[0] in envs.observation_space
    for action in random_actions(env, 2):
        graph, infos = env.step(action)[0], envs.step([action, action])[4]
    assert all((graph[key] == infos["final_obs"][1][key]).all() for key in graph)
    assert not graph["edges"][:, env.edge_features.index("in_service")].all()


def test_a_local_agent_sees_its_own_place_and_the_prices():
    case = weak_feeder()
    case = case.replace(devices=[*case.devices.to_dict("records"), BATTERY | {"bus": "source"}])
    env = parallel_env(case, local=True, forecast_hours=1)
    common = {"price.grid", "price.grid+1h", "export_price.grid", "loading.lines.line"}
    assert set(env.seen_by["pv"][7:]) == common | {
        "available.pv",
        "available.pv+1h",
        "load.buses.bus",
        "v_pu.buses.bus",
    }
    assert set(env.seen_by["battery"][7:]) == common | {"stored.battery", "v_pu.buses.source"}
    observations = env.reset(seed=0)[0]
    assert observations["pv"].tolist() == [seen(env, env.state())[name] for name in env.seen_by["pv"]]
    parallel_api_test(parallel_env("park", local=True, shedding=True), num_cycles=30)
    assert np.isfinite(env.step({"pv": 1, "battery": 0})[0]["battery"]).all()
