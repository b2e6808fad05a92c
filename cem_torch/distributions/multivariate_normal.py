"""Correlated normal variables."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from cem_torch.distributions.base import (
    Distribution,
    Smoothing,
    as_parameters,
    draw,
    require,
    smoothing_of,
    weighted_mean,
)
from cem_torch.distributions.normal import LOG_SQRT_2PI


class MultivariateNormal(Distribution):
    """A normal vector of mean (d,) and positive definite covariance (d, d)."""

    def __init__(self, mean: Any, covariance: Any) -> None:
        self.mean, matrix = as_parameters(broadcast=False, mean=mean, covariance=covariance)
        if self.mean.ndim != 1 or matrix.shape != self.mean.shape * 2:
            raise ValueError(
                "mean and covariance must have shapes (d,) and (d, d), "
                f"got {tuple(self.mean.shape)} and {tuple(matrix.shape)}"
            )
        require("mean", self.mean, self.mean.isfinite(), "finite")
        scale = matrix.diag().abs().sqrt()
        require(
            "covariance",
            matrix,
            (matrix - matrix.T).abs() <= 1e-4 * scale.outer(scale),
            "symmetric",
        )
        factor, failed = torch.linalg.cholesky_ex(matrix.double())
        if failed:
            raise ValueError(f"covariance must be positive definite, got {matrix}")
        # The Cholesky factor is kept, since it has the square root of the covariance's condition.
        self.factor = factor.to(matrix.dtype)
        self._size_path, self._shape_path = torch.zeros_like(self.mean), torch.zeros_like(self.mean)

    @property
    def covariance(self) -> Tensor:
        return self.factor @ self.factor.mT

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        noise = draw(torch.randn, num_samples, self.mean, generator)
        return self.mean + (noise.movedim(0, -2) @ self.factor.mT).movedim(-2, 0)

    def log_prob(self, samples: Tensor) -> Tensor:
        scale = self.factor.diagonal(dim1=-2, dim2=-1).log() + LOG_SQRT_2PI
        return -(0.5 * self._whiten(samples - self.mean).square() + scale).sum(-1)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """A slight ridge keeps the covariance positive definite with too few samples."""
        mean = weighted_mean(samples, weights)
        covariance = _scatter((samples - mean).double(), weights.double())
        info, variances = torch.finfo(mean.dtype), covariance.diagonal(dim1=-2, dim2=-1)
        ridge = 4 * mean.shape[-1] * info.eps * variances + (info.eps * self.spread).square()
        return self._with(mean, covariance + (ridge + info.tiny).diag_embed())

    def blend(self, fitted: Self, smoothing: Smoothing) -> Self:
        old, new = (d.factor.double() @ d.factor.double().mT for d in (self, fitted))
        return self._with(
            self.mean.lerp(fitted.mean, smoothing_of("mean", smoothing)),
            old.lerp(new, smoothing_of("covariance", smoothing)),
        )

    def adapt(self, samples: Tensor, weights: Tensor) -> Self:
        """Covariance matrix adaptation, at the learning rates of Hansen's CMA-ES.

        Spread is measured around the old mean, and two paths remember where the mean has been
        going: one stretches the covariance that way, the other sets its overall size.
        """
        d = self.mean.shape[-1]
        ess = (weights.sum(0).square() / weights.square().sum(0))[..., None]
        size_rate, shape_rate = (ess + 2) / (d + ess + 5), (4 + ess / d) / (d + 4 + 2 * ess / d)
        path_weight = 2 / ((d + 1.3) ** 2 + ess)
        sample_weight = (2 * (ess - 1.75 + 1 / ess) / ((d + 2) ** 2 + ess)).clamp(max=0.8)
        damping = 1 + size_rate + 2 * (((ess - 1) / (d + 1)).sqrt() - 1).clamp(min=0)
        typical = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))  # norm of a standard normal

        # Samples that were moved, say into a box, must not count as huge steps.
        steps = self._whiten(samples - self.mean).nan_to_num(0, 0, 0)
        steps = steps * ((typical + 2) / steps.norm(dim=-1, keepdim=True)).clamp(max=1)
        step = weighted_mean(steps, weights)

        size_path = _accumulate(self._size_path, step * ess.sqrt(), size_rate)
        length = size_path.norm(dim=-1, keepdim=True) / typical
        move = (self.factor @ step[..., None])[..., 0] * (length < 1.4 + 2 / (d + 1))
        shape_path = _accumulate(self._shape_path, move * ess.sqrt(), shape_rate)
        along = self._whiten(shape_path[None])[0].nan_to_num(0, 0, 0)
        change = (
            (1 - path_weight - sample_weight).clamp(min=0.05).expand_as(step).diag_embed()
            + path_weight[..., None] * along[..., None] * along[..., None, :]
            + sample_weight[..., None] * _scatter(steps, weights)
        )
        growth = (size_rate / damping * (length - 1)).clamp(max=1).exp()
        return self.replace(
            mean=self.mean + weighted_mean(samples - self.mean, weights),
            factor=self.factor @ torch.linalg.cholesky_ex(change).L * growth[..., None],
            _size_path=size_path,
            _shape_path=shape_path * growth,
        )

    def widen(self, initial: Self, share: float) -> Self:
        old, wide = (d.factor.double() @ d.factor.double().mT for d in (self, initial))
        return initial._with(self.mean, old + share**2 * wide)

    def parameter_names(self) -> set[str]:
        return {"mean", "covariance"}

    @property
    def centre(self) -> Tensor:
        return self.mean

    @property
    def spread(self) -> Tensor:
        return self.factor.norm(dim=-1)

    def __repr__(self) -> str:
        return f"MultivariateNormal(mean={self.mean}, covariance={self.covariance})"

    def _with(self, mean: Tensor, covariance: Tensor) -> Self:
        factor, failed = torch.linalg.cholesky_ex(covariance)
        factor = factor.to(mean.dtype).where(failed[..., None, None] == 0, self.factor)
        return self.replace(mean=mean, factor=factor)

    def _whiten(self, offsets: Tensor) -> Tensor:
        """Offsets from the mean (N, ..., d) as standard normal coordinates."""
        columns = torch.linalg.solve_triangular(self.factor, offsets.movedim(0, -1), upper=False)
        return columns.movedim(-1, 0)


def _scatter(vectors: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of outer products: (N, ..., d) -> (..., d, d)."""
    weighted = vectors * (weights / weights.sum(0))[..., None]
    return weighted.movedim(0, -1) @ vectors.movedim(0, -2)


def _accumulate(path: Tensor, step: Tensor, rate: Tensor) -> Tensor:
    """A fading sum that keeps the variance of independent steps."""
    return (1 - rate) * path + (rate * (2 - rate)).sqrt() * step
