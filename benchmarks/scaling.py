"""Two workers against one, and what limits scaling at ten times the usual size.

Worker start-up is inside every time. The serial share is the parent's part of all CPU time with two workers;
by Amdahl's law no number of workers is faster than one over that share.
"""

import argparse
import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil

import iesenv
import optim
from benchmarks.harness import shared, show
from iesenv._extras import require
from optim._workers import executor
from tests.districts import district

USUAL_NODES = 16  # of each carrier, as in park
SWEEP = {"factor.price.gas": [0.75, 1.0, 1.5, 2.0], "factor.growth": [0.0, 1.0]}


class Usage(NamedTuple):
    seconds: float
    parent_cpu: float
    workers_cpu: float
    worker_mb: float
    result: Any

    @property
    def serial_share(self) -> float:
        return self.parent_cpu / (self.parent_cpu + self.workers_cpu)


def measure(work: Callable[..., Any], workers: int) -> Usage:
    parent, cpu, memory = psutil.Process(), {}, [0]

    def sample(done: int, total: int) -> None:
        for child in parent.children():
            cpu[child.pid] = sum(child.cpu_times()[:2])
            memory.append(child.memory_info().rss)

    start, parent_start = time.perf_counter(), time.process_time()
    result = work(workers=workers, progress=sample)
    seconds, parent_cpu = time.perf_counter() - start, time.process_time() - parent_start
    return Usage(seconds, parent_cpu, sum(cpu.values()), max(memory) / 1e6, result)


def compare(what: str, work: Callable[..., Any], figure: Callable[[Any], object]) -> None:
    one, two = measure(work, 1), measure(work, 2)
    show(f"{what}: one worker, two workers", f"{one.seconds:.1f} s, {two.seconds:.1f} s")
    show("  speed-up (target 1.6)", f"{one.seconds / two.seconds:.2f}")
    show("  serial share", f"{two.serial_share:.1%}")
    show("  equal results", str(figure(one.result) == figure(two.result)))


def limits(nodes: int, days: int) -> None:
    """What a dispatch of this size asks of each worker, of the parent, and of the network between them."""
    case = district(1, nodes=nodes, steps=24 * days, kinds=("chp", "heat_pump", "pv", "wind"))
    cpu = []
    for day in range(2):
        start = time.process_time()
        optim.dispatch(case, 24 * day)
        cpu.append(time.process_time() - start)
    usage = measure(lambda **options: optim.dispatch(case, hours=24 * days, **options), 2)
    print(f"A made-up district of {3 * nodes} nodes, {days} days, two workers")
    show("  the case, sent once to each worker", f"{len(pickle.dumps(case)) / 1e3:.0f} kB")
    show("  CPU time of a worker: its first day, a later day", f"{cpu[0]:.2f} s, {cpu[1]:.2f} s")
    show("  memory of a worker", f"{usage.worker_mb:.0f} MB")
    show("  serial share", f"{usage.serial_share:.1%}")
    show(
        "  the parent's results, scaled to a year",
        f"{usage.result._states.values.nbytes * 365 / days / 1e6:.0f} MB",
    )


def overhead(where: str, tasks: int = 500, **options: Any) -> None:
    """The time until the workers have done a first dispatch, and that of each empty task after it."""
    start = time.perf_counter()
    with executor(**options) as pool:
        handle = pool.share(iesenv.load_case("park"))
        list(pool.map(_load_everything, handle, range(2)))
        ready = time.perf_counter()
        list(pool.map(_do_nothing, handle, range(tasks)))
        each = (time.perf_counter() - ready) / tasks
    show(f"{where}: start-up, and each empty task", f"{ready - start:.1f} s, {1e3 * each:.2f} ms")


def _load_everything(case: iesenv.Case, _: int) -> None:
    optim.dispatch(case, hours=1)


def _do_nothing(case: iesenv.Case, _: int) -> None:
    pass


def overheads() -> None:
    overhead("Local processes", workers=2)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with require("distributed", "dask").LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        overhead("Dask on loopback", scheduler=cluster.scheduler_address)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["dispatch", "sweep", "limits"])
    parser.add_argument("--case", default="park", help="the case to dispatch")
    parser.add_argument("--days", type=int, default=365, help="how many days to dispatch")
    given = parser.parse_args()
    optim.dispatch("park", hours=1)  # Compiles the simulator, if need be, before any clock runs.
    if given.only in (None, "dispatch"):
        compare(
            f"Dispatch of {given.days} days of {given.case}",
            lambda **options: optim.dispatch(given.case, hours=24 * given.days, **options),
            lambda result: result.cost,
        )
    if given.only in (None, "sweep"):
        park = iesenv.load_case("park")
        winter_day = park.replace(profiles=park.profiles.iloc[14 * 24 : 15 * 24])
        compare(
            "Sweep of 8 variants of park on one winter day",
            lambda **options: optim.sweep(winter_day, SWEEP, gap=0.02, **options),
            lambda result: result.variants["total_cost"].tolist(),
        )
        campus = iesenv.load_case(shared("cases", "campus"))
        compare(
            "Sweep of 4 variants of campus over its year",
            lambda **options: optim.sweep(campus, {"factor.price.gas": SWEEP["factor.price.gas"]}, **options),
            lambda result: result.variants["total_cost"].tolist(),
        )
    if given.only in (None, "limits"):
        limits(USUAL_NODES, days=4)
        limits(10 * USUAL_NODES, days=4)
        overheads()


if __name__ == "__main__":
    main()
