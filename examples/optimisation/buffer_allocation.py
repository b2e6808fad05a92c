"""Share 9 buffer slots along a line of 4 machines, knowing its throughput only by simulation.

Service times are exponential, so a Markov chain gives the exact throughput to check against.
"""

from functools import cache
from itertools import product

import matplotlib.pyplot as plt
import numpy as np

import cem_torch as cem
from cem_torch import distributions as D

RATES = np.array([1.0, 1.1, 1.6, 2.0])
SLOTS, BUFFERS = 9, len(RATES) - 1
# Each machine takes a part from the buffer before it and puts it in the one after.
CHANGES = np.eye(len(RATES), BUFFERS, dtype=int) - np.eye(len(RATES), BUFFERS, -1, dtype=int)


def sizes_of(choices):
    """Each slot chooses a buffer: (..., slots) -> (..., buffers)."""
    return (np.asarray(choices)[..., None] == np.arange(BUFFERS)).sum(-2)


def simulate(sizes, rng, events=500):
    """Parts a unit of time, from an empty line. A starved or blocked machine misses its turn."""
    room = sizes.T.copy() + 1  # the next machine holds a part too
    levels, moved = np.zeros_like(room), 0
    for machines in rng.choice(len(RATES), (events, len(sizes)), p=RATES / RATES.sum()):
        after = levels + CHANGES.T.take(machines, 1)
        possible = ((after >= 0) & (after <= room)).all(0)
        levels, moved = np.where(possible, after, levels), moved + possible
    return moved / len(RATES) * RATES.sum() / events


@cache
def throughput(sizes):
    """The same in the long run, from the chain's stationary distribution."""
    states = np.array(list(np.ndindex(*np.add(sizes, 2))))
    flows = (states - states[:, None] == CHANGES[:, None, None]).all(-1).transpose(1, 2, 0) @ RATES
    balance = (flows - np.diag(flows.sum(1))).T
    balance[0] = 1  # one equation is redundant, and makes way for the sum of the probabilities
    stationary = np.linalg.solve(balance, np.eye(len(states))[0])
    return stationary @ flows.sum(1) / len(RATES)


def ranking():
    """Every allocation, the best first."""
    allocations = (s for s in product(range(SLOTS + 1), repeat=BUFFERS) if sum(s) == SLOTS)
    return sorted(allocations, key=throughput, reverse=True)


def solve(seed=0, **settings):
    rng = np.random.default_rng(seed)
    return cem.maximize(
        lambda choices: simulate(sizes_of(choices), rng),
        D.Categorical(np.ones((SLOTS, BUFFERS))),
        noisy=True,
        num_samples=200,
        elite_fraction=0.1,
        smoothing=0.7,
        min_std=0.05,
        max_iterations=50,
        seed=seed,
        **settings,
    )


def main():
    result, ranked = solve(), ranking()
    ours = tuple(sizes_of(result.x).tolist())
    print(f"exact: {ranked[0]}, throughput {throughput(ranked[0]):.4f}")
    print(f"ours:  {ours}, throughput {throughput(ours):.4f}, after {result.nfev:,} simulations")

    runs = simulate(np.repeat(ranked, 20, 0), np.random.default_rng(0))
    _, ax = plt.subplots(layout="constrained")
    ax.plot(np.arange(len(runs)) // 20, runs, ".", color="silver", label="single simulations")
    ax.plot([throughput(sizes) for sizes in ranked], label="exact")
    ax.plot(ranked.index(ours), throughput(ours), "*", markersize=15, label=f"ours: {ours}")
    ax.set(xlabel="allocations, the best first", ylabel="throughput")
    ax.legend()
    plt.savefig("buffer_allocation.png")


if __name__ == "__main__":
    main()
