"""What a policy is, and the two simplest."""

from abc import ABC, abstractmethod

import gymnasium as gym
import numpy as np

from optim.policies._wrapping import Rescaling, Vector, district, episode_steps


class Policy(ABC):
    """A policy that is tied to one environment, which it may ask for more than the observation holds.

    Call `reset` after each reset of the environment, and then the policy itself for each action.
    """

    def __init__(self, env: gym.Env) -> None:
        self.env = district(env)

    def reset(self, seed: int | None = None) -> None:  # noqa: B027 - most policies have nothing to forget
        """Forget the last episode."""

    @abstractmethod
    def __call__(self, observation: Vector) -> Vector:
        """The action for the environment's coming step."""


class Baseline(Policy):
    """It chooses for the environment itself, and allows for a `RescaleAction` and a `TimeLimit` around that."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._rescaled, self._steps = Rescaling(env, type(self).__name__), episode_steps(env)

    def __call__(self, observation: Vector) -> Vector:
        return self._rescaled(self._choose())

    @abstractmethod
    def _choose(self) -> Vector: ...

    def _steps_left(self) -> int:
        self.env._check_started()
        left = self._steps - int(self.env._batch.episodes.step[0])
        if left <= 0:
            raise gym.error.ResetNeeded("The episode is over, so there is no action to choose.")
        return left


class Idle(Baseline):
    """Leave every device at the case's own set point: renewables run, and by default all else is off."""

    def _choose(self) -> Vector:
        return self.env.action_for({})


class Random(Baseline):
    """Draw every entry of the action uniformly."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._random = np.random.default_rng()

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:
            # The environment gets the same seed, and must not share its stream of numbers.
            self._random = np.random.default_rng([seed, 1])

    def _choose(self) -> Vector:
        return self._random.uniform(-1, 1, len(self.env.action_names)).astype(np.float32)
