"""What was curtailed in a simulation or dispatch, and where its taps and reactive outputs stood."""

import numpy as np
import pandas as pd

from iesenv._digest import Digest, reactive_devices
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.report import style, words
from optim.report.content import Chart, Fact, Section, Table, section
from optim.report.operation_charts import by_asset
from optim.report.periods import Period, over_time


def curtailed(digest: Digest) -> list[Fact]:
    """The headline figure, if anything was."""
    if not digest.curtailed_steps.any():
        return []
    lost, given = digest.by_step["curtailed_kw"].sum(), digest.by_step["renewable_kw"].sum()
    note = f"{words.percent(lost / (lost + given))} of the sun and wind"
    return [Fact("Curtailed", words.energy(lost * digest.model.step_hours), note)]


def controls(digest: Digest, period: Period) -> Section:
    model, own, reactive = digest.model, digest.model.regulators, reactive_devices(digest.model)
    transformers, devices = _names(model, "transformers", own.row[own.whole]), _names(model, "devices", reactive)
    charts = [
        _curtailment(digest, period),
        by_asset("taps", "Taps", "Position", transformers, digest.by_step["taps"], period),
        by_asset("reactive_output", "Reactive output", "kvar", devices, digest.by_step["kvar"], period),
    ]
    extremes = States.join([digest.lowest, digest.highest])
    taps, kvar = extremes.regulators[:, own.whole], extremes.device_kvar[:, reactive]
    tables = _by_device(digest), _settings([*transformers, *devices], taps, kvar)
    return section("Curtailment and controls", *(charts if len(digest.rows) > 1 else []), *tables)


def _names(model: Model, table: str, rows: np.ndarray) -> list[str]:
    ids = np.array(model.ids[table], object)[rows]
    return words.assets(pd.DataFrame({"table": table, "id": ids}), model.case)


def _curtailment(digest: Digest, period: Period) -> Chart | None:
    if not curtailed(digest):
        return None
    given = digest.by_step["renewable_kw"]
    traces = [
        period.line("Available", given + digest.by_step["curtailed_kw"], style.nth_colour(1), dash="dot"),
        period.line("Given", given, style.nth_colour(2)),
    ]
    note = "What lies between the two is curtailed." + period.note("The mean")
    return Chart("curtailment", "Sun and wind", over_time(traces, "kW"), note, narrow=True)


def _by_device(digest: Digest) -> Table | None:
    lost, steps = digest.total.curtailed_kw[0], digest.curtailed_steps
    order = np.argsort(-lost, kind="stable")
    if not len(rows := order[steps[order] > 0]):
        return None
    cells = {
        "Device": _names(digest.model, "devices", rows),
        "Curtailed": [words.energy(kw * digest.model.step_hours) for kw in lost[rows]],
        "Share": [words.percent(share) for share in lost[rows] / (lost + digest.total.device_kw[0])[rows]],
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
