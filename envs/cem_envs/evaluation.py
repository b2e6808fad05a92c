"""A planner's returns in the real environment."""

import math
import statistics
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np

from cem_envs.task import BaseTask


def evaluate(task: BaseTask, reset_seeds: Sequence[int], **overrides: Any) -> list[float]:
    """One episode's return per reset seed, all played at once by `task.planner(**overrides)`."""
    count = len(reset_seeds)
    planner = task.planner(num_envs=count, **overrides)
    returns, running = np.zeros(count), np.ones(count, dtype=bool)
    with closing(gym.make_vec(task.name, count, vectorization_mode="sync")) as envs:
        observation, _ = envs.reset(seed=list(reset_seeds))  # type: ignore[arg-type]
        while running.any():
            action = planner(task.observe(envs, observation), context=task.context(envs))
            observation, reward, terminated, truncated, _ = envs.step(action)
            returns += reward * running
            running &= ~(terminated | truncated)
    return returns.tolist()


def summarize(returns: Sequence[float]) -> dict[str, Any]:
    """The returns with their mean and its standard error, each None where there are too few."""
    count = len(returns)
    return {
        "returns": list(returns),
        "mean_return": statistics.fmean(returns) if count else None,
        "standard_error": statistics.stdev(returns) / math.sqrt(count) if count > 1 else None,
    }
