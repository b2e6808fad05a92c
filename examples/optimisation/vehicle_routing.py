"""Three vans of limited capacity serve 8 customers, checked by dynamic programming.

The routes are one tour with a copy of the depot for each van. Capacity is a constraint.
"""

from functools import cache

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

VANS, CAPACITY = 3, 12
DEMANDS = torch.tensor([0] * VANS + [4, 3, 5, 2, 6, 3, 4, 5])
CUSTOMERS = 2 * torch.rand(8, 2, generator=torch.Generator().manual_seed(0)) - 1
PLACES = torch.cat([torch.zeros(VANS, 2), CUSTOMERS])
DISTANCES = torch.cdist(PLACES, PLACES)


def length(tours):
    return DISTANCES[tours, tours.roll(-1, 1)].sum(1)


def van_of(tours):
    return (tours < VANS).cumsum(-1) - 1


def overload(tours):
    loads = tours.new_zeros(len(tours), VANS).scatter_add(1, van_of(tours), DEMANDS[tours])
    return loads - CAPACITY


def exact():
    distances, demands = DISTANCES.tolist(), DEMANDS.tolist()

    @cache
    def rest(place, left, room, vans):
        if not left:
            return distances[place][0]
        ways = [
            distances[place][to] + rest(to, left - {to}, room - demands[to], vans)
            for to in left
            if demands[to] <= room
        ]
        if vans > 1:
            ways.append(distances[place][0] + rest(0, left, CAPACITY, vans - 1))
        return min(ways, default=torch.inf)

    return rest(0, frozenset(range(VANS, len(PLACES))), CAPACITY, VANS)


def solve(seed=0, **settings):
    return cem.minimize(
        length,
        D.Tour(len(PLACES), symmetric=True),
        constraint=overload,
        num_samples=1000,
        elite_fraction=0.02,
        smoothing=0.3,
        patience=10,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    print(f"exact: {exact():.4f}")
    print(f"ours:  {result.fun:.4f} after {result.nfev:,} evaluations")

    _, ax = plt.subplots(layout="constrained")
    for van in range(VANS):
        route = [*result.x[van_of(result.x) == van].tolist(), 0]
        ax.plot(*PLACES[route].T, "o-", label=f"load {DEMANDS[route].sum()} of {CAPACITY}")
    ax.plot(0, 0, "ks", markersize=10, label="depot")
    ax.set_aspect("equal")
    ax.legend()
    plt.savefig("vehicle_routing.png")


if __name__ == "__main__":
    main()
