"""The `cem-torch` command."""

import argparse
import itertools
import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv

import cem_envs
from cem_envs.cli import main, options
from cem_envs.learning.task import task_in

STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in an empty directory; gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")

    def call(*argv, eager=True):
        """Only the tests of compiling pay for it."""
        plans = eager and argv and argv[0] in ("run", "compare")
        try:
            status = main([*argv, "--no-compile"] if plans else argv)
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture(autouse=True)
def five_step_episodes(monkeypatch):
    for name in cem_envs.names():
        monkeypatch.setattr(gym.spec(name), "max_episode_steps", 5)


def interrupt_after(steps, monkeypatch):
    step, calls = CartPoleEnv.step, itertools.count()

    def interrupted(self, action):
        if next(calls) == steps:
            raise KeyboardInterrupt
        return step(self, action)

    monkeypatch.setattr(CartPoleEnv, "step", interrupted)


def test_list_names_every_task(command):
    status, out, _ = command("list")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[1:]] == cem_envs.names()


def test_run_reports_returns_and_latency(command):
    status, out, err = command("run", "CartPole-v1", "--episodes", "2", "--seed", "3")
    assert (status, err) == (0, "")
    assert "seed 4: return 5.0 in 5 steps" in out
    assert "p99" in out


def test_run_follows_its_flags_and_repeats_for_a_seed(command):
    def run(*flags):
        budget = ["--rollouts", "50", "--iterations", "3", "--horizon", "2"]
        return json.loads(command("run", "Pendulum-v1", "--json", *budget, *flags)[1])

    result = run()
    assert (result["num_samples"], result["iterations"], result["horizon"]) == (16, 3, 2)
    assert 0 < result["latency_ms"]["median"] <= result["latency_ms"]["p99"]
    assert result["returns"] == run()["returns"]
    assert result["returns"] != run("--seed", "1")["returns"]
    assert result["returns"] != run("--method", "mppi")["returns"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_run_compiles_by_default_and_acts_as_without(command):
    native, eager = (
        json.loads(command("run", "CartPole-v1", "--json", eager=eager)[1])
        for eager in (False, True)
    )
    assert (native["engine"], eager["engine"]) == ("native", "eager")
    assert native["returns"] == eager["returns"] == [5]


@pytest.mark.parametrize(
    ("make", "device", "flag", "compiles"),
    [
        (lambda: cem_envs.get("Acrobot-v1"), "cpu", None, True),
        (lambda: cem_envs.get("Acrobot-v1"), "cuda", None, False),
        (lambda: cem_envs.get("Acrobot-v1"), "cuda", True, True),
        (lambda: cem_envs.get("Hopper-v5"), None, None, False),
        (lambda: task_in(STORED / "learning_v1.pt", "Pendulum-v1"), None, None, True),
        (lambda: task_in(STORED / "agent_v1.pt", "Pendulum-v1"), None, None, True),
    ],
)
def test_only_a_small_model_on_a_cpu_is_compiled_unasked(make, device, flag, compiles):
    args = argparse.Namespace(seed=0, device=device, compile=flag)
    assert options.execution(make(), args)["compile"] is compiles


def test_run_needs_no_extras():
    code = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "pygame", "imageio", "imageio_ffmpeg"]))
from cem_envs.cli import main
sys.exit(main(["run", "cem_envs/Vehicle-v0", "--horizon", "3", "--json", "--no-compile"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert len(json.loads(done.stdout)["returns"]) == 1


@pytest.mark.parametrize("name", ["out.mp4", "out.gif"])
def test_video_has_a_frame_for_the_reset_and_each_step(command, name):
    assert command("run", "Pendulum-v1", "--video", name)[0] == 0
    frames = imageio.mimread(name)
    assert len(frames) == 6
    assert not np.array_equal(frames[0], frames[-1])


def test_render_draws_every_step(command, monkeypatch):
    modes = []
    monkeypatch.setattr(CartPoleEnv, "render", lambda self: modes.append(self.render_mode))
    assert command("run", "CartPole-v1", "--render")[0] == 0
    assert modes == ["human"] * 6


def test_compare_tabulates_and_plots_four_methods(command):
    status, out, _ = command("compare", "Pendulum-v1", "--episodes", "3", "--plot", "out.png")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[2:]] == [
        "CEM",
        "iCEM",
        "MPPI",
        "Predictive",
    ]
    assert imageio.imread("out.png").std() > 0


def test_compare_json_holds_each_methods_own_returns(command):
    methods = json.loads(command("compare", "Pendulum-v1", "--episodes", "3", "--json")[1])[
        "methods"
    ]
    assert len({tuple(result["returns"]) for result in methods.values()}) == 4
    for result in methods.values():
        assert result["standard_error"] == pytest.approx(np.std(result["returns"], ddof=1) / 3**0.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("run pendulum", "nearest is 'Pendulum-v1'"),
        ("compare Acrobat-v1", "nearest is 'Acrobot-v1'"),
        ("compare FrozenLake-v1", "no ready task"),
        ("run absent_module:Env-v0", "absent_module could not be imported"),
        ("run json:Pendulum-v9", "json has no environment named 'Pendulum-v9'"),
        ("run json:loads", "could not be made"),
        ("run Pendulum-v1 --particles 4", "--particles is for planning on copies"),
        ("run FrozenLake-v1 --tolerance nan", "--tolerance"),
        ("run Pendulum-v1 --samples 99999999999999", "lower --samples or --horizon"),
        ("run CartPole-v1 --samples 2", "--samples must exceed"),
        ("export FrozenLake-v1 out", "--model"),
        ("export Hopper-v5 out", "--model"),
        ("run Pendulum-v1 --episodes 0", "--episodes"),
        ("run Pendulum-v1 --horizon ten", "--horizon"),
        ("run Pendulum-v1 --seed -1", "--seed"),
        ("run Pendulum-v1 --method best", "--method"),
        ("run Pendulum-v1 --device abacus", "--device"),
        ("run Pendulum-v1 --device cuda:99", "--device"),
        ("run Pendulum-v1 --rollouts 9 --samples 9", "not allowed with"),
        ("run Pendulum-v1 --rollouts 2 --iterations 3", "too few"),
        ("run Pendulum-v1 --video out.txt", "must end in"),
        ("run Pendulum-v1 --video absent/out.mp4", "cannot write"),
        ("compare Pendulum-v1 --plot absent/out.png", "cannot write"),
    ],
)
def test_bad_input_gives_one_line(command, line, message):
    status, out, err = command(*line.split())
    assert status != 0
    assert out == ""
    assert err.count("\n") == 1
    assert message in err


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        ("run Pendulum-v1 --render", "pygame", "video"),
        ("run Pendulum-v1 --video out.mp4", "imageio_ffmpeg", "video"),
        ("compare Pendulum-v1 --plot out.png", "matplotlib.figure", "plot"),
    ],
)
def test_missing_extra_is_found_before_the_run(command, monkeypatch, tmp_path, line, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, out, err = command(*line.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert f"[{extra}]" in err
    assert not any(tmp_path.iterdir())


def test_failed_command_leaves_an_existing_output_alone(command, tmp_path):
    (tmp_path / "out.mp4").write_text("kept")
    assert command("run", "nothing", "--video", "out.mp4")[0] == 1
    assert (tmp_path / "out.mp4").read_text() == "kept"


@pytest.mark.parametrize(("steps", "returns"), [(2, []), (7, [5])])
def test_ctrl_c_in_run_keeps_the_results_so_far(command, monkeypatch, steps, returns):
    interrupt_after(steps, monkeypatch)
    status, out, _ = command("run", "CartPole-v1", "--episodes", "3", "--json")
    assert status == 130
    assert json.loads(out)["returns"] == returns
    assert json.loads(out)["unfinished"] == {"return": 2, "steps": 2}


def test_ctrl_c_in_compare_keeps_the_finished_methods(command, monkeypatch):
    interrupt_after(12, monkeypatch)
    status, out, _ = command("compare", "CartPole-v1", "--episodes", "1", "--json")
    assert status == 130
    assert list(json.loads(out)["methods"]) == ["cem", "icem"]
