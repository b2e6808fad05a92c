"""Correlated normal variables."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions import adaptation
from cem_torch.distributions.base import (
    Distribution,
    Smoothing,
    as_parameters,
    draw,
    precise,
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
        factor, failed = torch.linalg.cholesky_ex(precise(matrix))
        if failed:
            raise ValueError(f"covariance must be positive definite, got {matrix}")
        # The Cholesky factor is kept, since it has the square root of the covariance's condition.
        self.factor = factor.to(matrix)
        self._size_path, self._shape_path = torch.zeros_like(self.mean), torch.zeros_like(self.mean)

    @property
    def covariance(self) -> Tensor:
        """The covariance matrix, (d, d)."""
        return self.factor @ self.factor.mT

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        noise = draw(torch.randn, num_samples, self.mean, generator)
        return self.mean + (noise.movedim(0, -2) @ self.factor.mT).movedim(-2, 0)

    def log_prob(self, samples: Tensor) -> Tensor:
        diagonal = self.factor.diagonal(dim1=-2, dim2=-1)
        fixed = -(samples == self.mean).to(diagonal).log()  # 0, or inf off the mean
        scale = (diagonal.log() + LOG_SQRT_2PI).where(diagonal > 0, fixed)
        return -(0.5 * self._whiten(samples - self.mean).square() + scale).sum(-1)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """A slight ridge keeps the covariance positive definite with too few samples."""
        mean = weighted_mean(samples, weights).where(self.spread > 0, self.mean)
        covariance = _scatter(precise(samples - mean), precise(weights))
        info, variances = torch.finfo(mean.dtype), covariance.diagonal(dim1=-2, dim2=-1)
        ridge = 4 * mean.shape[-1] * info.eps * variances + precise(
            (info.eps * self.spread).square()
        )
        return self._with(mean, covariance + (ridge + info.tiny).diag_embed())

    def blend(self, fitted: Self, smoothing: Smoothing) -> Self:
        old, new = (precise(d.factor) @ precise(d.factor).mT for d in (self, fitted))
        return self._with(
            self.mean.lerp(fitted.mean, smoothing_of("mean", smoothing)),
            old.lerp(new, smoothing_of("covariance", smoothing)),
        )

    def adapt(
        self, samples: Tensor, weights: Tensor, *, _rates: adaptation.Rates | None = None
    ) -> Self:
        """Covariance matrix adaptation. Samples of negative weight narrow it in their direction."""
        state = adaptation.State(self.mean, self.factor, self._size_path, self._shape_path)
        rates = _rates or adaptation.rates_for(self.factor, weights)
        mean, factor, size_path, shape_path = adaptation.adapt(state, samples, weights, rates)
        return self.replace(mean=mean, factor=factor, _size_path=size_path, _shape_path=shape_path)

    def widen(self, initial: Self, share: float) -> Self:
        old, wide = (precise(d.factor) @ precise(d.factor).mT for d in (self, initial))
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
        """Of this mean and covariance. A variable that a search has fixed stays so."""
        factor, failed = torch.linalg.cholesky_ex(adaptation.invertible(covariance))
        factor = factor.to(mean) * (self.factor.diagonal(dim1=-2, dim2=-1) > 0)[..., None, :]
        factor = factor.where(failed.to(mean.device)[..., None, None] == 0, self.factor)
        return self.replace(mean=mean, factor=factor)

    def _whiten(self, offsets: Tensor) -> Tensor:
        """Offsets from the mean (N, ..., d) as standard normal coordinates."""
        factor = adaptation.invertible(self.factor)
        columns = torch.linalg.solve_triangular(factor, offsets.movedim(0, -1), upper=False)
        return columns.movedim(-1, 0)


def _scatter(vectors: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of outer products: (N, ..., d) -> (..., d, d)."""
    weighted = vectors * (weights / weights.sum(0))[..., None]
    return weighted.movedim(0, -1) @ vectors.movedim(0, -2)
