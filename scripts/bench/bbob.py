"""`minimize` beside pycma, both with restarts, on the 24 noiseless BBOB functions.

Each run has 2,000 evaluations a dimension in the box [-5, 5]. Its targets are the 51 standard
ones, from 100 down to 1e-8 above the optimum. Neither solver is told the optimum.
"""

import argparse
import contextlib
import itertools
import json
from pathlib import Path

import ioh
import numpy as np

TARGETS = np.logspace(2, -8, 51)
BUDGET, RESTARTS = 2000, 9


class Finished(Exception):
    """The last target was reached, or the budget is spent."""


class Problem:
    """A BBOB function on batches, which counts evaluations and ends the run."""

    def __init__(self, function, instance, dimension):
        self.function = ioh.get_problem(function, instance, dimension)
        self.dimension, self.budget = dimension, BUDGET * dimension
        self.evaluations, self.error = 0, np.inf

    def __call__(self, x):
        values = np.array(self.function(np.asarray(x).tolist()))
        errors = (values - self.function.optimum.y)[: self.budget - self.evaluations]
        self.evaluations += len(errors)
        self.error = min(self.error, errors.min())
        if self.error <= TARGETS[-1] or self.evaluations == self.budget:
            raise Finished
        return values


def ours(problem, seed):
    import torch

    import cem_torch as cem

    cem.minimize(
        problem,
        low=[-5] * problem.dimension,
        high=[5] * problem.dimension,
        dtype=torch.float64,
        max_evaluations=problem.budget,
        restarts=RESTARTS,
        seed=seed,
    )


def pycma(problem, seed):
    """Starts in the middle with a std of 2, and restarts anywhere with twice the population."""
    import cma

    random = np.random.default_rng(seed)
    starts = itertools.chain([0], itertools.repeat(1))
    cma.fmin2(
        None,
        lambda: next(starts) * random.uniform(-4, 4, problem.dimension),
        2.0,
        {"bounds": [-5, 5], "seed": seed + 1, "verbose": -9},
        parallel_objective=lambda x: problem(x).tolist(),
        restarts=RESTARTS,
    )


def measure(solver, cases, seed, cache):
    """Each case's final error and evaluations: (cases, 2)."""
    file = cache and cache / f"{solver.__name__}_{seed}.json"
    known = json.loads(file.read_text()) if file and file.exists() else {}
    for function, instance, dimension in cases:
        if (key := f"{function} {instance} {dimension}") not in known:
            problem = Problem(function, instance, dimension)
            with contextlib.suppress(Finished):
                solver(problem, 100_000 * seed + 1000 * function + 100 * instance + dimension)
            known[key] = [problem.error, problem.evaluations]
            if file:
                file.write_text(json.dumps(known))
    return np.array([known["{} {} {}".format(*case)] for case in cases])


def row(label, own, peer):
    shares = [(runs[:, :1] <= TARGETS).mean() for runs in (own, peer)]
    solved = [runs[:, 0] <= TARGETS[-1] for runs in (own, peer)]
    both = solved[0] & solved[1]
    ratios = own[both, 1] / peer[both, 1]
    cost = "none"
    if both.any():
        total = own[both, 1].sum() / peer[both, 1].sum()
        cost = f"{np.median(ratios):.2f}, {np.exp(np.log(ratios).mean()):.2f}, {total:.2f}"
    print(
        f"| {label} | {shares[0]:.1%} | {shares[1]:.1%} "
        f"| {solved[0].sum()} | {solved[1].sum()} | {cost} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished runs")
    parser.add_argument("--by-function", action="store_true", help="add a row for each function")
    args = parser.parse_args()
    cases = list(itertools.product(args.functions, args.instances, args.dimensions))
    own, peer = (measure(solver, cases, args.seed, args.cache) for solver in (ours, pycma))

    print(
        "| Runs | Targets reached | by pycma | Solved | by pycma "
        "| Evaluations over pycma's where both solve: median, geometric mean, total |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    functions, _, dimensions = np.array(cases).T
    for function in args.functions if args.by_function else ():
        row(f"f{function}", own[functions == function], peer[functions == function])
    for dimension in args.dimensions:
        row(f"{dimension} dimensions", own[dimensions == dimension], peer[dimensions == dimension])
    row("All", own, peer)


if __name__ == "__main__":
    main()
