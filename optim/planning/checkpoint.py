"""A search on disk, as JSON, so that a run that was stopped can go on."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from iesenv import InputError
from iesenv._folders import replacing_file
from iesenv.case import Case, fingerprint
from optim.planning.days import Days
from optim.planning.search import Rejection, Search

FORMAT = 1
_KEYS = {
    *("variants", "days", "weights", "shedding", "reference", "best", "candidate"),
    *("bound", "iterations", "rejected", "waived", "method"),
}
State = dict[str, Any]


class Checkpoint:
    """`states` has one entry for the whole horizon, or one for each stage of a myopic run that has begun."""

    def __init__(self, path: Path | None, case: Case, options: dict[str, Any], resume: bool) -> None:
        self._path = path
        self._head = {"format": FORMAT, "case": fingerprint(case), "options": options}
        self.states: list[State] = []
        self.history: list[list[Any]] = []
        self.seconds = 0.0
        if resume and path is None:
            raise InputError("To resume, name the checkpoint file.")
        if resume and path and path.exists():
            self._read(path)

    def _read(self, path: Path) -> None:
        afresh = "Plan without resuming to start afresh."
        try:
            data = json.loads(path.read_text("utf-8"))
            if data["format"] > FORMAT:
                raise InputError(f"{path} has format {data['format']}, from a later release. Upgrade iesenv.")
            if any(_KEYS - set(state) for state in data["searches"]):
                raise KeyError
            case, options = data["case"], dict(data["options"])
            self.states, self.history, self.seconds = (
                list(data["searches"]),
                list(data["history"]),
                float(data["seconds"]),
            )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not the checkpoint of a plan, or is damaged. {afresh}") from error
        if case != self._head["case"]:
            raise InputError(f"The case has changed since {path} was written. {afresh}")
        for name, value in options.items():
            if self._head["options"].get(name) != value:  # type: ignore[attr-defined]
                raise InputError(f"{path} was written with {name} = {value}. Resume with the same. {afresh}")

    def write(self, seconds: float) -> None:
        if self._path:
            data = self._head | {"seconds": self.seconds + seconds, "history": self.history, "searches": self.states}
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing_file(self._path) as scratch:
                scratch.write_text(json.dumps(data, allow_nan=False, default=_plain), "utf-8")


def _plain(value: np.generic) -> Any:
    return value.item()


def _names(search: Search) -> list[list[Any]]:
    """(table, id, type, whether it is an option, whether it points against the branch) of each variant."""
    district = search.task.district
    flipped = [flag for net in district.networks.values() for flag in net.variants["flipped"]]
    names = district.variants[["table", "id", "type", "offered"]].to_numpy().tolist()
    return [[*name, bool(k < len(flipped) and flipped[k])] for k, name in enumerate(names)]


def snapshot(search: Search) -> State:
    def listed(on: np.ndarray | None) -> list[list[int]] | None:
        return None if on is None else [np.flatnonzero(stage).tolist() for stage in on]

    return {
        "variants": _names(search),
        "days": search.task.days.chosen,
        "weights": search.task.days.weights,
        "shedding": search.task.shedding,
        "reference": listed(search.task.reference),
        "best": listed(search.best.priced.on if search.best else None),
        "candidate": listed(search.candidate.on if search.candidate else None),
        "bound": search.bound if np.isfinite(search.bound) else None,
        "iterations": search.iterations,
        "rejected": [[stage, listed(np.array([on, involved]))] for stage, on, involved in search.rejected],
        "waived": sorted(search.waived),
        "method": search.memory,
    }


def restore(search: Search, state: State) -> None:
    """Plans are priced and replayed again, so no cost is taken on trust."""
    if state["variants"] != _names(search):
        return  # an earlier stage of a myopic run has been planned anew

    def plan(listed: list[list[int]]) -> np.ndarray:
        return np.array([np.isin(np.arange(len(state["variants"])), stage) for stage in listed])

    search.report("reading the checkpoint")
    search.change(
        days=Days(tuple(state["days"]), tuple(state["weights"])),
        shedding=state["shedding"],
        reference=plan(state["reference"]) if state["reference"] else None,
    )
    search.iterations, search.memory = state["iterations"], state["method"]
    search.rejected = [Rejection(stage, *plan(pair)) for stage, pair in state["rejected"]]
    search.waived = frozenset(map(tuple, state["waived"]))
    if state["best"]:
        replays = search.replay(plan(state["best"]), whole=True)
        if not any(search.faults(states).any() for states in replays):
            search.accept(plan(state["best"]), replays)
    if state["candidate"]:
        search.price(plan(state["candidate"]))
    if state["bound"] is not None:
        search.raise_bound(state["bound"])
