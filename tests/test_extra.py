"""`extra=`: by hand, against an independent linear programme, against trying every plan, and with bad input."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import iesenv
import optim
from tests.dispatch.small import amperes, battery, column, generator, power, profiles
from tests.districts import district
from tests.planning.tiny import every_plan, listed, tiny, true_costs


def fuel(kwh, device="engine"):
    return lambda day: day.limit("fuel", day.device_kw(device).sum() * day.step_hours <= kwh)


def hub(days=1, minutes=60, devices=()):
    """100 kW from a grid at random prices, or from an engine at 0.1."""
    price = np.random.default_rng(days).uniform(0.15, 0.4, days * 24 * 60 // minutes)
    return power(
        [generator(100, 0.1), *devices], grid={"price_per_kwh": "price"}, series=profiles(minutes, price=price)
    )


@pytest.mark.parametrize(("days", "minutes", "workers"), [(1, 60, 1), (3, 15, 1), (5, 120, 1), (10, 60, 2)])
def test_limits_and_costs_over_many_days_agree_with_a_linear_programme(days, minutes, workers):
    """An engine with daily fuel and a ramp, a surcharge in the evening, and a battery that keeps a reserve."""
    case, hours, steps = hub(days, minutes, [battery(50, 100)]), minutes / 60, 24 * 60 // minutes

    def rules(day):
        kw = day.device_kw("engine")
        day.limit("ramp", kw[1:] - kw[:-1] <= 30)
        day.limit("reserve", day.stored_kwh("battery") >= 20)
        day.cost("surcharge", 0.05 * (day.times.hour >= 18) * day.supply_kw("grid") * day.step_hours)

    found = optim.dispatch(case, hours=24 * days, extra=[fuel(900), rules], workers=workers)

    n = days * steps
    one, none, each_day = np.eye(n), np.zeros((n, n)), np.eye(days)
    price = hours * (case.profiles["price"].to_numpy() + 0.05 * (np.arange(n) % steps * hours >= 18))
    level, ramp = (
        hours * np.tri(n) @ np.hstack([none, -one / 0.9, 0.9 * one]),
        np.kron(each_day, np.diff(np.eye(steps), axis=0)),
    )
    rows = [
        (level, 50),
        (-level, 30),
        (-level[-1:], 0),
        (np.hstack([one, one, -one]), 100),
        (np.pad(ramp, ((0, 0), (0, 2 * n))), 30),
        (np.pad(np.kron(each_day, np.full(steps, hours)), ((0, 0), (0, 2 * n))), 900),
    ]
    bounds = np.concatenate([np.full(len(matrix), most) for matrix, most in rows])
    sizes = [(0, 100)] * n + [(0, 50)] * 2 * n
    theirs = optimize.linprog(
        np.r_[0.1 * hours - price, -price, price], np.vstack([m for m, _ in rows]), bounds, bounds=sizes
    )
    best = theirs.fun + 100 * price.sum()
    assert found.sound and found.cost == approx(best, rel=3e-4) and found.costs["cost"].sum() == approx(found.cost)
    assert best * 0.995 <= found.lower_bound <= best * (1 + 1e-6)
    assert (column(found.devices, "engine", "kw").reshape(days, -1).sum(axis=1) * hours <= 900.01).all()


def test_a_limit_has_the_shadow_price_of_the_last_hour_that_it_keeps_the_engine_from():
    case = hub()
    limit = optim.dispatch(case, extra=[fuel(250)]).binding.squeeze()
    assert (limit["table"], limit["id"], limit["limit"]) == ("extra", "fuel", 250)
    assert limit["shadow_price"] == approx(case.profiles["price"].nlargest(3).iloc[-1] - 0.1)


def test_days_count_from_the_start_of_a_dispatch():
    kw = column(optim.dispatch(hub(3), start=6, hours=30, extra=[fuel(200)]).devices, "engine", "kw")
    assert [kw[:24].sum(), kw[24:].sum()] == approx([200, 200])


def test_a_limit_on_a_supply_counts_the_losses_and_sheds_load_if_it_must():
    """At 1,000 kW the line loses 10."""
    case, cap = power([generator(300, 0.5)], 1500, line={"max_a": amperes(5000)}), 1000
    day = optim.dispatch(case, extra=[lambda day: day.limit("cap", day.supply_kw("grid") <= cap)])
    assert day.violations.empty and day.supplies["kw"].item() == approx(cap, abs=0.01)
    assert day.unserved_kwh == approx(1500 - 300 - 990, abs=0.02) and day.lower_bound == approx(day.cost, rel=1e-4)


def test_a_limit_that_nothing_meets_is_reported_and_costs_no_load(tmp_path):
    def too_much(day):
        day.limit("must run", day.device_kw("engine").sum() >= 3000)

    day, plan = optim.dispatch(hub(), extra=[too_much]), optim.plan(hub(), extra=[too_much])
    assert day.violations[["table", "id", "value", "limit"]].to_numpy().tolist() == [
        ["extra", "must run", approx(2400), 3000]
    ]
    assert (day.sound, day.summary["violations"], day.unserved_kwh) == (False, 1, 0)
    assert plan.shortfalls[["table", "id", "amount"]].to_numpy().tolist() == [["extra", "must run", approx(600)]]
    assert not plan.sound and plan.total_cost == approx(365 * 240)
    for name, result in ("day", day), ("plan", plan):
        result.save(tmp_path / name)
        assert "must run" in (tmp_path / name / "report.html").read_text("utf-8")


@pytest.mark.parametrize("formulation", ["exact", "paper"])
@pytest.mark.parametrize("seed", range(4))
def test_sinks_and_sources_of_every_carrier_hold_in_the_networks_and_replay_in_the_result_s_case(seed, formulation):
    def own(day):
        for kind, port in (
            ("power_sink", {"bus": "P2"}),
            ("gas_sink", {"gas_node": "G2"}),
            ("heat_sink", {"heat_node": "H2"}),
        ):
            day.limit(kind, day.device(kind, kind=kind, capacity_kw=40, **port).sum() == 70)
        biogas = day.device("biogas", kind="gas_source", gas_node="G1", capacity_kw=30)
        day.limit("reformer", biogas == 0.5 * day.device_kw("power_sink"))

    case = district(seed, nodes=4, loops=seed % 2, steps=4, kinds=["chp", "battery"])
    day = optim.dispatch(case, extra=[own], formulation=formulation)
    kwh = day.balance.set_index("group")["kwh"]
    assert kwh[["power_sink", "gas_sink", "heat_sink", "gas_source"]].tolist() == approx([-70, -70, -70, 35], abs=0.02)
    assert day.balance.groupby("carrier")["kwh"].sum().tolist() == approx([0, 0, 0], abs=1e-3)
    assert iesenv.simulate(day.case, day.setpoints).cost == approx(day.cost)
    assert formulation == "paper" or (day.sound and day.lower_bound <= day.cost)


@pytest.mark.parametrize(
    ("method", "seed"), [*itertools.product(["improved"], range(6)), ("classical", 0), ("direct", 0)]
)
@pytest.mark.sampled(8)
def test_a_plan_is_the_best_of_all_plans_under_a_limit_and_a_cost_that_change_by_stage(method, seed):
    if method == "direct":
        pytest.importorskip("pyscipopt")
    case = tiny(seed)

    def rules(day):
        for device in case.devices["id"]:
            day.limit(device, day.device_kw(device).sum() <= 150 * day.stage)
        day.cost("levy", 0.05 * day.stage * day.supply_kw(case.supplies["id"][0]))

    cost = true_costs(case, extra=[rules])
    best = min(map(cost, every_plan(case)))
    plan = optim.plan(case, gap=1e-4, method=method, extra=[rules])
    assert (plan.status, plan.sound) == ("optimal", True)
    assert cost(listed(plan)) == approx(best, rel=2e-4) and plan.total_cost == approx(best, rel=2e-3)
    assert plan.costs["cost"].sum() == approx(plan.total_cost) and "levy" in set(plan.costs["group"])


def test_a_myopic_plan_gives_each_stage_its_own_rows():
    case = hub().replace({"planning.stages": 2, "planning.discount_rate": 0})
    plan = optim.plan(case, myopic=True, extra=[lambda day: fuel(100 * day.stage)(day)])
    assert plan.energy.query("group == 'generator'")["kwh"].tolist() == approx([36_500, 73_000])


def test_a_checkpoint_resumes_only_with_the_same_rows(tmp_path):
    case, path = hub(), tmp_path / "checkpoint.json"
    first = optim.plan(case, extra=[fuel(300)], checkpoint=path)
    assert optim.plan(case, extra=[fuel(300)], checkpoint=path, resume=True).total_cost == first.total_cost
    for other in [fuel(301)], None:
        with pytest.raises(iesenv.InputError, match="other limits or costs"):
            optim.plan(case, extra=other, checkpoint=path, resume=True)


def growing_sink(day):
    day.device("x", kind="power_sink", bus="a", capacity_kw=day.times[0].day)


def two_days(day, seen=[]):  # noqa: B006
    seen.append(day.device_kw("engine"))
    day.limit("week", sum(seen) <= 10)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("fuel", "list of functions"),
        (fuel(1, "engin"), "Did you mean 'engine'"),
        (fuel(np.nan), "missing or infinite"),
        (two_days, "another day"),
        (lambda day: day.device_kw("engine") <= 1, "Hand it to day.limit"),
        (lambda day: (yield day.device_kw("engine") <= 1), "must return nothing"),
        (lambda day: 0.1 * day.device_kw("engine"), "must return nothing"),
        (lambda day: day.limit("x", True), "must compare"),
        (lambda day: day.limit(None, day.device_kw("engine") <= 1), "needs a name"),
        (lambda day: day.cost("x", day.device_kw("engine") <= 1), "not a comparison"),
        (lambda day: day.device_kw("engine", "heat"), "not a carrier of 'engine'"),
        (lambda day: day.stored_kwh("engine"), "not a store"),
        (lambda day: day.supply_kw("engine"), "not a supply"),
        (lambda day: day.profile("sun"), "not a profile"),
        (lambda day: day.device("engine", kind="pv"), "already"),
        (growing_sink, "already"),
        (lambda day: day.device("x", kind="fusion", bus="a", capacity_kw=1), "fusion"),
        (lambda day: day.device("x", kind="power_sink", bus="a", capacity_kw=1, balancing=True), "gives nothing"),
    ],
)
def test_a_mistake_is_refused_by_name(part, message):
    with pytest.raises(iesenv.InputError, match=message):
        optim.dispatch(hub(2), hours=48, extra=[part])
