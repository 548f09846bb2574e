"""The optimal multi-energy flow as the paper prints it, to compare with the exact one.

Its objective (1) pays for the losses of power and heat a second time, on top of the purchase that contains them.
"""

from typing import NamedTuple

import numpy as np

from iesenv import InputError
from iesenv.case.errors import quoted
from iesenv.physics.model import Model
from iesenv.physics.peaks import Peaks
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.goal import Goal
from optim.dispatching.relaxation import around
from optim.dispatching.windows import Tick
from optim.model.extra import Extra
from optim.model.horizon import LinkingRows, final_levels
from optim.model.networks.nodal import Nodal
from optim.model.networks.printed import PrintedLaws
from optim.solvers import conic

WINDOW_STEPS = 24


class Printed(NamedTuple):
    setpoints: np.ndarray
    shed: np.ndarray
    objective: float  # (1), in the model's own flows


def refuse_unprinted(model: Model, goal: Goal) -> None:
    """The printed model has fixed ratios and fixed reactive outputs, and neither commitment nor charging."""
    ids = np.array(model.ids["devices"], object)
    lacks = [f"commits no units, but {quoted(name)} in devices is one" for name in ids[model.units]]
    lacks += [f"charges no vehicles, but {quoted(name)} is a charger" for name in ids[model.work.devices["charger"]]]
    lacks += [f"charges no vehicles, but {quoted(name)} is a session" for name in model.sessions.id[:1]]
    lacks += ["holds only the set points of devices, but fixed names a load"] * (goal.held_kw is not None)
    lacks += [f"has no gas regulators, but {quoted(name)} is one" for name in model.ids["gas_regulators"]]
    if lacks:
        raise InputError(f'The paper\'s formulation {lacks[0]}. Use formulation="exact".')
    own, holders = model.regulators, np.array(model.ids["devices"], object)[model.holds_voltage]
    found = [f"{quoted(name)} in devices holds a voltage (v_pu)" for name in holders]
    found += [f"{quoted(name)} in devices has a reactive range (kvar_min, kvar_max)" for name in own.id[~own.whole]]
    found += [f"{quoted(name)} in transformers has a tap changer (tap_step_percent)" for name in own.id[own.whole]]
    if found:
        raise InputError(f'The paper\'s formulation controls no voltage, but {found[0]}. Use formulation="exact".')


def printed_dispatch(
    exact: States, stored_kwh: np.ndarray, extra: Extra, peaks: Peaks, solver: str | None, tick: Tick
) -> Printed:
    """The printed model's optimum over the rows of an exact dispatch, a window at a time.

    The paper has no stores. Here each charges or discharges only when the exact dispatch has it do so, and
    ends each window at least as full. Nor has it a charge on the peak, which is paid here beyond the exact one's.
    """
    parts, steps = [], extra.whole_days(WINDOW_STEPS)
    peaks = peaks._replace(reached_kw=peaks.highest_kw(exact.supply_kw))
    for first in range(0, len(exact), steps):
        reference = exact[first : first + steps]
        parts.append(part := _window(reference, stored_kwh, extra, peaks.during(first, first + steps), solver))
        stored_kwh = run(exact.model, reference.rows, part.setpoints, part.shed, stored_kwh).stored_kwh[-1]
        tick(len(reference))
    setpoints, shed, objectives = zip(*parts, strict=True)
    return Printed(np.concatenate(setpoints), np.concatenate(shed), sum(objectives) + peaks.price @ peaks.reached_kw)


def _window(exact: States, stored_kwh: np.ndarray, extra: Extra, peaks: Peaks, solver: str | None) -> Printed:
    """A solver without integers solves twice: with the directions relaxed, then fixed as the flows ran."""
    model, integer, size = exact.model, conic.takes_integers(solver), exact.model.capacity_kwh
    ends = final_levels(len(exact), model.is_store, exact.stored_kwh[-1] - 1e-6 * size, size, 0 * size)
    district, numbers, operation = around(exact, LinkingRows.join([ends, extra.rows_for(model, exact.rows)]), peaks)
    problem, stores, laws = operation.problem, operation.stores, PrintedLaws(district, exact, integer=integer)
    networks = Nodal(operation.ledger, district, numbers, {"power": laws.power, "gas": laws.gas, "heat": laws.heat})
    operation.ledger.minimise(district.unserved_price)
    for carrier in networks.branches.keys() - {"gas"}:
        price = numbers.equipment.supplies.price[:, district.networks[carrier].supplies.index]
        problem.minimise(np.maximum(price.mean(axis=1, keepdims=True), 0) * networks.branches[carrier].loss)
    charging = exact.device_kw[:, stores.which] < 0
    problem.narrow(stores.start, *[stored_kwh[stores.which] / district.unit_kw] * 2)
    problem.narrow(stores.output[charging], high=0)
    problem.narrow(stores.intake[~charging], high=0)

    solution = conic.solve(problem, solver)
    if not integer and any(binary.column.size for binary, _ in laws.directions):
        for binary, flow in laws.directions:
            problem.narrow(binary, *[solution[flow] > -1e-7] * 2)
        solution = conic.solve(problem, solver)
    shed = solution[operation.loads.shed]
    shed = np.where(shed > 1e-5 * operation.loads.wanted, shed, 0) * district.unit_kw
    return Printed(solution[operation.setpoints] * district.unit_kw, shed, solution.cost * district.places.unit_cost)
