"""One environment or a vector one, as rows of real transitions."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.learning.observations import Observations


class Outcome(NamedTuple):
    """A step of B environments."""

    next_state: Tensor  # (B, S), which is the episode's last state where it is over
    reward: np.ndarray  # (B,)
    terminated: np.ndarray
    is_over: np.ndarray
    is_real: np.ndarray  # false where the step only reset the environment


class Single:
    """Each episode is reset with a seed of its own, so that it can be played again.

    Attributes:
        state: (B, S), which the next step starts from.
    """

    def __init__(self, env: Any, observations: Observations) -> None:
        self.env, self.observations, self.count = env, observations, 1

    def restart(self, rows: np.ndarray, seed: int) -> None:
        """Start new episodes where `rows` (B,) is true."""
        self.state = self._flat(self.env.reset(seed=seed)[0])

    def step(self, action: np.ndarray) -> Outcome:
        observation, *rest, _ = self.env.step(action[0])
        self.state = self._flat(observation)
        return self._outcome(self.state, *rest, np.ones(1, bool))

    def _flat(self, observation: Any, rows: int | None = None) -> Tensor:
        name = "the environment's observation"
        state, is_batch = self.observations.flatten(name, observation)
        if (len(state) if is_batch else None) != rows:
            expected = "no batch" if rows is None else f"a batch of {rows}"
            raise ValueError(f"{name} must be {expected}, of {self.observations.space}")
        return state

    def _outcome(self, next_state: Tensor, *told: Any) -> Outcome:
        reward, *flags = (
            checks.array(checks.tensor("the environment's reward or flag", x)).reshape(-1)
            for x in told
        )
        if reward.shape != (self.count,) or not np.isfinite(reward).all():
            raise ValueError(f"the environment's reward must be one finite number, got {told[0]}")
        terminated, truncated, is_real = (x.astype(bool) for x in flags)
        return Outcome(next_state, reward, terminated, terminated | truncated, is_real)


class Vector(Single):
    """In any of the three autoreset modes. It is seeded once, as it may reset by itself."""

    def __init__(self, env: Any, observations: Observations) -> None:
        from cem_torch.planning.wrappers import autoreset_mode  # on use, as it imports Gymnasium

        self.env, self.observations, self.count = env, observations, env.num_envs
        self._mode = autoreset_mode(env).name
        self._was_over: Any = None

    def restart(self, rows: np.ndarray, seed: int) -> None:
        if self._was_over is None:
            self.state = self._flat(self.env.reset(seed=seed)[0], self.count)
            self._was_over = np.zeros(self.count, bool)
        elif self._mode == "DISABLED":
            fresh = self._flat(self.env.reset(options={"reset_mask": rows})[0], self.count)
            self.state = fresh.where(torch.from_numpy(rows)[:, None], self.state)

    def step(self, action: np.ndarray) -> Outcome:
        observation, *rest, info = self.env.step(action)
        self.state = self._flat(observation, self.count)
        is_real = ~(self._was_over & (self._mode == "NEXT_STEP"))
        outcome = self._outcome(self.state.clone(), *rest, is_real)
        self._was_over = outcome.is_over
        for row in np.flatnonzero(outcome.is_over & (self._mode == "SAME_STEP")):
            outcome.next_state[row] = self._flat(info["final_obs"][row])[0]
        return outcome


def player_of(env: Any, observations: Observations) -> Single:
    import gymnasium as gym  # on use, to keep `import cem_torch` quick

    if isinstance(env, gym.vector.VectorEnv):
        return Vector(env, observations)
    if hasattr(env, "step_async"):
        raise TypeError("learn takes Gymnasium's environments, not a Stable-Baselines3 VecEnv")
    if not (hasattr(env, "reset") and hasattr(env, "step")):
        raise TypeError(
            "this agent has no environment to step: give one to Agent or to Agent.load, "
            "or use observe and update"
        )
    return Single(env, observations)


def made(env: Any) -> Any:
    """The environment that an id names, or anything else as it is."""
    import gymnasium as gym

    return gym.make(env) if isinstance(env, str) else env


def is_registered(name: Any) -> bool:
    import gymnasium as gym

    return name in gym.registry


def spaces_of(env: Any) -> tuple[Any, Any]:
    """The observation space and the action space of one environment."""
    names = "observation_space", "action_space"
    found = [getattr(env, f"single_{x}", getattr(env, x, None)) for x in names]
    if found[0] is None or found[1] is None:
        raise TypeError(
            "env must be a Gymnasium environment, its id, or anything with an observation_space "
            f"and an action_space; got {env!r}"
        )
    return found[0], found[1]


def name_of(env: Any) -> str | None:
    """Its Gymnasium id, if it has one."""
    return getattr(getattr(env, "spec", None), "id", None)
