"""Each model agrees with the real environment, step for step."""

import inspect
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch

import cem_envs

# Bounds of the start states, wide enough to reach every limit, wall and termination.
STARTS = {
    "Pendulum-v1": ([-10, -8], [10, 8]),
    "CartPole-v1": ([-2.4, -3, -0.2, -1], [2.4, 3, 0.2, 1]),
    "Acrobot-v1": ([-3.1, -3.1, -12, -25], [3.1, 3.1, 12, 25]),
    "MountainCar-v0": ([-1.2, -0.07], [0.6, 0.07]),
    "MountainCarContinuous-v0": ([-1.2, -0.07], [0.6, 0.07]),
}


def transitions(task):
    """Batches of (state, action, next state, reward, terminated) from the real environment."""
    env = gym.make(task.name).unwrapped
    env.action_space.seed(0)
    rows = []
    for seed in range(200):
        env.reset(seed=seed)
        env.state = env.np_random.uniform(*STARTS[task.name])
        for _ in range(10):
            state, action = task.state(env), env.action_space.sample()
            if isinstance(env.action_space, gym.spaces.Box) and task.name != "Pendulum-v1":
                action = 1.5 * action  # the car's engine saturates, and its fuel bill does not
            _, reward, terminated, _, _ = env.step(action)
            rows.append((state, action, task.state(env), float(reward), terminated))
            if terminated:
                break
    return [torch.tensor(np.array(column)) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("name", STARTS)
def test_model_predicts_state_reward_and_termination(name):
    task = cem_envs.get(name)
    state, action, next_state, reward, terminated = transitions(task)

    predicted = task.dynamics(state, action)
    torch.testing.assert_close(predicted, next_state, atol=1e-6, rtol=0)

    needs_next = "next_state" in inspect.signature(task.cost).parameters
    cost = task.cost(state, action, predicted) if needs_next else task.cost(state, action)
    if name == "CartPole-v1":
        assert (cost < 0).all()  # the shaping never outweighs a step survived
        cost = cost - task.imbalance(predicted)
    torch.testing.assert_close(-cost.double(), reward, atol=1e-5, rtol=0)

    if hasattr(task, "terminated"):
        assert terminated.any()
        assert torch.equal(task.terminated(predicted), terminated)
    else:
        assert not terminated.any()


@pytest.mark.parametrize("name", cem_envs.names())
def test_state_is_a_copy(name):
    task, env = cem_envs.get(name), gym.make(name)
    env.reset(seed=0)
    task.state(env)[:] = np.nan
    assert np.isfinite(task.state(env)).all()


@pytest.mark.parametrize("name", cem_envs.names())
def test_vector_state_and_context_stack_those_of_single_environments(name):
    task, env = cem_envs.get(name), gym.make(name)
    with closing(gym.make_vec(name, 3, vectorization_mode="sync")) as envs:
        envs.reset(seed=5)
        env.reset(seed=7)
        np.testing.assert_array_equal(task.state(envs)[2], task.state(env))
        for key, value in (task.context(env) or {}).items():
            np.testing.assert_array_equal(task.context(envs)[key][2], value)


def test_state_of_natively_vectorised_cartpole_leads_with_the_batch():
    envs = gym.make_vec("CartPole-v1", 4)
    observation, _ = envs.reset(seed=0)
    np.testing.assert_allclose(cem_envs.get("CartPole-v1").state(envs), observation, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        ("pendulum", "Pendulum-v1"),
        ("CartPole-v0", "CartPole-v1"),
        ("Vehicle", "cem_envs/Vehicle-v0"),
    ],
)
def test_unknown_name_gives_the_nearest(name, nearest):
    with pytest.raises(ValueError, match=f"nearest is '{nearest}'"):
        cem_envs.get(name)
