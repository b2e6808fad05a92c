"""Independent normal variables confined to a box."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr
from typing_extensions import Self

from cem_torch.distributions.base import (
    DEFAULT_SMOOTHING,
    as_parameters,
    draw,
    precise,
    require,
    total,
    widest,
)
from cem_torch.distributions.normal import Normal, normal_log_density, normal_quantile, spread_from

_MAX_STD = 5.0  # of a fit, in stds of its samples
_REACH = 14.0  # beyond this many stds of the samples, a bound makes no difference


class TruncatedNormal(Normal):
    """Normal(mean, std) given that it lies in [low, high]. The mean may lie outside.

    Bounds may be infinite. A std of 0, or low == high, fixes a variable.
    """

    def __init__(self, mean: Any, std: Any, low: Any, high: Any) -> None:
        mean, std, self.low, self.high = as_parameters(mean=mean, std=std, low=low, high=high)
        require("high - low", self.high - self.low, self.high - self.low >= 0, "at least 0")
        super().__init__(mean, std.where(self.high > self.low, 0))

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        uniform = draw(torch.rand, num_samples, self.mean.to(widest(self.mean.device)), generator)
        return self.quantile((-precise(uniform)).log1p())

    def quantile(self, log_uniform: Tensor) -> Tensor:
        """Samples from logs of uniforms. In log space, no box is too far to need rejection."""
        sign, log_low, log_high = self._tail()
        z = normal_quantile(
            (log_high + log_uniform).logaddexp(log_low + (-log_uniform.expm1()).log())
        )
        samples = (precise(self.mean) + sign * precise(self.std) * z).to(self.mean)
        return samples.where(samples.isfinite(), self.mean).clamp(self.low, self.high)

    def log_prob(self, samples: Tensor) -> Tensor:
        _, log_low, log_high = self._tail()
        std = precise(self.std)
        log_mass = (log_high + (-(log_low - log_high).expm1()).log()).where(std > 0, 0)
        mean = self.mean.where(self.std > 0, self.centre)
        density = normal_log_density(precise(samples), precise(mean), std) - log_mass
        inside = (samples >= self.low) & (samples <= self.high)
        return total(density.where(inside.to(std.device), -math.inf)).to(self.mean)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """The member whose truncated moments are the samples'.

        Samples as flat as a uniform or an exponential have no best fit, so the std is capped.
        """
        moments = Normal.fit(self.replace(mean=self.centre), samples, weights)
        mean, std = precise(moments.mean), precise(moments.std)
        low, high = (
            ((precise(bound) - mean) / std).where(std > 0, far).clamp(-_REACH, _REACH)
            for bound, far in ((self.low, -_REACH), (self.high, _REACH))
        )
        slope, precision = _match_standard_moments(low, high)
        return self.replace(
            mean=(mean + std * slope / precision).to(self.mean),
            std=(std / precision.sqrt()).to(self.mean),
        )

    def adapt(self, samples: Tensor, weights: Tensor) -> Self:
        """As a plain normal does, from a mean inside the box."""
        inside = self.replace(mean=self.centre)
        fitted = spread_from(inside, Normal.fit(inside, samples, weights))
        return inside.blend(fitted, DEFAULT_SMOOTHING)

    @property
    def centre(self) -> Tensor:
        return self.mean.clamp(self.low, self.high)

    def _tail(self) -> tuple[Tensor, Tensor, Tensor]:
        """The standardised box, mirrored into the accurate lower tail: the sign, and log CDFs."""
        mean, std = precise(self.mean), precise(self.std)
        low, high = ((precise(bound) - mean) / std for bound in (self.low, self.high))
        mirrored = low > -high
        low, high = (-high).where(mirrored, low), (-low).where(mirrored, high)
        return 1 - 2 * mirrored.double(), log_ndtr(low), log_ndtr(high)


def _match_standard_moments(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The density exp(slope y - precision y^2 / 2) on [low, high] of mean 0 and variance 1.

    Newton's method on the likelihood, which is concave in these two, with Gauss quadrature.
    """
    nodes, masses = (low.new_tensor(x) for x in _quadrature())
    y = low[..., None].lerp(high[..., None], (nodes + 1) / 2)
    q, log_masses = -y.square() / 2, masses.log()
    slope, precision = torch.zeros_like(low), torch.ones_like(low)
    for _ in range(8):
        p = (log_masses + slope[..., None] * y + precision[..., None] * q).softmax(-1)
        mean_y, mean_q = (p * y).sum(-1), (p * q).sum(-1)
        dy, dq = y - mean_y[..., None], q - mean_q[..., None]
        yy, yq, qq = (p * dy * dy).sum(-1), (p * dy * dq).sum(-1), (p * dq * dq).sum(-1)
        step = (yy * (-0.5 - mean_q) + yq * mean_y) / (yy * qq - yq.square())
        step = (precision + step.nan_to_num(0)).clamp(_MAX_STD**-2, 1) - precision
        slope = slope + ((-mean_y - yq * step) / yy).nan_to_num(0).clamp(-1, 1)
        precision = precision + step
    return slope, precision


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(64)
