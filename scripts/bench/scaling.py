"""Start-up time, growth with size, and memory over a long run, on the compiled pendulum."""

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
from speed import Case, peak_megabytes, planner, start_state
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
warnings.filterwarnings("error", "the planner could not be compiled")
case, start = Case("pendulum", 1024, {}, horizon=int(sys.argv[1])), time.perf_counter()
planner(case, None, compile=True)(start_state(case, None))
print(time.perf_counter() - start)
"""


def in_new_process(program, *arguments, **variables):
    command, env = [sys.executable, "-c", program, *arguments], {**os.environ, **variables}
    return float(subprocess.check_output(command, env=env, cwd=Path(__file__).parent))


def start_up():
    print(f"import after torch: {np.median([in_new_process(IMPORT) for _ in range(3)]):.2f} s")
    for horizon in ("30", "200"):
        with tempfile.TemporaryDirectory() as cache:
            variables = {"TORCHINDUCTOR_CACHE_DIR": cache, "TMPDIR": cache}
            cold, cached = (in_new_process(FIRST_CALL, horizon, **variables) for _ in range(2))
        print(f"first call, horizon {horizon}: {cold:.1f} s cold, {cached:.1f} s cached")


def growth():
    base = Case("pendulum", 1024, {}, envs=1)
    cases = {
        "base": base,
        "samples": base._replace(samples=10_240),
        "horizon": base._replace(horizon=300),
        "environments": base._replace(envs=10),
    }
    calls = {
        n: partial(planner(c, CPU, compile=True), start_state(c, CPU)) for n, c in cases.items()
    }
    for call in calls.values():
        call()
    times = {name: np.median(values) for name, values in interleaved(calls, 6).items()}
    sizes = {name: peak_megabytes(call, CPU) for name, call in calls.items()}
    for name in list(cases)[1:]:
        print(
            f"ten times the {name}: {times[name] / times['base']:.1f} times the time, "
            f"{sizes[name] / sizes['base']:.1f} times the memory"
        )


def long_run():
    case = Case("pendulum", 100, {})
    call = partial(planner(case, CPU, compile=True), start_state(case, CPU))
    for steps in (1000, 100_000):
        for _ in range(steps):
            call()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        print(f"resident after {steps:,} more steps: {pages * resource.getpagesize() / 1e6:.1f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start_up, growth, long_run)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().parts:
        parts[name]()
