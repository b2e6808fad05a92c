"""Start-up time, growth with size, memory over a long run, and delays on a busy machine."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from speed import CASES, Case, planner, start_state
from timing import interleaved

CPU = torch.device("cpu")
IMPORT = """
import time, torch
start = time.perf_counter()
import cem_torch
print(time.perf_counter() - start)
"""
FIRST_CALL = """
import sys, time, warnings
from speed import *
warnings.filterwarnings("error", "the planner could not be compiled|the native engine cannot")
MODELS[sys.argv[1]](torch)  # its own imports
case, start = Case(sys.argv[1], 1024, {}, horizon=int(sys.argv[2])), time.perf_counter()
planner(case, None, compile=True)(start_state(case, None))
print(time.perf_counter() - start)
"""


def in_new_process(program, *arguments, **variables):
    command, env = [sys.executable, "-c", program, *arguments], {**os.environ, **variables}
    return float(subprocess.check_output(command, env=env, cwd=Path(__file__).parent))


def start_up():
    print(f"import after torch: {np.median([in_new_process(IMPORT) for _ in range(3)]):.2f} s")
    cases = [("pendulum", "30"), ("pendulum", "300"), ("cost map", "30"), ("arm", "30")]
    for case in [*cases, ("2x32 network", "30"), ("3x200 network", "30")]:
        with tempfile.TemporaryDirectory() as cache:
            variables = dict.fromkeys(
                ["XDG_CACHE_HOME", "TORCHINDUCTOR_CACHE_DIR", "TMPDIR"], cache
            )
            cold, cached = (in_new_process(FIRST_CALL, *case, **variables) for _ in range(2))
        print(f"first call, {', horizon '.join(case)}: {cold:.1f} s cold, {cached:.1f} s cached")


def native_bytes(made):
    [(kernel, _)] = made._runner.engine._built.values()
    return kernel._workspace.numel() + 2 * len(made._runner.memory.data)


def growth():
    torch.set_num_threads(1)
    base = Case("pendulum", 1024, {}, envs=1)
    cases = {
        "base": base,
        "samples": base._replace(samples=10_240),
        "horizon": base._replace(horizon=300),
        "environments": base._replace(envs=10),
    }
    planners = {name: planner(case, CPU, compile=True) for name, case in cases.items()}
    calls = {name: partial(planners[name], start_state(case, CPU)) for name, case in cases.items()}
    for call in calls.values():
        call()
    times = {name: np.median(values) for name, values in interleaved(calls, 6).items()}
    sizes = {name: native_bytes(made) for name, made in planners.items()}
    for name in list(cases)[1:]:
        print(
            f"ten times the {name}: {times[name] / times['base']:.1f} times the time, "
            f"{sizes[name] / sizes['base']:.1f} times the memory"
        )


def contention():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for name in ("pendulum 1024", "pendulum 64x256", "arm 1024", "2x32 network 1024"):
                case = CASES[name]
                call = partial(planner(case, CPU, compile=True), start_state(case, CPU))
                [times] = interleaved({name: call}, 8, rounds=1).values()
                ratio = np.percentile(times, 99) / np.median(times)
                print(f"{name}, beside a busy process: p99 is {ratio:.2f} times the median")
        finally:
            busy.kill()


def long_run():
    case = Case("pendulum", 100, {})
    call = partial(planner(case, CPU, compile=True), start_state(case, CPU))
    for steps in (1000, 100_000):
        for _ in range(steps):
            call()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        print(f"resident after {steps:,} more steps: {pages * resource.getpagesize() / 1e6:.1f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start_up, contention, long_run, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().parts:
        parts[name]()
