"""A random local search over an episode's actions, which knows nothing but the batched environment's rewards."""

import numpy as np

from iesenv.envs import DistrictEnv, DistrictVectorEnv


def played(policy_class, case, start=0, seed=0, **options):
    """The actions of an episode, and the sum of its rewards in money."""
    env = DistrictEnv(case, **options)
    policy, (observation, _) = policy_class(env), env.reset(seed=seed, options={"start": start})
    actions, total, over = [], 0.0, False
    while not over:
        actions.append(policy(observation))
        observation, reward, _, over, _ = env.step(actions[-1])
        total += reward
    return np.array(actions, float), total / env.reward_scale


def improved(actions, case, start=0, seed=0, *, rounds=30, tries=64, **options):
    """The greatest sum of rewards in money that it finds, starting from these actions."""
    envs, rng, best = DistrictVectorEnv(tries, case, threads=1, **options), np.random.default_rng(0), -np.inf
    steps, entries = actions.shape
    for _ in range(rounds):
        tried = np.tile(actions, (tries, 1, 1))
        for own in tried[1:]:
            move, (one, other) = rng.normal() * 10 ** rng.uniform(-2.5, 0.3), rng.integers(steps, size=2)
            entry, length = rng.integers(entries), rng.choice([1, 1, 1, 2, 4])
            own[one : one + length, entry] += move
            if (kind := rng.integers(4)) < 2:  # to another time
                own[other : other + length, entry] -= move
            elif kind == 2:  # against another control
                own[one : one + length, rng.integers(entries)] += move * rng.normal()
        envs.reset(seed=[seed] * tries, options={"start": start})
        totals = sum(envs.step(tried[:, step])[1] for step in range(steps)) / envs.reward_scale
        actions, best = tried[totals.argmax()].clip(-1, 1), totals.max()
    return best
