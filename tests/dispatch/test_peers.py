"""Against other optimisers: pandapower's AC optimal power flow, and SciPy over the simulator itself."""

import pytest

import optim
from benchmarks._feeders import SITUATIONS, feeder_pair, optimal_power_flow
from benchmarks._tiny import searched_cost, tiny_case


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("situation", SITUATIONS)
def test_never_dearer_than_pandapowers_optimal_power_flow(situation, meshed):
    pytest.importorskip("pandapower")
    case, net = feeder_pair(situation, meshed, seed=0)
    theirs, ours = optimal_power_flow(net), optim.dispatch(case)
    assert ours.sound
    assert ours.cost == pytest.approx(theirs, rel=5e-4)
    assert ours.lower_bound <= theirs + 1e-5 * abs(theirs)
    if situation == "upper voltage limit":
        assert "v_max_pu" in set(ours.binding["quantity"])


# From 121 on, the cheapest point stops the flow in a heat pipe, by moving several devices at once. From 1097
# on, it lies on the edge of a jump.
@pytest.mark.parametrize("seed", [*range(8), 121, 173, 183, 1097, 1171, 1191, 3060, 3083, 3271])
def test_a_search_over_the_simulator_finds_nothing_better(seed):
    case = tiny_case(seed)
    day, theirs = optim.dispatch(case), searched_cost(case, seed)
    assert day.sound
    assert day.cost <= theirs + 2e-5 * abs(theirs)
