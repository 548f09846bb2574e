"""Against other optimisers: pandapower's AC optimal power flow, and SciPy over the simulator itself."""

import pytest

import optim
from benchmarks._feeders import SITUATIONS, feeder_pair, optimal_power_flow
from benchmarks._tiny import searched_cost, tiny_case


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.sampled(2)
def test_never_dearer_than_pandapowers_optimal_power_flow(situation, meshed):
    pytest.importorskip("pandapower")
    case, net = feeder_pair(situation, meshed, seed=0)
    theirs, ours = optimal_power_flow(net), optim.dispatch(case)
    assert ours.sound
    assert ours.cost == pytest.approx(theirs, rel=5e-4)
    assert ours.lower_bound <= theirs + 1e-5 * abs(theirs)
    if situation == "upper voltage limit":
        assert "v_max_pu" in set(ours.binding["quantity"])


@pytest.mark.parametrize("seed", range(16))
def test_a_search_over_the_simulator_finds_little_better(seed):
    """It can where the cheapest point stops the flow in a heat pipe by moving several devices at once."""
    case = tiny_case(seed)
    day, theirs = optim.dispatch(case), searched_cost(case, seed)
    assert day.sound
    assert day.cost <= theirs + 5e-3 * abs(theirs)
