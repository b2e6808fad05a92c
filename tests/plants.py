"""Small models that the planning tests share."""

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box

import cem_torch as cem

METHODS = ["cem", "icem", "mppi", "predictive_sampling"]
UNIT = Box(-1.0, 1.0, (1,))
START = torch.tensor([1.0, 0.0])


def slide(state, action):
    position, speed = state.unbind(-1)
    speed = speed + 0.2 * action.reshape(len(action), -1)[:, 0]
    return torch.stack([position + 0.2 * speed, speed], -1)


def distance(state, action):
    return state.square().sum(-1)


def stay(state, action):
    return state


def planner(dynamics=slide, cost=distance, space=UNIT, **settings):
    settings = {"horizon": 6, "num_samples": 48, "iterations": 2, "seed": 0, **settings}
    return cem.Planner(dynamics, cost, space, **settings)


def drive(planner, state=START, steps=4, dynamics=slide):
    """The actions of a short closed loop."""
    actions = []
    for _ in range(steps):
        actions.append(planner(state))
        if planner.num_envs is None:
            state = dynamics(state[None], actions[-1][None])[0]
        else:
            state = dynamics(state, actions[-1])
    return torch.stack(actions)


class Recorder:
    """A rollout that keeps what it was given."""

    def __init__(self, cost=lambda actions: actions.float().square().flatten(1).sum(1)):
        self.cost, self.seen = cost, []

    def __call__(self, state, actions):
        self.seen.append(actions)
        return self.cost(actions)


def recorded(space=UNIT, cost=None, **settings):
    recorder = Recorder() if cost is None else Recorder(cost)
    return cem.Planner.from_rollout(recorder, space, **{"seed": 0, **settings}), recorder.seen


def box(low, high, dtype=np.float32):
    return Box(np.array(low, dtype), np.array(high, dtype), dtype=dtype)


def static(form, cost, space=UNIT, **settings):
    """A planner of a state that stays, given as a model of "steps" or as a "rollout"."""
    settings = {"horizon": 4, "num_samples": 48, "iterations": 2, "seed": 0, **settings}
    if form == "steps":
        return cem.Planner(stay, cost, space, **settings)

    def rollout(state, actions):
        return sum(cost(state, action) for action in actions.unbind(1))

    return cem.Planner.from_rollout(rollout, space, **settings)


def indifferent(state, action):
    return torch.zeros(len(state))


def toward_state(state, action):
    """The best action equals the state. A state beyond 1000 blocks every rollout."""
    cost = (action.reshape(len(action), -1) - state).square().sum(1)
    return cost.where(state[:, 0] < 1000, torch.inf)


class Countdown(gym.Env):
    """Episodes of a set length. The observation counts their steps."""

    observation_space, action_space = Box(0, 9, (1,)), UNIT

    def __init__(self, length):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.full(1, self.steps, np.float32), 0.0, self.steps == self.length, False, {}
