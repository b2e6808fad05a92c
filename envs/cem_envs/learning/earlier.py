"""A checkpoint that holds only an ensemble, with the costs and settings that it was made for."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor

import cem_torch as cem
from cem_envs.task import Task
from cem_torch import storage
from cem_torch.learning import Ensemble

KIND = "learning checkpoint"


def pendulum(state: Tensor, action: Tensor) -> Tensor:
    """The environment's own cost, from (cos, sin, angular velocity)."""
    cos, sin, velocity = state.unbind(-1)
    return torch.atan2(sin, cos) ** 2 + 0.1 * velocity**2 + 0.001 * action[:, 0] ** 2


def cartpole(state: Tensor, action: Tensor, next_state: Tensor) -> Tensor:
    """The distance from standing still, upright, at the centre."""
    position, speed, angle, _ = next_state.unbind(-1)
    return angle**2 + 0.01 * (position**2 + speed**2)


KNOWN: dict[str, dict[str, Any]] = {
    "Pendulum-v1": {
        "cost": pendulum,
        "horizon": 20,
        "method": cem.ICEM(std=10, scale_range=100, noise_exponent=3.5),
    },
    "CartPole-v1": {
        "cost": cartpole,
        "horizon": 25,
        "num_samples": 64,
        "iterations": 1,
        "method": "cem",
    },
}
"""Keywords of `cem_torch.Planner`, by environment."""


class EnsembleTask(Task):
    """Plan on observations, with the environment's known cost or else the learned reward."""

    def __init__(self, name: str, stored: dict[str, Any]) -> None:
        with gym.make(name) as env:
            spaces = env.observation_space, env.action_space
            name = env.spec.id if env.spec else name
        storage.check(KIND, stored, env=name)
        self.model = model = Ensemble(*spaces, reward=name not in KNOWN, **stored["settings"])
        model.load_state_dict(stored["model"])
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
