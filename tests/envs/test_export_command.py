"""`cem-torch export`: the C that it writes acts as the task's planner does in Python."""

import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import cem_envs
from cem_envs.cli import main
from cem_envs.learning.task import task_in

STORED = Path(__file__).parent.parent / "stored" / "learning_v1.pt"
MAIN = """
#include <stdio.h>
#include "pilot.h"

int main(void) {
    static pilot_memory memory;
    float given[PILOT_STATE_SIZE + PILOT_CONTEXT_SIZE], action[PILOT_ACTION_SIZE];
    if (fread(given, sizeof given, 1, stdin) != 1) return 9;
    pilot_reset(&memory, 5);
    int status = pilot_step(&memory, given, given + PILOT_STATE_SIZE, action);
    fwrite(memory.plan, sizeof memory.plan, 1, stdout);
    return status;
}
"""


@pytest.mark.parametrize(
    ("name", "model"), [("cem_envs/Vehicle-v0", None), ("Pendulum-v1", STORED)]
)
def test_the_exported_planner_plans_as_pythons(name, model, tmp_path, capsys):
    folder = tmp_path / "new"
    flags = ["--name", "pilot", "--horizon", "6", "--samples", "32", "--method", "mppi"]
    flags += ["--model", str(model)] if model else []
    assert main(["export", name, str(folder), *flags]) == 0
    assert str(folder / "pilot.c") in capsys.readouterr().out
    (folder / "main.c").write_text(MAIN)
    subprocess.run(["cc", "-std=c11", "main.c", "pilot.c", "-lm"], cwd=folder, check=True)

    task = task_in(model, name) if model else cem_envs.get(name)
    env = gym.make(name)
    state = task.observe(env, env.reset(seed=3)[0])
    context = task.context(env)
    given = np.concatenate([part.ravel() for part in (state, *(context or {}).values())])
    done = subprocess.run(
        folder / "a.out", input=given.astype(np.float32).tobytes(), capture_output=True, check=True
    )
    plan = task.planner(horizon=6, num_samples=32, method="mppi", seed=5).plan(state, context)
    assert abs(plan.actions).max() > 0.1
    assert np.frombuffer(done.stdout, np.float32) == pytest.approx(plan.actions.ravel(), abs=0.01)


def test_an_agents_file_is_exported_with_the_budget_asked_for(tmp_path):
    model = str(STORED.with_name("agent_v1.pt"))
    assert main(["export", "Pendulum-v1", str(tmp_path), "--model", model, "--horizon", "4"]) == 0
    header = (tmp_path / "planner.h").read_text()
    assert "PLANNER_STATE_SIZE 3\n" in header and "PLANNER_HORIZON 4\n" in header


def test_a_name_that_c_cannot_take_is_one_line_and_nothing_is_written(tmp_path, capsys):
    assert main(["export", "Pendulum-v1", str(tmp_path / "new"), "--name", "my planner"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "my planner" in line
    assert not any(tmp_path.iterdir())
