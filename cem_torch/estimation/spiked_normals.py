"""A mixture of normals that are round but for a few axes, cheap in many dimensions."""

from typing import Self

import torch
from torch import Tensor

from cem_torch.distributions import Distribution
from cem_torch.distributions.base import draw
from cem_torch.distributions.categorical import pick
from cem_torch.distributions.normal import LOG_SQRT_2PI
from cem_torch.estimation.clustering import cluster


class SpikedNormals(Distribution):
    """K components, each with one std in all directions except along its own orthogonal axes.

    Attributes:
        probs: (K,)
        means: (K, d)
        stds: (K,)
        axes: (R, d) unit vectors.
        owners: (R,) the component of each axis.
        axis_stds: (R,)
    """

    def __init__(self, samples: Tensor, weights: Tensor) -> None:
        """Fitted to samples (N, d) of a standard normal's rare region, whose weights sum to 1."""
        self.probs, self.means, variances, axes = cluster(samples, weights)
        self.stds = variances.median(1).values.sqrt()
        special = variances.sqrt() != self.stds[:, None]
        self.axes, self.axis_stds = axes.mT[special], variances[special].sqrt()
        self.owners = special.nonzero()[:, 0]

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        chosen = pick(self.probs, draw(torch.rand, num_samples, self.probs[0], generator))
        noise = draw(torch.randn, num_samples, self.means[0], generator)
        stretch = (self.axis_stds - self.stds[self.owners]) * (chosen[:, None] == self.owners)
        along = (noise @ self.axes.T * stretch) @ self.axes
        return self.means[chosen] + self.stds[chosen, None] * noise + along

    def log_prob(self, samples: Tensor) -> Tensor:
        squares = samples.square().sum(1, keepdim=True) + self.means.square().sum(1)
        depths = (squares - 2 * samples @ self.means.T) / (2 * self.stds.square())
        depths += samples.shape[1] * (self.stds.log() + LOG_SQRT_2PI) - self.probs.log()
        along = samples @ self.axes.T - (self.axes * self.means[self.owners]).sum(1)
        round_stds = self.stds[self.owners]
        changes = along.square() * ((self.axis_stds**-2 - round_stds**-2) / 2)
        depths.index_add_(1, self.owners, changes + (self.axis_stds / round_stds).log())
        return (-depths).logsumexp(1)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        return type(self)(samples, weights / weights.sum())
