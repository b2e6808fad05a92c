"""Independent beta variables on a box."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions.base import (
    DEFAULT_SMOOTHING,
    Distribution,
    as_parameters,
    precise,
    require,
    total,
    weighted_mean,
    widest,
)

_MAX_CONCENTRATION = 1e12


class Beta(Distribution):
    """Independent Beta(alpha, beta) variables, stretched to [low, high]."""

    def __init__(self, alpha: Any, beta: Any, low: Any = 0.0, high: Any = 1.0) -> None:
        self.alpha, self.beta, self.low, self.high = as_parameters(
            alpha=alpha, beta=beta, low=low, high=high
        )
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            require(name, value, value.isfinite() & (value > 0), "finite and positive")
        width = self.high - self.low
        require("high - low", width, width.isfinite() & (width > 0), "finite and positive")

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        # torch.distributions takes no generator, so this calls its gamma sampler directly.
        dtype = widest(self.alpha.device)
        a, b = (
            torch._standard_gamma(shape.to(dtype).expand(num_samples, *shape.shape), generator)
            for shape in (self.alpha, self.beta)
        )
        return self.low.lerp(self.high, (a / (a + b)).to(self.low.dtype))

    def log_prob(self, samples: Tensor) -> Tensor:
        a, b = precise(self.alpha), precise(self.beta)
        x = self._unit(samples)
        scale = a.lgamma() + b.lgamma() - (a + b).lgamma() + precise(self.high - self.low).log()
        density = (a - 1) * x.log() + (b - 1) * (-x).log1p() - scale
        inside = (samples >= self.low) & (samples <= self.high)
        return total(density.where(inside.to(x.device), -torch.inf)).to(self.alpha)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """Newton's method on the likelihood, from the estimate that matches the moments."""
        x, weights = self._unit(samples), precise(weights)
        mean = weighted_mean(x, weights)
        variance = weighted_mean((x - mean).square(), weights)
        concentration = (mean * (1 - mean) / variance - 1).clamp(1e-3, _MAX_CONCENTRATION)
        a, b = mean * concentration, (1 - mean) * concentration
        log_x, log_rest = weighted_mean(x.log(), weights), weighted_mean((-x).log1p(), weights)
        for _ in range(12):
            shared, coupling = (a + b).digamma(), (a + b).polygamma(1)
            slope_a, slope_b = log_x - a.digamma() + shared, log_rest - b.digamma() + shared
            curve_a, curve_b = a.polygamma(1) - coupling, b.polygamma(1) - coupling
            determinant = curve_a * curve_b - coupling.square()
            step_a = (curve_b * slope_a + coupling * slope_b) / determinant
            step_b = (curve_a * slope_b + coupling * slope_a) / determinant
            # When very concentrated, rounding swamps the slopes, and the moments are as good.
            wide = concentration < 1e6
            a = (a + step_a.nan_to_num(0)).clamp(a / 4, a * 4).where(wide, a)
            b = (b + step_b.nan_to_num(0)).clamp(b / 4, b * 4).where(wide, b)
        return self.replace(alpha=a.to(self.alpha), beta=b.to(self.beta))

    def adapt(self, samples: Tensor, weights: Tensor) -> Self:
        """As a normal does. Blending alpha and beta would let one narrow fit swamp the rest."""
        fitted = self.fit(samples, weights)
        std = fitted.spread.hypot(fitted.centre - self.centre)
        return self._with(
            self.centre.lerp(fitted.centre, DEFAULT_SMOOTHING),
            self.spread.lerp(std, DEFAULT_SMOOTHING),
        )

    def widen(self, initial: Self, share: float) -> Self:
        return self._with(self.centre, self.spread.hypot(share * initial.spread))

    @property
    def centre(self) -> Tensor:
        return self.low.lerp(self.high, self.alpha / (self.alpha + self.beta))

    @property
    def spread(self) -> Tensor:
        size = self.alpha + self.beta
        return (self.high - self.low) * (self.alpha / size * self.beta / size / (size + 1)).sqrt()

    def _with(self, mean: Tensor, std: Tensor) -> Self:
        """The member of this mean and, as nearly as it can be, this std."""
        mean, std = self._unit(mean), std / (self.high - self.low)
        size = (mean * (1 - mean) / precise(std).square() - 1).clamp(1, _MAX_CONCENTRATION)
        return self.replace(alpha=(mean * size).to(std), beta=((1 - mean) * size).to(std))

    def _unit(self, samples: Tensor) -> Tensor:
        """Samples in float64, strictly inside (0, 1)."""
        x = (precise(samples) - precise(self.low)) / (precise(self.high) - precise(self.low))
        return x.clamp(1e-300, 1 - 2**-53)
