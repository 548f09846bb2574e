"""What must hold in every district."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from iesenv import Case, simulate
from iesenv.case import assets
from iesenv.case.schema import BRANCHES
from iesenv.physics.model import build
from iesenv.physics.run import Stepper, probe, run
from iesenv.physics.step import advance
from tests.districts import district, district_tables, random_setpoints
from tests.physics.harsh import harsh_district, harsh_inputs, harsh_states
from tests.physics.small import imbalance, network


def shape(seed):
    return {"nodes": 5 + 4 * seed, "loops": seed % 3 * 2, "supplies": 1 + seed % 2}


@pytest.mark.parametrize("seed", range(10))
def test_energy_and_money_balance(seed):
    case = district(seed, **shape(seed), operated=seed >= 8)
    result = simulate(case, random_setpoints(case, seed))
    assert imbalance(result._states) < 1e-8
    assert result.costs["cost"].sum() == pytest.approx(result.cost, rel=1e-12)
    assert len(result.violations) == result.summary["violations"]


@pytest.mark.parametrize("seed", range(60))
def test_harsh_districts_are_solved(seed):
    states = harsh_states(seed, carriers=("heat",) if seed % 3 else ("power", "gas", "heat"))
    heat = states.model.supply_carrier > 0
    assert not states.overload[:, heat].any()
    assert imbalance(states) < 1e-6
    assert np.isfinite(states.cost).all() and np.isfinite(states.margin).all() and not np.isinf(states.values).any()
    assert np.nanmin(states.return_c) > 10 - 1e-6 and states.heat_loss_kw.min() > -1e-9


@pytest.mark.parametrize("seed", range(6))
def test_any_overload_gives_finite_numbers(seed):
    states = simulate(district(seed, **shape(seed), steps=4, load=10.0 ** (2.5 + seed / 2)))._states
    assert np.isfinite(states.values).all() and imbalance(states) < 1e-6
    assert states.violations.all() and not states.overload[:, states.model.supply_carrier > 0].any()


@pytest.mark.parametrize("seed", range(6))
def test_the_order_and_direction_of_rows_change_nothing(seed):
    rng, (settings, tables) = np.random.default_rng(seed), district_tables(seed, **shape(seed))
    case, signs = Case(settings, **tables), {}
    for name in set(BRANCHES) & set(tables):
        turned = np.random.default_rng([seed, len(name)]).random(len(tables[name])) < 0.5
        tables[name].loc[turned, ["from", "to"]] = tables[name].loc[turned, ["to", "from"]].to_numpy()
        signs[name] = pd.Series(np.where(turned, -1, 1), tables[name]["id"])
    mixed = {
        name: rows if name == "profiles" else rows.sample(frac=1, random_state=rng) for name, rows in tables.items()
    }
    setpoints = random_setpoints(case, seed)
    before, after = simulate(case, setpoints), simulate(Case(settings, **mixed), setpoints)
    for name in ("buses", "gas_nodes", "heat_nodes", "supplies", "devices", "loads", *signs):
        a, b = (getattr(result, name).set_index(["time", "id"]).sort_index() for result in (before, after))
        if name == "lines":  # The power at the other end differs by the loss.
            a, b = a[["loss_kw", "loading"]], b[["loss_kw", "loading"]]
        elif name in signs:
            b.iloc[:, 0] *= signs[name][b.index.get_level_values("id")].to_numpy()
        pd.testing.assert_frame_equal(a, b, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_names_of_things_change_nothing(seed):
    """Other ids give another spanning tree and another order of elimination."""
    settings, tables = district_tables(seed, nodes=20, loops=6, supplies=2)
    case = Case(settings, **tables)
    for name in set(BRANCHES) & set(tables):
        tables[name]["id"] = tables[name]["id"].str[::-1]
    tables["supplies"]["id"] = tables["supplies"]["id"].to_numpy()[::-1]
    setpoints = random_setpoints(case, seed, 0.3)
    a, b = simulate(case, setpoints)._states, simulate(Case(settings, **tables), setpoints)._states
    for quantity in ("v_pu", "p_bar", "supply_c", "dp_bar", "gas_flow_kw", "heat_flow_kg_per_s"):
        assert getattr(a, quantity) == pytest.approx(getattr(b, quantity), abs=1e-4 if quantity == "v_pu" else 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_does_not_remember_the_last(seed):
    case = harsh_district(seed, steps=12)
    model, (setpoints, outages) = build(case), harsh_inputs(case, seed)
    together = probe(model, range(12), setpoints, outages=outages)
    for row in range(12):
        alone = probe(model, [row], setpoints[[row]], outages=outages[[row]])
        assert np.array_equal(alone.values[0], together.values[row], equal_nan=True)


@pytest.mark.parametrize("seed", range(6))
def test_an_outage_is_an_open_branch(seed):
    settings, tables = district_tables(seed, **shape(seed), steps=3)
    case, rng = Case(settings, **tables), np.random.default_rng(seed)
    out = {name: rng.random(len(assets.resolved(case, name))) < 0.2 for name in ("devices", *BRANCHES)}
    for name in set(out) & set(tables):
        tables[name]["status"] = np.where(out[name], "open", "existing")
    ours = run(build(case), range(3), 20.0, outages=np.concatenate(list(out.values())))
    right = run(build(Case(settings, **tables)), range(3), 20.0)
    for quantity in ("cost", "violations", "supply_kw", "unserved_kw", "v_pu", "p_bar", "supply_c", "dp_bar"):
        assert getattr(ours, quantity) == pytest.approx(getattr(right, quantity), abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("late", [False, True])
def test_threads_take_each_step_once_and_agree_with_a_run(late):
    """A step that was taken twice would move its stores twice. A thread that is late finds its share done."""
    model = build(district(1, loops=2))
    setpoints = np.random.default_rng(0).uniform(-100, 100, (6, len(model.capacity_kw)))
    right, stepper = run(model, range(6), setpoints), Stepper(model, 200, threads=3)
    with ThreadPoolExecutor(1 if late else 3) as pool:
        for row in range(6):
            stepper.rows[:], stepper.setpoints[:] = row, setpoints[row]
            stepper.refill_queue()
            list(pool.map(stepper.advance, [2, 0, 1]))
            assert (stepper.values == right.values[row]).all()
            assert set(stepper.taken_by) == {2} if late else set(stepper.taken_by) <= {0, 1, 2}
    stepper.rows[1] = 24
    with pytest.raises(IndexError):
        stepper.advance()


@pytest.mark.parametrize("seed", range(4))
def test_finite_differences_of_a_probe_are_clean(seed):
    """Slopes over 1 W and over 10 W agree, for every device."""
    model = build(district(seed, nodes=15, loops=seed))
    point, moves = 0.2 * model.device_range([12])[1][0], np.eye(len(model.capacity_kw))

    def slopes(kw):
        up, down = (probe(model, [12] * len(moves), point + sign * kw * moves) for sign in (1, -1))
        return np.hstack([up.supply_kw - down.supply_kw, 1000 * (up.margin - down.margin)]) / (2 * kw)

    assert slopes(1e-3) == pytest.approx(slopes(1e-2), abs=1e-4)


def test_an_extra_demand_is_one_more_load():
    case = district(2, loops=1, kinds=())
    model, nodes = build(case), [(carrier, f"{carrier[0].upper()}5") for carrier in ("power", "gas", "heat")]
    probed = probe(model, [3] * 4, None, extra_kw=40.0, extra_node=[5, 13, 21, -1])
    for cost, (carrier, node) in zip(probed.cost, nodes, strict=False):
        loads = [*case.loads.to_dict("records"), {"id": "more", "carrier": carrier, "node": node, "kw": 40}]
        assert cost == pytest.approx(simulate(case.replace(loads=loads), start=3, hours=1).cost, rel=1e-9)
    assert probed.cost[3] == simulate(case, start=3, hours=1).cost


@pytest.mark.parametrize(
    ("carrier", "quantity", "loads"),
    [
        ("power", "collapse", np.linspace(26e3, 9e4, 9)),
        ("gas", "p_min_bar", np.linspace(1e3, 3e4, 30)),
        ("heat", "export_max_kw", -np.linspace(1, 60, 60)),
    ],
)
def test_margins_keep_a_slope_far_beyond_their_limits(carrier, quantity, loads):
    model = build(network(carrier))
    margin = probe(model, [0] * len(loads), None, extra_kw=loads, extra_node=1).margin
    margin = margin[:, np.flatnonzero(model.limits["quantity"] == quantity)[-1]]
    assert (np.diff(margin) > 1e-4).all() and margin[-1] > 0


def test_calls_leave_nothing_behind_and_share_one_compilation():
    model = build(district(4, loops=2, steps=3))
    first, frozen = run(model, range(3)), np.full((3, len(model.capacity_kw)), 9.0, order="F")
    frozen.flags.writeable = False
    run(model, [2], 7, shed=5, outages=np.arange(len(model.capacity_kw) + len(model.work.edges)) % 3 == 0)
    probe(model, np.arange(3, dtype=np.int32), frozen, shed=5, extra_kw=30, extra_node=20, balancing=False)
    for again in (model, pickle.loads(pickle.dumps(model))):
        assert np.array_equal(run(again, range(3)).values, first.values)
    assert len(advance.signatures) == 1


def test_reactive_power_as_a_control_acts_as_a_fixed_one_does_and_in_its_own_step_alone():
    case = district(0, nodes=6, steps=2, kinds=["generator"])
    case = case.replace(devices=case.devices.assign(bus="P5"))
    told = run(build(case.replace(devices=case.devices.assign(kvar_max=150))), range(2), [[20, 200], [20, np.nan]])
    fixed, plain = (
        run(build(each), range(2), 20.0) for each in (case.replace(devices=case.devices.assign(kvar=150)), case)
    )
    assert (told.v_pu == [fixed.v_pu[0], plain.v_pu[1]]).all()
    assert fixed.v_pu[0, 5] > plain.v_pu[0, 5]
