"""`integrality=` on Sandgren's pressure vessel, and on bowls whose optimum is known."""

import argparse

import numpy as np
import torch

import cem_torch as cem

VESSEL_OPTIMUM = 6059.714


def vessel_cost(x):
    """Two plates in sixteenths of an inch, the radius and the length."""
    shell, head, radius, length = x[:, 0] / 16, x[:, 1] / 16, x[:, 2], x[:, 3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius)


def vessel_limits(x):
    shell, head, radius, length = x[:, 0] / 16, x[:, 1] / 16, x[:, 2], x[:, 3]
    volume = torch.pi * radius**2 * (length + 4 / 3 * radius)
    return torch.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume], 1)


def vessel(seed, **settings):
    return cem.minimize(
        vessel_cost,
        low=[1, 1, 10, 10],
        high=[99, 99, 200, 200],
        integrality=[True, True, False, False],
        constraint=vessel_limits,
        restarts=9,
        max_evaluations=20_000,
        seed=seed,
        **settings,
    )


def bowl(seed, size, integers):
    """Weights from 1 to 10,000 in random order, so that some integers matter only late."""
    random = np.random.default_rng(seed)
    weights = torch.tensor(random.permutation(np.logspace(0, 4, size)))
    goal = torch.tensor(random.integers(-10, 11, size))
    return cem.minimize(
        lambda x: (x - goal).square().double() @ weights,
        low=[-10] * size,
        high=[10] * size,
        integrality=np.arange(size) < integers,
        max_evaluations=2000 * size,
        seed=seed,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    print("| Problem | Solved | Median value | Median evaluations |\n|---|--:|--:|--:|")

    def row(label, results, bound):
        values = np.array([result.fun for result in results])
        count = np.median([result.nfev for result in results])
        solved = f"{(values <= bound).sum()} of {len(values)}"
        print(f"| {label} | {solved} | {np.median(values):.6g} | {count:,.0f} |", flush=True)

    results = [vessel(seed) for seed in seeds]
    assert all((vessel_limits(result.x[None]) <= 0).all() for result in results)
    row("Pressure vessel, within 1%", results, 1.01 * VESSEL_OPTIMUM)
    for size, integers in [(10, 5), (10, 10), (30, 15)]:
        results = [bowl(seed, size, integers) for seed in seeds]
        row(f"Bowl, {integers} integers of {size} variables", results, 1e-6)


if __name__ == "__main__":
    main()
