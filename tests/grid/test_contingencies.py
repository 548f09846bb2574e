"""`optim.contingencies` against hand derivations, enumeration and pandapower."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from tests.feeders import feeder
from tests.grid.peer import Peer, simbench_study
from tests.planning.rings import Ring

KVA_PER_A = math.sqrt(3) * 10


def ring(tie_kva=2000, **settings):
    """s - a - b, and s - c, with an open tie from b to c and a stub from c to d. The lines have no impedance."""
    ends = {"sa": 2000, "ab": 2000, "sc": 2000, "bc": tie_kva, "cd": 2000}
    lines = [
        {"id": name, "from": name[0], "to": name[1], "max_a": kva / KVA_PER_A, "status": "open" * (name == "bc")}
        | {"length_m": 0, "r_ohm_per_km": 0, "x_ohm_per_km": 0, "switchable": True}
        for name, kva in ends.items()
    ]
    return iesenv.Case(
        {"planning": settings},
        buses=[{"id": bus, "base_kv": 10} for bus in "sabcd"],
        lines=lines,
        loads=[
            {"id": bus, "carrier": "power", "node": bus, "kw": kw}
            for bus, kw in zip("abcd", (400, 300, 200, 50), strict=True)
        ],
        supplies=[{"id": "grid", "carrier": "power", "node": "s"}],
    )


def by_id(case):
    return optim.contingencies(case).outages.set_index("id")


def test_a_tie_restores_each_feeder_and_a_stub_is_listed():
    check = optim.contingencies(ring())
    assert check.secure
    assert check.outages[["id", "unserved_kw", "switching", "verdict"]].to_numpy().tolist() == [
        ["sa", 0, "close line bc", "secure"],
        ["ab", 0, "close line bc", "secure"],
        ["sc", 0, "close line bc", "secure"],
        ["cd", 50, "", "stub"],
    ]


def test_what_a_weak_tie_cannot_carry_is_unserved():
    lost = by_id(ring(tie_kva=500)).loc["sa"]
    assert (lost.verdict, lost.broken_limit) == ("fails", "loading of line bc")
    assert lost.unserved_kw == pytest.approx(400 + 300 - 500, rel=0.02)
    assert optim.contingencies(ring(tie_kva=500, emergency_loading=1.41)).secure


def test_an_open_branch_that_is_not_switchable_restores_nothing():
    case = ring()
    outages = by_id(case.replace(lines=case.lines.assign(switchable=case.lines["id"] != "bc")))
    assert outages["unserved_kw"].to_dict() == {"sa": 700, "ab": 300, "sc": 250, "cd": 50}
    assert set(outages["verdict"]) == {"stub"}


def test_a_stub_that_an_option_could_back_up_fails():
    case = ring()
    second = {"id": "second", "from": "c", "to": "d", "length_m": 1, "status": "candidate", "options": "cable"}
    kind = {"id": "cable", "r_ohm_per_km": 0.1, "x_ohm_per_km": 0.1, "cost_per_m": 1}
    offered = case.replace(lines=pd.concat([case.lines, pd.DataFrame([second])]), line_types=[kind])
    assert by_id(offered).loc["cd", ["verdict", "unserved_kw"]].tolist() == ["fails", 50]


def test_only_branches_at_the_rule_s_voltage_count():
    assert len(by_id(ring(n_minus_1_kv=10))) == 4
    assert by_id(ring(n_minus_1_kv=20)).empty


def test_the_step_of_greatest_infeed_is_checked():
    sun = {"id": "sun", "kind": "pv", "bus": "b", "capacity_kw": 1800, "profile": "sun"}
    profiles = {"time": pd.date_range("2025-06-01", periods=4, freq="6h"), "sun": [0, 0.5, 1, 0]}
    lost = by_id(ring(tie_kva=1200).replace(devices=[sun], profiles=profiles)).loc["ab"]  # 1,800 - 300 kW flow back
    assert (lost.verdict, lost.unserved_kw, lost.time) == ("fails", 0, pd.Timestamp("2025-06-01 12:00"))


def test_a_limit_that_is_broken_anyway_is_noted_and_left_out():
    case = ring()
    check = optim.contingencies(
        case.replace(lines=case.lines.assign(max_a=case.lines["max_a"].mask(case.lines["id"] == "cd", 1)))
    )
    assert not check.secure and not check.summary["failures"]
    assert "loading of line cd" in check.summary["notes"][0]


def test_a_case_without_power_is_refused():
    with pytest.raises(iesenv.InputError, match="no power network"):
        optim.contingencies(iesenv.Case())


@pytest.mark.parametrize("seed", range(200, 230))
def test_an_outage_is_survived_exactly_if_some_switching_serves_all(seed):
    """With every route of a random ring built, and left open."""
    own = Ring(seed)
    for line in own.lines:
        if line["status"] == "candidate":
            line |= {"status": "open", "type": "thin", "switchable": True}
    check = optim.contingencies(own.case)
    for outage in check.outages.itertuples() if not check.summary["broken_when_intact"] else ():
        left = [(k, "thin") for k, line in enumerate(own.lines) if line["id"] != outage.id]
        free = [each for each in left if own.lines[each[0]]["switchable"]]
        needed = own.reached(k for k, _ in left) & set(own.kw)
        openings = (some for count in range(len(free) + 1) for some in combinations(free, count))
        flows = filter(None, (own.flow([each for each in left if each not in some], 0) for some in openings))
        possible = any(needed <= fed and holds and most <= own.emergency * 1.0001 for fed, _, most, holds in flows)
        assert (outage.verdict != "fails") == possible, outage


def test_each_switching_of_a_real_feeder_holds_in_the_simulator(shared):
    case = feeder(shared / "data" / "reconfiguration", "bus533", v_min_pu=0.95)
    outages = optim.contingencies(case).outages
    assert len(outages) == 532
    long = outages[(outages["verdict"] == "secure") & (outages["switching"].str.count(";") > 1)]
    for outage in pd.concat([long.head(8), outages[outages["verdict"] == "stub"].head(3)]).itertuples():
        lines = case.lines.set_index("id")
        for text in [*filter(None, outage.switching.split("; ")), f"open line {outage.id}"]:
            lines.loc[text.split()[2], "status"] = "open" if text.startswith("open") else "existing"
        result = iesenv.simulate(case.replace(lines=lines.reset_index()))
        assert result.violations.empty and result.unserved_kwh == pytest.approx(outage.unserved_kw)
    assert len(long) >= 8


@pytest.mark.slow
def test_pandapower_confirms_every_outage_of_a_simbench_grid_s_plan():
    pytest.importorskip("simbench")
    case = simbench_study("1-MV-semiurb--0-sw", factor=2.5)
    plan = optim.plan(case, gap=0.1)
    assert plan.sound and plan.investment_cost > 0 and set(plan.contingencies["verdict"]) == {"secure"}
    peers = [Peer(plan.case_at(1), row) for row in (0, 2)]
    assert [row.id for row in plan.contingencies.itertuples() if any(peer.faults(row) for peer in peers)] == []

    today, before = optim.contingencies(case).outages, Peer(case, 0)
    failing = today[today["verdict"] == "fails"]
    assert len(failing) and np.all([bool(before.faults(row)) for row in failing.itertuples()])
