"""One policy, in any of its forms, playing episodes through the wrappers."""

import importlib
import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from iesenv import InputError
from optim.policies._baselines import Baseline, Policy
from optim.policies._wrapping import Rescaling, district

Wrapper = Callable[[gym.Env], gym.Env]
TOTALS = "cost", "storage_cost", "violations", "unserved_kwh", "penalty", "reward", "steps"


class Tally(gym.Wrapper):
    """Adds up an episode inside all other wrappers, so that none of them can change a score."""

    totals: dict[str, Any]
    row: int

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self.totals, self.row = dict.fromkeys(TOTALS, 0), info["row"]
        return observation, info

    def step(self, action: Any) -> Any:
        _, reward, _, _, info = outcome = self.env.step(action)
        step = info | {"violations": info["violation"] > 0, "reward": reward, "steps": 1}
        self.totals, self.row = {name: total + step[name] for name, total in self.totals.items()}, info["row"]
        return outcome


class Player:
    """It has wrappers of its own, since some have a memory, and its own clock."""

    def __init__(self, name: str, policy: Any, env: gym.Env, wrappers: Sequence[Wrapper]) -> None:
        self.name, self.seconds, self._tally = name, 0.0, Tally(env)
        self.env = wrapped(self._tally, wrappers)
        self._converted: Callable[[Any], Any] = lambda action: action
        self._memory: Any = None
        if isinstance(policy, Policy):
            raise InputError(f"The policy {name!r} is tied to another environment. Pass its class instead.")
        if isinstance(policy, type) and issubclass(policy, Policy):
            if not issubclass(policy, Baseline):
                self._converted = Rescaling(self.env, f"The policy {name!r}")
            policy = policy(self.env)
        if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
            raise InputError(
                f"The policy {name!r} must be a function of the observation, have a `predict` method, "
                "or be a subclass of optim.policies.Policy."
            )
        trained, given = (getattr(each, "observation_space", None) for each in (policy, self.env))
        if isinstance(trained, gym.Space) and given is not None and trained.shape != given.shape:
            raise InputError(
                f"The policy {name!r} takes observations of shape {trained.shape}, but these have {given.shape}. "
                "Give the options and wrappers that it was trained with, such as forecast_hours."
            )
        self.policy = policy

    def play(self, start: int, seed: int) -> dict[str, float]:
        began, inner = time.perf_counter(), district(self.env)
        observation, _ = self.env.reset(seed=seed, options={"start": start})
        if self._tally.row != start:
            raise InputError("A wrapper must pass on the options of reset, and take no step in it.")
        self._memory, over = None, False
        try:
            with inner._held():
                self._forget(seed)
            while not over:
                with inner._held():
                    action = self._converted(self._act(observation))
                observation, _, terminated, truncated, _ = self.env.step(action)
                over = terminated or truncated
        except InputError as error:
            raise InputError(f"The policy {self.name!r}, at row {self._tally.row}: {error}") from error
        self.seconds += time.perf_counter() - began
        totals = self._tally.totals
        return {**totals, "cost": totals["cost"] + totals["storage_cost"]}

    def _forget(self, seed: int) -> None:
        if isinstance(self.policy, Policy):
            parameters = inspect.signature(self.policy.reset).parameters.values()
            if any(each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) for each in parameters):
                self.policy.reset(seed=seed)
            else:
                self.policy.reset(*[seed][: len(parameters)])

    def _act(self, observation: Any) -> Any:
        if not hasattr(self.policy, "predict"):
            return self.policy(observation)
        action, self._memory = self.policy.predict(observation, state=self._memory, deterministic=True)
        return action


def wrapped(env: gym.Env, wrappers: Sequence[Wrapper]) -> gym.Env:
    inner = env.unwrapped
    for wrapper in wrappers:
        try:
            inspect.signature(wrapper).bind(env)
        except TypeError as error:
            raise InputError(
                f"The wrapper {label(wrapper)} must be callable with the environment alone: {error}."
            ) from None
        env = wrapper(env)
        if getattr(env, "unwrapped", None) is not inner:
            raise InputError(f"The wrapper {label(wrapper)} must return a wrapper of the environment that it is given.")
    return env


def label(thing: Any) -> str:
    return thing if isinstance(thing, str) else getattr(thing, "__name__", type(thing).__name__)


def imported(what: str, name: str) -> Any:
    """From "module:attribute"."""
    module, colon, attribute = name.partition(":")
    if not (module and colon) or module.startswith("."):
        raise InputError(f"Name the {what} {name!r} as module:attribute.")
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Could not load the {what} {name!r}: {error}") from error
