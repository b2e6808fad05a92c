"""The vehicle environment."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import cem_envs

NAME = "cem_envs/Vehicle-v0"
TASK = cem_envs.get(NAME)


def make(seed=0, **keywords):
    env = gym.make(NAME, **keywords).unwrapped
    env.reset(seed=seed)
    return env


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("noise", [0, 0.1])
def test_passes_check_env(noise, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    check_env(make(noise=noise))


def test_start_and_goal_are_free_and_the_straight_way_is_blocked():
    for seed in range(100):
        env = make(seed)
        line = np.zeros((100, 4))
        line[:, :2] = np.linspace(env.state[:2], env.goal, 100)
        clearance = TASK.clearance(torch.tensor(line), {"obstacles": torch.tensor(env.obstacles)})
        assert min(clearance[0], clearance[-1]) > 0.4
        assert clearance.min() < -0.5


def test_clearance_is_the_signed_gap_to_each_rows_nearest_obstacle():
    state = torch.tensor([[0.0, 0, 0, 0], [3, 4, 0, 0]])
    obstacles = torch.tensor([[[3.0, 4, 1], [0, 6, 3]], [[3, 4.5, 1], [0, 0, 1]]])
    assert TASK.clearance(state, {"obstacles": obstacles}).tolist() == pytest.approx([2.8, -0.7])


def test_steady_steering_drives_a_circle():
    state = torch.tensor([[0.0, 0, 0, 1]])
    for _ in range(63):  # a radius of 1 at a speed of 1, in steps of 0.1
        state = TASK.dynamics(state, torch.tensor([[0, 2 / 3]]))
        assert (state[0, :2] - torch.tensor([0, 1])).norm() == pytest.approx(1, abs=0.06)
    assert state[0, :2].norm() < 0.05


@pytest.mark.parametrize(("outcome", "reward"), [("success", 99), ("collision", -201)])
def test_arrival_and_collision_end_the_episode(outcome, reward):
    env = make()
    assert env.step(np.zeros(2))[1:] == (-1, False, False, {"collision": False, "success": False})
    env.state[:2] = env.goal if outcome == "success" else env.obstacles[3, :2]
    info = {"collision": False, "success": False, outcome: True}
    assert env.step(np.zeros(2))[1:] == (reward, True, False, info)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_noise_is_the_std_of_the_models_error(noise):
    env = make(noise=noise)
    start, action = np.array([0, 0, 1.0, 1]), np.array([0.5, -0.5])
    predicted = TASK.dynamics(torch.tensor(start), torch.tensor(action)).numpy()
    errors = []
    for _ in range(500):
        env.state = start
        env.step(action)
        errors.append(env.state - predicted)
    np.testing.assert_allclose(np.sqrt(np.square(errors).mean(0)), noise, rtol=0.15)


def test_observations_stay_in_their_space_under_heavy_noise():
    env = make(noise=3)
    assert all(env.step(np.ones(2))[0] in env.observation_space for _ in range(100))


@pytest.mark.parametrize("noise", [-1, np.nan, np.inf])
def test_bad_noise_is_refused(noise):
    with pytest.raises(ValueError, match="noise"):
        make(noise=noise)


def test_picture_shows_the_goal_where_it_is():
    env = make(render_mode="rgb_array")
    column, row = (240 + 40 * env.goal * [1, -1]).astype(int)
    red, green, blue = env.render()[row, column]
    assert green > max(red, blue)
