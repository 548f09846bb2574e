"""The policies that solve a dispatch: once with perfect foresight, or at every step on the forecasts."""

import math

import gymnasium as gym
import numpy as np

from iesenv.envs import DistrictEnv
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.dispatching.optimise import optimise
from optim.policies._baselines import Policy, Vector


def steps_left(env: DistrictEnv) -> int:
    env._check_started()
    left = env._task.steps - int(env._batch.episodes.step[0])
    if not left:
        raise gym.error.ResetNeeded("The episode is over, so there is no action to choose.")
    return left


def believed(env: DistrictEnv) -> Model:
    """The model whose rows are the forecasts, from the coming step to the horizon or the episode's end."""
    left = steps_left(env)
    return env._task.model._replace(series=env._batch.forecast(0)[:left])


def _plan(env: DistrictEnv, model: Model, rows: np.ndarray, outages: np.ndarray, *, quick: bool) -> States:
    task = env._task
    return optimise(
        model,
        rows,
        stored_kwh=env._batch.episodes.stored_kwh[0].copy(),
        end_value=task.value_per_kwh,
        serve_all=not task.options.shedding,
        quick=quick,
        outages=outages if outages.any() else None,
        peaks=env._batch.peaks_ahead(0, len(rows)),
    )


class Optimum(Policy):
    """The dispatch of the whole episode, knowing its true profiles and outages: the yardstick for the gap.

    It values what is left in storage as the environment does, where `optim.dispatch` has to refill it.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._actions: list[Vector] = []

    def reset(self, seed: int | None = None) -> None:
        self._actions = []

    def __call__(self, observation: Vector) -> Vector:
        task, batch, left = self.env._task, self.env._batch, steps_left(self.env)
        if len(self._actions) != left:
            step = task.steps - left
            rows = task.rows(batch.episodes.start[0] + step, left)
            plan = _plan(self.env, task.model, rows, batch.outages(0)[step:-1], quick=False)
            self._actions = list(map(task.action, plan.device_kw, plan.shed_kw, plan.regulators))
        return self._actions.pop(0)


class MPC(Policy):
    """Model-predictive control: dispatch the environment's forecasts, apply the first step, and plan again.

    It looks as far as the longest forecast, and expects what is out of service back after `repair_hours`.
    """

    def __call__(self, observation: Vector) -> Vector:
        task, batch, model = self.env._task, self.env._batch, believed(self.env)
        rows = np.arange(model.steps)
        repaired = math.ceil(task.options.repair_hours / model.step_hours)
        outages = (rows < repaired)[:, None] & batch.outages(0)[batch.episodes.step[0]]
        plan = _plan(self.env, model, rows, outages, quick=True)
        return task.action(plan.device_kw[0], plan.shed_kw[0], plan.regulators[0])
