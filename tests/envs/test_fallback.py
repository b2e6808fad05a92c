import json

import gymnasium as gym
import numpy as np
import pytest

from cem_envs.cli import main
from cem_envs.fallback import Copied


def test_run_falls_back_on_copies_of_the_environment(capsys):
    assert main(["run", "CartPole-v0", "--samples", "24", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mean_return"] > 100  # about 22 at random


@pytest.mark.parametrize("name", ["Ant-v5", "Pusher-v5"])
def test_other_mujoco_environments_are_predicted_exactly(name):
    env = gym.make(name)
    env.reset(seed=0)
    env.step(env.action_space.high)
    task = Copied(env)
    plan = task.planner(horizon=4, num_samples=4, seed=0).plan(task.state(env))
    rewards = [env.step(action)[1] for action in plan.actions]
    assert -plan.cost == pytest.approx(0.99 ** np.arange(4) @ rewards)
