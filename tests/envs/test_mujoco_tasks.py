import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

import cem_envs
from cem_envs.cli import main
from cem_envs.evaluation import evaluate
from cem_envs.mujoco.task import MujocoTask

pytest.importorskip("mujoco")

NAMES = [name for name in cem_envs.names() if isinstance(cem_envs.get(name), MujocoTask)]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """MuJoCo logs a deprecation in Gymnasium's HalfCheetah to the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_predicted_reward_is_what_the_environment_pays(name):
    """From the middle of an episode, and through a fall where there is one."""
    task, env = cem_envs.get(name), gym.make(name).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = np.array([env.action_space.sample() for _ in range(150)], dtype=float)
    env.step(actions[-1] / 10)

    predicted = []
    rollout = task.rollout(
        cost=lambda *given: predicted.append(task.reward(*given)) or predicted[0]
    )
    rollout(torch.tensor(task.state(env))[None], torch.tensor(actions)[None])
    _, paid, terminated, *_ = zip(*map(env.step, actions), strict=True)
    np.testing.assert_allclose(predicted[0][0], paid, rtol=0, atol=1e-10)
    assert any(terminated) == name.startswith(("Inverted", "Hopper", "Walker"))
    np.testing.assert_allclose(rollout.action_space.high, env.action_space.high)


@pytest.mark.parametrize(
    ("name", "steps", "least"),
    [
        ("InvertedPendulum-v5", 100, 100),
        ("InvertedDoublePendulum-v5", 40, 370),
        ("Reacher-v5", 25, -4.5),
        ("Swimmer-v5", 60, 12),
        ("HalfCheetah-v5", 25, 30),
        ("Hopper-v5", 120, 180),
    ],
)
@pytest.mark.slow
def test_tuned_planner_starts_well(name, steps, least, monkeypatch):
    monkeypatch.setattr(gym.spec(name), "max_episode_steps", steps)
    [total] = evaluate(cem_envs.get(name), [0], seed=0)
    assert total >= least


def test_the_hoppers_planning_model_follows_the_real_one_under_its_servo():
    task, env, seen = cem_envs.get("Hopper-v5"), gym.make("Hopper-v5").unwrapped, []

    def cost(trajectory, actions):
        seen.append(trajectory.qpos)
        return task.cost(trajectory, actions)

    env.reset(seed=0)
    planner = task.planner(seed=0, horizon=21, knots=3, replan_every=21, cost=cost)
    plan = planner.plan(task.state(env))
    env.step(plan.action)
    for _ in range(20):
        env.step(planner(torch.tensor(task.state(env))).numpy())
    assert np.abs(env.data.qpos[3:]).max() > 0.1
    np.testing.assert_allclose(env.data.qpos, seen[-1][0, -1], atol=0.02)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("job", ["run", "compare"])
def test_command_plays_every_task(job, name, monkeypatch, capsys):
    monkeypatch.setattr(gym.spec(name), "max_episode_steps", 2)
    assert main([job, name, "--episodes", "2", "--samples", "8", "--horizon", "3", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    for result in report["methods"].values() if job == "compare" else [report]:
        assert np.isfinite(result["returns"]).tolist() == [True, True]


def test_without_mujoco_tasks_are_listed_and_running_one_names_the_extra():
    script = (
        "import sys; sys.modules['mujoco'] = None; from cem_envs.cli import main;"
        "main(['list']); sys.exit(main(['run', 'Hopper-v5']))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Hopper-v5" in result.stdout
    assert result.returncode == 1 and "[mujoco]" in result.stderr
