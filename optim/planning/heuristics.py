"""Good plans from short searches in parts of the master. They serve the best plan alone, never the bound."""

import numpy as np

from optim.planning.master import FINE, ROUGH, Master
from optim.planning.programme import EAGER, ROUNDING
from optim.planning.refine import screen
from optim.planning.trimming import trim_unless_large

INF = np.inf


def _restricted(
    master: Master, low: np.ndarray, high: np.ndarray, gap: float, start: np.ndarray | None = None
) -> np.ndarray | None:
    """The best plan that a short search finds with `on` between `low` and `high`."""
    lp, choices = master.lp, master.choices
    lows, highs = lp.low.copy(), lp.high.copy()
    lows[choices.on] = np.maximum(low, lows[choices.on])
    highs[choices.on] = np.minimum(high, highs[choices.on])
    best, (least, first) = start, master.start(start)
    for _ in range(8 if least == INF else 2):
        master.clock.check()
        with master.seeded():
            found = lp.search(
                gap,
                lambda bound: master.clock.must_stop(),
                start=first,
                bounds=(lows[lp.integers], highs[lp.integers]),
                nodes=30,
                seconds=master.clock.left,
                heuristics=ROUNDING,
            )
        if not found.solutions:
            break
        values = found.solutions[0]
        hoped, plan = lp.cost @ values * choices.money, choices.plan(values)
        master.separate(values, FINE)
        price = screen(master, plan)
        if price < least:
            best, least, first = plan, price, lp.whole_values()
        if least <= hoped + gap * abs(hoped):
            break
    return best if least < INF else None


def any_plan(master: Master) -> np.ndarray | None:
    """Where rounding fails: plan the last stage alone, for its peaks, build all that from the start, and trim it."""
    last, alone = master.task.stages - 1, Master(master.task.last_stage(), master.clock)
    for block in master.blocks:
        if block.stage == last and len(block.steps) == 1:
            alone.add_block(block._replace(stage=0))
    for _ in range(12):
        alone.relax(ROUGH, 3)
        with alone.seeded():
            found = alone.lp.search(
                0.05, lambda bound: master.clock.must_stop(), seconds=master.clock.left, heuristics=EAGER
            )
        if not found.solutions:
            break
        alone.separate(found.solutions[0], FINE)
        on = alone.choices.plan(found.solutions[0])
        if screen(alone, on) < INF:
            early, low = np.tile(on, (last + 1, 1)), np.r_[np.zeros((last, on.shape[1]), bool), on]
            plan = early if screen(master, early) < INF else _restricted(master, low, _same_routes(master, early), 0.05)
            if plan is not None:
                return trim_unless_large(master, plan)
            alone.choices.exclude(0, on[0])
    return None


def resize(master: Master, on: np.ndarray, gap: float) -> np.ndarray | None:
    """The plan if the master accepts it, or else the best that has its routes and its devices."""
    if screen(master, on) < INF:
        return on
    low = on.copy()
    low[:, : master.task.district.parts["devices"].start] = False
    return _restricted(master, low, _same_routes(master, on), gap / 4)


def _same_routes(master: Master, on: np.ndarray) -> np.ndarray:
    """A plan's devices, and every variant of the links that it uses."""
    district, allowed = master.task.district, on.copy()
    for name, net in district.networks.items():
        part = district.parts[name]
        allowed[:, part] = [np.isin(net.link, net.link[stage]) for stage in on[:, part]]
    return allowed


def polish(master: Master, on: np.ndarray, gap: float) -> np.ndarray | None:
    """Plan the devices and the reinforcements anew, with the new branches as they are."""
    district = master.task.district
    free = np.ones(on.shape[1], bool)
    for name, net in district.networks.items():
        free[district.parts[name]] = ~net.graph.route[net.link]
    return _restricted(master, np.where(free, 0, on), np.where(free, 1, on), max(gap / 3, 2e-3), on)
