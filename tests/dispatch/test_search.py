"""What the planner and the control policies call."""

import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

import iesenv
from benchmarks._tiny import tiny_case
from iesenv.physics.model import build
from iesenv.physics.run import run
from optim.dispatching.days import dispatch_day
from optim.dispatching.goal import refill
from optim.dispatching.optimise import nearest_safe, optimise
from tests.dispatch.small import amperes, battery, generator, heat, power, profiles
from tests.districts import district


def test_settled_days_are_independent():
    series = profiles(price=[0.1, 0.1, 0.3, 0.3])
    model = build(power([battery()], grid={"price_per_kwh": "price"}, series=series))
    assert [*dispatch_day(model, range(2)).cost, *dispatch_day(model, range(2, 4)).cost] == approx([10, 10, 30, 30])


@pytest.mark.parametrize(("serve_all", "unserved"), [(True, 0), (False, 30)])
def test_serving_all_sheds_only_where_nothing_else_helps(serve_all, unserved):
    case = power([generator(100, 50.0)], grid={"max_kw": 70})
    assert dispatch_day(build(case), range(1), refill(build(case), serve_all=serve_all)).unserved_kwh.sum() == approx(
        unserved
    )


def test_a_dear_plant_on_a_stub_is_started_to_relieve_a_pipe():
    base = heat([{"id": "boiler", "capacity_kw": 300, "om_per_kwh": 0.2}], kw=300, load_at="far")
    stub = base.heat_pipes.assign(id="stub", to="yard", **{"from": "far"}).to_dict("records")
    case = base.replace(
        heat_nodes=[{"id": name} for name in ("plant", "far", "yard")],
        heat_pipes=base.heat_pipes.assign(max_kg_per_s=1.5).to_dict("records") + stub,
        devices=base.devices.assign(heat_node="yard"),
    )
    states = dispatch_day(build(case), range(1))
    assert not states.violations.any() and not states.unserved_kwh.any()
    assert states.heat_flow_kg_per_s[0, 0] == approx(1.5, rel=1e-3)


@pytest.mark.parametrize(("value", "kw"), [(0.1, 45), (0.2, 0), (0.3, -50)])
def test_a_value_on_stored_energy_replaces_the_final_level(value, kw):
    model = build(power([battery()]))
    found = optimise(model, range(1), refill(model)._replace(final_low_kwh=np.zeros(1), end_value=np.array([value])))
    assert found.device_kw.item() == approx(kw)


def test_the_nearest_safe_action_changes_no_more_than_it_must():
    model = build(power([battery(500, 5000)], 900, line={"max_a": amperes(1000)}))
    stored = model.capacity_kwh / 2
    assert nearest_safe(model, 0, np.array([-50.0]), stored) == approx([-50])
    assert nearest_safe(model, 0, np.array([-400.0]), stored) == approx([900 - 990], abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_no_limit_is_broken_in_a_random_district_however_loaded(seed):
    case = district(seed, nodes=5, loops=seed % 2, steps=4, load=[0.05, 1, 5, 40][seed % 4 if seed < 8 else 2])
    model = build(case)
    for quick in True, False:
        states = optimise(model, range(4), quick=quick)
        assert not states.violations.any()
        assert (states.stored_kwh[-1] >= model.capacity_kwh / 2 - 1e-3).all()


def test_the_search_does_not_import_cvxpy():
    code = "import sys, optim.dispatching.days; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("length_m", [5, 20, 100])
def test_a_heat_supply_is_left_clear_of_its_jump_into_backflow(length_m):
    """As a far supply's flow dries up, its water arrives cold, and the flow then jumps to backwards."""
    boiler = {"id": "boiler", "capacity_kw": 400, "om_per_kwh": 0.01}
    model = build(heat([boiler], length_m=length_m, load_at="far"))
    found = optimise(model, range(1))
    assert 190 < found.device_kw.item() < 201
    for share in 1 - 1e-7, 1, 1 + 1e-7, 1 + 1e-6:
        assert not run(model, range(1), share * found.device_kw).violations.any()


@pytest.mark.parametrize("kw", [3000, 30_000])
def test_a_gas_load_is_cut_to_the_lowest_pressure_even_from_beyond_vacuum(kw):
    pipe = {
        "id": "main",
        "from": "gate",
        "to": "far",
        "length_m": 2000,
        "diameter_mm": 50,
        "roughness_mm": 0.1,
    }
    case = iesenv.Case(
        gas_nodes=[{"id": "gate"}, {"id": "far", "p_min_bar": 0.4}],
        gas_pipes=[pipe],
        supplies=[{"id": "gas", "carrier": "gas", "node": "gate", "p_bar": 1, "price_per_kwh": 0.05}],
        loads=[{"id": "kiln", "carrier": "gas", "node": "far", "kw": kw}],
    )
    assert dispatch_day(build(case), range(1)).p_bar[0, 1] == approx(0.4, abs=2e-3)


@pytest.mark.parametrize("seed", [1053, 1131, 3060, 3231, 3271])
def test_set_points_on_the_edge_of_a_jump_cost_the_same_in_single_precision(seed):
    model = build(tiny_case(seed))
    found, (low, high) = optimise(model, range(2)), model.device_range(range(2))
    action = (2 * (found.device_kw - low) / (high - low) - 1).astype(np.float32).astype(float)
    rounded = run(model, range(2), low + (action + 1) / 2 * (high - low))
    assert not rounded.violations.any()
    assert rounded.cost.sum() == approx(found.cost.sum(), rel=1e-5)
