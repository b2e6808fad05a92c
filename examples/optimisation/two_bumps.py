"""Find the higher of two bumps from far away (Kroese and Rubinstein's slides; Wikipedia)."""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D


def bumps(x):
    return torch.exp(-((x - 2) ** 2)) + 0.8 * torch.exp(-((x + 2) ** 2))


def solve(seed=0, start=-10.0, **settings):
    return cem.maximize(
        bumps,
        D.Normal(start, 10.0),
        num_samples=100,
        elite_fraction=0.1,
        smoothing=1.0,
        min_std=1e-3,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    print("documents: x = 2")
    print(f"ours:      x = {result.x:.3f} after {result.nit} iterations")

    x = torch.linspace(-6, 6, 600)
    _, ax = plt.subplots(layout="constrained")
    ax.plot(x, bumps(x), color="black", label="objective")
    for iterate in result.history[:4]:
        density = iterate.distribution.log_prob(x).exp()
        ax.fill_between(x, density / density.max(), alpha=0.3, label=f"iteration {iterate.nit}")
    ax.set(xlabel="x", title="Sampling densities, scaled to height 1")
    ax.legend()
    plt.savefig("two_bumps.png")


if __name__ == "__main__":
    main()
