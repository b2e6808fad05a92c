"""A max-cut of 400 nodes whose answer is known (Kroese and Rubinstein's slides).

Edges weigh U(0, 1) inside each half of the nodes and 1 between the halves.
"""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

HALF = torch.arange(400) < 200
INSIDE = torch.rand(400, 400, generator=torch.Generator().manual_seed(0)).triu(1)
WEIGHTS = torch.where(HALF[:, None] == HALF, INSIDE + INSIDE.T, 1.0)


def cut_weight(x):
    return (x @ WEIGHTS * (1 - x)).sum(1)


def solve(seed=0, **settings):
    start = D.Bernoulli([1.0] + [0.5] * 399)  # the first node is fixed
    return cem.maximize(
        cut_weight,
        start,
        num_samples=1000,
        elite_fraction=0.1,
        smoothing=1.0,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    found = next(iterate.nit for iterate in result.history if iterate.best == result.fun)
    print("document: 40000 in 22 iterations")
    print(f"ours:     {result.fun:.0f} in {found} iterations")
    cem.plot.probabilities(result).set_xlabel("node")
    plt.savefig("max_cut.png")


if __name__ == "__main__":
    main()
