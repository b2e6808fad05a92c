"""A task for any Gymnasium environment, which plans on copies of the environment itself."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

import cem_torch as cem
from cem_envs.task import BaseTask


class Copied(BaseTask):
    """The cost is minus the environment's own reward. Nothing is tuned, and it is slow."""

    settings: ClassVar[dict[str, Any]] = {"horizon": 15, "num_samples": 48, "iterations": 1}

    def __init__(self, env: gym.Env) -> None:
        self.env = env

    def state(self, env: Any) -> np.ndarray:
        """Unused: the rollout reads the environment itself."""
        return np.zeros(1)

    def planner(self, **overrides: Any) -> cem.Planner:
        is_mujoco = all(hasattr(self.env.unwrapped, a) for a in ("set_state", "model", "data"))
        how: dict[str, Any] = (
            {"save": _save_mujoco, "restore": _restore_mujoco} if is_mujoco else {}
        )
        rollout = cem.simulators.GymnasiumRollout(self.env, discount=0.99, **how)
        return cem.Planner.from_rollout(
            rollout, rollout.action_space, **{**self.settings, **overrides}
        )


def _save_mujoco(env: Any) -> Any:
    return env.unwrapped.data


def _restore_mujoco(env: Any, data: Any) -> None:
    """All of the data, since some rewards read positions that the last step left behind."""
    env.unwrapped.data = data
