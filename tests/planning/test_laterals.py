"""The parts of the bound that work on trees, against every tree of small graphs."""

import itertools

import numpy as np
import pytest

import optim
from benchmarks.generated import town
from iesenv._graphs import components, tree_from
from optim.model.orientation import orient
from optim.planning.apart import selection
from optim.planning.apart.tree_bound import TreeProblem, bounds
from optim.planning.laterals.subtrees import subtrees
from tests.planning.awkward import KINDS, awkward
from tests.planning.tiny import every_plan, true_costs

NODES = 7


def random_graph(rng):
    """Node 0 is the supply, and about a third of the others have no load."""
    tree = [(int(rng.integers(node)), node) for node in range(1, NODES)]
    others = [pair for pair in itertools.combinations(range(NODES), 2) if pair not in tree]
    loaded = np.r_[False, rng.random(NODES - 2) < 0.7, True]
    return np.array(tree + [others[k] for k in rng.choice(len(others), 3, replace=False)]), loaded


def every_tree(ends, loaded):
    """Each as the set of its (tail, head, the loads beyond), without branches that lead to none."""
    trees = set()
    for chosen in map(np.array, itertools.combinations(ends, NODES - 1)):
        if not components(NODES, chosen).any():
            order, parent = tree_from(NODES, chosen, 0)
            beyond = [{node} if loaded[node] else set() for node in range(NODES)]
            for node in order[:0:-1]:
                beyond[parent[node]] |= beyond[node]
            trees.add(frozenset((parent[node], node, frozenset(beyond[node])) for node in order[1:] if beyond[node]))
    return trees


@pytest.mark.parametrize("seed", range(20))
def test_the_splits_make_every_tree_and_nothing_else(seed):
    ends, loaded = random_graph(np.random.default_rng(seed))
    graph, area = orient(NODES, ends, np.ones(len(ends), bool), np.array([0])), components(NODES, ends[ends[:, 0] > 0])
    found = subtrees(graph, [np.flatnonzero(area == k) for k in np.unique(area[loaded])], loaded, 10_000)

    def meeting(needs):
        """Every set of arcs that meets these."""
        if not needs:
            yield frozenset()
        for split in np.flatnonzero(found.meets == needs[0]) if needs else ():
            link, fed = found.link[found.arc[split]], np.flatnonzero(found.beyond[found.arc[split]] & loaded)
            for rest in meeting([*needs[1:], *found.left[found.left_by == split]]):
                yield rest | {(graph.tail[link], graph.head[link], frozenset(fed))}

    assert set(meeting(list(np.setdiff1d(found.meets, found.left)))) == every_tree(ends, loaded)


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_on_a_tree_is_below_the_cheapest_and_near_it(seed):
    rng = np.random.default_rng(seed)
    ends, loaded = random_graph(rng)
    demand, capacity = rng.uniform(1, 3, NODES), np.array([2.0, 5.0, 20.0])
    cost = {frozenset(pair): rng.uniform(1, 2) * np.array([1, 1.4, 2]) for pair in ends.tolist()}
    cheapest = min(
        sum(cost[frozenset(arc[:2])][np.searchsorted(capacity, demand[list(arc[2])].sum())] for arc in tree)
        for tree in every_tree(ends, loaded)
    )
    tail, head = np.array(sorted((arc for arc in np.r_[ends, ends[:, ::-1]].tolist() if arc[1]), key=lambda a: a[1])).T
    table = np.array([cost[frozenset(arc)] for arc in zip(tail, head, strict=True)])
    starts = np.searchsorted(head, np.arange(NODES + 1))
    *_, best = bounds(
        TreeProblem(tail, starts, table, capacity, loaded, np.flatnonzero(loaded), demand[loaded]), 2 * cheapest
    )
    assert 0.8 * cheapest < best <= cheapest + 1e-9


@pytest.fixture
def all_apart(monkeypatch):
    monkeypatch.setattr(selection, "too_large", lambda search: tuple(search.networks))


@pytest.mark.parametrize("seed", [k for k, (kind, _) in enumerate(KINDS) if "temperature" not in kind.__name__])
@pytest.mark.sampled(5)
def test_with_every_network_apart_the_bound_is_still_below_every_plan(seed, all_apart):
    case = awkward(seed)
    plan = optim.plan(case, gap=0)
    assert plan.bound_kind == "proven" and all("apart" in note for note in plan.summary["notes"])
    assert plan.lower_bound <= min(map(true_costs(case), every_plan(case))) + 1e-3


@pytest.mark.slow
def test_a_town_s_bound_apart_is_near_that_of_the_master(monkeypatch):
    case = town(3, 40)
    together = optim.plan(case, gap=0.002)
    monkeypatch.setattr(selection, "too_large", lambda search: ("heat",))
    assert 0.98 * together.total_cost < optim.plan(case, gap=0.002).lower_bound < together.total_cost
