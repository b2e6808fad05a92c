"""Independent exponential variables."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions.base import (
    Distribution,
    as_parameters,
    draw,
    require,
    total,
    weighted_mean,
)


class Exponential(Distribution):
    """Independent exponentials, given by their means (not their rates)."""

    def __init__(self, mean: Any) -> None:
        (self.mean,) = as_parameters(mean=mean)
        require("mean", self.mean, self.mean.isfinite() & (self.mean > 0), "finite and positive")

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return -self.mean * (-draw(torch.rand, num_samples, self.mean, generator)).log1p()

    def log_prob(self, samples: Tensor) -> Tensor:
        return total((-samples / self.mean - self.mean.log()).where(samples >= 0, -torch.inf))

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        mean = weighted_mean(samples, weights)
        return self.replace(mean=mean.clamp(min=torch.finfo(mean.dtype).tiny))

    @property
    def centre(self) -> Tensor:
        return self.mean

    @property
    def spread(self) -> Tensor:
        return self.mean
