"""What was curtailed in a simulation or dispatch, and where its taps and reactive outputs stood."""

import numpy as np
import pandas as pd

from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.states import States
from optim.report import style, words
from optim.report.content import Chart, Fact, Section, Table, section
from optim.report.operation_charts import by_asset
from optim.report.periods import Period, over_time


def curtailed(states: States) -> list[Fact]:
    """The headline figure, if anything was."""
    if not (states.curtailed_kw > TOLERANCE_KW).any():
        return []
    lost, given = states.curtailed_kw.sum(), states.device_kw[:, states.model.work.devices["renewable"]].sum()
    note = f"{words.percent(lost / (lost + given))} of the sun and wind"
    return [Fact("Curtailed", words.energy(lost * states.model.step_hours), note)]


def controls(states: States, period: Period) -> Section:
    model, own = states.model, states.model.regulators
    reactive = np.union1d(own.row[~own.whole], np.flatnonzero(model.holds_voltage))
    taps, kvar = states.regulators[:, own.whole], states.device_kvar[:, reactive]
    transformers, devices = _names(states, "transformers", own.row[own.whole]), _names(states, "devices", reactive)
    charts = [
        _curtailment(states, period),
        by_asset("taps", "Taps", "Position", transformers, taps, period),
        by_asset("reactive_output", "Reactive output", "kvar", devices, kvar, period),
    ]
    settings = _settings([*transformers, *devices], taps, kvar)
    return section("Curtailment and controls", *(charts if len(states) > 1 else []), _by_device(states), settings)


def _names(states: States, table: str, rows: np.ndarray) -> list[str]:
    ids = np.array(states.model.ids[table], object)[rows]
    return words.assets(pd.DataFrame({"table": table, "id": ids}), states.model.case)


def _curtailment(states: States, period: Period) -> Chart | None:
    if not curtailed(states):
        return None
    given = states.device_kw[:, states.model.work.devices["renewable"]].sum(axis=1)
    traces = [
        period.line("Available", given + states.curtailed_kw.sum(axis=1), style.nth_colour(1), dash="dot"),
        period.line("Given", given, style.nth_colour(2)),
    ]
    note = "What lies between the two is curtailed." + period.note("The mean")
    return Chart("curtailment", "Sun and wind", over_time(traces, "kW"), note, narrow=True)


def _by_device(states: States) -> Table | None:
    lost, steps = states.curtailed_kw.sum(axis=0), (states.curtailed_kw > TOLERANCE_KW).sum(axis=0)
    order = np.argsort(-lost, kind="stable")
    if not len(rows := order[steps[order] > 0]):
        return None
    cells = {
        "Device": _names(states, "devices", rows),
        "Curtailed": [words.energy(kw * states.model.step_hours) for kw in lost[rows]],
        "Share": [words.percent(share) for share in lost[rows] / (lost + states.device_kw.sum(axis=0))[rows]],
        "Steps": [words.number(count) for count in steps[rows]],
    }
    return Table("Curtailment", pd.DataFrame(cells), tuple(cells)[1:])


def _settings(names: list[str], taps: np.ndarray, kvar: np.ndarray) -> Table | None:
    if not names:
        return None
    values = np.hstack([taps, kvar.round(1) + 0.0])
    cells = {
        "Asset": names,
        "Control": ["Tap position"] * taps.shape[1] + ["Reactive output (kvar)"] * kvar.shape[1],
        "Lowest": [words.number(value) for value in values.min(axis=0)],
        "Highest": [words.number(value) for value in values.max(axis=0)],
    }
    return Table("Taps and reactive outputs", pd.DataFrame(cells), ("Lowest", "Highest"))
