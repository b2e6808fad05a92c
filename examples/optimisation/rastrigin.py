"""Elite (CEM) beside soft (MPPI) weights on Rastrigin's function, which has many local minima.

From "Cross-Entropy Method: A Practical Monte Carlo Optimization Technique".
"""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

WEIGHTS = {"CEM": {"elite_fraction": 0.1}, "MPPI": {"temperature": 5.0}}


def rastrigin(x):
    # The usual 10 - 10 cos(2 pi x), in a form that does not round to 0 near the minimum.
    return (x**2 + 20 * torch.sin(torch.pi * x) ** 2).sum(1)


def solve(seed=0, weights=WEIGHTS["CEM"], **settings):
    return cem.minimize(
        rastrigin,
        D.Normal([3.0, -3.0], 3.0),
        num_samples=200,
        smoothing=1.0,
        min_std=1e-6,
        max_iterations=100,
        seed=seed,
        **weights,
        **settings,
    )


def main():
    _, (left, *others) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    print("document:   f = 0")
    for ax, (name, weights) in zip(others, WEIGHTS.items(), strict=True):
        result = solve(weights=weights)
        print(f"ours, {name + ':':5} f = {result.fun:.1e} after {result.nit} iterations")
        cem.plot.convergence(result, optimum=0, label=name, ax=left)
        cem.plot.search_path(result, rastrigin, -5, 5, ax=ax).set_title(name)
    plt.savefig("rastrigin.png")


if __name__ == "__main__":
    main()
