"""The bound is true and tight: with linear rows, at an upper voltage limit, beside a trickle, and across its seams."""

import os

import numpy as np
import pytest

import iesenv
import optim
from benchmarks._regulated import tapped_feeder
from benchmarks._tiny import tiny_case
from iesenv._graphs import components
from iesenv.physics.model import build
from iesenv.physics.run import run
from optim.dispatching import relaxation, seams
from optim.dispatching.relaxation import Stretch, UnitEnds, around, relax
from optim.model.horizon import final_levels
from optim.model.networks.nodal import Nodal
from optim.model.orientation import orient
from optim.solvers import conic
from tests.dispatch.small import battery, profiles
from tests.districts import district
from tests.operation.hubs import hub, optimum

SLOW = bool(os.environ.get("IESENV_SLOW"))


def random_replay(case, seed, share=1.0):
    model, rng = build(case), np.random.default_rng(seed)
    low, high = model.device_range(range(model.steps))
    taps = np.round(rng.uniform(model.regulators.low, model.regulators.high, (len(low), len(model.regulators.id))))
    return run(model, range(model.steps), np.hstack([share * rng.uniform(low, high), taps]))


def any_end(replay):
    model, free = replay.model, np.full(len(replay.model.is_store), np.inf)
    ends = final_levels(len(replay), model.is_store, -free, free, np.zeros(len(free)))
    return Stretch(model.capacity_kwh / 2, ends)


def cone_optimum(replay, stretch):
    """With the nodal form of every network, and no linear row."""
    found, numbers, operation = around(replay, stretch.linking, stretch.peaks)
    Nodal(operation.ledger, found, numbers)
    operation.ledger.minimise(found.unserved_price)
    operation.problem.narrow(operation.stores.start, *[stretch.stored_kwh[operation.stores.which] / found.unit_kw] * 2)
    return conic.solve(operation.problem).cost * found.places.unit_cost


@pytest.mark.parametrize("seed", range(200 if SLOW else 12))
def test_the_rows_never_pass_the_cones_and_meet_them_on_a_plain_tree(seed, monkeypatch):
    monkeypatch.setattr(relaxation, "WORTH_CONES", np.inf)
    plain, kind = seed % 2 == 0, seed // 2 % 6
    options = [{"loops": 3}, {"supplies": 2}, {"load": 3.0}, {"load": 0.05}, {"minutes": 15}, {}][kind]
    case = district(seed, steps=4, **({"limits": False} if plain else options))
    if not plain and kind == 4:
        case = case.replace(profiles=case.profiles.assign(price=[0.1, -0.2, -0.05, 0.0]))
    elif not plain and kind == 5:
        case = tapped_feeder(seed)
    replay = random_replay(case, seed, 0.5)
    rows, cones = relax(replay, any_end(replay)).cost, cone_optimum(replay, any_end(replay))
    assert rows <= cones + 1e-6 * abs(cones)
    assert not plain or rows == pytest.approx(cones, rel=1e-4)


@pytest.mark.parametrize("seed", range(40 if SLOW else 3))
def test_cones_on_the_way_to_a_gas_limit_are_as_tight_as_all_cones(seed):
    case = district(seed, nodes=20, steps=3, carriers=("gas",), loops=seed % 2)
    idle = iesenv.simulate(case).gas_nodes
    node, least_bar = idle.loc[idle["p_bar"].idxmin(), ["id", "p_bar"]]
    floors = np.where(case.gas_nodes["id"] == node, (least_bar + 2) / 2, 1)  # so that load must be shed
    day = optim.dispatch(case.replace(gas_nodes=case.gas_nodes.assign(p_min_bar=floors)))
    assert day.unserved_kwh > 0
    assert day.lower_bound == pytest.approx(cone_optimum(day._states, any_end(day._states)), rel=1e-4)


@pytest.mark.parametrize("seed", range(60 if SLOW else 4))
def test_a_bound_from_any_replay_is_below_the_best_dispatch(seed):
    """Without heat, nothing is held at the replay's. The generator is committed, and the lines are nearly full."""
    case = district(seed, steps=8, carriers=("power",), loops=seed % 2, load=1.8, minutes=[60, 15][seed // 2 % 2])
    unit = case.devices["kind"] == "generator"
    rules = {"min_load": 0.7, "start_cost": 2.0, "min_up_hours": 1.0, "ramp_per_hour": 0.4}
    devices = case.devices.assign(**{name: np.where(unit, value, np.nan) for name, value in rules.items()})
    case = case.replace(
        devices=devices, profiles=case.profiles.assign(price=np.random.default_rng(seed).uniform(-0.1, 0.5, 8))
    )
    best, replay = optim.dispatch(case, end_kwh={"battery": 0}), random_replay(case, seed)
    stretch = any_end(replay)._replace(
        units=UnitEnds(replay.model.first_state()[replay.model.units], *np.zeros((2, 2, 1)))
    )
    assert best.lower_bound <= best.cost and relax(replay, stretch).cost <= best.cost


@pytest.mark.parametrize("seed", range(30 if SLOW else 2))
def test_branching_lifts_a_hubs_bound_to_the_optimum_of_an_independent_programme(seed):
    case = hub(seed, minutes=[60, 15][seed % 2], hours=[24, 8][seed % 2])
    least = optimum(case)
    assert least - 1e-3 * abs(least) < optim.dispatch(case).lower_bound <= least + 1e-6 * abs(least)


@pytest.mark.parametrize("seed", range(30 if SLOW else 2))
def test_seams_through_sessions_and_runs_keep_the_bound_true(seed, monkeypatch):
    case = hub(seed, hours=54, sessions=16, negative=seed % 2 == 1, units=seed % 4 > 0)
    monkeypatch.setattr(seams, "PIECE_SIZE", 1)  # so that each day is one
    least, found = optimum(case), optim.dispatch(case, hours=54)
    sessions = build(case).sessions
    assert len(sessions.under_way(24)) + len(sessions.under_way(48)) > 0
    assert least - 0.03 * abs(least) < found.lower_bound <= least + 1e-6 * abs(least)


@pytest.mark.parametrize("seed", range(30))
def test_what_lies_beyond_a_branch_is_what_loses_its_supply_without_it(seed):
    rng = np.random.default_rng(seed)
    ends, supplies = rng.integers(12, size=(13, 2)), rng.integers(12, size=1 + seed % 2)
    graph = orient(12, ends, np.zeros(13, bool), supplies)
    for branch, radial, beyond in zip(graph.branch, graph.radial, graph.surely_beyond.toarray(), strict=True):
        island = components(12, np.delete(ends, branch, axis=0))
        lost = graph.fed & ~np.isin(island, island[supplies])
        assert radial == lost.any() and np.array_equal(beyond, lost)


def windy_feeder(seed):
    """A tapped transformer and three charged cables, with more wind and sun than the voltage allows."""
    rng = np.random.default_rng(seed)
    cable = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.35, "c_nf_per_km": 300}
    sizes = {"rating_kva": 20_000, "from_kv": 30, "to_kv": 10.1, "vk_percent": 8, "vkr_percent": 0.5}
    prices = {"price_per_kwh": "price", "export_price_per_kwh": "spot", "export_max_kw": 20_000}
    spot = rng.uniform(0.05, 0.1, 3)
    return iesenv.Case(
        buses=[{"id": "grid", "base_kv": 30}] + [{"id": bus, "base_kv": 10, "v_max_pu": 1.03} for bus in "abcd"],
        transformers=[{"id": "main", "from": "grid", "to": "a", "iron_loss_kw": 10} | sizes],
        lines=[
            {"id": ends, "from": ends[0], "to": ends[1], "length_m": rng.uniform(1000, 3000)} | cable
            for ends in ("ab", "cb", "bd")
        ],
        supplies=[{"id": "grid", "carrier": "power", "node": "grid"} | prices],
        loads=[{"id": f"{bus}-load", "carrier": "power", "node": bus, "kw": 300, "kvar": 90} for bus in "bcd"],
        devices=[
            {"id": "wind", "kind": "wind", "bus": "c", "capacity_kw": 9000, "profile": "wind", "kvar": 50},
            {"id": "pv", "kind": "pv", "bus": "d", "capacity_kw": 3000, "om_per_kwh": 0.01},
            battery(400, 800, bus="b"),
        ],
        profiles=profiles(spot=spot, price=spot + 0.05, wind=rng.uniform(0.5, 1, 3)),
    )


@pytest.mark.parametrize("seed", range(3))
def test_tightening_closes_the_gap_and_never_passes_the_optimum(seed):
    case = windy_feeder(seed)
    day, model = optim.dispatch(case), build(case)
    assert "v_max_pu" in set(day.binding["quantity"])
    assert 0 <= day.summary["gap"] < 1e-3

    # From a worse replay the cut-off no longer caps the bound at the optimum: only the chords' truth does.
    half, worse = model.capacity_kwh / 2, day._states.device_kw * [0.99, 0.99, 1]
    replay, ends = run(model, range(3), worse), final_levels(3, model.is_store, half, 2 * half, 0 * half)
    tight, plain = (
        relax(replay, Stretch(half, ends, stored_value=value)).cost for value in (day._schedule.marginals.stored, None)
    )
    assert plain + (day.cost - plain) / 2 < tight <= day.cost < replay.cost.sum()


def test_the_bound_stays_below_a_dispatch_whose_trickle_carries_heat_against_its_flow():
    day = optim.dispatch(tiny_case(5273))
    assert day.heat_pipes["flow_kg_per_s"].abs().min() < 0.01
    assert day.lower_bound <= day.cost
