"""An agent's file as a task."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from cem_envs.learning import earlier
from cem_envs.task import BaseTask
from cem_torch import storage
from cem_torch.learning import Agent


class AgentTask(BaseTask):
    """Its planner is the agent, which takes observations."""

    def __init__(self, name: str, path: Path) -> None:
        self._path = path
        vars(self).update(name=name, settings=Agent.load(path, name).search)

    def observe(self, env: gym.Env | VectorEnv, observation: Any) -> Any:
        return observation

    def planner(self, **overrides: Any) -> Any:
        overrides.pop("seed", None)  # an agent has its own
        return _Acting(Agent.load(self._path, self.name, **overrides))


class _Acting:
    """An agent with the calls that the command makes of a planner."""

    def __init__(self, agent: Agent) -> None:
        self._agent, self.reset = agent, agent.reset

    def __call__(self, observation: Any, context: None) -> Any:
        return self._agent(observation)

    @property
    def engine(self) -> str:
        return self._agent.planner.engine

    def export(self, folder: os.PathLike, *_: Any, name: str) -> None:
        self._agent.export(folder, name)


def task_in(path: Path, name: str) -> BaseTask:
    """The task that a checkpoint of any release holds, which must be of environment `name`."""
    stored = storage.read(path)
    if not (isinstance(stored, dict) and stored.get("kind") == earlier.KIND):
        return AgentTask(name, path)
    try:
        return earlier.EnsembleTask(name, stored)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold a whole model of {name} as it is now") from error
