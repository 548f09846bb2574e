"""Switching and N-1: the best known losses, all outages of a real feeder beside pandapower, and tiny rings."""

import argparse
import math
import time

import numpy as np
import pandas as pd

import optim
from benchmarks.harness import best_seconds, shared, show
from iesenv.convert import to_networks
from optim.grid.wiring import TABLES
from tests.feeders import feeder, loss_kw
from tests.grid.peer import Peer, simbench_study
from tests.planning.rings import Ring


def feeders():
    folder = shared("data", "reconfiguration")
    known = pd.read_csv(folder / "computed.csv").set_index("case")["best_loss_kw"].dropna()
    optim.plan(feeder(folder, "bus33"))
    for name, best_kw in known.items():
        case, start = feeder(folder, name), time.perf_counter()
        above = loss_kw(optim.plan(case).case_at(1)) / best_kw - 1
        show(f"{name}: loss above the best known; seconds", f"{above:+.4%}; {time.perf_counter() - start:.1f}")


def outages():
    """pandapower solves one flow for each outage, with Numba, and seeks no switching. Our cases are new each time."""
    import pandapower as pp

    folder = shared("data", "reconfiguration")
    case = feeder(folder, "bus533")  # Switches would slow pandapower down.
    net = to_networks(case.replace(**{name: case.table(name).assign(switchable=False) for name in TABLES}))["power"]
    lines = net.line.index[net.line["in_service"]]

    def loop():
        for line in lines:
            net.line.at[line, "in_service"] = False
            pp.runpp(net)
            net.line.at[line, "in_service"] = True

    peer = best_seconds(loop, repeats=2)
    show(f"bus533: pandapower's {len(lines)} flows, seconds", f"{peer:.1f}")
    for v_min_pu in (None, 0.95):
        cases = [feeder(folder, "bus533", v_min_pu) for _ in range(7)]
        failures = optim.contingencies(cases.pop()).summary["failures"]
        ours = best_seconds(lambda cases=cases: optim.contingencies(cases.pop()))
        what = f"bus533 with v_min_pu {v_min_pu}: seconds; times faster; outages that fail"
        show(what, f"{ours:.3f}; {peer / ours:.0f}; {failures}")


def rings(seeds):
    above, wrong = [], []
    for seed in seeds:
        ring = Ring(seed)
        plan, best = optim.plan(ring.case, gap=0.2), ring.best_cost()
        if plan.sound != (best < math.inf):
            wrong.append(seed)
        elif plan.sound:
            above.append((plan.total_cost - best) / abs(best))
    show("rings: with a sound plan; equal to enumeration", f"{len(above)}; {np.count_nonzero(np.abs(above) < 1e-6)}")
    show("rings: cost above enumeration, median and worst", f"{np.median(above):.4%}; {max(above):.4%}")
    show("rings: seeds that differ on whether there is a sound plan", str(wrong))


def simbench():
    for code in ("1-MV-rural--0-sw", "1-MV-semiurb--0-sw", "1-MV-urban--0-sw", "1-MV-comm--0-sw"):
        case, start = simbench_study(code, factor=2.5), time.perf_counter()
        plan = optim.plan(case, gap=0.1)
        seconds, peers = time.perf_counter() - start, [Peer(plan.case_at(1), row) for row in (0, 2)]
        secure = plan.contingencies.query("verdict == 'secure'")
        confirmed = sum(not any(peer.faults(row) for peer in peers) for row in secure.itertuples())
        figures = f"{plan.sound}; {seconds:.0f}; {len(plan.contingencies)}; {len(secure)}; {confirmed}"
        show(f"{code}: sound; seconds; outages; secure; confirmed", figures)


def main():
    parts = {
        "feeders": feeders,
        "outages": outages,
        "rings": lambda: rings(range(*options.seeds)),
        "simbench": simbench,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--seeds", type=int, nargs=2, default=(4000, 4200), metavar=("FIRST", "STOP"))
    options = parser.parse_args()
    for name in options.only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
