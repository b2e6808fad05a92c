"""The agent in a file and as C. Run this file to write the stored one, if it is missing."""

import shutil
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from agents import Slider, hurry, small

from cem_torch.learning import Agent, Buffer

FOLDER = Path(__file__).parent.parent / "stored"
MAIN = """
#include <stdio.h>
#include "pilot.h"

int main(void) {
    static pilot_memory memory;
    float state[PILOT_STATE_SIZE], action[PILOT_ACTION_SIZE];
    pilot_reset(&memory, 0);
    while (fread(state, sizeof state, 1, stdin) == 1) {
        float status = (float)pilot_step(&memory, state, NULL, action);
        fwrite(action, sizeof action, 1, stdout);
        fwrite(&status, sizeof status, 1, stdout);
    }
}
"""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    hurry(monkeypatch.setattr)


def test_a_loaded_agent_goes_on_as_the_original(tmp_path):
    original = small(Slider()).learn(25)
    original.save(path := tmp_path / "agent.pt")
    assert torch.load(path, weights_only=True)["format_version"] == 1
    loaded = Agent.load(path, Slider(), compile=False)
    assert loaded.learn(20).curve == original.learn(20).curve
    torch.testing.assert_close(
        loaded.model.state_dict(), original.model.state_dict(), atol=0, rtol=0
    )


def test_a_file_of_format_1_opens_whole_and_learns_on():
    agent = Agent.load(FOLDER / "agent_v1.pt", compile=False, horizon=2)
    data = {name: x.float() for name, x in agent.buffer.tensors().items()}
    error = agent.model(data["state"], data["action"]) - data["next_state"]
    assert (error.abs().mean(0) < 0.1 * (data["next_state"] - data["state"]).std(0)).all()
    assert [episode["steps"] for episode in agent.learn(3).curve] == [200, 203]


def test_a_checkpoint_from_before_the_agent_keeps_its_data_and_gets_its_endings(tmp_path):
    env = gym.make("CartPole-v1")
    buffer = Buffer(env.observation_space, env.action_space)
    buffer.add(
        np.random.default_rng(0).normal(size=(520, 4)), [0] * 520, np.ones((520, 4)), [1] * 520
    )
    stored = buffer.state_dict() | {"format_version": 1}
    del stored["fields"]["terminated"]
    curve = [{"steps": n, "finished": n < 520, "return": 1.0} for n in (3, 503, 510, 520)]
    earlier = torch.load(FOLDER / "learning_v1.pt", weights_only=True)
    torch.save(
        earlier | {"env": "CartPole-v1", "buffer": stored, "curve": curve}, tmp_path / "a.pt"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Agent, "update", lambda *_: None)
        agent = Agent.load(tmp_path / "a.pt")
    data = agent.buffer.tensors()
    assert torch.equal(data["state"], stored["fields"]["state"]) and agent.curve == curve
    assert data["terminated"].nonzero().flatten().tolist() == [2, 509]  # 502 is the time limit


def test_another_tasks_file_and_missing_functions_are_explained(tmp_path):
    with pytest.raises(ValueError, match=r"agent_v1\.pt.*env='Pendulum-v1'"):
        Agent.load(FOLDER / "agent_v1.pt", "CartPole-v1")
    small(Slider(), dynamics=torch.add, cost=lambda x, u: x).save(path := tmp_path / "agent.pt")
    with pytest.raises(ValueError, match="acts in Box"):
        Agent.load(path, Slider(acted=2), dynamics=torch.add)
    with pytest.raises(ValueError, match="with dynamics: give them again"):
        Agent.load(path)
    with pytest.warns(RuntimeWarning, match="was given cost"):
        Agent.load(path, dynamics=torch.add)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = Path(shutil.copy(FOLDER / "agent_v1.pt", tmp_path))

    def interrupted(_, file):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        small(Slider()).save(path)
    assert [*tmp_path.iterdir()] == [path] and Agent.load(path).steps == 200


@pytest.mark.parametrize("name", ["Pendulum-v1", "CartPole-v1"])
def test_the_exported_c_takes_observations_and_gives_the_agents_actions(name, tmp_path):
    agent = small(name, horizon=3, method="mppi").learn(30)
    agent.export(tmp_path, "pilot")
    (tmp_path / "main.c").write_text(MAIN)
    build = ["cc", "-std=c11", "-Wall", "-Wextra", "-Werror", "main.c", "pilot.c", "-lm"]
    subprocess.run(build, cwd=tmp_path, check=True)
    states = agent.buffer.tensors()["state"][:8].float().numpy()
    given = np.concatenate([states, states[:1] * np.nan]).tobytes()
    done = subprocess.run(tmp_path / "a.out", input=given, capture_output=True, check=True)
    actions, statuses = np.frombuffer(done.stdout, np.float32).reshape(9, 2).T
    agent.reset()
    assert actions[:8] == pytest.approx(np.ravel([agent(x) for x in states]), abs=0.02)
    assert statuses.tolist() == [0] * 8 + [2] and abs(actions[8]) <= 2


if __name__ == "__main__" and not (FOLDER / "agent_v1.pt").exists():
    Agent("Pendulum-v1", seed=0).learn(200).save(FOLDER / "agent_v1.pt")
