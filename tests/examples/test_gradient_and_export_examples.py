import shutil
import subprocess
from pathlib import Path

import torch
from example_files import load

from cem_envs.cli import main


def test_inverse_control_recovers_the_experts_parameters():
    example = load("inverse_control")
    torch.testing.assert_close(example.solve(seed=1), example.TRUE, rtol=0.03, atol=0)


def test_the_exported_pendulum_swings_up_with_no_python(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "examples/export", tmp_path / "example")
    main(["export", "Pendulum-v1", str(folder / "generated")])
    build = "cmake -B build && cmake --build build"
    if not shutil.which("cmake"):
        build = "mkdir build && cc -O1 -Igenerated main.c generated/*.c -lm -o build/swing_up"
    output = subprocess.check_output(f"{build} && build/swing_up", shell=True, cwd=folder)
    assert abs(float(output.split()[-1])) < 0.05
