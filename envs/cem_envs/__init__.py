"""Ready tasks for `cem_torch`: a model, a planning cost and tuned settings per environment."""

import gymnasium

from cem_envs.registry import get, names
from cem_envs.task import BaseTask, Task

__all__ = ["BaseTask", "Task", "get", "names"]

gymnasium.register(
    "cem_envs/Vehicle-v0", entry_point="cem_envs.vehicle_env:VehicleEnv", max_episode_steps=150
)
