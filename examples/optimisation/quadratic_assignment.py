"""Place 9 workshops so that flow times distance is least, checked against every layout."""

from itertools import permutations

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

SITES = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0))
DISTANCES = torch.cdist(SITES, SITES, p=1)
FLOWS = torch.randint(-6, 10, (9, 9), generator=torch.Generator().manual_seed(0)).relu().triu(1)


def cost(layouts):
    """Workshop i stands at site layouts[:, i]."""
    return (FLOWS * DISTANCES[layouts[:, :, None], layouts[:, None, :]]).sum((1, 2))


def exact():
    return cost(torch.tensor(list(permutations(range(9))))).min().item()


def solve(seed=0, **settings):
    return cem.minimize(
        cost,
        D.Permutation(9),
        num_samples=800,
        elite_fraction=0.02,
        smoothing=0.3,
        patience=10,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    print(f"exact: {exact():g}")
    print(f"ours:  {result.fun:g} after {result.nfev:,} evaluations")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    cem.plot.convergence(result, ax=left)
    places = SITES[result.x]
    for pair in FLOWS.nonzero():
        right.plot(*places[pair].T, color="tab:blue", alpha=0.4, lw=FLOWS[tuple(pair)].item())
    for workshop, place in enumerate(places):
        right.text(*place, workshop, ha="center", va="center", bbox={"facecolor": "white"})
    right.set(title="Best layout, with its flows", xticks=[], yticks=[])
    plt.savefig("quadratic_assignment.png")


if __name__ == "__main__":
    main()
