"""Minimise a sum of three squares in a box (Brownlee, Clever Algorithms)."""

import matplotlib.pyplot as plt

import cem_torch as cem
from cem_torch import distributions as D


def sphere(x):
    return x.square().sum(1)


def solve(seed=0, **settings):
    # Brownlee starts anywhere in the box, with its width as the std.
    start = D.TruncatedNormal([4.0, -3.0, 2.0], 10.0, low=-5.0, high=5.0)
    # His learning rate of 0.7 weighs the old value, so the new fit's weight is 0.3.
    return cem.minimize(
        sphere,
        start,
        num_samples=50,
        elite_fraction=0.1,
        smoothing=0.3,
        max_iterations=100,
        min_std=0.0,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    print("document: f = 0")
    print(f"ours:     f = {result.fun:.1e} after {result.nit} iterations")
    cem.plot.convergence(result, optimum=0)
    plt.savefig("sphere.png")


if __name__ == "__main__":
    main()
