"""The bound where it is hardest to keep true and tight: at an upper voltage limit, and beside a trickle."""

import numpy as np
import pytest

import iesenv
import optim
from benchmarks._tiny import tiny_case
from iesenv.physics.model import build
from iesenv.physics.run import run
from optim.dispatching.relaxation import Stretch, relax
from optim.model.horizon import final_levels
from tests.dispatch.small import battery, profiles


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
        relax(replay, Stretch(half, ends, stored_value=value)).cost for value in (day._plan.marginals.stored, None)
    )
    assert plain + (day.cost - plain) / 2 < tight <= day.cost < replay.cost.sum()


def test_the_bound_stays_below_a_dispatch_whose_trickle_carries_heat_against_its_flow():
    day = optim.dispatch(tiny_case(5273))
    assert day.heat_pipes["flow_kg_per_s"].abs().min() < 0.01
    assert day.lower_bound <= day.cost
