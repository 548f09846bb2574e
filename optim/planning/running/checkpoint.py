"""A search on disk, as JSON, so that a run that was stopped can go on."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from iesenv import InputError
from iesenv._folders import replacing_file
from iesenv.case import Case, fingerprint
from iesenv.case.growth import Investment
from optim.model.district import District
from optim.model.extra import Extra
from optim.planning.baseline import Accounts
from optim.planning.benders.bounding import Bounding
from optim.planning.benders.gap import Gap
from optim.planning.benders.known import Priced
from optim.planning.replay.days import Days
from optim.planning.replay.sample import Sample
from optim.planning.replay.violations import Rules
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.local import LocalSearch

FORMAT = 1
# The first release bounded a model with the temperatures of one plan. Such a bound may be false, and is not taken up.
_TRUE_BOUND = "priced"
_KEYS = {
    *("variants", "days", "weights", "shedding", "reference", "best", "candidate"),
    *("bound", "iterations", "rejected", "waived", "method"),
}
State = dict[str, Any]


class Checkpoint:
    """`states` has one entry for the whole horizon, or one for each stage of a myopic run that has begun."""

    def __init__(
        self, path: Path | None, case: Case, options: dict[str, Any], extras: list[Extra], resume: bool
    ) -> None:
        self._path, self.wanted = path, path is not None
        self._head: dict[str, Any] = {"format": FORMAT, "case": fingerprint(case), "options": options}
        if any(extras):
            self._head["extra"] = [extra.fingerprint() for extra in extras]
        self.states: list[State] = []
        self.history: list[list[Any]] = []
        self.seconds = 0.0
        self.baseline: list[Accounts] | None = None  # once its search has ended: the baseline, or nothing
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
            self.states, self.history = list(data["searches"]), list(data["history"])
            self.seconds = float(data["seconds"])
            if data.get("baseline") is not None:
                self.baseline = [
                    Accounts([Investment(*row) for row in rows], *rest) for rows, *rest in data["baseline"]
                ]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not the checkpoint of a plan, or is damaged. {afresh}") from error
        if case != self._head["case"]:
            raise InputError(f"The case has changed since {path} was written. {afresh}")
        if data.get("extra") != self._head.get("extra"):
            raise InputError(f"{path} was written with other limits or costs in `extra`. {afresh}")
        for name, value in options.items():
            if self._head["options"].get(name) != value:
                raise InputError(f"{path} was written with {name} = {value}. Resume with the same. {afresh}")

    def write(self, seconds: float) -> None:
        if self._path:
            data = self._head | {"seconds": self.seconds + seconds, "history": self.history, "searches": self.states}
            data["baseline"] = self.baseline
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing_file(self._path) as scratch:
                scratch.write_text(json.dumps(data, allow_nan=False, default=_plain), "utf-8")


def _plain(value: np.generic) -> Any:
    return value.item()


def _names(district: District) -> list[list[Any]]:
    """(table, id, type, whether it is an option, whether it points against the branch) of each variant."""
    flipped = [flag for net in district.networks.values() for flag in net.variants["flipped"]]
    names = district.variants[["table", "id", "type", "offered"]].to_numpy().tolist()
    return [[*name, bool(k < len(flipped) and flipped[k])] for k, name in enumerate(names)]


def snapshot(search: LocalSearch, bounding: Gap | None, resumed: State | None) -> State:
    """Plans are lists of positions in `variants`, by stage. Those are the master's, or else the plan's own.

    A scalable device's variant ends with its capacities.

    Until a resumed run has a master again, what the `resumed` one knew is kept.
    """
    assert search.best
    catalogue, days = search.catalogue, search.sample.days
    state: State = {"variants": [], "reference": None, "bound": None, "iterations": 0, "rejected": [], "method": {}}
    state[_TRUE_BOUND] = []
    if isinstance(bounding, Bounding) and bounding.search is search:
        state |= {
            "variants": _names(bounding.instance.district),
            "bound": bounding.bound if np.isfinite(bounding.bound) else None,
            "iterations": bounding.iterations,
            _TRUE_BOUND: [
                [stage, np.flatnonzero(on).tolist(), cost if cost < np.inf else None]
                for stage, on, cost in bounding.priced
            ],
            "method": {"cuts": list(bounding.cuts), "steps": list(bounding.steps)},
        }
    elif resumed and _same_instance(resumed, search):
        state = {key: resumed[key] for key in state}
    built = [catalogue.built(variants) for variants in search.best.layout]
    position = {(*name[:3], *name[5:]): k for k, name in enumerate(state["variants"]) if name[3]}
    unknown = [name for name in dict.fromkeys(name for stage in built for name in stage) if name not in position]
    position |= {name: k for k, name in enumerate(unknown, len(state["variants"]))}
    return state | {
        "variants": [*state["variants"], *([*name[:3], True, False, *name[3:]] for name in unknown)],
        "days": days.chosen,
        "weights": days.weights,
        "shedding": search.rules.shedding,
        "waived": sorted(search.rules.waived),
        "co2_max_kg": [most if most < np.inf else None for most in search.rules.co2_max_kg],
        "co2_bias_kg": np.atleast_1d(search.sample.co2_bias_kg).tolist(),
        "best": [[position[name] for name in stage] for stage in built],
        "candidate": None,
        "settled": search.settled,
        "district": fingerprint(catalogue.case),
    }


def _kept_layout(catalogue: Catalogue, state: State, key: str) -> np.ndarray | None:
    if not state[key]:
        return None
    names = [(stage, state["variants"][k]) for stage, listed in enumerate(state[key], 1) for k in listed]
    try:
        return catalogue.layout(Investment(stage, *name[:3], *name[5:]) for stage, name in names if name[3])
    except KeyError:  # an earlier stage of a myopic run has been planned anew
        return None


def kept_search(catalogue: Catalogue, state: State) -> tuple[Rules, Sample, np.ndarray] | None:
    """The rules, the days and the plan to go on from. The plan is replayed again, so no cost is taken on trust."""
    layout = _kept_layout(catalogue, state, "best" if state["best"] else "candidate")
    if layout is None or state.get("district", fingerprint(catalogue.case)) != fingerprint(catalogue.case):
        return None
    days = Days(tuple(state["days"]), tuple(state["weights"]))
    return _rules(state), Sample(catalogue.horizon, days, np.array(state.get("co2_bias_kg", 0.0))), layout


def _rules(state: State) -> Rules:
    caps = tuple(np.inf if most is None else most for most in state.get("co2_max_kg", ()))
    return Rules(frozenset(map(tuple, state["waived"])), state["shedding"], caps)


def _same_instance(state: State, search: LocalSearch) -> bool:
    """Whether the state's bound holds for this search's days and rules.

    Days of weight 0 that have come since leave it true.
    """
    days = Days(tuple(state["days"]), tuple(state["weights"])).with_check_days(list(search.sample.days.chosen))
    return _TRUE_BOUND in state and days == search.sample.days and _rules(state) == search.rules


def holds_for(state: State, search: LocalSearch, district: District) -> bool:
    """Whether the state's bound and cuts are for this master."""
    return _same_instance(state, search) and state["variants"] == _names(district)


def restore(bounding: Bounding, state: State) -> None:
    """Give a bounding the bound, the cuts and the priced stages of a state that `holds_for` it."""
    variants = np.arange(len(state["variants"]))
    bounding.iterations = state["iterations"]
    bounding.cuts, bounding.steps = state["method"].get("cuts", []), state["method"].get("steps", [])
    bounding.priced = [
        Priced(stage, np.isin(variants, on), np.inf if cost is None else cost) for stage, on, cost in state[_TRUE_BOUND]
    ]
    if state["bound"] is not None:
        bounding.raise_bound(min(state["bound"], bounding.cost))
