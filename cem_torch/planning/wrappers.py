"""Gymnasium wrappers that reset a planner whenever an episode starts."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from cem_torch import checks


class FollowEnv(gym.Wrapper):
    def __init__(self, env: gym.Env, reset_planner: Callable[..., None]) -> None:
        super().__init__(env)
        self._reset_planner = reset_planner
        self._autoresets = []
        while isinstance(env, gym.Wrapper):
            if isinstance(env, gym.wrappers.Autoreset):
                self._autoresets.append(env)
            env = env.env

    def reset(self, **arguments: Any) -> Any:
        result = self.env.reset(**arguments)
        self._reset_planner()
        return result

    def step(self, action: Any) -> Any:
        is_reset = any(wrapper.autoreset for wrapper in self._autoresets)
        result = self.env.step(action)
        if is_reset:
            self._reset_planner()
        return result


class FollowVectorEnv(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv, reset_planner: Callable[..., None]) -> None:
        super().__init__(env)
        self._reset_planner = reset_planner
        self._mode = autoreset_mode(env)
        self._ended = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        mask = _flags((options or {}).get("reset_mask", np.ones_like(self._ended)))
        result = self.env.reset(seed=seed, options=options)
        self._reset_planner(mask)
        self._ended = self._ended & ~mask
        return result

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        ended = _flags(result[2]) | _flags(result[3])
        # In the default mode the step after the last one is the reset, and ignores its action.
        started = self._ended if self._mode is AutoresetMode.NEXT_STEP else ended
        if self._mode is not AutoresetMode.DISABLED and started.any():
            self._reset_planner(started)
        self._ended = ended
        return result


def autoreset_mode(env: gym.vector.VectorEnv) -> AutoresetMode:
    # In older Gymnasium, vector environments share their metadata, so it may be another's.
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))


def _flags(values: Any) -> np.ndarray:
    """One flag for each environment, from an array or from a tensor on any device."""
    return checks.array(checks.tensor("a mask of environments", values)).astype(bool)


def following(env: Any, num_envs: int | None, reset_planner: Callable[..., None]) -> Any:
    count = env.num_envs if isinstance(env, gym.vector.VectorEnv) else None
    if count != num_envs:
        raise ValueError(f"env has num_envs={count}, and the planner has num_envs={num_envs}")
    return (FollowEnv if count is None else FollowVectorEnv)(env, reset_planner)
