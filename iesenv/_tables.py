"""The long tables of a result, from its arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import assets, timeline
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.records import POWER
from iesenv.physics.states import States

_POWER_BRANCH = {"p_kw": "p_kw", "q_kvar": "q_kvar", "loss_kw": "loss_kw", "loading": "power_loading"}
COLUMNS = {  # of each table, and the states that they show
    "buses": {"v_pu": "v_pu", "angle_degree": "angle_degree"},
    "lines": _POWER_BRANCH,
    "transformers": _POWER_BRANCH,
    "gas_nodes": {"p_bar": "p_bar"},
    "gas_pipes": {"flow_kw": "gas_flow_kw", "loading": "gas_loading"},
    "gas_regulators": {"flow_kw": "gas_flow_kw", "loading": "gas_loading"},
    "heat_nodes": {"supply_c": "supply_c", "return_c": "return_c", "dp_bar": "dp_bar"},
    "heat_pipes": {"flow_kg_per_s": "heat_flow_kg_per_s", "loss_kw": "heat_loss_kw", "loading": "heat_loading"},
    "supplies": {"kw": "supply_kw", "unserved_kw": "excess_kw", "pump_kw": "pump_kw"},
    "devices": {"kw": "device_kw", "stored_kwh": "stored_kwh", "kvar": "device_kvar", "curtailed_kw": "curtailed_kw"},
    "loads": {"kw": "load_kw", "unserved_kw": "unserved_kw"},
}


class Wide(NamedTuple):
    """A table before it is made long: each column is [times, ids]."""

    times: pd.Index
    ids: list[str]
    columns: dict[str, np.ndarray]
    labels: dict[str, list[str]] | None = None  # the columns of text, where the ids are not the only one

    @property
    def words(self) -> dict[str, list[str]]:
        return self.labels or {"id": self.ids}

    def frame(self) -> pd.DataFrame:
        keys = {"time": self.times.repeat(len(self.ids))}
        keys |= {name: np.tile(np.array(words, object), len(self.times)) for name, words in self.words.items()}
        return pd.DataFrame(keys | {name: values.ravel() for name, values in self.columns.items()})


def joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One below another. Those without rows have no say in the columns' types."""
    return pd.concat([part for part in parts if len(part)] or parts[-1:])


def _times(states: States) -> pd.Index:
    return timeline.times(states.model.case)[states.rows]


def wide(states: States, table: str) -> Wide:
    ids = states.model.ids
    if table == "controls":
        labels = {name: getattr(states.model.regulators, name).tolist() for name in ("table", "id", "quantity")}
        return Wide(_times(states), labels["id"], {"value": states.regulators}, labels)
    first = {"transformers": len(ids["lines"]), "gas_regulators": len(ids["gas_pipes"])}.get(table, 0)
    part = slice(first, first + len(ids[table]))
    return Wide(_times(states), ids[table], {name: getattr(states, of)[:, part] for name, of in COLUMNS[table].items()})


def setpoints(states: States, shed: np.ndarray) -> pd.DataFrame:
    """Of the devices, the loads `shed` and the sessions. A session has a row only while it is plugged in."""
    frame, found = wide_setpoints(states, shed).frame(), states.model.sessions
    step, session, _ = found.visits(states.rows)
    if not len(step):
        return frame
    kw = states.session_kw[step, found.bay[session]]
    own = pd.DataFrame({"time": _times(states)[step], "id": found.id[session], "kw": kw})
    return joined([frame, own]).sort_values("time", kind="stable", ignore_index=True)


def wide_setpoints(states: States, shed: np.ndarray) -> Wide:
    ids, kw = states.model.ids, np.concatenate([states.device_kw, states.shed_kw[:, shed]], axis=1)
    return Wide(_times(states), ids["devices"] + [ids["loads"][k] for k in shed], {"kw": kw})


def sessions(states: States) -> pd.DataFrame:
    """Its index is the row in the case's table."""
    found, table = states.model.sessions, assets.arrays(states.model.case, "sessions")
    which = np.flatnonzero((found.arrival < states.rows[-1] + 1) & (found.departure > states.rows[0]))
    last = np.minimum(np.ceil(found.departure[which]) - 1, states.rows[-1]).astype(int) - states.rows[0]
    missing = states.missing_kwh[last, found.bay[which]]
    return pd.DataFrame(
        {name: table[name][which] for name in ("id", "device", "arrival", "departure", "kwh")}
        | {"charged_kwh": states.charged_kwh[last, found.bay[which]]}
        | {"unserved_kwh": np.where(missing > TOLERANCE_KW * states.model.step_hours, missing, 0.0)},
        index=which,
    )


def violations(states: States) -> pd.DataFrame:
    """A row for each limit and step where it is broken."""
    broken, limits = states[np.flatnonzero(states.violations)], states.model.limits
    step, which = np.nonzero(broken.margin > limits["tolerance"].to_numpy())
    shown = broken.values.copy()
    shown[:, states.model.columns["extended_p_bar"]] = broken.p_bar
    data = {name: limits[name].to_numpy()[which] for name in ("id", "table", "quantity")}
    for k in np.flatnonzero(data["quantity"] == "collapse"):
        data["id"][k], data["table"][k], data["quantity"][k] = _failure(broken, step[k], data["id"][k])
    value = shown[step, states.model.work.limits["column"][which]]
    limit = states.model.limit_values(broken.rows)[step, which]
    return pd.DataFrame({"time": _times(broken)[step], **data, "value": value, "limit": limit})


def _failure(states: States, step: int, supply_id: str) -> tuple[str, str, str]:
    """A collapse is placed at the bus whose voltage has strayed farthest from its supply's."""
    model = states.model
    supply = model.ids["supplies"].index(supply_id)
    if model.supply_carrier[supply] != POWER:
        return supply_id, "supplies", "unsolved"
    voltage = states.v_pu[step]
    inside = model.node_network[: len(voltage)] == model.supply_network[supply]
    strayed = np.where(inside, np.nan_to_num(np.abs(voltage - voltage[model.supply_node[supply]])), -1)
    return model.ids["buses"][int(np.argmax(strayed))], "buses", "collapse"
