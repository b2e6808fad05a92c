import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pygame
import pytest
import torch
from dask.base import tokenize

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


def test_each_particle_has_its_own_luck():
    env = Coin()
    env.reset(seed=0)
    planner = cem.Planner.from_rollout(
        GymnasiumRollout(env), env.action_space, horizon=1, num_samples=4, particles=100, seed=0
    )
    assert planner.plan(0).cost == pytest.approx(-0.5, abs=0.15)


def test_the_state_is_not_used_even_if_it_is_nan():
    rollout = GymnasiumRollout(started("CartPole-v1"))
    assert rollout(torch.full((2,), torch.nan), torch.zeros(2, 3)).tolist() == [-3, -3]


def cartpole_by_its_state(env, **settings):
    return GymnasiumRollout(
        env,
        save=lambda env: env.unwrapped.state,
        restore=lambda env, state: setattr(env.unwrapped, "state", state),
        **settings,
    )


def test_the_end_of_one_rollout_does_not_reach_the_next():
    env = started("CartPole-v1")
    costs = cartpole_by_its_state(env)(None, torch.zeros(3, 30))
    assert costs.tolist() == [-paid(env, [0] * 30)] * 3


def test_lambdas_reach_the_workers_of_an_executor_that_uses_plain_pickle():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    with Pickling(1) as executor:
        rollout = cartpole_by_its_state(started("CartPole-v1"), executor=executor)
        assert rollout(None, torch.zeros(2, 3)).tolist() == [-3, -3]


def test_the_class_of_a_script_goes_on_seeing_its_globals():
    script = {"__name__": "__main__", "Coin": Coin, "PAY": 1.0}
    exec("class Paying(Coin):\n def step(self, _): return 0, PAY, False, False, {}", script)
    env = script["Paying"]()
    rollout = GymnasiumRollout(env)
    script["PAY"] = 2.0
    assert rollout(None, torch.zeros(1, 3)) == -6
    tokenize(rollout._snapshot(env))  # as Dask does to every task; it pickles and unpickles
    script["PAY"] = 3.0
    assert env.step(0)[1] == 3


class Sliding(Coin):
    def reset(self, *, seed=None, options=None):
        self.player, self.screen = pygame.Rect(0, 0, 1, 1), pygame.Surface((4, 4))
        return super().reset(seed=seed)

    def step(self, action):
        self.player.x += int(action)
        return 0, self.player.x, False, False, {}


def test_state_that_is_kept_in_pygame_objects_is_copied():
    env = Sliding()
    env.reset()
    env.step(1)
    assert GymnasiumRollout(env)(None, torch.ones(2, 2)).tolist() == [-5, -5]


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
        (lambda: GymnasiumRollout(Coin())(None, torch.zeros(2, 3, 4)), "actions must"),
    ],
)
def test_what_cannot_be_copied_is_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
