"""Imports point one way, and `cem_envs` uses only what any user may."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cem_torch

ROOT = Path(__file__).parents[1]
# A part may import from lower layers only, and not from its neighbours.
LAYERS = [
    {"checks", "tree", "extras"},
    {"functions", "inputs", "limits", "parallel", "storage"},
    {"distributions", "compiler"},
    {"step", "smoothing", "evaluation"},
    {"optimisation", "optim", "estimation", "planning"},
    {"control"},
    {"adapters", "learning", "simulators", "plot"},
    {"__init__"},
]
LAYER_OF = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported(path):
    """The dotted name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", sorted(LAYER_OF))
def test_imports_point_down(part):
    paths = [*ROOT.glob(f"cem_torch/{part}.py"), *ROOT.glob(f"cem_torch/{part}/**/*.py")]
    assert paths
    for path in paths:
        for name in imported(path):
            package, *inner = name.split(".")
            assert package != "cem_envs", path
            if package == "cem_torch":
                assert inner[0] == part or LAYER_OF[inner[0]] < LAYER_OF[part], f"{path}: {name}"


def test_inside_planning_the_top_holds_what_users_hold_and_imports_point_down():
    folder, order = ROOT / "cem_torch" / "planning", ["problem", "search", "refining", "engines"]
    held = {"__init__", "planner", "plan", "background", "wrappers"}
    assert {path.stem for path in folder.glob("*.py")} == held
    for level, part in enumerate(order):
        for path in folder.glob(f"{part}/**/*.py"):
            inner = [x.split(".")[2] for x in imported(path) if x.startswith("cem_torch.planning.")]
            assert set(inner) <= set(order[: level + 1]), path


def test_no_module_that_the_import_loads_takes_a_private_part_of_torch():
    program = (
        "import sys, cem_torch\n"
        "print(*(x.__file__ for name, x in sys.modules.items() if name.startswith('cem_torch')))"
    )
    for path in subprocess.check_output([sys.executable, "-c", program], text=True).split():
        top = (x for x in ast.parse(Path(path).read_text()).body if isinstance(x, ast.ImportFrom))
        assert not [x.module for x in top if re.match(r"torch.*\._", x.module)], path


def test_a_path_that_a_released_manual_showed_still_imports():
    from cem_torch.planning.methods import Method

    assert issubclass(cem_torch.CEM, Method)


def test_every_part_has_a_layer():
    parts = {
        path.relative_to(ROOT / "cem_torch").parts[0] for path in ROOT.glob("cem_torch/**/*.py")
    }
    assert {part.removesuffix(".py") for part in parts} == set(LAYER_OF)


def test_tasks_and_examples_use_the_public_interface():
    for path in [*ROOT.glob("envs/**/*.py"), *ROOT.glob("examples/**/*.py")]:
        for name in imported(path):
            package, *inner = name.split(".")
            owner = cem_torch
            for attribute in inner if package == "cem_torch" else ():
                assert attribute in owner.__all__, f"{path}: {name}"
                owner = getattr(owner, attribute)


def test_importing_the_library_loads_nothing_slow():
    slow = {"gymnasium", "matplotlib", "mujoco", "scipy", "torch._dynamo", "torch._inductor"}
    program = f"import sys, cem_torch; print(*{slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []
