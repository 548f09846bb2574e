"""Whatever enters a bound admits every sound plan, at no more than its cost in the simulator."""

import os

import numpy as np
import pandas as pd
import pytest

import iesenv
from optim import SolverError
from optim._executor import Executor
from optim.model.district import survey
from optim.model.terms import KNEE
from optim.planning.benders import classical, improved, refine
from optim.planning.benders.blocks import Block
from optim.planning.benders.bounding import Bounding
from optim.planning.benders.curves import Curves
from optim.planning.benders.master import FINE, Master
from optim.planning.benders.tree import BranchAndCut
from optim.planning.economics import Horizon
from optim.planning.laterals import areas, columns
from optim.planning.replay.stages import Replayer
from optim.planning.replay.violations import Rules
from optim.planning.running.clock import Clock
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.descent import begin, descend
from optim.planning.search.local import LocalSearch
from optim.solvers.highs import Highs
from optim.solvers.problem import Problem
from tests.planning.awkward import KINDS, awkward
from tests.planning.changing import changing
from tests.planning.growing import growing, twisted
from tests.planning.tiny import every_plan, tiny, tiny_tables, true_costs, with_transformer

TWISTED = range(300 if os.environ.get("IESENV_SLOW") else 10)
ROUNDING = 2e-5  # of the simulator's tolerances and the solvers'


def bounding_of(case, shedding=False):
    replayer = Replayer(Executor(), Horizon(case))
    search = LocalSearch(Catalogue(Horizon(case)), replayer, Clock(1e9), Rules(shedding=shedding), 1.3, lambda _: None)
    begin(search)
    return Bounding(search, survey(case, options=True), 0.0, lambda _: None)


def random_plans(instance, rng, count):
    """The cheapest plans under random prices, which lean to large sizes so that many can be operated."""
    problem = Problem()
    investments = instance.add_investments(problem, instance.district, instance.conditions)
    share = problem.cost / max(problem.cost.max(), 1e-9)
    for _ in range(count):
        problem.cost = rng.normal(size=problem.width) - 20 * share * rng.random()
        yield investments.plan(Highs(problem).branch({"mip_rel_gap": 0.1}).solutions[0])


def stressed(seed):
    """Surplus power against the upper voltage limit, a negative price, a transformer, a ring and short supplies."""
    settings, tables = tiny_tables(seed, everywhere=True, growth=0.6)
    with_transformer(tables)
    tables["profiles"].loc[1, "tariff"] = -0.03
    tables["devices"].append({"id": "wind", "kind": "wind", "capacity_kw": 4000, "bus": "P2", "profile": "sun"})
    tables["supplies"][0] |= {"export_max_kw": 3000, "export_price_per_kwh": 0.02}
    tables["gas_pipes"].append({"id": "ring", "from": "G0", "to": "G2", "length_m": 2000, "type": "pe40"})
    return iesenv.Case(settings, **tables)


# With the share of the cost that a bound must reach, so that it is not true for being useless. Where an export earns
# more than a purchase costs, the model may do both in one step.
CASES = [(tiny(seed, everywhere=True), False, 0.99) for seed in range(2)]
CASES += [(tiny(2, everywhere=True, growth=1.5), True, 0.97), (stressed(3), False, 0.5), (stressed(4), True, 0.5)]


def sound_plans(bounding, seed, count):
    """Random plans without routes that lead nowhere, with the cost of their investments and of each stage's replay."""
    instance, search = bounding.instance, bounding.search
    layouts = [search.tidy(instance.layout(on)) for on in random_plans(instance, np.random.default_rng(seed), count)]
    for layout in {layout.tobytes(): layout for layout in layouts}.values():
        on = bounding.as_variants(layout)
        running = np.array([stage.cost for stage in bounding.price(on)])
        if np.isfinite(running).all():
            yield on, search.catalogue.investment_costs(layout).sum(), running


def shares_of_the_replay(case, shedding=False, count=8):
    """What the master, with every step as a block, makes of some sound plans: 1 less its error's share."""
    bounding = bounding_of(case, shedding)
    instance, master = bounding.instance, Master(bounding.instance, bounding.clock)
    steps = np.ndindex(instance.stages, len(instance.sample.rows))
    singles = [Block(name, stage, (step,), (1.0,)) for stage, step in steps for name in master.networks]
    for block in refine.first_blocks(master, [], 0.0) + singles:
        master.add_block(block)
    master.relax(FINE)
    plans = list(sound_plans(bounding, 0, count))
    for on, *_ in plans:
        master.price(on)
    errors = [
        (paid + running.sum() - master.cost(master.price(on))) / (paid + abs(running).sum())
        for on, paid, running in plans
    ]
    return 1 - np.array(errors)


@pytest.mark.parametrize(("case", "shedding", "share"), CASES)
@pytest.mark.sampled(5)
def test_the_master_with_all_its_cuts_is_never_above_the_replay(case, shedding, share):
    shares = shares_of_the_replay(case, shedding, 14)
    assert len(shares) >= 3
    assert shares.max() <= 1 + ROUNDING
    assert np.median(shares) > share


@pytest.mark.parametrize(
    "case",
    [*map(awkward, range(len(KINDS))), *map(growing, (1, 2, 3, 4, 9))],
    ids=lambda case: case.name,
)
@pytest.mark.sampled(5)
def test_nor_is_it_where_the_physics_is_far_from_convex(case):
    assert shares_of_the_replay(case, count=5).max() <= 1 + ROUNDING


@pytest.mark.parametrize("seed", TWISTED)
@pytest.mark.sampled(5)
def test_nor_with_any_of_the_rarer_inputs(seed):
    assert shares_of_the_replay(twisted(seed), count=5).max(initial=0) <= 1 + ROUNDING


@pytest.mark.parametrize("seed", [*range(9), *range(12, 15), *range(21, 27)])  # No branch of these may go.
@pytest.mark.sampled(4)
def test_nor_with_changes_upkeep_peak_charges_and_caps(seed):
    assert shares_of_the_replay(changing(seed), count=6).max(initial=0) <= 1 + ROUNDING


@pytest.mark.parametrize("loaded", [True, False])
def test_nor_where_a_pump_s_bus_is_connected_late_or_never(loaded):
    settings, tables = tiny_tables(0)
    tables["supplies"][2]["bus"] = "P3"
    tables["loads"] = [load for load in tables["loads"] if loaded or load["node"] != "P3"]
    shares = shares_of_the_replay(iesenv.Case(settings, **tables))
    assert 0.99 < shares.min() <= shares.max() <= 1 + ROUNDING


def a_plant_on_new_heat_routes():
    """H4 is fed through H3 or directly. Its plant is cheap, and stops the pipes between it and the supply."""
    settings, tables = tiny_tables(2, stages=1)
    route, metres = {"status": "candidate", "options": "dn100"}, {"03": 2500, "34": 100, "04": 100}
    tables["heat_nodes"].append(tables["heat_nodes"][0] | {"id": "H4"})
    tables["heat_pipes"][2:] = [
        route | {"id": ends, "from": f"H{ends[0]}", "to": f"H{ends[1]}", "length_m": metres[ends]} for ends in metres
    ]
    tables["loads"] = [{"id": node, "carrier": "heat", "node": node, "kw": 100} for node in ("H3", "H4")]
    tables["devices"] = [
        {
            "id": "plant",
            "kind": "heat_plant",
            "heat_node": "H4",
            "capacity_kw": 400,
            "om_per_kwh": 0.02,
            "balancing": True,
        }
    ]
    return iesenv.Case(settings, **tables)


def test_nor_where_a_plan_decides_which_pipes_a_device_can_stop():
    shares = shares_of_the_replay(a_plant_on_new_heat_routes(), count=20)
    assert len(shares) >= 3 and 0.98 < shares.min() <= shares.max() <= 1 + ROUNDING


def test_nor_where_histories_are_merged(monkeypatch):
    monkeypatch.setattr(columns, "_UNMERGED", 0)
    settings, tables = tiny_tables(2, stages=3, everywhere=True, growth=0.1)
    for load in tables["loads"]:
        load["from_stage"] = 1
    assert shares_of_the_replay(iesenv.Case(settings, **tables), count=12).max() <= 1 + ROUNDING


def test_nor_where_laterals_pass_on_the_power_of_devices(monkeypatch):
    monkeypatch.setattr(areas, "_LEAST_SPLITS", 0)
    settings, tables = tiny_tables(0)
    tables["devices"] += [
        {"id": "far-pv", "status": "candidate", "options": "pv", "bus": "P3", "profile": "sun"},
        {"id": "far-battery", "status": "candidate", "options": "battery", "bus": "P3", "kvar": 30},
    ]
    case = iesenv.Case(settings, **tables)
    assert areas.find_areas(bounding_of(case).instance)["power"].hosts.any()
    assert shares_of_the_replay(case, count=12).max() <= 1 + ROUNDING


def new_feeders_with_generators(seed, late):
    """Five new buses on seven routes, behind a supply at the upper voltage limit. Some may get their load `late`."""
    rng = np.random.default_rng(seed)
    settings, tables = tiny_tables(0, growth=0.1)
    tables["supplies"] = [tables["supplies"][0] | {"v_pu": 1.05, "export_max_kw": 9000, "export_price_per_kwh": 0.03}]
    tables["line_types"][0] |= {"max_a": 200, "x_ohm_per_km": 0.35}
    ends = [(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (4, 5), (2, 5), (5, 6)]
    lines = [
        {"id": f"{a}-{b}", "from": f"P{a}", "to": f"P{b}", "length_m": rng.uniform(300, 1000)}
        | ({"status": "candidate", "options": "thin|thick"} if b > 1 else {"type": "thin"})
        for a, b in ends
    ]
    loads = [
        tables["loads"][0] | {"id": f"load{k}", "node": f"P{k}", "from_stage": 1 + late * (k > 4)} for k in range(1, 7)
    ]
    devices = [
        {"id": kind, "status": "candidate", "options": kind, "bus": f"P{bus}", "kvar": rng.uniform(-20, 40)}
        for kind, bus in zip(("pv", "wind", "battery"), rng.choice(range(2, 7), 3), strict=True)
    ]
    return iesenv.Case(
        settings,
        **{name: tables[name] for name in ("line_types", "supplies", "profiles")},
        buses=[tables["buses"][0] | {"id": f"P{k}", "v_min_pu": 0.9} for k in range(7)],
        device_types=[*tables["device_types"], {"id": "wind", "kind": "wind", "capacity_kw": 1500, "cost": 1e5}],
        lines=lines,
        loads=loads,
        devices=devices,
    )


# A route that a device needs before any load does may have any size in the master, which is then further below.
@pytest.mark.parametrize(("seed", "late", "share"), [(0, False, 0.8), (1, False, 0.8), (2, True, 0), (3, True, 0)])
def test_nor_where_the_upper_voltage_limit_curtails_them_and_it_sees_that(seed, late, share, monkeypatch):
    monkeypatch.setattr(areas, "_LEAST_SPLITS", 0)
    shares = shares_of_the_replay(new_feeders_with_generators(seed, late), count=8)
    assert share < shares.min() <= shares.max() <= 1 + ROUNDING


def test_steps_that_repeat_are_merged_without_changing_the_relaxation_unless_a_store_links_them():
    settings, tables = tiny_tables(2, everywhere=True)
    times = pd.date_range("2030-01-01", periods=6, freq="4h")
    tables["profiles"] = tables["profiles"].iloc[[0, 1, 0, 2, 0, 1]].assign(time=times)
    assert len(bounding_of(iesenv.Case(settings, **tables)).instance.without_repeats().rows) == 6
    del tables["devices"][1]
    bounding = bounding_of(iesenv.Case(settings, **tables))
    whole, merged = (Master(each, bounding.clock) for each in (bounding.instance, bounding.instance.without_repeats()))
    assert merged.instance.rows.tolist() == [0, 1, 3]
    assert merged.cost(merged.relax(FINE)) == pytest.approx(whole.cost(whole.relax(FINE)), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled(2)
def test_a_dive_alone_finds_a_plan_near_the_best_of_all_and_leaves_the_tree_as_it_was(seed):
    bounding = bounding_of(case := tiny(seed))
    tree = BranchAndCut(improved.relax(bounding), lambda plan: False, lambda: np.inf)
    cost, plan = true_costs(case), bounding.search.catalogue.investments(bounding.layout(tree.dive(np.inf)))
    assert cost(plan) < 1.01 * min(map(cost, every_plan(case)))
    assert (tree.bound, tree.exhausted) == (-np.inf, False)


def classical_excesses(case, shedding=False):
    """By how much each cut at some plans exceeds the replay of others, and the shares that it gives of its own."""
    bounding = bounding_of(case, shedding)
    instance, sound = bounding.instance, list(sound_plans(bounding, 1, 10))
    excesses, own = [], []
    for on in [plan[0] for plan in sound[:2]] + list(random_plans(instance, np.random.default_rng(2), 2)):
        for cut in classical._cuts(bounding, instance, on, np.full(instance.stages, -1e6), False):
            for other, _, running in sound:
                value, true = (
                    cut.constant + other[cut.stage] @ np.array(cut.multipliers),
                    running[cut.stage] / instance.money,
                )
                excesses.append((value - true) / abs(true) if cut.optimality else value)
                own += [value / true] * (other is on and cut.optimality)
    return np.array(excesses), np.array(own)


@pytest.mark.parametrize(("case", "shedding", "share"), CASES)
@pytest.mark.sampled(3)
def test_the_classical_cuts_hold_at_other_plans_and_are_tight_at_their_own(case, shedding, share):
    excesses, own = classical_excesses(case, shedding)
    assert len(excesses) >= 12 and excesses.max() <= ROUNDING
    assert np.median(own) > share


def test_a_size_is_priced_at_the_least_value_on_its_range():
    rng = np.random.default_rng(2)
    low = rng.uniform(-2, 1, 500)
    curves = Curves(rng.random(500), rng.random(500), KNEE * np.maximum(-low, 0), low, low + 3 * rng.random(500))
    slope = rng.normal(0, 2, 500)
    flows = np.linspace(curves.low, curves.high, 4001)
    assert curves.offset(slope) == pytest.approx((curves.value(flows) - slope * flows).min(axis=0), abs=1e-6)
    assert (curves.value(flows) <= curves.linear * flows + curves.square * flows * np.abs(flows) + 1e-12).all()


def test_a_bound_above_a_known_plan_is_an_error_and_is_withdrawn():
    bounding = bounding_of(tiny(0))
    descend(bounding.search)
    bounding.offer(bounding.as_variants(bounding.search.best.layout), bounding.cost)
    with pytest.raises(SolverError, match="above the cost"):
        bounding.raise_bound(bounding.cost * 1.002)
    assert bounding.lower_bound is None
