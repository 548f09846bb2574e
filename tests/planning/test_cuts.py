"""No cut may exceed the true cost at any plan."""

import numpy as np
import pytest

import iesenv
import optim
from optim import SolverError
from optim._executor import Executor
from optim.model.district import survey
from optim.model.terms import KNEE
from optim.planning.benders import classical, refine
from optim.planning.benders.blocks import Block
from optim.planning.benders.bounding import Bounding
from optim.planning.benders.curves import Curves
from optim.planning.benders.instance import Instance
from optim.planning.benders.master import FINE, Master
from optim.planning.benders.subproblem import Subproblem
from optim.planning.economics import Horizon
from optim.planning.replay.stages import Replayer
from optim.planning.replay.violations import Rules
from optim.planning.running.clock import Clock
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.descent import begin
from optim.planning.search.local import LocalSearch
from optim.solvers.highs import Highs
from optim.solvers.problem import Problem
from tests.planning.tiny import tiny, tiny_tables, with_transformer


def bounding_of(case, shedding):
    replayer = Replayer(Executor(), Horizon(case))
    search = LocalSearch(Catalogue(Horizon(case)), replayer, Clock(), Rules(shedding=shedding), 1.3, lambda _: None)
    begin(search)
    return Bounding(search, survey(case, options=True), 0.0, lambda _: None, None)


def random_plans(instance, rng, count):
    """The cheapest plans under random prices, which lean to large sizes so that many can be operated."""
    problem = Problem()
    investments = instance.add_investments(problem)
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


CASES = [(tiny(seed, everywhere=True), False) for seed in range(2)]
CASES += [(tiny(2, everywhere=True, growth=1.5), True), (stressed(3), False), (stressed(4), True)]


@pytest.mark.parametrize(("case", "shedding"), CASES)
def test_the_master_with_all_its_cuts_is_never_above_the_subproblem(case, shedding):
    bounding, rng = bounding_of(case, shedding), np.random.default_rng(0)
    instance = bounding.instance
    master = Master(instance, bounding.clock)
    singles = [Block(name, s, (t,), (1.0,)) for name in master.networks for s in range(2) for t in range(3)]
    for block in refine.first_blocks(instance) + singles:
        master.add_block(block)
    master.relax(FINE)
    plans = list(random_plans(instance, rng, 14))
    for on in plans:
        master.price(on)
    priced = [plan for plan in map(bounding.price, plans) if plan.served.all()]
    with master.seeded():
        prices = np.array([master.cost(master.price(plan.on, rounds=0)) for plan in priced])
    costs = np.array([plan.cost for plan in priced])
    assert len(priced) >= 3
    assert (prices <= costs * (1 + 2e-6)).all()
    assert np.median(prices / costs) > 0.99  # and it is not true for being useless
    assert not shedding or max(day.short.max() for plan in priced for day in plan.stages) > 0.1


@pytest.mark.parametrize(("case", "shedding"), [CASES[0], CASES[2]])
def test_the_classical_cuts_hold_at_other_plans(case, shedding):
    bounding = bounding_of(case, shedding)
    instance = bounding.instance
    priced = [bounding.price(on) for on in random_plans(instance, np.random.default_rng(1), 12)]
    cuts = [classical._cut(bounding, instance, plan, 1, 0.0, False) for plan in priced[:4]]
    checked = 0
    for cut in filter(None, cuts):
        for plan in (plan for plan in priced if plan.served[1]):
            allowed = plan.running[1] / instance.money if cut.optimality else 0
            assert cut.constant + np.array(cut.multipliers) @ plan.on[1] <= allowed + 1e-4
            checked += 1
    assert checked >= 6


def test_a_size_is_priced_at_the_least_value_on_its_range():
    rng = np.random.default_rng(2)
    low = rng.uniform(-2, 1, 500)
    curves = Curves(rng.random(500), rng.random(500), KNEE * np.maximum(-low, 0), low, low + 3 * rng.random(500))
    slope = rng.normal(0, 2, 500)
    flows = np.linspace(curves.low, curves.high, 4001)
    assert curves.offset(slope) == pytest.approx((curves.value(flows) - slope * flows).min(axis=0), abs=1e-6)
    assert (curves.value(flows) <= curves.linear * flows + curves.square * flows * np.abs(flows) + 1e-12).all()


def test_a_bound_above_a_known_plan_is_an_error():
    bounding = bounding_of(tiny(0), False)
    plan = bounding.offer(bounding.as_variants(bounding.search.current.layout))
    with pytest.raises(SolverError, match="above the cost"):
        bounding.raise_bound(plan.cost * 1.001)


def test_after_a_replay_the_model_gives_a_gas_pipe_the_simulator_s_capacity():
    """Else a plan that fails its replay by a hair comes back in many forms."""
    case = iesenv.Case(
        {},
        gas_nodes=[{"id": "s"}, {"id": "a", "p_min_bar": 1}],
        gas_pipes=[{"id": "sa", "from": "s", "to": "a", "length_m": 2000, "diameter_mm": 50, "roughness_mm": 0.05}],
        supplies=[{"id": "gas", "carrier": "gas", "node": "s", "p_bar": 4, "price_per_kwh": 0.04}],
        loads=[{"id": "works", "carrier": "gas", "node": "a", "kw": 9000}],
    )
    bounding, on = bounding_of(case, False), np.ones((1, 1), bool)
    replay = optim.dispatch(case)._states
    instance = Instance(bounding.instance.district, bounding.instance.sample, Rules(), replays=(replay,))
    short = Subproblem(Executor(), instance).operate(0, on[0], lambda: None).short
    assert 0 < replay.unserved_kw.sum() < 9000
    assert short * instance.district.unit_kw == pytest.approx(replay.unserved_kw.sum(), abs=0.1)
