"""No cut may exceed the true cost at any plan."""

import numpy as np
import pytest

import iesenv
import optim
from optim import SolverError
from optim._executor import Executor
from optim.omef.district import survey
from optim.omef.terms import KNEE
from optim.planning import classical, refine
from optim.planning.blocks import Block
from optim.planning.bounding import Bounding
from optim.planning.choices import Choices
from optim.planning.clock import Clock
from optim.planning.curves import Curves
from optim.planning.economics import Horizon
from optim.planning.faults import Rules
from optim.planning.master import FINE, Master
from optim.planning.programme import Programme
from optim.planning.replay import Replayer
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.local import LocalSearch
from optim.planning.subproblem import Subproblem
from optim.planning.task import Task
from tests.planning.tiny import tiny, tiny_tables, with_transformer


def bounding_of(case, shedding):
    replayer = Replayer(Executor(), case)
    search = LocalSearch(Catalogue(Horizon(case)), replayer, Clock(), Rules(shedding=shedding), 1.3, lambda _: None)
    search.begin()
    return Bounding(search, survey(case, options=True), 0.0, lambda _: None, None)


def random_plans(task, rng, count):
    """The cheapest plans under random prices, which lean to large sizes so that many can be operated."""
    lp = Programme()
    choices = Choices(lp, task)
    for _ in range(count):
        prices = rng.normal(size=len(lp.cost)) - 20 * lp.cost / max(lp.cost.max(), 1e-9) * rng.random()
        lp.highs.changeColsCost(len(prices), np.arange(len(prices), dtype=np.int32), prices)
        yield choices.plan(lp.search(0.1, lambda bound: False).solutions[0])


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
    task = bounding.task
    master = Master(task, bounding.clock)
    singles = [Block(name, s, (t,), (1.0,)) for name in master.networks for s in range(2) for t in range(3)]
    for block in refine.first_blocks(task) + singles:
        master.add_block(block)
    master.relax(FINE)
    plans = list(random_plans(task, rng, 14))
    for on in plans:
        master.price(on)
    priced = [plan for plan in map(bounding.price, plans) if plan.served.all()]
    with master.seeded():
        prices = np.array([master.price(plan.on, rounds=0) for plan in priced])
    costs = np.array([plan.cost for plan in priced])
    assert len(priced) >= 3
    assert (prices <= costs * (1 + 2e-6)).all()
    assert np.median(prices / costs) > 0.99  # and it is not true for being useless
    assert not shedding or max(day.short.max() for plan in priced for day in plan.stages) > 0.1


@pytest.mark.parametrize(("case", "shedding"), [CASES[0], CASES[2]])
def test_the_classical_cuts_hold_at_other_plans(case, shedding):
    bounding = bounding_of(case, shedding)
    task = bounding.task
    priced = [bounding.price(on) for on in random_plans(task, np.random.default_rng(1), 12)]
    cuts = [classical._cut(bounding, classical._Days(task), plan, 1, 0.0, False) for plan in priced[:4]]
    checked = 0
    for cut in filter(None, cuts):
        for plan in (plan for plan in priced if plan.served[1]):
            allowed = plan.running[1] / task.money if cut.optimality else 0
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
    task = Task(bounding.task.district, bounding.task.sample, replays=(replay,))
    short = Subproblem(Executor(), task).operate(0, on[0], lambda: None).short
    assert 0 < replay.unserved_kw.sum() < 9000
    assert short * task.district.unit_kw == pytest.approx(replay.unserved_kw.sum(), abs=0.1)
