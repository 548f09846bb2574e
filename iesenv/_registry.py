"""The ids under which Gymnasium knows the environments. This is all of them that `import iesenv` loads."""

import gymnasium as gym

TASKS = tuple(
    f"iesenv/{name}" for name in ("Battery-v1", "Depot-v1", "Feeder-v1", "Cogeneration-v1", "Congested-v1", "Unseen-v1")
)


def register() -> None:
    versions = {f"iesenv/District-v{version}": {"version": version} if version else {} for version in (0, 1)}
    for name, options in (versions | {name: {"case": name, "version": 1} for name in TASKS}).items():
        gym.register(
            name, "iesenv.envs:DistrictEnv", vector_entry_point="iesenv.envs:DistrictVectorEnv", kwargs=options
        )
