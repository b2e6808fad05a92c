"""What a planner needs to know about one Gymnasium environment."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from torch import Tensor

import cem_torch as cem
from cem_envs.parameters import warn_of_others


class BaseTask(ABC):
    """How to read an environment and to plan in it, whatever the model."""

    name: ClassVar[str]
    """The id of the Gymnasium environment."""

    settings: ClassVar[Mapping[str, Any]]
    """Keywords of `cem_torch.Planner`: `horizon`, `num_samples`, `iterations` and any others."""

    def state(self, env: gym.Env | VectorEnv) -> np.ndarray:
        """A copy of the true state of `env`: `(S,)`, or `(B, S)` for a vector environment."""
        self._check_parameters(env)
        return read(env, "state")

    def observe(self, env: gym.Env | VectorEnv, observation: Any) -> np.ndarray:
        """What the planner is given once `env` has returned `observation`: by default, `state`."""
        return self.state(env)

    def context(self, env: gym.Env | VectorEnv) -> dict[str, np.ndarray] | None:
        """What the cost needs besides the state, leading with B for a vector environment."""
        return None

    @abstractmethod
    def planner(self, **overrides: Any) -> cem.Planner:
        """A planner for this task. Keywords of `cem_torch.Planner` override the task's own."""

    def _check_parameters(self, env: gym.Env | VectorEnv) -> None:
        """Only a ready task warns: a user's subclass may well model other parameters."""
        if type(self).__module__.startswith("cem_envs."):
            warn_of_others(self.name, env)


class Task(BaseTask):
    """A torch model of an environment, a cost to plan with, and tuned planner settings.

    A subclass writes `dynamics` and `cost`, and may add `terminal_cost` and `terminated`. All
    four are handed to `cem_torch.Planner` as they are: they see a flat batch `(M, ...)` and may
    name the parameters that it offers (`next_state`, `t`, `context`).
    """

    cost: Callable[..., Tensor]

    @abstractmethod
    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        """The next states `(M, S)` of states `(M, S)` under actions `(M, A)`, or `(M,)` indices."""

    def planner(self, **overrides: Any) -> cem.Planner:
        with gym.make(self.name) as env:
            action_space = env.action_space
        arguments = {
            "dynamics": self.dynamics,
            "cost": self.cost,
            "action_space": action_space,
            "terminal_cost": getattr(self, "terminal_cost", None),
            "terminated": getattr(self, "terminated", None),
            **self.settings,
            **overrides,
        }
        return cem.Planner(**arguments)


def read(env: gym.Env | VectorEnv, attribute: str) -> np.ndarray:
    """A copy of an attribute of the bare environment, stacked over a vector environment's."""
    bare = env.unwrapped
    if isinstance(bare, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
        return np.array(bare.get_attr(attribute), dtype=float)
    value = np.array(getattr(bare, attribute), dtype=float)
    # Gymnasium's natively vectorised CartPole keeps the batch last.
    return value.T if isinstance(bare, VectorEnv) else value
