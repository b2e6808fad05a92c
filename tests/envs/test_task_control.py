"""The tuned planners control the real environments. scripts/bench/tasks.py runs more seeds."""

import gymnasium as gym
import numpy as np
import pytest

import cem_envs
from cem_envs.evaluation import evaluate, summarize


@pytest.mark.parametrize(
    ("name", "episodes", "target"),
    [
        ("Pendulum-v1", 20, -133),
        ("CartPole-v1", 20, 500),
        ("Acrobot-v1", 6, -75),
        ("MountainCar-v0", 10, -105),
        ("MountainCarContinuous-v0", 5, 96.7),
    ],
)
@pytest.mark.slow
def test_mean_return_reaches_its_target(name, episodes, target):
    assert np.mean(evaluate(cem_envs.get(name), range(episodes), seed=0)) >= target


def test_vehicle_arrives_without_collision():
    # Only an arrival, which a collision rules out, makes the return positive.
    assert min(evaluate(cem_envs.get("cem_envs/Vehicle-v0"), range(10), seed=0)) > 0


def test_keywords_override_the_tasks_settings():
    task, env = cem_envs.get("Pendulum-v1"), gym.make("Pendulum-v1")
    env.reset(seed=0)
    assert task.planner(horizon=47).plan(task.state(env)).actions.shape == (47, 1)


def test_summary():
    assert summarize([1, 5]) == {
        "returns": [1, 5],
        "mean_return": 3,
        "standard_error": pytest.approx(2),
    }
    assert summarize([1])["standard_error"] is None
    assert summarize([])["mean_return"] is None
