"""A town under a plan: how each building is heated, and which branches are in service, stage by stage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv import Case
from iesenv.case import assets, growth, merging, timeline
from iesenv.case.schema import BRANCHES
from optim.report import style, words
from optim.report.timetable import Timetable

LEAST_LOADS = 50  # Without a choice of heating, so many heat loads make a town.
_HEAT_PUMP = 1.5  # Electric heating is called a heat pump from this mean efficiency on.
_JOINS = "joins the heat network", "join the heat network"
# By source, in the order of every chart. A source's second and later types take its next colours.
_COLOURS = {
    "heat": (style.CARRIERS["heat"], "#d8639e"),
    "power": (style.CARRIERS["power"], "#1d9c9c", "#5560c8"),
    "gas": ("#dfa00f", "#e07b2e"),
    "fuel": ("#7d5ba6", "#2f9e6b", "#8c6d4f"),
    "": ("#7f8b98",),
}


class Heating(NamedTuple):
    name: str
    source: str
    colour: str
    phrase: tuple[str, str]  # what one building does to get it, and what several do


def is_town(case: Case) -> bool:
    loads = assets.arrays(case, "loads")
    return bool(loads["heated"].any() or (loads["carrier"] == "heat").sum() >= LEAST_LOADS)


class Town:
    """Its two tables have a row for each stage in which a thing is there. Stage 0 is today.

    `buildings`: `stage`, `row` of the loads, `heating` as a place in `heatings`, `source`, `kwh` a year, `since`.
    `branches`: `stage`, `table`, `row`, `type`, `length_m`, `diameter_mm`, `since`, and whether it was `reinforced`.
    """

    def __init__(self, case: Case, investments: pd.DataFrame) -> None:
        self.case, self.timetable, self.heatings = case, Timetable.of(case), heatings(case)
        self.last = len(self.timetable.stages)
        self.stages = range(self.last + 1)
        self._made = [item for item in growth.read_investments(investments) if not item.switches]
        cases = [growth.in_stage(case, [i for i in self._made if i.stage <= s], max(s, 1)) for s in self.stages]
        self.buildings = pd.concat(self._buildings(cases), ignore_index=True)
        self.branches = pd.concat((f for table in BRANCHES for f in self._branches(table, cases)), ignore_index=True)

    def heading(self, stage: int) -> str:
        return self.timetable.heading(stage) if stage else "Today"

    def of(self, table: str, stage: int | None = None) -> pd.DataFrame:
        """The branches of one table, in one stage or in all."""
        own = self.branches[self.branches["table"] == table]
        return own if stage is None else own[own["stage"] == stage]

    def gone(self, table: str) -> pd.DataFrame:
        """The branches that are out of service in the end, each as it last was, with the `stage` in which it goes."""
        final = self.of(table).drop_duplicates("row", keep="last")
        return final[final["stage"] < self.last].assign(stage=lambda frame: frame["stage"] + 1)

    def by_heating(self, column: str | None = None) -> pd.DataFrame:
        """[heatings in use, stages]: the number of buildings, or the sum of a column."""
        groups = self.buildings.groupby(["heating", "stage"])
        sums = groups[column].sum() if column else groups.size()
        return sums.unstack(fill_value=0).reindex(columns=self.stages, fill_value=0)

    def _invested(self, table: str, stage: int) -> np.ndarray:
        ids = {item.id for item in self._made if item.stage == stage and item.table == table}
        return np.array([id_ in ids for id_ in self.case._content.tables[table]["id"]], bool)

    def _buildings(self, cases: list[Case]) -> Iterator[pd.DataFrame]:
        loads = self.case._content.tables["loads"]
        before, since = np.full(len(loads["id"]), -1), np.zeros(len(loads["id"]), int)
        sources = np.array([heating.source for heating in self.heatings], object)
        for stage, now in enumerate(cases):
            there = (loads["carrier"] == "heat") & assets.is_there(assets.arrays(self.case, "loads"), max(stage, 1))
            heating = np.where(there, heating_of(now), -1)
            since = np.where((heating != before) | self._invested("loads", stage), stage, since)
            columns = {"heating": heating, "source": sources[heating], "kwh": _yearly_kwh(now), "since": since}
            yield pd.DataFrame({"stage": stage, "row": np.arange(len(there)), **columns})[there]
            before = heating

    def _branches(self, table: str, cases: list[Case]) -> Iterator[pd.DataFrame]:
        ids = self.case._content.tables[table]["id"]
        before, since, reinforced = np.zeros(len(ids), bool), np.zeros(len(ids), int), np.zeros(len(ids), bool)
        for stage, now in enumerate(cases):
            columns, invested = assets.arrays(now, table), self._invested(table, stage)
            rows = merging.positions(ids, columns["id"])
            there = np.isin(np.arange(len(ids)), rows)
            since = np.where(there & (invested | ~before), stage, since)
            reinforced = np.where(invested, before, reinforced)
            sizes = {name: columns.get(name, np.full(len(rows), np.nan)) for name in ("length_m", "diameter_mm")}
            state = {"type": columns["type"], **sizes, "since": since[rows], "reinforced": reinforced[rows]}
            yield pd.DataFrame({"stage": stage, "table": table, "row": rows, **state})
            before = there


def heatings(case: Case) -> list[Heating]:
    """The case's heating types by source, between that of a plain heat load and none at all."""
    types, names = assets.arrays(case, "heating_types"), words.own_names(case, "heating_types")
    found = [Heating("Heat network", "heat", _COLOURS["heat"][0], _JOINS)]
    for row in _by_source(case).tolist():
        id_, source = types["id"][row], types["source"][row]
        name, colours = names.get(id_, id_), _COLOURS[source]
        phrase = _JOINS if source == "heat" else (f"switches to “{name}”", f"switch to “{name}”")
        if source == "power" and timeline.series(case, types["efficiency"][row]).mean() >= _HEAT_PUMP:
            phrase = "takes a heat pump", "take a heat pump"
        colour = colours[sum(each.source == source for each in found[1:]) % len(colours)]
        found.append(Heating(name, source, colour, phrase))
    return [*found, Heating("No heating yet", "", _COLOURS[""][0], ("has no heating", "have no heating"))]


def _by_source(case: Case) -> np.ndarray:
    sources = assets.arrays(case, "heating_types")["source"]
    return np.argsort([list(_COLOURS).index(source) for source in sources], kind="stable").astype(int)


def heating_of(case: Case) -> np.ndarray:
    """Each heat load's place in `heatings`. One without a type is on the heat network once that reaches its node."""
    loads, types = assets.arrays(case, "loads"), assets.arrays(case, "heating_types")["id"][_by_source(case)]
    pipes, supplies = assets.arrays(case, "heat_pipes"), assets.arrays(case, "supplies")
    reached = {*pipes["from"], *pipes["to"], *supplies["node"][supplies["carrier"] == "heat"]}
    connected = ~loads["heated"] & np.array([node in reached for node in loads["node"]], bool)
    place = merging.positions(types, loads["type"]) + 1
    return np.where((place > 0) | connected, place, len(types) + 1)


def _yearly_kwh(case: Case) -> np.ndarray:
    loads = assets.arrays(case, "loads")
    means = {profile: timeline.series(case, profile).mean() for profile in set(loads["profile"])}
    return loads["kw"] * [means[profile] for profile in loads["profile"]] * 24 * case.settings["planning.days_per_year"]
