"""A task whose model is an ensemble."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from torch import Tensor

from cem_envs.learning.costs import KNOWN
from cem_envs.task import Task
from cem_torch.learning import Ensemble


class LearnedTask(Task):
    """Plan on observations, with the environment's known cost or else the learned reward."""

    def __init__(self, name: str, model: Ensemble) -> None:
        self.model = model
        settings: dict[str, Any] = {
            "dynamics": model,
            "cost": model.cost,
            "particles": model.members,
            "horizon": 25,
            "num_samples": 50,
            "iterations": 2,
            **KNOWN.get(name, {}),
        }
        vars(self).update(name=name, settings=settings, cost=settings["cost"])

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        return self.model(state, action)

    def observe(self, env: gym.Env | VectorEnv, observation: Any) -> np.ndarray:
        return observation
