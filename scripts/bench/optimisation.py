"""Evaluations on curved valleys beside pycma, and ask/tell time beside EvoTorch."""

import argparse

import cma
import numpy as np
import torch
from timing import interleaved

import cem_torch as cem
from cem_torch import distributions as D

SEEDS = range(10)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def ellipsoid(x):
    return np.logspace(0, 6, 10) @ (ROTATION @ (x - 1)) ** 2


def ours(objective, seed, **settings):
    start = D.MultivariateNormal(np.zeros(10), 0.25 * np.eye(10))
    result = cem.minimize(
        objective,
        start,
        vectorized=False,
        target=1e-8,
        max_evaluations=30_000,
        seed=seed,
        **settings,
    )
    return result.nfev if result.success else np.inf


def pycma(objective, seed):
    options = {"ftarget": 1e-8, "maxfevals": 30_000, "seed": seed + 1, "verbose": -9}
    result = cma.CMAEvolutionStrategy(np.zeros(10), 0.5, options).optimize(objective).result
    return result.evaluations if result.fbest <= 1e-8 else np.inf


def valleys():
    solvers = {
        "cem_torch": ours,
        "cem_torch, 40 samples": lambda f, seed: ours(f, seed, num_samples=40),
        "cem_torch, textbook": lambda f, seed: ours(f, seed, smoothing=0.7),
        "pycma": pycma,
    }
    print("Evaluations to reach 1e-8: median (seeds solved of 10)")
    for objective in (rosenbrock, ellipsoid):
        for name, solver in solvers.items():
            counts = np.array([solver(objective, seed) for seed in SEEDS])
            solved = np.isfinite(counts).sum()
            print(f"  {objective.__name__:11}{name:22}{np.median(counts):7.0f} ({solved})")


def ask_tell(samples, variables):
    """Both run the textbook update. Scores are given, and each call starts from the same state."""
    from evotorch.algorithms import functional

    scores, mean = torch.rand(samples), torch.zeros(variables)
    state = functional.cem(
        center_init=mean, stdev_init=1.0, parenthood_ratio=0.1, objective_sense="min"
    )
    search = cem.Search(D.Normal(mean, 1.0), num_samples=samples, smoothing=1.0, seed=0)

    def peer():
        functional.cem_tell(state, functional.cem_ask(state, popsize=samples), scores)

    def own():
        search.restart()
        search.tell(search.ask(), scores)

    times = interleaved({"own": own, "peer": peer})
    a, b = (1e6 * np.median(times[name]) for name in ("own", "peer"))
    print(
        f"  {samples:6} x {variables:<5} cem_torch {a:8.0f}  EvoTorch {b:8.0f}  {b / a:.1f} times"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["time", "valleys"])
    only = parser.parse_args().only
    if only != "valleys":
        print("Microseconds for one ask and tell, median")
        for size in [(100, 10), (1000, 100), (10_000, 1000)]:
            ask_tell(*size)
    if only != "time":
        valleys()
