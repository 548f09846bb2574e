"""The subproblem (30) and virtual sources (31) of a day or of linked days, with a multiplier for every variant.

Only the branches that are built have their cones in it, and `multipliers` prices the others. A node that the plan does
not feed gets the prices of the nearest one that it does. An unbuilt device is there at a trace of its size, which keeps
its dual finite. Together these are a solution of the dual of the problem with every option in it.
"""

from typing import NamedTuple

import numpy as np

from iesenv._graphs import tree_from
from optim.model.district import Network
from optim.model.ledger import Injection, Ledger
from optim.model.networks.nodal import Nodal
from optim.model.terms import Lines, NetworkTerms
from optim.planning.benders import multipliers
from optim.planning.benders.instance import Instance
from optim.planning.benders.multipliers import BranchPrices, Ends
from optim.solvers import INF, Problem, Solution, grouped
from optim.solvers.conic import solve

SERVED = 1e-5  # unserved power below this share of the district's unit counts as none
_TRACE = 1e-4  # the share of its size at which an unbuilt device is there
_FIRST_SOLVER = "CLARABEL"  # ECOS ends too often with an inaccurate result on large feeders


class Subproblem(NamedTuple):
    """A plan in some steps.

    With a `penalty` for unserved power it is (30). Without, it is (31), for the virtual sources of some carriers.
    """

    on: np.ndarray
    stage: int
    steps: slice
    penalty: float | None = None
    carriers: tuple[str, ...] = ()


class Solved(NamedTuple):
    """For every sound plan, the objective is at least value + multipliers @ (that plan - this one)."""

    value: float
    multipliers: np.ndarray  # inf for a variant that is too small for any plan
    short: dict[str, np.ndarray]  # the unserved power in each step, by carrier
    needs: np.ndarray  # by variant: the largest flow in its link


def solve_task(instance: Instance, task: Subproblem) -> Solved:
    district, built = instance.district, task.on
    problem, now = Problem(), instance.conditions[task.stage].at(task.steps)
    held, devices = built.astype(float), district.parts["devices"]
    held[devices] = np.maximum(held[devices], _TRACE)
    on = problem.variable("on", shape=built.shape)
    rows = problem.add("plan_held", on == held)
    operation = instance.add_operation(problem, district, task.stage, now, on)
    ledger, short = operation.ledger, {}
    for name, net in district.networks.items():
        _tie_unfed(ledger, net, built[district.parts[name]])
        shed, excess = operation.loads.shed[:, net.loads.index], operation.supplies.excess[:, net.supplies.index]
        short[name] = shed.sum(1) + excess.sum(1)
    if operation.charging:
        short["power"] += operation.charging.unserved
    networks = Nodal(ledger, district, now, on=on, built=built)
    if task.penalty is not None:
        counts, price = instance.sample.counts[task.steps], instance.districts[task.stage].unserved_price
        often = counts / counts[0] if counts[0] else 1.0
        problem.minimise(often * (ledger.cost(price) + (task.penalty - price) * sum(short.values())))
    for name in task.carriers:
        problem.minimise(short[name])

    solution, needs = solve(problem, _FIRST_SOLVER), np.zeros(len(built))
    found = solution.duals[rows]
    value = solution.cost + found @ (built - held)
    for name, net in district.networks.items():
        mine = district.parts[name]
        found[mine] += _of_branches(net, now.networks[name], built[mine], networks, solution)
        if name in networks.branches:
            flow = np.abs(solution[networks.branches[name].flow]).max(axis=0)
            needs[mine] = grouped(flow, net.link[built[mine]], net.link.max() + 1)[net.link]
    return Solved(value, found, {name: solution[power] for name, power in short.items()}, needs)


def _tie_unfed(ledger: Ledger, net: Network, built: np.ndarray) -> None:
    """An ideal link from each unfed node towards a fed one."""
    count, graph = len(net.nodes), net.graph
    fed = np.isin(np.arange(count), np.r_[net.supply_at, net.head[built]])
    joined = np.r_[np.c_[graph.tail, graph.head], np.c_[np.full(fed.sum(), count), np.flatnonzero(fed)]]
    unfed = np.flatnonzero(net.live & ~fed)
    towards = tree_from(count + 1, joined, count)[1][unfed]
    balances = {"power": (ledger.active, ledger.reactive), "gas": (ledger.active,), "heat": (ledger.water,)}
    for injections in balances[net.carrier]:
        flow = ledger.problem.variable("ideal_flow", shape=(ledger.steps, len(unfed)))
        injections += [Injection(net.first + unfed, flow), Injection(net.first + towards, flow, -1.0)]


def _of_branches(
    net: Network, terms: NetworkTerms, built: np.ndarray, networks: Nodal, solution: Solution
) -> np.ndarray:
    """What each variant contributes, beyond what its link would without a branch."""
    (nodes, branches), steps = terms, len(terms.nodes.floor)
    if not len(net.variants):
        return np.zeros(0)
    active, reactive = np.zeros((2, steps, len(net.nodes)))
    active[:, net.live] = solution.duals[networks.balance[net.carrier]]
    if net.carrier == "power":
        reactive[:, net.unsupplied] = solution.duals[networks.reactive_balance]
    floor, ceiling = multipliers.at_ends(nodes, net.tail, net.head)
    by_link = np.zeros((2, steps, net.link.max() + 1))
    for prices, rows in zip(by_link, networks.ends[net.carrier], strict=True):
        prices[:, net.link[built]] = -solution.duals[rows]
    on_active, on_reactive = (Ends(at[:, net.tail], at[:, net.head]) for at in (active, reactive))
    prices = BranchPrices(on_active, on_reactive, Ends(*by_link[..., net.link]))
    potential = np.clip(solution[networks.potential[net.carrier]], *nodes)
    seen = Ends(potential[:, net.tail], potential[:, net.head])
    if isinstance(branches, Lines):
        least = multipliers.of_lines(branches, prices, floor, ceiling, seen).sum(axis=0)
    else:
        least = multipliers.of_pipes(branches, net.reversible, prices, floor, ceiling).sum(axis=0)
    least[terms.too_small] = INF
    if built.any():  # The built variants are at their least in the solution.
        law = networks.branches[net.carrier]
        given = zip((*prices.active, *prices.reactive), (*law.given, *(law.reactive_given or ())), strict=False)
        paid = -sum(price[:, built] * solution[kw] for price, kw in given)
        least[built] = (paid + (prices.potential.tail * seen.tail + prices.potential.head * seen.head)[:, built]).sum(
            axis=0
        )
    return least - multipliers.on_potentials(prices.potential, floor, ceiling).sum(axis=0)
