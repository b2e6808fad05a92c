"""Independent bits."""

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


class Bernoulli(Distribution):
    """Independent 0s and 1s, in the dtype of `probs`. A probability of 0 or 1 fixes a bit."""

    def __init__(self, probs: Any) -> None:
        (self.probs,) = as_parameters(probs=probs)
        require("probs", self.probs, (self.probs >= 0) & (self.probs <= 1), "in [0, 1]")

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return draw(torch.rand, num_samples, self.probs, generator).lt_(self.probs)

    def log_prob(self, samples: Tensor) -> Tensor:
        return total(self.probs.log().where(samples > 0, (-self.probs).log1p()))

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        ones, zeros = weighted_mean(samples, weights), weighted_mean(1 - samples, weights)
        return self.replace(probs=ones / (ones + zeros))  # exactly 1 where there was no 0

    @property
    def centre(self) -> Tensor:
        return self.probs.round()

    @property
    def spread(self) -> Tensor:
        return self.probs.minimum(1 - self.probs)
