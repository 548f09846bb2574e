"""The district as a PettingZoo parallel environment."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from pettingzoo import ParallelEnv

from iesenv._errors import InputError
from iesenv.envs._kernel import BOUND
from iesenv.envs._places import local_entries
from iesenv.envs._single import METADATA, DistrictEnv, Vector

PerAgent = dict[str, Any]


class DistrictParallelEnv(ParallelEnv):
    """An agent for each entry of the action. All get the same reward. `seen_by` names each one's observations."""

    metadata = {**METADATA, "name": "iesenv_district_v0", "is_parallelizable": True}

    def __init__(self, case: Any, local: bool, **options: Any) -> None:
        options = {"network_state": local, "node_loads": local} | options
        self._env = env = DistrictEnv(case, **options)
        self.render_mode = env.render_mode
        self.observation_names = env.observation_names
        self.possible_agents = list(env.action_names)
        self.agents: list[str] = []
        self.state_space = env.observation_space
        whole = dict.fromkeys(self.possible_agents, np.arange(len(env.observation_names)))
        self._entries = local_entries(env._task) if local else whole
        self.seen_by = {agent: tuple(env.observation_names[k] for k in own) for agent, own in self._entries.items()}
        self.observation_spaces = {
            agent: Box(-BOUND, BOUND, own.shape, np.float32) for agent, own in self._entries.items()
        }
        self.action_spaces = {agent: Box(-1.0, 1.0, (1,), np.float32) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[PerAgent, PerAgent]:
        observation, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._shown(observation), self._for_all(info)

    def step(self, actions: PerAgent) -> tuple[PerAgent, PerAgent, PerAgent, PerAgent, PerAgent]:
        if self.agents and (set(actions) != set(self.agents) or any(np.size(a) != 1 for a in actions.values())):
            raise InputError(f"Give one number for each of these agents: {', '.join(self.agents)}.")
        outcome = self._env.step([np.ravel(actions[agent])[0] for agent in self.agents])
        observations = self._shown(outcome[0])
        rewards, terminated, truncated, infos = map(self._for_all, outcome[1:])
        if outcome[3]:
            self.agents = []
        return observations, rewards, terminated, truncated, infos

    def state(self) -> Vector:
        self._env._check_started()
        return self._env._outcome()[0]

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _shown(self, observation: Vector) -> PerAgent:
        return {agent: observation[self._entries[agent]] for agent in self.agents}

    def _for_all(self, value: Any) -> PerAgent:
        return {agent: copy.deepcopy(value) for agent in self.agents}
