"""An exported planner beside the native call, and a background planner beside one that blocks."""

import argparse
import itertools
import math
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import smooth_plants
import torch
from speed_models import pendulum
from timing import interleaved

import cem_torch as cem

FLAGS = ["-std=c11", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-Wall", "-Wextra", "-Werror"]
BUILDS = {  # the compiler, and what runs its programs
    "GCC": (["gcc", "-march=native"], []),
    "Clang": (["clang", "-march=native"], []),
    "GCC, any x86-64": (["gcc"], []),
    "GCC, aarch64 under QEMU": (["aarch64-linux-gnu-gcc", "-static"], ["qemu-aarch64"]),
}
STEPS, STARTS = 200, [(0.3 * i - 3, math.sin(i)) for i in range(20)]
MAIN = r"""
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdio.h>
#include <time.h>
#include "planner.h"
static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}
int main(void) {
    static planner_memory memory;
    float x[2], u;
    printf("%zu\n", sizeof memory);
    for (int seed = 0; scanf("%f %f", x, x + 1) == 2; seed++) {
        planner_reset(&memory, seed);
        for (int t = 0; t < 200; t++) {
            double began = now(), angle = remainder(x[0], 6.283185307179586);
            planner_step(&memory, x, NULL, &u);
            double seconds = now() - began;
            printf("%g %g\n", seconds, angle * angle + 0.1 * x[1] * x[1] + 0.001 * u * u);
            x[1] = fminf(fmaxf(x[1] + 0.05f * (15 * sinf(x[0]) + 3 * u), -8), 8);
            x[0] += 0.05f * x[1];
        }
    }
}
"""


def exported():
    """The default planner on the pendulum, from 20 starts."""
    model, rows = pendulum(torch), []
    planner = cem.Planner(model.dynamics, model.cost, (-2, 2), compile=True)
    for seed, start in enumerate(STARTS):
        planner.reset(seed=seed)
        state = torch.tensor(start)
        for _ in range(STEPS):
            began = time.perf_counter()
            action = planner(state)
            rows.append([time.perf_counter() - began, model.cost(state[None], action[None]).item()])
            state = model.dynamics(state[None], action[None])[0]

    def row(name, rows, sizes="|"):
        seconds, costs = np.transpose(rows)
        print(f"| {name} | {1e6 * np.median(seconds):.0f} | {STEPS * costs.mean():.1f} | {sizes} |")

    print("| Build | Step, us | Cost | Code and tables, kB | Memory, kB |\n|---|--:|--:|--:|--:|")
    row("Native, from Python", rows)
    with tempfile.TemporaryDirectory() as folder:
        planner.export(folder, state)
        Path(folder, "main.c").write_text(MAIN)

        def run(*command, **more):
            return subprocess.check_output(command, cwd=folder, text=True, **more)

        for name, (compiler, runner) in BUILDS.items():
            if not all(map(shutil.which, [compiler[0], *runner])):
                print(f"| {name} | not installed |")
                continue
            run(*compiler, *FLAGS, "-c", "planner.c")
            run(*compiler, *FLAGS, "main.c", "planner.o", "-lm", "-o", "main")
            code = int(run("size", "planner.o").split()[9])
            starts = "\n".join(f"{angle} {speed}" for angle, speed in STARTS)
            memory, *lines = run(*runner, "./main", input=starts).splitlines()
            row(name, np.loadtxt(lines), f"{code / 1e3:.0f} | {int(memory) / 1e3:.0f}")


QUADROTOR, DT, TICK = smooth_plants.PLANTS["quadrotor"], 0.04, 0.002
FLIGHTS = {"hovering in gusts": ([0] * 12, 0.03), "flying to a goal": (QUADROTOR.start, 0.01)}


def flown(control, start, gusts, seed, seconds=2.0):
    """The cost in real time, and each call's seconds, for which the last action is held."""
    rng, state, action = np.random.default_rng(seed), np.array(start, float), [3.0] * 4
    paid, calls, ticks, began = 0.0, [], 0, time.perf_counter()
    while ticks * TICK < seconds:
        called = time.perf_counter()
        fresh = control(state)
        calls.append(time.perf_counter() - called)
        for held in [action] * int(calls[-1] / TICK) + [fresh.tolist()]:
            paid += QUADROTOR.cost(state, held, math) * TICK / DT
            state = state + (QUADROTOR.move(state.tolist(), held, math) - state) * TICK / DT
            state[6:] += rng.normal(0, gusts, 6)
            action, ticks = held, ticks + 1
        time.sleep(max(0, began + ticks * TICK - time.perf_counter()))
    return paid, calls


def background(seeds=5):
    """The quadrotor under a 500 Hz loop, with planners that take about 20 ms."""
    torch.set_num_threads(1)  # a core is left for the loop
    trial = smooth_plants.planner(QUADROTOR, num_samples=30_000, compile=True)
    [times] = interleaved({"trial": lambda: trial(QUADROTOR.start)}, 1).values()
    native = {"compile": True, "num_samples": round(30_000 * 0.02 / np.median(times))}
    ways = {
        "native, refined": {**native, "refine": 1},
        "eager, refined": {"refine": 1, "iterations": 1},
        "native, unrefined": native,
    }
    print("| Planner | Flight | A plan, ms | A call's p99, ms | Cost | Cost when blocking |")
    for (name, settings), (flight, scene) in itertools.product(ways.items(), FLIGHTS.items()):
        planner, results = smooth_plants.planner(QUADROTOR, **settings), []
        planner.warm_up(QUADROTOR.start)
        for seed in range(seeds):
            planner.reset(seed=seed)
            blocking = flown(planner, *scene, seed)
            planner.reset(seed=seed)
            with cem.Background(planner, dt=DT) as control:
                results.append((*blocking, *flown(control, *scene, seed)))
        blocked, steps, free, calls = zip(*results, strict=True)
        print(
            f"| {name} | {flight} | {1e3 * np.median(np.concatenate(steps)):.0f} "
            f"| {1e3 * np.percentile(np.concatenate(calls), 99):.2f} "
            f"| {np.mean(free):.1f} | {np.mean(blocked):.1f} |"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exported, background)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().parts:
        parts[name]()
