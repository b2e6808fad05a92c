"""Independent normal variables."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from cem_torch.distributions.base import (
    Distribution,
    as_parameters,
    draw,
    require,
    total,
    weighted_mean,
)

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Normal(Distribution):
    """Independent normals. A std of 0 fixes a variable at its mean."""

    def __init__(self, mean: Any, std: Any) -> None:
        self.mean, self.std = as_parameters(mean=mean, std=std)
        require("mean", self.mean, self.mean.isfinite(), "finite")
        require("std", self.std, self.std.isfinite() & (self.std >= 0), "finite and at least 0")

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        noise = draw(torch.randn, num_samples, self.mean, generator)
        return torch.addcmul(self.mean, noise, self.std, out=noise)

    def log_prob(self, samples: Tensor) -> Tensor:
        return total(normal_log_density(samples, self.mean, self.std))

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        # Offsets from the old mean keep a fixed variable exactly where it is.
        offsets = samples - self.mean
        shift = weighted_mean(offsets, weights)
        variance = weighted_mean((offsets - shift).square(), weights)
        return self.replace(mean=self.mean + shift, std=variance.sqrt())

    @property
    def centre(self) -> Tensor:
        return self.mean

    @property
    def spread(self) -> Tensor:
        return self.std


def normal_log_density(x: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """Elementwise; a fixed variable has all its mass at the mean."""
    density = -0.5 * ((x - mean) / std).square() - std.log() - LOG_SQRT_2PI
    return density.where(std > 0, (x == mean).to(density).log())
