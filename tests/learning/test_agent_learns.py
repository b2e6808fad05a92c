"""The agent with its defaults, on tasks whose answer is known. Long runs are benchmarks."""

import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from agents import Slider, returns
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from cem_torch.learning import Agent


def best_returns(episodes):
    return returns(lambda x: np.float32(-x / 0.3).clip(-1, 1), Slider(), episodes)


def test_it_nears_the_optimum_and_is_built_once():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agent = Agent(Slider(), seed=0).learn(800)
    assert agent.planner.engine == "native" and agent._trainer.descent._tape is not None
    assert (returns(agent, Slider(), 5, agent.reset) > best_returns(5) - 0.5).all()


@pytest.mark.slow
def test_it_learns_where_an_episode_ends_and_what_that_pays():
    rng = np.random.default_rng(0)
    state, action = rng.uniform(-1.5, 1.5, (1000, 1)), rng.uniform(-1, 1, (1000, 1))
    distance, agent = abs(state + 0.3 * action)[:, 0], Agent(Slider(), seed=0)
    falls = distance > 1.5
    agent.observe(state, action, np.where(falls, -10, -distance), state + 0.3 * action, falls)
    agent.update(2000)
    state, action = torch.tensor([[1.4], [1.4], [0.0]]), torch.tensor([[1.0], [-1.0], [1.0]])
    _, reward, ending = agent.model.step(state, action)
    assert ending[0] > 0.3 and ending[1:].max() < 0.1  # 4% of the log ends, so the edge is soft
    expected = torch.tensor([-1.7, -1.1, -0.3]).lerp(torch.tensor(-10.0), ending)
    torch.testing.assert_close(reward, expected, atol=0.3, rtol=0)


def test_it_learns_from_a_log_alone():
    rng = np.random.default_rng(0)
    state, action = rng.uniform(-1.2, 1.2, (300, 1)), rng.uniform(-1, 1, (300, 1))
    agent = Agent(Slider(), seed=0)
    agent.observe(state, action, -abs(state + 0.3 * action)[:, 0], state + 0.3 * action)
    agent.update(400)
    assert (returns(agent, Slider(), 5, agent.reset) > best_returns(5) - 0.5).all()


class Lock(gym.Env):
    """Each of two dials must be set as the place asks, or it is back to the start."""

    observation_space, action_space = Discrete(4), MultiDiscrete([2, 3])

    def reset(self, *, seed=None, options=None):
        self.place = self.t = 0
        return 0, {}

    def step(self, action):
        is_right = list(action) == [self.place % 2, (2 - self.place) % 3]
        self.place, self.t = (self.place + 1) * is_right, self.t + 1
        return self.place, float(self.place == 3), self.place == 3, self.t == 20, {}


@pytest.mark.slow
def test_it_opens_a_lock_of_discrete_places_and_dials_in_the_fewest_steps():
    agent, env = Agent(Lock(), seed=0).learn(1200), Lock()
    for act in agent, agent.policy:
        assert returns(act, env, 1, agent.reset) == 1 and env.t == 3


def test_its_planner_takes_no_gamble_whose_likeliest_outcome_alone_is_good():
    """From place 0, action 0 leads to a prize of 1. Action 1 mostly leads to 3, and else to -6."""
    rng, spaces = np.random.default_rng(0), {"observation_space": Discrete(4)}
    agent = Agent(SimpleNamespace(**spaces, action_space=Discrete(2)), seed=0, compile=False)
    action, start = rng.integers(2, size=200), np.zeros(200, int)
    place = 1 + action * (1 + (rng.random(200) < 0.35))
    prize = np.array([0, 1, 3, -6])[place]
    agent.observe(start, action, 0 * prize, place)
    agent.observe(place, rng.integers(2, size=200), prize, start, terminated=True)
    agent.update(200)
    assert agent.policy(0) == agent(0) == 0


class Desert(Slider):
    """Effort costs a little, and only a place that a random walk does not reach pays."""

    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x, self.t = 0.0, 0
        return np.zeros(1), {}

    def step(self, action):
        self.x, self.t = self.x + 0.1 * float(action[0]), self.t + 1
        found = abs(self.x) > 2
        return np.array([self.x]), 10 * found - 0.01 * action[0] ** 2, found, self.t == 40, {}


def test_a_rare_reward_is_sought_out():
    env, rng = Desert(), np.random.default_rng(0)
    assert returns(lambda _: rng.uniform(-1, 1, 1), env, 200).max() < 0
    for seed in range(2):
        agent = Agent(Desert(), seed=seed).learn(1600, callback=lambda x: x.curve[-1]["return"] > 9)
        assert agent.curve[-1]["return"] > 9
