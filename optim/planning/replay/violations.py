"""What counts as a violation in a plan, and how severe it is."""

from typing import Any, NamedTuple

import numpy as np

from iesenv.case import schema
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.grid.flows import Limit
from optim.model.extra import Audit
from optim.planning.economics import Horizon

AT_LIMIT = -3e-3  # the margin from which a limit counts as reached


def limit_names(model: Model) -> list[Limit]:
    return list(model.limits[["table", "id", "quantity"]].itertuples(index=False, name=None))


def broken(states: States, waived: frozenset[Limit]) -> np.ndarray:
    """[steps, limits]: the margins beyond their tolerance, and else 0."""
    counted = np.array([name not in waived for name in limit_names(states.model)], bool) if waived else True
    return np.where((states.margin > states.model.limits["tolerance"].to_numpy()) & counted, states.margin, 0)


class Rules(NamedTuple):
    """What a plan may leave undone and still count as sound. By default, nothing."""

    waived: frozenset[Limit] = frozenset()  # limits that no plan keeps
    shedding: bool = False  # whether load may go unserved, at its price
    co2_max_kg: tuple[float, ...] = ()  # by stage, in the place of caps that no plan keeps

    def caps(self, horizon: Horizon) -> np.ndarray:
        """The kg of CO2 that the whole profile may emit in each stage."""
        return np.array(self.co2_max_kg) if self.co2_max_kg else horizon.co2_max_kg

    @property
    def strict(self) -> bool:
        return not (self.waived or self.shedding)

    @property
    def waived_extra(self) -> list[str]:
        return [name for table, name, _ in self.waived if table == "extra"]

    def severity(self, states: States, extra: Audit | None = None) -> np.ndarray:
        """By step: above 0 where a limit is broken or, unless `shedding`, where a load within reach is not served."""
        severity = np.zeros(len(states))
        if len(steps := np.flatnonzero(states.violations)):
            severity[steps] = broken(states[steps], self.waived).sum(axis=1)
        if extra is not None and extra.excess.any():
            severity += extra.by_step(extra.severity * ~np.isin(extra.rows.name, self.waived_extra), len(states))
        return severity if self.shedding else severity + unserved_share(states)


def co2_excess(emitted_kg: Any, most_kg: Any) -> np.ndarray:
    """By how much a cap is missed, as a share of the emissions. A few grams are none."""
    excess = np.asarray(emitted_kg - most_kg)
    return np.where(excess > TOLERANCE_KW, excess, 0) / np.maximum(np.abs(emitted_kg), TOLERANCE_KW)


def extra_limit(name: str) -> Limit:
    return "extra", name, "limit"


def unserved_share(states: States) -> np.ndarray:
    """By step, the share of the demand that is not met. It counts the vehicles, and the loads that a supply reaches."""
    reached = states.model.load_network >= 0
    short = states.unserved_kw @ reached + states.excess_kw.sum(axis=1) + states.cut_kw.sum(axis=1)
    short += states.missing_kwh.sum(axis=1) / states.model.step_hours
    return np.where(states.unserved_kwh > 0, short, 0) / np.maximum(np.abs(states.load_kw).sum(axis=1), 1)


def missing_kwh(states: States) -> np.ndarray:
    """[steps, chargers in the order of their ids]: what their vehicles lack as they leave."""
    sessions, missing = states.model.sessions, states.missing_kwh
    if not sessions.bays:
        return missing
    names, charger = np.unique(sessions.charger[np.unique(sessions.bay, return_index=True)[1]], return_inverse=True)
    missing = missing @ (charger[:, None] == np.arange(len(names)))
    return (
        missing * (states.unserved_kwh > 0)[:, None] * (missing > TOLERANCE_KW * states.model.step_hours / len(names))
    )


def failures(states: States) -> np.ndarray:
    """[steps, loads + supplies + limits + chargers]: kW unserved and overdrawn, margins broken, and kWh missing."""
    counted = (states.unserved_kwh > 0)[:, None]
    short = np.maximum(states.unserved_kw, 0) * counted, states.excess_kw * counted
    return np.hstack([*short, broken(states, frozenset()), missing_kwh(states)])


def carrier_of(table: str) -> str | None:
    return schema.BRANCHES.get(table) or next((name for name, nodes in schema.NODES.items() if nodes == table), None)
