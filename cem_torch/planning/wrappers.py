"""Gymnasium wrappers that reset a planner whenever an episode starts."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode


class FollowEnv(gym.Wrapper):
    def __init__(self, env: gym.Env, reset_planner: Callable[..., None]) -> None:
        super().__init__(env)
        self._reset_planner = reset_planner

    def reset(self, **arguments: Any) -> Any:
        result = self.env.reset(**arguments)
        self._reset_planner()
        return result


class FollowVectorEnv(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv, reset_planner: Callable[..., None]) -> None:
        super().__init__(env)
        self._reset_planner = reset_planner
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._ended = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        mask = (options or {}).get("reset_mask", np.ones_like(self._ended))
        result = self.env.reset(seed=seed, options=options)
        self._reset_planner(mask)
        self._ended = self._ended & ~mask
        return result

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        ended = np.logical_or(result[2], result[3])
        # In the default mode the step after the last one is the reset, and ignores its action.
        started = self._ended if self._mode is AutoresetMode.NEXT_STEP else ended
        if self._mode is not AutoresetMode.DISABLED and started.any():
            self._reset_planner(started)
        self._ended = ended
        return result


def following(env: Any, num_envs: int | None, reset_planner: Callable[..., None]) -> Any:
    count = env.num_envs if isinstance(env, gym.vector.VectorEnv) else None
    if count != num_envs:
        raise ValueError(f"env has num_envs={count}, and the planner has num_envs={num_envs}")
    return (FollowEnv if count is None else FollowVectorEnv)(env, reset_planner)
