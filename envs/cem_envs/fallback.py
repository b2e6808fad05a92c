"""A task for any Gymnasium environment, which plans on copies of the environment itself."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

import cem_torch as cem
from cem_envs.task import BaseTask

_SEARCH = {"horizon": 24, "num_samples": 24, "iterations": 3, "replan_every": 3}
_RANDOM = {"horizon": 15, "num_samples": 24, "iterations": 2}  # luck soon outdates a plan
_PARTICLES = 16
_MUCH_LUCK = 0.4  # as a share of the variance; less is left to feedback
_TRIALS, _TRIAL_STEPS = 5, 10


class Copied(BaseTask):
    """The cost is minus the environment's own reward. Nothing is tuned, and it is slow."""

    def __init__(
        self, env: gym.Env, *, particles: int | None = None, tolerance: float | None = None
    ) -> None:
        check: dict[str, Any] = {} if tolerance is None else {"tolerance": tolerance}
        self.rollout = cem.simulators.GymnasiumRollout(env, discount=0.99, **check)
        vars(self).update(settings=_settings(env, particles or 1))

    def state(self, env: Any) -> np.ndarray:
        """Unused: the rollout reads the environment itself."""
        return np.zeros(1)

    def planner(self, **overrides: Any) -> cem.Planner:
        settings = {**self.settings, **overrides}
        return cem.Planner.from_rollout(self.rollout, self.rollout.action_space, **settings)


def _settings(env: gym.Env, particles: int) -> dict[str, Any]:
    if particles > 1:
        return _RANDOM | {"particles": particles}
    if isinstance(env.action_space, gym.spaces.Box):
        return _SEARCH | {"horizon": 30, "knots": 6}
    # A body needs a push that lasts some steps. In a grid or a game, each step is a move.
    return _SEARCH | ({"knots": 8} if isinstance(env.observation_space, gym.spaces.Box) else {})


def particles_for(env: gym.Env) -> int:
    """Several if luck decides much of what happens in `env`, which is reset and stepped."""
    return _PARTICLES if _share_of_luck(env) > _MUCH_LUCK else 1


def _share_of_luck(env: gym.Env) -> float:
    """Of the variance in a few steps from one start, how much remains for fixed actions."""
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    sequences = [[space.sample() for _ in range(_TRIAL_STEPS)] for _ in range(_TRIALS)]
    outcomes = np.array(
        [[_outcome(env, actions, luck) for luck in range(_TRIALS)] for actions in sequences]
    )
    outcomes = outcomes[..., np.isfinite(outcomes).all((0, 1))]
    outcomes = outcomes[..., np.ptp(outcomes, axis=(0, 1)) > 0]
    return float(np.mean(outcomes.var(1).mean(0) / outcomes.var((0, 1)))) if outcomes.size else 0.0


def _outcome(env: gym.Env, actions: list[Any], luck: int) -> np.ndarray:
    """The return of `actions`, and the last observation if it is a fixed number of values."""
    env.reset(seed=0)
    env.unwrapped.np_random, total = np.random.default_rng(luck), 0.0
    for action in copy.deepcopy(actions):
        observation, reward, terminated, truncated, _ = env.step(action)
        total += float(reward)
        if terminated or truncated:
            break
    space = env.observation_space
    values: Any = gym.spaces.flatten(space, observation) if space.is_np_flattenable else []
    return np.append(values, total)
