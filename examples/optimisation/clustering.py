"""Three centres for 12 points, by least squared distance, checked against every partition."""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

CLUSTERS = 3
NOISE = torch.randn(12, 2, generator=torch.Generator().manual_seed(0))
POINTS = torch.tensor([[-2.0, 0], [2, 0], [0, 3]]).repeat(4, 1) + 0.8 * NOISE


def squared_distances(centres):
    """(..., clusters, 2) -> (..., points, clusters)."""
    return (POINTS[:, None] - centres[..., None, :, :]).square().sum(-1)


def loss(centres):
    return squared_distances(centres).amin(2).sum(1)


def exact():
    """The least sum of squares about the clusters' means, with point 0 in cluster 0."""
    labels = torch.cartesian_prod(torch.tensor([0]), *[torch.arange(CLUSTERS)] * (len(POINTS) - 1))
    members = (labels[:, None] == torch.arange(CLUSTERS)[:, None]).float()
    explained = (members @ POINTS).square().sum(2) / members.sum(2).clamp(min=1)
    return (POINTS.square().sum() - explained.sum(1).max()).item()


def solve(seed=0, **settings):
    start = D.Normal(POINTS.mean(0).expand(CLUSTERS, 2), POINTS.std(0))
    return cem.minimize(
        loss,
        start,
        num_samples=200,
        elite_fraction=0.1,
        smoothing={"mean": 0.9, "std": 0.3},
        min_std=1e-3,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    print(f"exact: {exact():.3f}")
    print(f"ours:  {result.fun:.3f} after {result.nfev:,} evaluations")

    means = torch.stack([result.start.mean, *(i.distribution.mean for i in result.history)])
    labels = squared_distances(result.x).argmin(1)
    _, ax = plt.subplots(layout="constrained")
    for k in range(CLUSTERS):
        ax.plot(*POINTS[labels == k].T, "o", color=f"C{k}")
        ax.plot(*means[:, k].T, "*-", color=f"C{k}", lw=0.8, markevery=[-1], markersize=15)
    ax.set(aspect="equal", title="Points, and the paths of their centres")
    plt.savefig("clustering.png")


if __name__ == "__main__":
    main()
