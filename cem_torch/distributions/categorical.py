"""Independent choices among a few values."""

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


class Categorical(Distribution):
    """Independent choices from 0 to K - 1, as int64. `probs` is (..., K) and is normalised.

    A value of probability 0 is never drawn, so variables may have different numbers of values.
    """

    def __init__(self, probs: Any) -> None:
        self.probs = as_probabilities(probs)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return pick(self.probs, draw(torch.rand, num_samples, self.probs[..., 0], generator))

    def log_prob(self, samples: Tensor) -> Tensor:
        return total(self.probs.log().where(one_hot(samples, self.probs), 0).sum(-1))

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        return self.replace(probs=weighted_mean(one_hot(samples, self.probs), weights))

    @property
    def centre(self) -> Tensor:
        return self.probs.argmax(-1)

    @property
    def spread(self) -> Tensor:
        return 1 - self.probs.amax(-1)


def as_probabilities(probs: Any) -> Tensor:
    """Checked rows of probabilities, scaled to sum to 1."""
    (rows,) = as_parameters(probs=probs)
    if rows.ndim == 0:
        raise ValueError(f"probs must have one entry for each value, got the number {probs}")
    require("probs", rows, rows.isfinite() & (rows >= 0), "finite and at least 0")
    sums = rows.sum(-1, keepdim=True)
    require("each row's sum of probs", sums, sums > 0, "positive")
    return rows / sums


def pick(probs: Tensor, uniform: Tensor) -> Tensor:
    """The inverse CDF of unnormalised probs (..., K) at `uniform` (...) in [0, 1)."""
    cumulative = probs.cumsum(-1)
    return (cumulative / cumulative[..., -1:] <= uniform[..., None]).sum(-1)


def one_hot(samples: Tensor, probs: Tensor) -> Tensor:
    return samples[..., None] == torch.arange(probs.shape[-1], device=probs.device)
