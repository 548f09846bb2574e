"""The observation laid out on the district's graph."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from iesenv._errors import InputError
from iesenv.case.schema import CARRIERS, NODES
from iesenv.envs import _places
from iesenv.envs._kernel import BOUND
from iesenv.envs._scale import bent
from iesenv.envs._signals import nominal_kw
from iesenv.envs._single import Described
from iesenv.envs._task import Task

_NODE_TABLES = *NODES.values(), "devices", "supplies"
_AT_NETWORKS = "load", "v_pu", "p_bar", "supply_c", "return_c", "dp_bar"
_AT_DEVICES = "stored", "available", "on", "locked", "last_kw", "least_kw", "most_kw", "needed"
_AT_NODES = *_AT_NETWORKS, *_AT_DEVICES, "price", "export_price", "kw", "peak", "in_service"
_AT_EDGES = "loading", "in_service"


class _Layout:
    """Each feature is a constant, or an entry of the flat observation."""

    def __init__(self, env: Any, space: gym.Space[Any]) -> None:
        if not isinstance(getattr(env, "unwrapped", None), Described):
            raise InputError(f"This needs an iesenv environment, not {env!r}.")
        task: Task = env.unwrapped._task
        if not (task.options.network_state and task.options.node_loads):
            raise InputError("For a graph, make the environment with network_state=True and node_loads=True.")
        if space != task.observation_space():
            raise InputError("Put GraphObservation inside any wrapper that changes the observations.")
        model, self._index = task.model, {name: k for k, name in enumerate(task.observation_names)}
        self.places = places = [(table, name) for table in _NODE_TABLES for name in model.ids[table]]
        first_device, number = len(_places.nodes(model)), {place: k for k, place in enumerate(places)}
        drawing = model.load_node >= 0
        kw = np.bincount(model.load_node[drawing], np.abs(nominal_kw(model.case))[drawing], len(places))
        kw = kw + np.pad(model.capacity_kw, (first_device, len(model.supply_node)))
        fixed = [[table == each for each in _NODE_TABLES] for table, _ in places]
        self._nodes = self._features(np.c_[fixed, bent(kw / task.size_kw)], places, _AT_NODES)

        branches, (device, carrier) = _places.branches(model), np.nonzero(model.device_node >= 0)
        links = [(number[start], number[end]) for start, end in branches.values()]
        links += zip(first_device + device, model.device_node[device, carrier], strict=True)
        links += enumerate(model.supply_node, first_device + len(model.capacity_kw))
        self._links = np.array(links, np.int64).reshape(-1, 2)
        carriers = np.array([_NODE_TABLES.index(places[end][0]) for _, end in links], int)
        feeds = np.r_[
            np.zeros(len(branches)), np.sign(model.yields([0])[0, device, carrier]), np.ones(len(model.supply_node))
        ]
        edges = [*branches, *(places[start] for start, _ in links[len(branches) :])]
        self._edges = self._features(np.c_[np.eye(len(CARRIERS))[carriers], feeds], edges, _AT_EDGES)
        self.space = Dict(
            vector=space,
            nodes=Box(-BOUND, BOUND, self._nodes[0].shape, np.float32),
            edges=Box(-BOUND, BOUND, self._edges[0].shape, np.float32),
            edge_links=Box(0, len(places), self._links.shape, np.int64),
        )

    def _features(
        self, fixed: NDArray[Any], places: list[_places.Place], shown: tuple[str, ...]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The constants, and the entries that replace them, or -1."""
        entries = [[self._index.get(_places.entry_name(name, place), -1) for name in shown] for place in places]
        otherwise = np.tile([name == "in_service" for name in shown], (len(places), 1))
        entries_of = np.c_[np.full(fixed.shape, -1), np.reshape(entries, otherwise.shape)].astype(np.intp)
        return np.c_[fixed, otherwise].astype(np.float32), entries_of

    def __call__(self, vector: NDArray[np.float32]) -> dict[str, NDArray[Any]]:
        nodes, edges = (np.where(at < 0, fixed, vector[..., at]) for fixed, at in (self._nodes, self._edges))
        links = np.tile(self._links, (*vector.shape[:-1], 1, 1))
        return {"vector": vector, "nodes": nodes, "edges": edges, "edge_links": links}


class _Named:
    node_features = (*(f"is_{table}" for table in _NODE_TABLES), "size", *_AT_NODES)
    edge_features = (*(f"is_{carrier}" for carrier in CARRIERS), "feeds", *_AT_EDGES)
    _layout: _Layout

    @property
    def node_names(self) -> tuple[str, ...]:
        """TABLE.ID of each row of `nodes`."""
        return tuple(map(".".join, self._layout.places))


class GraphObservation(_Named, gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observe the district as a graph: a dict of `nodes`, `edges`, `edge_links`, and the flat `vector`.

    The nodes are those of the networks, the devices and the supplies. The edges are the branches, and then a link from
    each device and supply to its nodes. `node_features` and `edge_features` name the columns. The environment, single
    or batched, must have `network_state` and `node_loads`.
    """

    def __new__(cls, env: Any = None) -> Any:
        return _GraphObservations(env) if isinstance(env, gym.vector.VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._layout = _Layout(env, env.observation_space)
        self.observation_space = self._layout.space

    def observation(self, observation: NDArray[np.float32]) -> dict[str, NDArray[Any]]:
        return self._layout(observation)


class _GraphObservations(_Named, gym.vector.VectorWrapper):
    """`GraphObservation` around a batched environment."""

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._layout = _Layout(env, env.single_observation_space)
        self.single_observation_space = self._layout.space
        self.observation_space = batch_space(self._layout.space, env.num_envs)

    def reset(self, **given: Any) -> Any:
        observations, infos = self.env.reset(**given)
        return self._layout(observations), infos

    def step(self, actions: Any) -> Any:
        observations, *outcome, infos = self.env.step(actions)
        for k in np.flatnonzero(infos.get("_final_obs", ())):
            infos["final_obs"][k] = self._layout(infos["final_obs"][k])
        return self._layout(observations), *outcome, infos
