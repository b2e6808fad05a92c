"""The shortest round trip through 13 cities, checked by dynamic programming."""

from functools import cache

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

CITIES = torch.rand(13, 2, generator=torch.Generator().manual_seed(0))
DISTANCES = torch.cdist(CITIES, CITIES)


def length(tours):
    return DISTANCES[tours, tours.roll(-1, 1)].sum(1)


def exact():
    """The Held-Karp recursion."""
    distances = DISTANCES.tolist()

    @cache
    def way_home(city, left):
        ways = (distances[city][to] + way_home(to, left - {to}) for to in left)
        return min(ways, default=distances[city][0])

    return way_home(0, frozenset(range(1, len(CITIES))))


def solve(seed=0, **settings):
    return cem.minimize(
        length,
        D.Tour(len(CITIES), symmetric=True),
        num_samples=500,
        elite_fraction=0.05,
        smoothing=0.3,
        patience=10,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    print(f"exact: {exact():.4f}")
    print(f"ours:  {result.fun:.4f} after {result.nfev:,} evaluations")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    cem.plot.convergence(result, ax=left)
    right.plot(*CITIES[[*result.x.tolist(), 0]].T, "o-")
    right.set(aspect="equal", title="Best tour")
    plt.savefig("travelling_salesman.png")


if __name__ == "__main__":
    main()
