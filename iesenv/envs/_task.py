"""A control task: everything about an environment that follows from its case and its options."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray

from iesenv._errors import InputError
from iesenv.case import Case, assets, timeline
from iesenv.case.schema import BRANCHES
from iesenv.envs import _kernel, _limits
from iesenv.envs._operation import find_operation
from iesenv.envs._options import Options, check_number, unknown, whole_steps
from iesenv.envs._prices import cheap_prices, most_gain, refill_prices
from iesenv.envs._readings import columns, network_readings
from iesenv.envs._scale import sizes
from iesenv.envs._signals import CLOCK, clock, find_signals, nominal_kw
from iesenv.envs._splits import SPLITS, episode_starts
from iesenv.physics.model import build
from iesenv.physics.peaks import Peaks, peak_charges

Floats = NDArray[np.float64]
Draw = Callable[[Case, np.random.Generator], Case]
_REPORTED = "setpoints_kw", "stored_kwh", "supply_kw", "constraint_costs"


class Task:
    """Shared by all districts of a batch, and never changed. With `draw`, each episode has one of its own."""

    def __init__(self, case: Case, options: Options, draw: Draw | None = None) -> None:
        self.case, self.options, self.draw = case, options, draw
        self.model = model = build(case)
        self.charged = np.flatnonzero(assets.arrays(model.case, "supplies")["peak_price_per_kw"])
        self.day = timeline.steps_per_day(case)
        self.steps = self._episode_steps()
        self.leads = self._leads()
        self.horizon = max(self.leads, default=0)
        self.starts, self.held_out = episode_starts(model.steps, self.day, self.steps, options.split)

        # Unserved energy is the one price that every case has, in its own currency and outside the profiles.
        self.price_scale = options.price_scale or model.unserved_per_kwh / 40 or 0.25
        self.size_kw = float(np.abs(nominal_kw(model.case)).sum() or model.capacity_kw.sum() or 1.0)
        hourly_cost = self.price_scale * self.size_kw
        self.reward_scale = options.reward_scale or 1 / (hourly_cost * model.step_hours)
        self.strict = options.version == 1

        self.stores = np.flatnonzero(model.capacity_kwh > 0)
        self.store_names = tuple(model.ids["devices"][k] for k in self.stores)
        self.chargers = np.flatnonzero(model.work.devices["charger"])
        self.first_state = model.first_state()
        self.value_per_kwh = self._storage_values()
        self.signals = find_signals(model, self.price_scale, options.node_loads)
        self.outage_share = self._outage_shares()
        self.failing = np.flatnonzero(self.outage_share)
        self.regulator_names = tuple(map("{}.{}".format, model.regulators.quantity, model.regulators.id))
        self.action_names, self.controls = self._controls()
        names, self.sensing = self._sensing()
        own, self.operation = find_operation(model, self.leads, self.value_per_kwh, options.device_outages > 0)
        self.sizes = sizes(model, self.size_kw) if options.district_scale else {}
        self.observation_names = *names, *own, *self.sizes
        self.operation_entries = slice(len(names), len(names) + len(own))
        self.penalty = options.violation_penalty or 0.0
        if options.violation_penalty is None:
            self.penalty = (self._most_gain() if self.strict else 0.0) or hourly_cost
        self.scoring = self._scoring()
        counts = len(self.action_names), len(self.stores), len(model.supply_node), len(_limits.KINDS)
        ends = np.cumsum([0, *counts]).tolist()
        self.reported = dict(zip(_REPORTED, map(slice, ends, ends[1:]), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (self.case, self.options, self.draw)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self

    def redrawn(self, random: np.random.Generator) -> "Task":
        """For one episode. The split is part of the draw's seed, so no seed leads from training to a test's case.

        All draws keep this `reward_scale`, so that a reward stands for the same money throughout a batch.
        """
        assert self.draw is not None
        seed = SPLITS.index(self.options.split), int(random.integers(2**63))
        case = self.draw(self.case, np.random.default_rng(seed))
        return Task(case, replace(self.options, reward_scale=self.reward_scale))

    def action_space(self) -> Space[Any]:
        return Box(-1.0, 1.0, (len(self.action_names),), np.float32)

    def observation_space(self) -> Space[Any]:
        return Box(-_kernel.BOUND, _kernel.BOUND, (len(self.observation_names),), np.float32)

    def start_row(self, start: Any) -> int:
        """The row where an episode starts, given as a row or a time."""
        hours = None if self.model.steps == 1 else self.steps * self.model.step_hours
        return timeline.window(self.case, start, hours).start

    def rows(self, first: int, count: int) -> NDArray[np.int64]:
        """Consecutive rows. Past the end of the profile, its last row holds."""
        return np.minimum(np.arange(first, first + count), self.model.steps - 1)

    def peaks(self, start: int) -> Peaks:
        """The charges of the episode that starts in this row."""
        return peak_charges(self.model.case, self.rows(start, self.steps))

    def action(
        self, setpoints_kw: Floats, shed_kw: Floats | None = None, regulators: Floats | None = None
    ) -> NDArray[np.float32]:
        """The action nearest to a set point for every device, an amount shed at every load, and these regulators."""
        controls = self.controls
        shed = np.zeros(len(controls.load)) if shed_kw is None else shed_kw[controls.load]
        regulators = self.model.regulators.default if regulators is None else regulators
        offset = np.concatenate([setpoints_kw[controls.device], shed, regulators]) - controls.middle
        action = np.divide(offset, controls.half, out=np.zeros_like(offset), where=controls.half > 0)
        return np.clip(action, -1, 1).astype(np.float32)

    def action_for(self, setpoints: Mapping[str, float]) -> NDArray[np.float32]:
        devices, loads = self.model.ids["devices"], self.model.ids["loads"]
        kw, shed = self.model.default_kw.copy(), np.zeros(len(loads))
        regulators = self.model.regulators.default.copy()
        if not hasattr(setpoints, "items"):
            raise InputError("Set points must be a dict from a device's id to kW.")
        for name, value in setpoints.items():
            value = check_number(f"The set point of {name!r}", value)
            if name in devices:
                kw[devices.index(name)] = value
            elif name in self.regulator_names:
                regulators[self.regulator_names.index(name)] = value
            elif name in self.model.sessions.id:
                raise InputError(f"{name!r} is a session. An action sets only its charger's total: leave it out.")
            elif name not in loads:
                raise unknown("device in service named", name, [*devices, *self.regulator_names])
            elif self.options.shedding or value <= 0 or self.model.load_network[loads.index(name)] < 0:
                shed[loads.index(name)] = value
            else:
                raise InputError(f"{name!r} is a load. To shed it, make the environment with shedding=True.")
        return self.action(kw, shed, regulators)

    def _episode_steps(self) -> int:
        rows, hours = self.model.steps, self.options.episode_hours
        repeats = rows == 1 and not self.model.sessions.bays
        if hours is None:
            return self.day if repeats else min(self.day, rows)
        steps = whole_steps("episode_hours", hours, self.model.step_hours)
        if steps > rows and not repeats:
            raise InputError(
                f"episode_hours is {hours:g}, but the profiles cover {rows * self.model.step_hours:g} hours."
            )
        return steps

    def _leads(self) -> list[int]:
        hours, step = self.options.forecast_hours, self.model.step_hours
        if isinstance(hours, Iterable) and not isinstance(hours, str):
            return sorted({whole_steps("forecast_hours", lead, step) for lead in hours})
        return list(range(1, int(check_number("forecast_hours", hours, at_least=0) / step + 1e-9) + 1))

    def _storage_values(self) -> Floats:
        """By device: money per kWh that a store has lost by the end, or that a charger is behind."""
        model, (starts, _) = self.model, episode_starts(self.model.steps, self.day, self.steps, "train")
        rows = np.unique(starts[:, None] + self.rows(0, self.steps))
        refilled = model.work.devices["charger"] | (model.is_store & self.strict)
        value = np.where(refilled, refill_prices(model, rows), cheap_prices(model, rows))
        known = [model.ids["devices"][k] for k in (*self.stores, *self.chargers)]
        for name, given in (self.options.storage_value or {}).items():
            if name not in known:
                raise unknown("store or charger" if len(self.chargers) else "store", name, known)
            k = model.ids["devices"].index(name)
            value[k] = check_number(f"storage_value of {name!r}", given, at_least=0 if refilled[k] else -np.inf)
        return value

    def _most_gain(self) -> float:
        sheds = slice(len(self.controls.device), len(self.controls.device) + len(self.controls.load))
        peak_price = self.peaks(int(self.starts[0])).price.sum()
        return most_gain(self.model, 2 * self.controls.half[sheds].sum(), peak_price)

    def _outage_shares(self) -> Floats:
        """The share of the time that each device, and then each branch, is out of service."""
        counts = len(self.model.ids["devices"]), sum(len(self.model.ids[table]) for table in BRANCHES)
        return np.repeat([float(self.options.device_outages), float(self.options.branch_outages)], counts)

    def _controls(self) -> tuple[tuple[str, ...], _kernel.Controls]:
        model = self.model
        device = np.flatnonzero(~model.balancing)
        load = np.arange(len(model.ids["loads"]) if self.options.shedding else 0)
        peak = np.maximum(model.load_kw(range(model.steps)).max(axis=0), 0) if len(load) else np.zeros(0)
        high = np.concatenate([model.capacity_kw[device], peak, model.regulators.high])
        least_kw = np.where(model.is_store, -model.capacity_kw, 0.0)[device]
        low = np.concatenate([least_kw, np.zeros(len(load)), model.regulators.low])
        names = (*(model.ids["devices"][k] for k in device), *(model.ids["loads"][k] for k in load))
        if twice := set(names).intersection(self.regulator_names):
            raise InputError(f"{min(twice)!r} is an id, and also names a control in the action. Change the id.")
        names += self.regulator_names
        return names, _kernel.Controls(device, load, (high + low) / 2, (high - low) / 2, model.steps - 1)

    def _scoring(self) -> _kernel.Scoring:
        devices, loads = columns(self.model, "device_kw"), columns(self.model, "shed_kw")
        stored = columns(self.model, "stored_kwh")[self.stores]
        others = np.r_[columns(self.model, "regulators"), stored, columns(self.model, "supply_kw")]
        return _kernel.Scoring(
            figure_column=columns(self.model, "cost", "violation", "unserved_kwh", "co2_kg"),
            reported_column=np.concatenate([devices[self.controls.device], loads[self.controls.load], others]),
            value_per_kwh=self.value_per_kwh * self.model.is_store,
            charged_column=columns(self.model, "supply_kw")[self.charged],
            limits=self.model.work.limits,
            limit_kind=_limits.kinds(self.model),
            limit_weight=_limits.per_band(self.model) if self.strict else np.ones(len(self.model.work.limits)),
            series=self.operation.series,
            strict=self.strict,
            penalty=float(self.penalty * self.model.step_hours),
            reward_scale=float(self.reward_scale),
            steps=self.steps,
        )

    def _sensing(self) -> tuple[tuple[str, ...], _kernel.Sensing]:
        model, signals = self.model, self.signals
        readings = [(signal, 0) for signal in range(len(signals.names))]
        readings += [(signal, lead) for signal in np.flatnonzero(signals.varies).tolist() for lead in self.leads]
        every_asset = [f"{table}.{name}" for table in ("devices", *BRANCHES) for name in model.ids[table]]
        network = network_readings(model, self.size_kw) if self.options.network_state else []
        names = (
            *CLOCK,
            "episode_left",
            *(f"stored.{name}" for name in self.store_names),
            *(f"peak.{model.ids['supplies'][k]}" for k in self.charged),
            *(signals.names[k] + (f"+{lead * model.step_hours:g}h" if lead else "") for k, lead in readings),
            *(f"in_service.{every_asset[k]}" for k in self.failing),
            *(reading.name for reading in network),
        )
        return names, _kernel.Sensing(
            clock=clock(self.case),
            store=self.stores,
            store_kwh=model.capacity_kwh[self.stores],
            size_kw=self.size_kw,
            terms=np.ascontiguousarray(signals.terms[self.rows(0, model.steps + self.horizon)].T),
            last_row=model.steps - 1,
            first_term=signals.first_term,
            term_walk=signals.term_walk,
            is_share=signals.is_share,
            varying=np.flatnonzero(signals.varies),
            leads=np.array(self.leads, dtype=np.uint64),
            failing=self.failing,
            network_column=np.array([reading.column for reading in network], dtype=np.int64),
            network_centre=np.array([reading.centre for reading in network], dtype=float),
            network_scale=np.array([reading.scale for reading in network], dtype=float),
            steps=self.steps,
        )
