"""A mixture of normals with few axes of their own, cheap in many dimensions."""

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions import Distribution
from cem_torch.distributions.base import draw
from cem_torch.distributions.categorical import pick
from cem_torch.distributions.normal import LOG_SQRT_2PI
from cem_torch.estimation.clustering import cluster, evened, thinned


class SpikedNormals(Distribution):
    """K components, each of independent variables but for a stretch along its own orthogonal axes.

    Attributes:
        probs: (K,)
        means: (K, d)
        stds: (K, d)
        axes: (R, d) unit vectors.
        owners: (R,) the component of each axis.
        stretches: (R,) the factor on the spread along each axis.
        trend: (d,) a unit vector along which `fit` expects the means to lie, or None.
    """

    trend: Tensor | None = None

    def __init__(self, mean: Tensor, trend: Tensor | None = None) -> None:
        """One standard normal, moved to `mean` (d,)."""
        self.probs, self.means, self.stds = (
            mean.new_ones(1),
            mean[None],
            torch.ones_like(mean[None]),
        )
        self.axes, self.stretches = mean.new_zeros(0, len(mean)), mean.new_zeros(0)
        self.owners, self.trend = self.stretches.long(), trend

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        chosen = pick(self.probs, draw(torch.rand, num_samples, self.probs[0], generator))
        noise = draw(torch.randn, num_samples, self.means[0], generator)
        along = noise @ self.axes.T * (self.stretches - 1) * (chosen[:, None] == self.owners)
        return noise.addmm_(along, self.axes).mul_(self.stds[chosen]).add_(self.means[chosen])

    def log_prob(self, samples: Tensor) -> Tensor:
        precisions = self.stds**-2
        depths = samples.square() @ (precisions / 2).T - samples @ (self.means * precisions).T
        depths += (self.means.square() * precisions / 2 + self.stds.log() + LOG_SQRT_2PI).sum(1)
        axes = self.axes / self.stds[self.owners]
        along = samples @ axes.T - (axes * self.means[self.owners]).sum(1)
        changes = along.square() * ((self.stretches**-2 - 1) / 2) + self.stretches.log()
        return (self.probs.log() - depths.index_add_(1, self.owners, changes)).logsumexp(1)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """For samples (N, d) of a standard normal's rare region. It chooses its own K."""
        masses, means, scales, variances, bases = cluster(*thinned(samples, weights), self.trend)
        bulk = variances.median(1, keepdim=True).values
        special = variances != bulk
        axes = [b.T[own[: b.shape[1]]] for b, own in zip(bases, special, strict=True)]
        return self.replace(
            probs=evened(masses),
            means=means,
            stds=scales * bulk.sqrt(),
            axes=torch.cat(axes),
            stretches=(variances / bulk)[special].sqrt(),
            owners=special.nonzero()[:, 0],
        )

    @staticmethod
    def joined(parts: list["SpikedNormals"], shares: Tensor) -> "SpikedNormals":
        """The mixture of `parts`, as one."""
        owners, first = [], 0
        for part in parts:
            owners.append(part.owners + first)
            first += len(part.probs)
        names = ("means", "stds", "axes", "stretches")
        return parts[0].replace(
            probs=torch.cat([share * p.probs for p, share in zip(parts, shares, strict=True)]),
            owners=torch.cat(owners),
            trend=None,
            **{name: torch.cat([getattr(part, name) for part in parts]) for name in names},
        )
