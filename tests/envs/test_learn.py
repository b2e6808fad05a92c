"""`cem-torch learn`, its checkpoints, and `cem-torch run --model`."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import pytest
import torch
from agents import hurry
from gymnasium.envs.classic_control import PendulumEnv

from cem_envs.cli import learn, main
from cem_envs.learning import earlier
from cem_envs.learning.task import task_in
from cem_torch.learning import Agent

STORED = Path(__file__).parent.parent / "stored" / "learning_v1.pt"
AGENT = STORED.with_name("agent_v1.pt")
PENDULUM = "learn Pendulum-v1 --horizon 3 --samples 8 --json --no-compile"


class Corridor(gym.Env):
    """Walk from -1 or 1 toward 0. It has no time limit, and writes into its last observation."""

    observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._place, self._left = self.np_random.choice(np.float32([-1, 1]), 1), 10
        return self._place, {}

    def step(self, action):
        self._place += np.float32(0.25 * action)
        self._left -= 1
        return self._place, -abs(self._place[0]), self._left == 0, False, {}


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty directory; gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return call


def shorten(assign):
    """Make an episode of Pendulum 10 steps, with a checkpoint after each."""
    assign(gym.spec("Pendulum-v1"), "max_episode_steps", 10)
    assign(learn, "SAVE_STEPS", 10)
    hurry(assign)


@pytest.fixture
def short(monkeypatch):
    shorten(monkeypatch.setattr)


def die_in_third_save():
    """The main function of a child that is killed with a checkpoint half written."""
    shorten(setattr)
    save, calls = torch.save, itertools.count(1)

    def fatal(contents, file):
        save(contents, file)
        if next(calls) == 3:
            file.truncate(1000)
            os.kill(os.getpid(), signal.SIGKILL)

    torch.save = fatal
    main(sys.argv[1:])


@pytest.mark.filterwarnings("ignore:.*share an object")
@pytest.mark.slow
def test_an_unknown_environment_is_solved_with_the_learned_reward(command, monkeypatch):
    monkeypatch.setitem(
        gym.registry, "my/Corridor-v0", gym.envs.registration.EnvSpec("my/Corridor-v0", Corridor)
    )
    status, out, _ = command("learn my/Corridor-v0 --steps 305 --horizon 3 --plot curve.png")
    assert status == 0
    _, _, first, *_, unfinished, where = out.splitlines()
    assert first.endswith("random")
    assert unfinished.endswith("planned, unfinished")
    assert where.endswith("my-Corridor-v0.pt")
    assert imageio.imread("curve.png").std() > 0
    run = "run my/Corridor-v0 --horizon 3 --episodes 4 --json --model"
    models = ["my-Corridor-v0.pt", "1.pt", "2.pt"]
    for seed, model in enumerate(models[1:], 1):
        command(f"learn my/Corridor-v0 --steps 305 --horizon 3 --seed {seed} --model {model}")
    runs = [json.loads(command(f"{run} {model}")[1]) for model in models]
    assert sum(x["returns"] == [-1.5] * 4 for x in runs) >= 2  # the optimum: 0.75 + 0.5 + 0.25
    assert {x["engine"] for x in runs} == {"native"}


def test_the_pendulums_cost_is_the_environments():
    env = gym.make("Pendulum-v1")
    env.action_space.seed(0)
    for seed in range(20):
        observation, action = env.reset(seed=seed)[0], env.action_space.sample()
        cost = earlier.pendulum(torch.tensor(observation[None]), torch.tensor(action[None]))
        assert cost.item() == pytest.approx(-env.step(action)[1], rel=1e-5)


def test_a_killed_run_resumes_and_ends_as_an_unbroken_one(command, short):
    code = f"import runpy, sys; sys.path += {sys.path}; "
    code += "runpy.run_path(sys.argv.pop(1))['die_in_third_save']()"
    line = f"{PENDULUM} --steps 40"
    child = subprocess.run([sys.executable, "-c", code, __file__, *line.split()])
    assert child.returncode == -signal.SIGKILL

    resumed, unbroken = (json.loads(command(line + flag)[1]) for flag in ("", " --model b.pt"))
    assert (resumed["resumed_at"], unbroken["resumed_at"]) == (20, 0)
    assert resumed["curve"] == unbroken["curve"]
    assert [episode["steps"] for episode in resumed["curve"]] == [10, 20, 30, 40]
    assert sorted(os.listdir()) == ["Pendulum-v1.pt", "b.pt"]
    models = (torch.load(name, weights_only=True)["trainer"]["networks"] for name in os.listdir())
    torch.testing.assert_close(*models, rtol=0, atol=0)


def test_ctrl_c_keeps_the_episodes_so_far(command, short, monkeypatch):
    step, calls = PendulumEnv.step, itertools.count()

    def interrupted(self, action):
        if next(calls) == 25:
            raise KeyboardInterrupt
        return step(self, action)

    monkeypatch.setattr(PendulumEnv, "step", interrupted)
    status, out, _ = command(f"{PENDULUM} --plot curve.svg")
    assert (status, len(json.loads(out)["curve"])) == (130, 2)
    assert Path("curve.svg").exists()
    assert len(Agent.load("Pendulum-v1.pt").buffer) == 20


def test_a_checkpoint_of_format_1_predicts_plans_and_resumes(command, short):
    stored = task_in(STORED, "Pendulum-v1")
    data = torch.load(STORED, weights_only=True)["buffer"]["fields"]
    error = stored.model(data["state"], data["action"]) - data["next_state"]
    assert (error.abs().mean(0) < 0.05 * (data["next_state"] - data["state"]).std(0)).all()
    shutil.copy(STORED, "Pendulum-v1.pt")
    assert command("run Pendulum-v1 --model Pendulum-v1.pt --no-compile")[0] == 0
    curve = json.loads(command(f"{PENDULUM} --steps 210")[1])["curve"]
    assert [episode["steps"] for episode in curve] == [200, 210]
    resumed = Agent.load("Pendulum-v1.pt").buffer.tensors()
    assert all(torch.equal(resumed[name][:200], values) for name, values in data.items())


def test_nan_from_the_environment_is_one_line_and_what_was_learned_is_saved(
    command, short, monkeypatch
):
    step, calls = PendulumEnv.step, itertools.count()

    def spoiled(self, action):
        observation, *rest = step(self, action)
        return observation * (np.nan if next(calls) == 25 else 1), *rest

    monkeypatch.setattr(PendulumEnv, "step", spoiled)
    status, _, err = command(PENDULUM)
    assert (status, err.count("\n")) == (1, 1)
    assert "observation must be finite" in err
    assert Agent.load("Pendulum-v1.pt").steps == 25


class MakesADirectory:
    def __reduce__(self):
        return os.mkdir, ("made",)


def edited(source=STORED, **changes):
    return lambda path: torch.save(torch.load(source, weights_only=True) | changes, path)


def flip_a_bit(path):
    contents = bytearray(STORED.read_bytes())
    states = torch.load(STORED, weights_only=True)["buffer"]["fields"]["state"]
    contents[contents.index(states.numpy().tobytes())] ^= 1
    path.write_bytes(contents)


@pytest.mark.parametrize("job", ["learn", "run"])
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(STORED.read_bytes()[:-500]), "truncated"),
        (lambda path: path.write_text("notes"), "not a checkpoint"),
        (flip_a_bit, "damaged"),
        (partial(torch.save, MakesADirectory()), "not a checkpoint"),
        (partial(torch.save, {"weight": torch.ones(1)}), "got something else"),
        (edited(format_version=2), "format version 2"),
        (edited(env="CartPole-v1"), "env='CartPole-v1'"),
        (edited(model={}, buffer=None, settings={}), "does not hold a whole model"),
        (edited(AGENT, format_version=2), "format version 2"),
        (edited(AGENT, env="CartPole-v1"), "env='CartPole-v1'"),
        (edited(AGENT, trainer={}), "does not hold a whole model"),
    ],
)
def test_a_bad_checkpoint_is_one_line_and_is_left_alone(command, job, write, message):
    write(path := Path("bad.pt"))
    before = path.read_bytes()
    status, out, err = command(f"{job} Pendulum-v1 --model bad.pt")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert "bad.pt" in err
    assert message in err
    assert (os.listdir(), path.read_bytes()) == (["bad.pt"], before)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("learn Pendulim-v1", "Pendulum"),
        ("learn CarRacing-v3", "does not learn from images"),
        ("learn Pendulum-v1 --steps 1", "--steps"),
        ("learn Pendulum-v1 --model absent/model.pt", "cannot write"),
        ("learn Pendulum-v1 --model old.pt --seed 7", "--seed 0"),
        ("run Pendulum-v1 --model absent.pt", "absent.pt"),
    ],
)
def test_a_bad_request_is_one_line(command, line, message):
    shutil.copy(STORED, "old.pt")
    status, out, err = command(line)
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
