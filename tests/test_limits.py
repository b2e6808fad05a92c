import subprocess
import sys

import pytest
import torch
from plants import planner, stay

import cem_torch as cem
from cem_torch import distributions as D

HUGE = 10**12


def train(num_samples):
    cem.optim.CEM([torch.nn.Parameter(torch.ones(9))], num_samples=num_samples).step(lambda: 0.0)


@pytest.mark.parametrize(
    ("ask", "setting"),
    [
        (lambda: planner(num_samples=HUGE), "num_samples"),
        (lambda: planner(num_envs=HUGE), "num_envs"),
        (lambda: planner(horizon=HUGE, num_samples=8), "horizon"),
        (lambda: planner(horizon=10**6, knots=2, num_samples=8), "horizon"),
        (lambda: planner(particles=HUGE), "particles"),
        (lambda: planner(stay, num_samples=10**6)(torch.zeros(10**6)), "chunk_size"),
        (lambda: cem.minimize(sum, D.Normal([0], 1), num_samples=HUGE), "num_samples"),
        (lambda: cem.Search(D.Normal([0], 1), num_problems=HUGE), "num_problems"),
        (lambda: D.Tour(10**6), "n"),
        (lambda: train(HUGE), "num_samples"),
        (
            lambda: cem.estimate_probability(sum, D.Normal([0], 1), 3, num_samples=HUGE),
            "num_samples",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size_and_the_setting(ask, setting):
    with pytest.raises(MemoryError, match=rf"about [\d,.]+ GB.*limit.*lower .*\b{setting}\b"):
        ask()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_a_memory_cap_what_is_accepted_runs():
    program = """
import resource, torch, gymnasium as gym, cem_torch as cem
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 600_000_000,) * 2)
torch.set_num_threads(1)
def plan(n):
    space = gym.spaces.Box(-1, 1, (2,))
    cem.Planner(torch.add, lambda s, a: s.sum(1), space, num_samples=n, iterations=1)([0, 0])
for n in (10**6, 500_000, 400_000, 300_000, 250_000, 200_000, 100_000):
    try:
        plan(n)
        break
    except MemoryError as error:
        assert "lower num_samples" in str(error)
print(n)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert 200_000 <= int(run.stdout) < 10**6
