import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from example_files import load


def test_a_fitted_module_holds_the_mass_at_its_goal():
    assert np.median([load("module_dynamics").solve(seed) for seed in range(3)]) < 0.05


@pytest.mark.slow
def test_policy_and_value_make_up_for_a_short_horizon():
    alone, guided = np.median([load("latent_world_model").solve(seed) for seed in range(3)], 0)
    assert guided < 0.9 * alone


@pytest.mark.slow
def test_a_model_learned_from_pixels_reaches_goal_images(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    load("pixels_to_goals").main()
    plt.close("all")
    assert int(re.search(r"(\d+)% of 100 goals reached", capsys.readouterr().out)[1]) >= 85
    assert (tmp_path / "pixels_to_goals.png").exists()


def test_the_reference_is_tracked():
    assert load("tracking").solve() < 0.05


def test_every_environment_finishes_an_episode():
    returns = load("vector_environment").solve()
    assert len(returns) >= 8 and np.mean(returns) > -110


def test_the_wheeled_robot_arrives_untouched_and_keeps_the_speed_limit():
    example, misses = load("cost_map"), []
    for seed in range(3):
        states, actions = example.solve(seed)
        is_slow = (states[:, 0] > example.SLOW_ZONE[0]) & (states[:, 0] < example.SLOW_ZONE[1])
        assert example.clearance(states[:, :2]).min() > 0
        assert 0.9 * example.SLOW < actions[is_slow, 0].max().item() <= example.SLOW
        misses.append((states[-1, :2] - example.GOAL).norm())
    assert np.median(misses) < 0.05


def test_the_servo_arm_arrives_without_a_jump():
    pytest.importorskip("mujoco")
    example = load("servo_arm")
    commands, poses = map(np.array, zip(*map(example.solve, range(3)), strict=True))
    assert np.abs(commands[:, 1] - commands[:, 0]).max() < 0.7
    assert np.median(np.linalg.norm(poses[:, -1, -1] - example.GOAL, axis=1)) < 0.005
