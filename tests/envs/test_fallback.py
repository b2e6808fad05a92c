"""`cem-torch run` on environments that have no ready task."""

import json
import sys

import gymnasium as gym
import numpy as np
import pytest

from cem_envs.cli import main
from cem_envs.fallback import Copied, particles_for

MODULE = '''
import threading

import gymnasium as gym
import numpy as np


class Locked(gym.Env):
    """Four steps from 2 toward 0. It cannot be pickled."""

    observation_space, action_space = gym.spaces.Discrete(9, start=-2), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.left = 2, 4
        return self.place, {}

    def step(self, action):
        self.lock = threading.Lock()
        self.place, self.left = self.place - int(action), self.left - 1
        return self.place, -abs(self.place), self.left == 0, False, {}


class Unseeded(Locked):
    def step(self, action):
        place, reward, *rest = super().step(action)
        return place, reward + np.random.default_rng().random() / 100, *rest


class Gamble(gym.Env):
    """A sure 1, a bet worth -1.5, or a bet worth 3."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        heads = int(self.np_random.random() < 0.5)
        return heads, [1.0, 7.0 * heads - 5, 8.0 * heads - 1][action], True, False, {}


gym.register("Walk-v2", Locked)
'''


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a line beside a module of the user's; gives (stdout, stderr)."""
    (tmp_path / "mine.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    registered = set(gym.registry)

    def call(line):
        main(["run", *line.split()])
        return capsys.readouterr()

    yield call
    sys.modules.pop("mine", None)
    for name in set(gym.registry) - registered:
        del gym.registry[name]


def test_run_falls_back_on_copies_of_the_environment(run):
    result = json.loads(run("CartPole-v0 --samples 24 --json").out)
    assert result["mean_return"] > 100  # about 22 at random
    assert (result["particles"], result["engine"]) == (None, "eager")


@pytest.mark.parametrize("name", ["mine:Locked", "mine:Walk-v2", "mine:Walk"])
def test_an_environment_of_a_module_that_cannot_be_pickled_is_solved(run, name):
    out = run(f"{name} --horizon 3 --samples 16").out
    assert "return -1.0 in 4 steps" in out
    assert "untuned settings" in out


def test_a_random_environment_gets_particles_and_the_best_bet(run):
    def mean_of_bets(flags):
        returns = json.loads(run(f"mine:Gamble --episodes 40 --samples 12 --json {flags}").out)
        return np.mean([{1: 1, 2: -1.5, -5: -1.5, 7: 3, -1: 3}[r] for r in returns["returns"]])

    assert mean_of_bets("--horizon 1") > 2.6 > mean_of_bets("--horizon 1 --particles 1")


@pytest.mark.parametrize(
    ("name", "settings", "is_random"),
    [
        ("FrozenLake-v1", {}, True),
        ("FrozenLake-v1", {"is_slippery": False}, False),
        ("Blackjack-v1", {}, True),
        ("Pendulum-v1", {}, False),
    ],
)
def test_luck_is_told_from_a_random_start(name, settings, is_random):
    assert (particles_for(gym.make(name, **settings)) > 1) == is_random


@pytest.mark.filterwarnings("ignore:.*determinis")
def test_a_refusal_suggests_a_flag_that_works(run):
    line = "mine:Unseeded --horizon 1 --samples 3 --particles 1"
    error = run(line).err
    assert "reward differs" in error
    assert error.endswith("a larger --tolerance accepts that\n")
    assert "save" not in error
    assert "in 4 steps" in run(f"{line} --tolerance 0.01").out


@pytest.mark.parametrize("name", ["Ant-v5", "Pusher-v5"])
def test_other_mujoco_environments_are_predicted_exactly(name):
    env = gym.make(name)
    env.reset(seed=0)
    env.step(env.action_space.high)
    task = Copied(env)
    plan = task.planner(horizon=6, num_samples=4, seed=0).plan(task.state(env))
    rewards = [env.step(action)[1] for action in plan.actions]
    assert -plan.cost == pytest.approx(0.99 ** np.arange(6) @ rewards)
