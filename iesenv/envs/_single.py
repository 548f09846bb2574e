"""One district as a Gymnasium environment."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from iesenv._errors import InputError
from iesenv.case import Case, fingerprint
from iesenv.envs import _limits
from iesenv.envs._batch import Batch, read_actions
from iesenv.envs._named import make_task
from iesenv.envs._opening import read_opening
from iesenv.envs._options import unknown
from iesenv.envs._task import Task

Vector = NDArray[np.float32]
Outcome = tuple[Vector, float, bool, bool, dict[str, Any]]

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 4}


@dataclass(frozen=True)
class _Saved:
    made_for: tuple[Any, ...]
    arrays: list[NDArray[Any]]
    random: np.random.Generator
    seed: int
    drawn: Task | None = None


class Described:
    """What the single and the batched environment both tell about their task."""

    _task: Task

    @property
    def case(self) -> Case:
        """In a single environment of a task that draws its cases, that of the present episode."""
        return self._task.case

    @property
    def action_names(self) -> tuple[str, ...]:
        """The id of the device, or of the load, that each entry of an action sets; then `kvar.ID` and `tap.ID`."""
        return self._task.action_names

    @property
    def observation_names(self) -> tuple[str, ...]:
        """What each entry of an observation shows."""
        return self._task.observation_names

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """The kind of limit of each entry of `info["constraint_costs"]`."""
        return tuple(_limits.KINDS)

    @property
    def episode_starts(self) -> tuple[int, ...]:
        """The rows of the split, from which `reset` draws."""
        return tuple(self._task.starts.tolist())

    @property
    def storage_value(self) -> dict[str, float]:
        """Money per kWh left in each store at the end, in the order of `info["stored_kwh"]`, and then the chargers'."""
        task = self._task
        return {task.model.ids["devices"][k]: float(task.value_per_kwh[k]) for k in (*task.stores, *task.chargers)}

    @property
    def reward_scale(self) -> float:
        """Reward per unit of money."""
        return self._task.reward_scale

    def action_for(self, setpoints: Mapping[str, float]) -> Vector:
        """The action for set points in kW, by id. Devices that are not named get the case's own set point.

        As in `simulate`, a balancing device ignores its set point, and a load's is the amount shed there.
        `kvar.ID` and `tap.ID` name the other controls, which otherwise keep their defaults.
        """
        return self._task.action_for(setpoints)


def check_render_mode(render_mode: str | None) -> str | None:
    if render_mode is not None and render_mode not in METADATA["render_modes"]:
        raise unknown("render_mode", render_mode, METADATA["render_modes"])
    return render_mode


class DistrictEnv(Described, gym.Env[Vector, Vector]):
    """Run a district's devices, a step of its profiles at a time, in the exact physics of its networks.

    ## Actions

    One entry in [-1, 1] for each device that is not `balancing`, and for each reactive control and tap changer, named
    by `action_names`. Entries beyond that range are clipped, and a device then does as much of its set point as it
    can. A tap goes to the nearest whole position. NaN is an error.

    | Entry                   | -1                 | 0    | 1                     |
    |-------------------------|--------------------|------|-----------------------|
    | battery, heat_storage   | charge at capacity | rest | discharge at capacity |
    | any other device        | off                | half | capacity              |
    | a load, with `shedding` | served             | half | its peak is shed      |
    | kvar.ID                 | `kvar_min`         | half | `kvar_max`            |
    | tap.ID                  | `tap_min`          | half | `tap_max`             |

    ## Observations

    Float32 in [-2, 2], named by `observation_names`. They describe the step that the action will apply to. A
    scaled value x beyond [-1, 1] is shown as sign(x) (2 - 1/|x|), so none is clipped.

    | Name                        | Value                                    | 1 stands for          |
    |-----------------------------|------------------------------------------|-----------------------|
    | day_sin, day_cos, week_...  | the local time of day, week and year     |                       |
    | episode_left                | steps to go                              | the whole episode     |
    | stored.ID                   | energy in a store                        | full                  |
    | peak.ID                     | a charged supply's peak so far           | all loads' `kw`       |
    | available.ID                | a device's profile                       | its capacity          |
    | must_run.ID                 | if it has a profile                      | all that is available |
    | efficiency.ID               | if it has a profile                      | 1; for a heat pump, 5 |
    | price.ID, export_price.ID   | a supply's prices per kWh                | `price_scale`         |
    | co2.ID, fuel_co2.ID         | if it has a profile                      | 1 kg/kWh              |
    | max_kw.ID, export_max_kw.ID | if it has a profile                      | all loads' `kw`       |
    | load.CARRIER                | total demand                             | the sum of its `kw`   |
    | load_kvar.power             | if a load has a `kvar_profile`           | the sum of all `kvar` |
    | temperature.PROFILE         | a heat network's profile                 | 100 °C                |
    | NAME+3h                     | the forecast of any of these that varies | as NAME               |
    | in_service.TABLE.ID         | with outages                             | in service            |

    Committed units add `on.ID`, `locked.ID` and `last_kw.ID`. Chargers add `least_kw.ID`, `most_kw.ID`, `needed.ID`,
    `behind.ID`, `due.ID+3h`, `plugged.ID` and `arriving.ID`. docs/environment.md defines them.

    `network_state` adds the results of the last step, which are 0 where no supply reaches:

    | Name                                           | 1 stands for                  |
    |------------------------------------------------|-------------------------------|
    | v_pu.buses.ID                                  | 1.1 pu, and 0 for 1 pu        |
    | p_bar.gas_nodes.ID                             | the highest supply's pressure |
    | supply_c.heat_nodes.ID, return_c.heat_nodes.ID | 100 °C                        |
    | dp_bar.heat_nodes.ID                           | 10 bar                        |
    | loading.TABLE.ID                               | the rating                    |
    | kw.supplies.ID                                 | the sum of all loads' `kw`    |

    ## Reward and info

        reward = -reward_scale * (cost + storage_cost + penalty)
        penalty = violation_penalty * violation * step hours

    With `version=1`, which is `iesenv/District-v1`, a violation is a share of its limit's band, and a step with any
    pays for a further 1. A store pays to refill what it has lost, step by step, and earns nothing for a surplus.

    `info` has the same keys after `reset` and after every step:

    | Key                  | Value                                                                          |
    |----------------------|--------------------------------------------------------------------------------|
    | cost                 | of the step, as `simulate` counts it, with unserved energy and any new peak    |
    | violation            | the sum of all excesses over limits, each as a share of its limit              |
    | unserved_kwh, co2_t  | of the step                                                                    |
    | storage_cost         | 0 until the last step; then the value of what the stores lost over the episode |
    | penalty              | for the violation, in money                                                    |
    | constraint_costs     | the violation by kind, in the order of `constraint_names`                      |
    | supply_kw            | from each supply in service, in the case's order; below 0 for an export        |
    | setpoints_kw         | as applied, in the order of `action_names`, with kvar and taps as they are     |
    | stored_kwh           | now, in the order of `storage_value`                                           |
    | row                  | of the profiles, which the next action applies to                              |

    An episode ends as `truncated`, and never as `terminated`.

    Args:
        case: a `Case`, a path, the name of a bundled case, or one of `TASKS`, which brings its own defaults.
        render_mode: None or "rgb_array".
        episode_hours: a day by default, or the whole profile if shorter. A case of one step repeats it.
        split: where episodes start: "train" (default), "validation", "test" or "all".
        forecast_hours: forecast every step up to this lead (24), or only the leads in a list.
        forecast_error: multiplies the errors of forecasts (1). 0 is perfect foresight.
        network_state: also observe voltages, pressures, temperatures and loadings.
        node_loads: also observe the load at each node.
        district_scale: also observe the sizes of the loads, devices and supplies.
        shedding: add an entry to the action for each load.
        violation_penalty: money for a violation of 1 lasting an hour; by default `price_scale` x all `kw`.
        storage_value: money per kWh left, by a store's id; by default the lower quartile of the price.
        price_scale: money per kWh; by default a fortieth of the cost of unserved energy.
        reward_scale: by default 1 / (`price_scale` x all `kw` x step hours).
        device_outages, branch_outages: the share of the time that each is out of service (0).
        repair_hours: the mean length of an outage (4).
        version: of the reward: 0 or 1.
        safe_actions: move each unsafe action to the nearest safe one, and say so in `info["intervened"]`.
    """

    metadata = METADATA

    def __init__(
        self, case: Case | str | PathLike[str] = "park", *, render_mode: str | None = None, **options: Any
    ) -> None:
        self.render_mode = check_render_mode(render_mode)
        self._given = make_task(case, options)
        self._take(self._given)
        self._started = False
        self._held_id = 0  # its own while a scored policy chooses, so that a copy is free
        self.action_space = self._task.action_space()
        self.observation_space = self._task.observation_space()

    def _take(self, task: Task) -> None:
        """The one that was given, or one that was drawn from it."""
        self._task, self._batch = task, Batch(task, 1)

    def __copy__(self) -> "DistrictEnv":
        # A shallow copy would share the arrays that hold the episode.
        return copy.deepcopy(self)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        """Begin an episode.

        The options are `start`, any row or time, and the measured state as `simulate` takes it: `stored_kwh`,
        `running_hours`, `running_kw` and `peak_kw`.
        """
        self._check_free()
        opening = read_opening(self._given, options)
        super().reset(seed=seed)
        if self._given.draw:
            self._take(self._given.redrawn(self.np_random))
        self._batch.reset([(0, self.np_random, opening)])
        self._started = True
        observation, _, _, _, info = self._outcome()
        return observation, info

    def step(self, action: ArrayLike) -> Outcome:
        self._check_free()
        return self._step(action)

    def _step(self, action: ArrayLike) -> Outcome:
        self._check_started()
        if self._batch.episodes.step[0] == self._task.steps:
            raise gym.error.ResetNeeded("The episode is over. Call reset() to begin another.")
        self._batch.step(read_actions(self._task, action, (len(self._task.action_names),)))
        return self._outcome()

    def try_action(self, action: ArrayLike) -> Outcome:
        """What `step` would return, with the environment left as it is."""
        saved = self._batch.save()
        try:
            return self._step(action)
        finally:
            self._batch.restore(saved)

    def get_state(self) -> object:
        """A picklable snapshot for `set_state`, with the random generator, so later episodes repeat too."""
        self._check_started()
        drawn = self._task if self._given.draw else None
        return _Saved(self._identity(), self._batch.save(), copy.deepcopy(self.np_random), self.np_random_seed, drawn)

    def set_state(self, state: object) -> tuple[Vector, dict[str, Any]]:
        """Go back to a snapshot, from this environment or its like, and return its observation and info."""
        self._check_free()
        if not isinstance(state, _Saved) or state.made_for != self._identity():
            raise InputError("This is not a state from get_state() of an environment with this case and options.")
        if state.drawn and state.drawn is not self._task:
            self._take(state.drawn)
        self._batch.restore(state.arrays)
        self._np_random, self._np_random_seed = copy.deepcopy(state.random), state.seed
        self._started = True
        observation, _, _, _, info = self._outcome()
        return observation, info

    def forecast(self) -> pd.DataFrame:
        """Every profile as the agent is told it, unscaled, for each step from now to the longest lead."""
        self._check_started()
        model, told = self._task.model, self._batch.forecast(0)
        lead = pd.Index(np.arange(len(told)) * model.step_hours, name="lead_hours")
        return pd.DataFrame(told[:, 1:], index=lead, columns=list(model.series_names[1:]))

    def render(self) -> Any:
        """The networks after the last step, as an array of height x width x RGB."""
        if self.render_mode is None:
            gym.logger.warn('To render, make the environment with render_mode="rgb_array".')
            return None
        from iesenv.envs._picture import draw

        self._check_started()
        return draw(self._batch, 0)

    def _check_started(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() first.")

    @contextmanager
    def _held(self) -> Iterator[None]:
        self._held_id = id(self)
        try:
            yield
        finally:
            self._held_id = 0

    def _check_free(self) -> None:
        if self._held_id and self._held_id == id(self):
            raise InputError(
                "A policy must not step, reset or restore the environment that scores it. "
                "To look ahead, use try_action or a copy."
            )

    def _identity(self) -> tuple[Any, ...]:
        task, cache = self._given, self._given.case._cache
        if "fingerprint for states" not in cache:
            cache["fingerprint for states"] = fingerprint(task.case)
        scoring = (
            task.strict,
            task.draw is None,
            task.options.safe_actions,
            task.reward_scale,
            task.penalty,
            task.price_scale,
            task.value_per_kwh.tolist(),
        )
        return cache["fingerprint for states"], task.steps, task.action_names, task.observation_names, scoring

    def _outcome(self) -> Outcome:
        """Spelt out, since building `info` in a loop would take a tenth of the step."""
        task, batch, episodes = self._task, self._batch, self._batch.episodes
        cost, violation, unserved_kwh, co2_t, storage_cost, penalty, reward = batch.figures[0].tolist()
        reports, parts, step = batch.reports[0].copy(), task.reported, episodes.step.item()
        info = {
            "cost": cost,
            "violation": violation,
            "unserved_kwh": unserved_kwh,
            "co2_t": co2_t,
            "storage_cost": storage_cost,
            "penalty": penalty,
            "setpoints_kw": reports[parts["setpoints_kw"]],
            "stored_kwh": reports[parts["stored_kwh"]],
            "supply_kw": reports[parts["supply_kw"]],
            "constraint_costs": reports[parts["constraint_costs"]],
            "row": episodes.start.item() + step,
        }
        if task.options.safe_actions:
            info["intervened"] = batch.intervened.item()
        return batch.observations[0].copy(), reward, False, step == task.steps, info
