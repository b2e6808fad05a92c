"""Small environments for the agent, and ways to make it quick."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from cem_torch.learning import Agent
from cem_torch.learning.agent import agent, trainer


def hurry(assign):
    """For tests of what the agent does, and not of how well."""
    assign(agent, "MOST_RANDOM", 10)
    assign(agent, "EAGER_STEPS", 0)
    assign(trainer, "HEAD_START", trainer.BURST)
    assign(trainer, "BATCH", 16)
    assign(trainer, "STARTS", 8)


def small(env, **settings):
    search = {"horizon": 2, "num_samples": 8, "iterations": 1, "compile": False, "seed": 0}
    return Agent(env, **search | settings)


class Slider(gym.Env):
    """Steer x from near 1 or -1 to 0, in 10 steps. Beyond 1.5 it falls off, which costs 10."""

    def __init__(self, observed=1.0, acted=1.0, paid=1.0, centre=0.0):
        self.units, self.centre = (observed, acted, paid), centre
        self.observation_space = Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = Box((centre - 1) * acted, (centre + 1) * acted, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.choice([-1, 1]) * self.np_random.uniform(0.8, 1.2), 0
        return np.array([self.x * self.units[0]]), {}

    def step(self, action):
        assert action in self.action_space
        observed, acted, paid = self.units
        self.x, self.t = self.x + 0.3 * (float(action[0]) / acted - self.centre), self.t + 1
        fell = bool(abs(self.x) > 1.5)
        reward = paid * (-10 if fell else -abs(self.x))
        return np.array([self.x * observed]), reward, fell, self.t == 10, {}


def returns(act, env, episodes=5, reset=lambda: None):
    totals = np.zeros(episodes)
    for seed in range(episodes):
        (observation, _), over = env.reset(seed=seed), False
        reset()
        while not over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            totals[seed], over = totals[seed] + reward, terminated or truncated
    return totals
