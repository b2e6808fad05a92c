"""Exported planners are built as a user would, and driven by a C program."""

import os
import re
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pytest
import torch
from plants import START, UNIT, box, distance, planner, slide

import cem_torch as cem
from cem_torch.learning import Ensemble
from cem_torch.simulators import GymnasiumRollout

WARNINGS = ["-Wall", "-Wextra", "-Werror"]
SANITIZERS = [
    "-O0",
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
]
# A line of input has a state, a context, bounds, an applied action, and whether to use those two.
MAIN = r"""
#include <stdio.h>
#include "NAME.h"
static NAME_memory memory, other;
int main(void) {
    REAL in[64], action[UPPER_ACTION_SIZE], *context = in + UPPER_STATE_SIZE;
    REAL *low = context + UPPER_CONTEXT_SIZE, *high = low + UPPER_ACTION_SIZE;
    REAL *applied = high + UPPER_ACTION_SIZE, *is_narrowed = applied + UPPER_ACTION_SIZE;
    NAME_reset(&memory, 0x123456789abcdefu);
    NAME_reset(&other, 1);
    for (double x;;) {
        for (REAL *next = in; next <= is_narrowed; *next++ = (REAL)x)
            if (scanf("%lf", &x) != 1) return 0;
        NAME_step(&other, in, context, action);
        if (!*is_narrowed) printf("%d", NAME_step(&memory, in, context, action));
        else printf("%d", NAME_step_within(&memory, in, context, low, high, applied, action));
        printf(" %.9g %.9g %.9g\n", action[0], memory.plan[2][0], (double)(EXTRA));
    }
}
"""


def run(folder, name, lines, real="float", extra="0"):
    """The status, the action, a later one of the plan, and `extra`, for each line."""
    names = {"NAME": name, "UPPER": name.upper(), "REAL": real, "EXTRA": extra}
    (folder / "main.c").write_text(re.sub("|".join(names), lambda m: names[m[0]], MAIN))
    build = ["cc", *WARNINGS, *SANITIZERS, f"{name}.c", "main.c", "-o", "main", "-lm"]
    subprocess.run(build, cwd=folder, check=True)
    text = "\n".join(" ".join(map(str, line)) for line in lines)
    env = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    output = subprocess.check_output([folder / "main"], input=text, text=True, env=env)
    return np.loadtxt(output.splitlines())


@pytest.mark.slow
def test_a_learned_model_with_a_dict_context_acts_as_in_python(tmp_path):
    def cost(state, action, context):
        gaps = state - context["goal"]
        return gaps.square().sum(1) * context["a */ b"] + 0.1 * (action[:, 0] - 0.1) ** 2

    model = Ensemble(gym.spaces.Box(-1, 1, (2,)), UNIT, members=2, hidden=(24,), seed=0)
    made = planner(
        model, cost, box([-0.5], [2]), particles=3, refine=1, max_change=0.8, dtype=torch.float64
    )
    context = {"goal": [0.3, -0.2], "a */ b": torch.tensor(2)}
    made.export(tmp_path / "new" / "folder", START, context, name="robot")
    header = (tmp_path / "new/folder/robot.h").read_text()
    assert "from 0: context[goal], of shape (2,)" in header and "from 2: context[a __ b]" in header

    made.reset(seed=0x123456789ABCDEF)
    lines, expected = [], []
    for step, state in enumerate(np.random.default_rng(0).normal(size=(8, 2))):
        narrowed = {"bounds": (-9, 0.15), "applied": [0.4]} if step % 3 == 2 else {}
        plan = made.plan(state, context, **narrowed)
        lines.append([*state, 0.3, -0.2, 2, -9, 0.15, 0.4, len(narrowed)])
        expected.append([0, plan.action[0], plan.actions[2, 0], plan.gains[1, 0, 1]])
    found = run(tmp_path / "new/folder", "robot", lines, "double", "memory.gains[1][0][1]")
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_bad_input_and_a_blocked_plan_give_a_status_and_a_safe_action(tmp_path):
    def cost(state, action, context):
        return distance(state, action) + 0.01 * action[:, 0] ** 2 + context.log()

    made = planner(cost=cost, horizon=4, rest=0.25)
    made.export(tmp_path, START, 1.0)
    good, nan = [1, 0, 1, -1, 1, 0, 0], float("nan")
    bad = [
        [nan, *good[1:]],
        [1, 0, -1, *good[3:]],
        [1, 0, 1, 0.5, 0.2, 0, 1],
        [1, 0, 1, -1, 1, nan, 1],
    ]
    statuses, actions, later, _ = run(tmp_path, "planner", [good, *bad, good]).T
    assert statuses.tolist() == [0, 2, 1, 2, 2, 0]
    assert actions[2] == later[0] and actions[4] == 0.25 and (abs(actions) <= 1).all()
    made.reset(seed=0x123456789ABCDEF)
    assert actions[0] == pytest.approx(made(START, 1.0).item(), abs=1e-4)


def test_two_exports_link_into_one_cpp_program_and_need_only_libm(tmp_path):
    if not shutil.which("c++"):
        pytest.skip("there is no C++ compiler")
    discrete = planner(lambda s, a: slide(s, a - 1), space=gym.spaces.Discrete(3))
    discrete.export(tmp_path, START, name="choices")
    planner(method="mppi", knots=3).export(tmp_path, START, name="smooth")
    build = [
        "cc",
        "-std=c11",
        "-O2",
        "-fno-stack-protector",
        *WARNINGS,
        "-c",
        "choices.c",
        "smooth.c",
    ]
    subprocess.run(build, cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "choices.o", "smooth.o"], cwd=tmp_path, text=True)
    assert not re.search(r" [bBC] |alloc|pthread|printf", symbols)
    (tmp_path / "main.cpp").write_text("""
        #include "choices.h"
        #include "smooth.h"
        int main() {
            auto *a = new choices_memory;
            auto *b = new smooth_memory;
            float state[] = {1, 0}, choice, force;
            choices_reset(a, 0), smooth_reset(b, 0);
            int status = choices_step(a, state, nullptr, &choice);
            status |= smooth_step(b, state, nullptr, &force);
            return !(status == SMOOTH_OK && choice == 0 && force < -0.3f);
        }""")
    subprocess.run(
        ["c++", *WARNINGS, "main.cpp", "choices.o", "smooth.o"], cwd=tmp_path, check=True
    )
    subprocess.run([tmp_path / "a.out"], check=True)


REFUSED = {
    "no lgamma": lambda: planner(cost=lambda s, a: s[:, 0].lgamma()),
    "time_limit": lambda: planner(time_limit=1),
    "num_envs": lambda: planner(num_envs=2),
    "autocast": lambda: planner(autocast=torch.bfloat16),
    "differ from torch's": lambda: planner(cost=lambda s, a: s[:, 0] * len(s)),
    "a simulator": lambda: cem.Planner.from_rollout(
        GymnasiumRollout(gym.make("Pendulum-v1")), UNIT
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_exported_is_refused_before_anything_is_written(cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        REFUSED[cause]().export(tmp_path / "out", START)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["", "2x", "my-planner", "../up", "a\n", "é", "int", "math", None])
def test_a_name_must_be_a_c_identifier(name, tmp_path):
    with pytest.raises(ValueError, match="C identifier"):
        planner().export(tmp_path, START, name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("clang"), reason="Clang is not installed")
def test_clang_has_no_warning_about_the_settings(tmp_path):
    settings = {"knots": 3, "refine": 2, "replan_every": 2, "constraint": lambda s, a: s - 3}
    planner(**settings, policy=lambda s: -s[:, :1], policy_samples=2).export(tmp_path, START)
    subprocess.run(["clang", *WARNINGS, "-fsyntax-only", "planner.c"], cwd=tmp_path, check=True)
