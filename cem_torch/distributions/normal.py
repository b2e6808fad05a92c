"""Independent normal variables."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions.base import (
    DEFAULT_SMOOTHING,
    Distribution,
    as_parameters,
    draw,
    require,
    total,
    weighted_sum,
)

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
Family = TypeVar("Family", bound="Normal")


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
        offsets, shares = samples - self.mean, weights / weights.sum(0)
        shift = weighted_sum(offsets, shares)
        variance = weighted_sum(offsets.sub_(shift).mul_(offsets), shares)
        return self.replace(mean=self.mean + shift, std=variance.sqrt())

    def adapt(self, samples: Tensor, weights: Tensor) -> Self:
        return self.blend(spread_from(self, self.fit(samples, weights)), DEFAULT_SMOOTHING)

    def widen(self, initial: Self, share: float) -> Self:
        return self.replace(mean=self.centre, std=self.std.hypot(share * initial.std))

    @property
    def centre(self) -> Tensor:
        return self.mean

    @property
    def spread(self) -> Tensor:
        return self.std


def spread_from(old: Normal, fitted: Family) -> Family:
    """`fitted` with its spread measured around the old centre, so it grows as a search travels."""
    return fitted.replace(std=fitted.std.hypot(fitted.centre - old.centre))


def normal_log_density(x: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """Elementwise; a fixed variable has all its mass at the mean."""
    density = -0.5 * ((x - mean) / std).square() - std.log() - LOG_SQRT_2PI
    return density.where(std > 0, (x == mean).to(density).log())


def normal_quantile(log_p: Tensor) -> Tensor:
    """The standard normal's inverse CDF at exp(log_p), also where that underflows. float64."""
    direct = torch.special.ndtri(log_p.exp())
    # In the far tail, z^2 / 2 = -log_p - log(sqrt(2 pi) z) + log(1 - 1/z^2 + 3/z^4).
    depth = -2 * (log_p.clamp(max=-600) + LOG_SQRT_2PI)
    square = depth - depth.log()
    for _ in range(2):
        square = depth - square.log() + 2 * ((3 / square - 1) / square).log1p()
    return direct.where(log_p > -600, -square.sqrt())
