"""Plans with switches, parallel branches, tap changers and the N-1 rule."""

import math

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from optim.planning.replay.stages import replay
from tests.expansion_systems import System, reference_plans
from tests.feeders import feeder, loss_kw
from tests.planning.changing import changing
from tests.planning.rings import Ring, new_loops, operated

KVA_PER_A = math.sqrt(3) * 10
POWER = {"carrier": "power"}


def line(name, status="", switchable=False, options="", **more):
    kind = "" if status == "candidate" else "cable"
    row = {"id": name, "from": name[0], "to": name[1], "length_m": 100, "status": status, "type": kind}
    return row | {"options": options or "cable" * (status == "candidate"), "switchable": switchable} | more


def grid(lines, kw, **planning):
    """Lossless cables of 1,000 kVA at 10 a metre, from the supply at `s`. Energy is free."""
    cable = {"id": "cable", "r_ohm_per_km": 0, "x_ohm_per_km": 0.01, "max_a": 1000 / KVA_PER_A, "cost_per_m": 10}
    return iesenv.Case(
        {"planning": planning},
        buses=[{"id": bus, "base_kv": 10} for bus in sorted({end for row in lines for end in row["id"][:2]})],
        line_types=[cable],
        lines=lines,
        loads=[
            POWER | {"id": bus, "node": bus} | (own if isinstance(own, dict) else {"kw": own})
            for bus, own in kw.items()
        ],
        supplies=[POWER | {"id": "grid", "node": "s"}],
    )


def actions(plan):
    return plan.investments[["stage", "action", "id"]].to_numpy().tolist()


@pytest.mark.parametrize("seed", [*range(6), 1035, 2048])
@pytest.mark.sampled(5)
def test_an_n_minus_1_plan_equals_enumeration(seed):
    """1035 needs three cables on another feeder at once, and 2048 a stopgap."""
    ring = Ring(seed)
    plan, best = optim.plan(ring.case, gap=0.2), ring.best_cost()
    assert plan.sound == (best < math.inf)
    if plan.sound:
        assert plan.total_cost == pytest.approx(best, rel=1e-6)
        assert plan.lower_bound <= best + 1e-6 * abs(best)
        assert all(optim.contingencies(plan.case_at(stage + 1)).secure for stage in range(ring.stages))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled(2)
def test_so_does_the_search_for_grids_with_many_options(seed, monkeypatch):
    monkeypatch.setattr("optim.planning.grid.enumeration._MOST_SETS", 0)
    assert optim.plan(Ring(seed).case, gap=0.2).total_cost == pytest.approx(Ring(seed).best_cost(), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled(3)
def test_switches_make_no_district_dearer_and_add_no_loop(seed):
    """These have all three carriers, and assets that come and go."""
    fixed, case = optim.plan(changing(seed), gap=0.05), operated(changing(seed), seed, rule=False)
    plan = optim.plan(case, gap=0.05)
    assert plan.sound >= fixed.sound and plan.total_cost <= fixed.total_cost + 5e-4 * abs(fixed.total_cost)
    assert replay(case, plan.investments).total_cost == pytest.approx(plan.total_cost, rel=2e-3)
    assert not any(new_loops(case, plan.case_at(stage)) for stage in plan.stages["stage"])


def test_a_second_cable_is_built_beside_the_first():
    plan = optim.plan(grid([line("sa"), line("sa2", "candidate")], {"a": 1500}))
    assert plan.sound and plan.total_cost == pytest.approx(1000)
    assert iesenv.simulate(plan.case_at(1)).lines["p_kw"].tolist() == pytest.approx([750, 750])
    assert plan.investments["needed_for"].tolist() == ["the rating of line sa"]


def test_the_parallel_cable_of_the_shared_fault(shared):
    plan = optim.plan(shared / "faults" / "parallel-cable")
    assert actions(plan) == [[1, "build", "second"]] and plan.total_cost == pytest.approx(6_208_581, abs=1)


def test_load_is_moved_to_the_other_feeder_and_back():
    """b needs another feeder while a is large, and must leave it when c grows."""
    lines = [line("sa"), line("ab", switchable=True), line("sc"), line("cb", "open", True)]
    loads = {"a": {"kw": 800, "from_stage": 2, "to_stage": 2}, "b": 400, "c": {"kw": 800, "from_stage": 3}}
    plan = optim.plan(grid(lines, loads, stages=3))
    assert plan.sound and plan.total_cost == 0
    assert actions(plan) == [[2, "open", "ab"], [2, "close", "cb"], [3, "close", "ab"], [3, "open", "cb"]]
    assert plan.investments["type"].eq("").all()


@pytest.fixture(scope="module")
def tied():
    lines = [line("sa"), line("sb"), line("ab", "candidate", True), line("bc")]
    case = grid(lines, {"a": 300, "b": 300, "c": 50}, stages=2, n_minus_1_kv=10)
    case = case.replace(line_types=case.line_types.assign(om_per_m_year=1))
    return case, optim.plan(case)


def test_a_tie_is_built_and_left_open_and_pays_its_upkeep(tied):
    plan = tied[1]
    assert plan.sound and actions(plan) == [[1, "build", "ab"], [1, "open", "ab"]]
    assert plan.total_cost == pytest.approx(1000 + 2 * 400)
    assert plan.cashflows[["investment", "running"]].sum().tolist() == pytest.approx([1000, 800])
    assert plan.investments["needed_for"][0].startswith("surviving the loss of line s")
    stubs = plan.contingencies[plan.contingencies["verdict"] == "stub"]
    assert stubs[["stage", "id", "unserved_kw"]].to_numpy().tolist() == [[1, "bc", 50], [2, "bc", 50]]


def test_a_saved_plan_keeps_its_switching_and_the_commands_read_it(tied, tmp_path, capsys):
    from optim.cli import main

    case, plan = tied
    case.save(tmp_path / "case")
    plan.save(tmp_path / "plan")
    loaded = optim.load_plan(tmp_path / "plan")
    assert loaded.case_at(2).lines.set_index("id")["status"]["ab"] == "open"
    pd.testing.assert_frame_equal(loaded.contingencies, plan.contingencies, check_dtype=False)
    assert "What to switch when" in (page := (tmp_path / "plan" / "report.html").read_text()) and "N-1 is met" in page
    for arguments, status in ((["--plan", str(tmp_path / "plan"), "--stage", "2"], 0), ([], 3)):
        with pytest.raises(SystemExit) as stop:
            main(["contingencies", str(tmp_path / "case"), "--out", str(tmp_path / "out"), *arguments])
        assert stop.value.code == status
    assert "no tie reaches the load" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "contingencies.csv")["unserved_kw"].tolist() == [300, 350, 50]


def test_myopic_resumed_and_swept_plans_keep_the_rule(tied, tmp_path):
    case, plan = tied
    optim.plan(case, checkpoint=tmp_path / "kept.json")
    for other in (optim.plan(case, myopic=True), optim.plan(case, checkpoint=tmp_path / "kept.json", resume=True)):
        assert other.sound and actions(other) == actions(plan)
    sweep = optim.sweep(case, {"planning.n_minus_1_kv": [10, 20]})
    sweep.save(tmp_path / "sweep")
    assert sweep.choices["id"].tolist() == ["ab"]
    assert sweep.regrets["sound"].tolist() == [True, False, True, True]


def test_a_plan_that_switches_what_cannot_be_switched_is_refused(tied):
    case, plan = tied
    with pytest.raises(iesenv.InputError, match="opens 'ab' in lines, which is not switchable"):
        iesenv.case.growth.grow(case.replace(lines=case.lines.assign(switchable=False)), plan.investments, 1)


def test_a_route_that_cannot_be_opened_closes_no_loop():
    plan = optim.plan(grid([line("sa"), line("sb"), line("ab", "candidate")], {"a": 1500, "b": 100}))
    assert not plan.sound and plan.investments.empty


def test_a_rule_that_cannot_be_met_is_said():
    lines = [line("sa"), line("sb"), line("ab", "open", True)]
    plan = optim.plan(grid(lines, {"a": 700, "b": 600}, n_minus_1_kv=10))
    assert not plan.sound and plan.summary["replay"]["unserved_kwh"] == 0
    assert plan.shortfalls["id"].tolist() == ["sa", "sb"]
    assert plan.shortfalls["amount"].tolist() == pytest.approx([300, 300], rel=0.02)


def test_a_tap_changer_is_bought_where_it_is_cheaper_than_copper():
    """The line drops 8 %, and the band is 5 % either way."""
    unit = {"rating_kva": 2000, "vk_percent": 0.1, "vkr_percent": 0.01}
    case = iesenv.Case(
        buses=[
            {"id": "s", "base_kv": 20},
            *({"id": bus, "base_kv": 10, "v_min_pu": 0.95, "v_max_pu": 1.05} for bus in "ab"),
        ],
        transformer_types=[{"id": "oltc", "cost": 20_000, "tap_step_percent": 2, "tap_min": -3, "tap_max": 3} | unit],
        transformers=[{"id": "t", "from": "s", "to": "a", "options": "oltc"} | unit],
        line_types=[{"id": "thick", "r_ohm_per_km": 0.2, "x_ohm_per_km": 0, "cost_per_m": 5}],
        lines=[
            {
                "id": "ab",
                "from": "a",
                "to": "b",
                "length_m": 8000,
                "r_ohm_per_km": 1,
                "x_ohm_per_km": 0,
                "options": "thick",
            }
        ],
        loads=[POWER | {"id": "b", "node": "b", "kw": 920}],
        supplies=[POWER | {"id": "grid", "node": "s"}],
    )
    plan = optim.plan(case)
    assert plan.sound and plan.investments["type"].tolist() == ["oltc"]
    dear = case.replace(transformer_types=case.transformer_types.assign(cost=50_000))
    assert optim.plan(dear).investments["type"].tolist() == ["thick"]


@pytest.mark.parametrize(("price", "built"), [(0.01, False), (0.1, True)])
def test_curtailment_is_weighed_against_a_second_cable(price, built):
    """500 kW too much for a quarter of the time is 1,095,000 kWh a year. The cable costs 50,000."""
    case = grid([line("sa", switchable=True), line("sa2", "candidate")], {"a": 0})
    case = case.replace(
        line_types=case.line_types.assign(cost_per_m=500),
        devices=[{"id": "sun", "kind": "pv", "bus": "a", "capacity_kw": 1500, "profile": "sun"}],
        profiles={"time": pd.date_range("2025-06-01", periods=4, freq="6h"), "sun": [0, 0, 1, 0]},
        supplies=case.supplies.assign(export_max_kw=np.inf, export_price_per_kwh=price, price_per_kwh=price),
    )
    plan = optim.plan(case)
    assert plan.stages["curtailed_kwh"][0] == pytest.approx(0 if built else 1_095_000, rel=1e-3, abs=1)
    reasons = ["avoiding curtailment at the rating of line sa on 1 June at 12:00"] * built
    assert plan.investments["needed_for"].tolist() == reasons


@pytest.mark.parametrize("name", ["bus33", "bus69", "bus84", "bus118", "bus136"])
def test_a_feeder_reaches_its_best_known_loss(shared, name):
    folder = shared / "data" / "reconfiguration"
    best_kw = pd.read_csv(folder / "computed.csv").set_index("case")["best_loss_kw"][name]
    assert loss_kw(optim.plan(feeder(folder, name), gap=0.05).case_at(1)) == pytest.approx(best_kw, rel=5e-4)


@pytest.mark.slow
def test_the_24_nodes_with_switching_are_no_dearer_than_markson_s_plan(shared):
    system = System(shared / "data" / "expansion" / "node24", switching=True)
    markson = reference_plans(system.folder)["Markson"]
    plan = optim.plan(system.with_generators_of(markson), gap=0.05)
    assert plan.sound and system.for_ever(plan.investments) <= min(system.for_ever(markson), 264.99e6)
