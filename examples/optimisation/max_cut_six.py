"""The heaviest cut of the six-node graph in Kroese and Rubinstein's slides.

The slides name the edges and leave their weights open; these weights are ours.
"""

from itertools import product

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

EDGES = {
    (1, 2): 4, (1, 3): 1, (2, 3): 5, (2, 4): 3, (3, 4): 2, (3, 5): 6, (4, 5): 4, (4, 6): 5,
    (5, 6): 2,
}  # fmt: skip
SLIDES_CUT = torch.tensor([[1.0, 0, 1, 1, 0, 0]])


def cut_weight(x):
    return sum(weight * (x[:, i - 1] != x[:, j - 1]) for (i, j), weight in EDGES.items()).float()


def exact():
    """The best of all 32 cuts."""
    return cut_weight(torch.tensor(list(product([1], *[[0, 1]] * 5)))).max().item()


def solve(seed=0, **settings):
    start = D.Bernoulli([1.0] + [0.5] * 5)  # node 1 is fixed, since a cut equals its mirror image
    return cem.maximize(
        cut_weight,
        start,
        num_samples=50,
        elite_fraction=0.1,
        smoothing=0.7,
        min_std=0.01,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    side = {node for node in range(1, 7) if result.x[node - 1]}
    print(f"document: {{1, 3, 4}} against the rest, of weight {cut_weight(SLIDES_CUT).item():g}")
    print(f"ours:     {side} against the rest, of weight {result.fun:g}")
    print(f"exact:    {exact():g}")
    cem.plot.probabilities(result).set(xticks=range(6), xticklabels=range(1, 7), xlabel="node")
    plt.savefig("max_cut_six.png")


if __name__ == "__main__":
    main()
