import copy
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch

import cem_torch as cem
from cem_torch.simulators import GymnasiumRollout


def started(name, **settings):
    env = gym.make(name, **settings)
    env.reset(seed=3)
    env.action_space.seed(0)
    return env


def paid(env, actions, discount=1.0):
    total = 0
    for t, action in enumerate(actions):
        _, reward, terminated, _, _ = env.step(action)
        total += discount**t * reward
        if terminated:
            break
    return total


def save(env):
    return env.unwrapped.data.qpos.copy(), env.unwrapped.data.qvel.copy()


def restore(env, saved):
    env.unwrapped.set_state(*saved)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: started("CartPole-v1"), {}),
        (lambda: started("CliffWalking-v1"), {}),
        (lambda: gym.wrappers.TransformReward(started("Pendulum-v1"), lambda r: 2 * r + 1), {}),
        (lambda: started("Swimmer-v5"), {"save": save, "restore": restore}),
    ],
)
def test_it_predicts_what_the_undisturbed_environment_then_pays(make, settings):
    env, untouched = make(), make()
    rollout = GymnasiumRollout(env, discount=0.9, **settings)
    actions = np.array([[env.action_space.sample() for _ in range(40)] for _ in range(3)])
    paid(env, actions[0, :2]), paid(untouched, actions[0, :2])
    costs = rollout(torch.zeros(3, 1), torch.tensor(actions))
    assert -costs[2].item() == pytest.approx(total := paid(env, actions[2], 0.9), rel=1e-6)
    assert total == paid(untouched, actions[2], 0.9)


def test_it_solves_a_task_that_has_no_model():
    env = started("FrozenLake-v1", is_slippery=False)
    planner = cem.Planner.from_rollout(
        GymnasiumRollout(env, discount=0.9),
        env.action_space,
        horizon=7,
        num_samples=300,
        iterations=1,
        method=cem.CEM(execute="best", noise_exponent=1),
        seed=0,
    )
    observation, terminated = 0, False
    for _ in range(20):
        observation, reward, terminated, _, _ = env.step(planner(observation))
        if terminated:
            break
    assert reward == 1
    assert copy.deepcopy(planner)._problem.model.rollout.function.env is not env


class Coin(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(action == self.np_random.integers(2)), False, False, {}


def test_a_plan_cannot_foresee_the_environments_luck():
    env = Coin()
    env.reset(seed=0)
    planner = cem.Planner.from_rollout(
        GymnasiumRollout(env), env.action_space, horizon=1, num_samples=8, iterations=1, seed=0
    )
    assert 0.35 < np.mean([env.step(planner(0))[1] for _ in range(200)]) < 0.65


def test_copies_of_a_rendering_environment_do_not_draw():
    env = started("CartPole-v1", render_mode="rgb_array")
    frame = env.render()
    assert GymnasiumRollout(env)(torch.zeros(1), torch.zeros(1, 3, dtype=torch.long)) == -3
    assert np.array_equal(env.render(), frame)


class Locked(Coin):
    def __init__(self):
        self.lock = threading.Lock()


class Unseeded(Coin):
    def step(self, action):
        return 0, np.random.default_rng().random(), False, False, {}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GymnasiumRollout(started("Swimmer-v5")), "observation differs.*EzPickle"),
        (
            lambda: GymnasiumRollout(started("Swimmer-v5"), save=save, restore=lambda e, s: 0),
            "all of its state",
        ),
        (lambda: GymnasiumRollout(Locked()), "cannot pickle"),
        (lambda: GymnasiumRollout(Unseeded()), "reward differs"),
        (lambda: GymnasiumRollout(Coin(), save=save), "restore must be callable"),
        (lambda: GymnasiumRollout(gym.make_vec("CartPole-v1", 2)), "single Gymnasium environment"),
        (lambda: GymnasiumRollout(Coin())(torch.arange(2), torch.zeros(2, 1)), "num_envs"),
    ],
)
def test_what_cannot_be_copied_is_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
