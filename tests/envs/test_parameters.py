"""A ready task warns of an environment that is not the one it models."""

import warnings

import gymnasium as gym
import pytest
from gymnasium.envs.classic_control import PendulumEnv

import cem_envs
from cem_envs.pendulum import Pendulum


def warnings_of(task, env):
    env.reset(seed=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task.state(env), task.state(env)
    env.close()
    return caught


@pytest.mark.parametrize(
    ("name", "make", "named"),
    [
        ("Pendulum-v1", lambda name: gym.make(name, g=3.0), "g=3.0"),
        ("Pendulum-v1", lambda name: PendulumEnv(g=3.0), "g=3.0"),
        ("Pendulum-v1", lambda name: gym.make_vec(name, 2, "sync", g=3.0), "g=3.0"),
        ("Pendulum-v1", lambda name: gym.make_vec(name, 1, "async", g=3.0), "g=3.0"),
        ("CartPole-v1", lambda name: gym.make_vec(name, 2, sutton_barto_reward=True), "sutton"),
        ("Hopper-v5", lambda name: gym.make(name, frame_skip=2), "frame_skip=2"),
    ],
)
def test_other_parameters_are_named_once(name, make, named):
    [warning] = warnings_of(cem_envs.get(name), make(name))
    assert named in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize("name", cem_envs.names())
def test_the_defaults_pass_in_silence(name):
    env = gym.make(name, render_mode="rgb_array", max_episode_steps=7)
    assert not warnings_of(cem_envs.get(name), env)
    assert not warnings_of(cem_envs.get(name), gym.make_vec(name, 2))


def test_a_default_spelled_out_and_a_users_own_task_pass_in_silence():
    class OnTheMoon(Pendulum):
        pass

    assert not warnings_of(Pendulum(), gym.make("Pendulum-v1", g=10))
    assert not warnings_of(OnTheMoon(), gym.make("Pendulum-v1", g=1.6))
