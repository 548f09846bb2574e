"""Imported networks against pandapower's own power flow: all that it bundles, and SimBench's at each voltage level.

python -m benchmarks.imports [bundled|simbench]...
"""

import inspect
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks

import iesenv
from benchmarks.harness import show
from iesenv.convert import from_networks

TOLERANCE_PU = 1e-5
SIMBENCH = (
    *("1-LV-rural1--2-sw", "1-LV-urban6--1-no_sw", "1-MV-rural--2-sw", "1-MV-urban--0-sw"),
    *("1-HV-mixed--1-sw", "1-HV-urban--2-no_sw", "1-EHV-mixed--0-sw", "1-EHV-mixed--2-no_sw"),
)
SIMBENCH_STEPS = (0, 8264, 16_750, 29_104, 35_135)  # The second and fourth follow a change of the clocks.


def bundled_networks() -> Iterator[tuple[str, Callable[[], Any]]]:
    """The functions of `pandapower.networks` that need no argument."""
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        arguments = inspect.signature(make).parameters.values()
        needed = [each for each in arguments if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD]
        if make.__module__.startswith("pandapower.networks") and not needed:
            yield name, make


def difference_pu(net: Any, result: iesenv.Result) -> float:
    """The greatest distance between a bus's two complex voltages. It is infinite if only one tool reaches the bus."""
    pp.runpp(net, numba=False)
    buses = result.buses.set_index("id").loc[net.bus.index.astype(str)]
    ours = buses["v_pu"].to_numpy() * np.exp(1j * np.radians(buses["angle_degree"].to_numpy()))
    theirs = net.res_bus["vm_pu"].to_numpy() * np.exp(1j * np.radians(net.res_bus["va_degree"].to_numpy()))
    return float(np.nanmax(np.abs(ours - theirs))) if (np.isnan(ours) == np.isnan(theirs)).all() else np.inf


def simbench_difference_pu(net: Any, case: iesenv.Case, steps: tuple[int, ...]) -> float:
    """The greatest in these steps, with the powers that SimBench itself gives for them."""
    import simbench

    net.load[net.load.filter(like="const_").columns] = 0.0  # They are blank, on which runpp fails.
    net.profiles = {table: frame.reindex(list(steps)).reset_index(drop=True) for table, frame in net.profiles.items()}
    for frame in net.profiles.values():
        frame["time"] = range(len(steps))  # SimBench merges its tables on this column.
    powers, found = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True), []
    for at, step in enumerate(steps):
        for (table, column), values in powers.items():
            if len(net[table]):
                net[table][column] = values.iloc[at]
        found.append(difference_pu(net, iesenv.simulate(case, start=step, hours=0.25)))
    return max(found)


def _summary(what: str, found: list[float], count: int) -> None:
    show(f"{what}: within {TOLERANCE_PU:g} pu", f"{sum(each < TOLERANCE_PU for each in found)} of {count}")
    show(f"{what}: median; worst", f"{statistics.median(found):.1e}; {max(found):.1e} pu")


def bundled() -> None:
    found, count = [], 0
    for name, make in bundled_networks():
        if not isinstance(net := make(), pp.pandapowerNet):
            continue
        count += 1
        try:
            found.append(difference_pu(net, iesenv.simulate(from_networks(net))))
            show(name, f"{found[-1]:.1e} pu")
        except iesenv.CaseError as error:
            show(name, f"refused: {error.problems[0].message}")
        except pp.LoadflowNotConverged:
            show(name, "imported, but runpp finds no solution")
    _summary("pandapower.networks", found, count)


def simbench() -> None:
    from simbench import get_simbench_net

    found = []
    for code in SIMBENCH:
        net, start = get_simbench_net(code), time.process_time()
        case = from_networks(net)
        seconds = time.process_time() - start
        found.append(simbench_difference_pu(net, case, SIMBENCH_STEPS))
        show(f"{code}: difference; CPU seconds to import", f"{found[-1]:.1e} pu; {seconds:.1f}")
    _summary("SimBench", found, len(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (bundled, simbench)}
    for name in sys.argv[1:] or parts:
        parts[name]()
