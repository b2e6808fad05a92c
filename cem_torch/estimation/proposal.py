"""The default proposal: a mixture that chooses its own size, with two wide defensive parts."""

import math
from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from cem_torch.distributions import Bernoulli, Distribution, Mixture, Normal
from cem_torch.distributions.base import draw, first_parameter, total
from cem_torch.distributions.categorical import one_hot
from cem_torch.distributions.normal import LOG_SQRT_2PI
from cem_torch.estimation.choice_clustering import cluster_choices
from cem_torch.estimation.spiked_normals import SpikedNormals

_DEFENCE = 0.1  # the least share of samples that each defensive part gets
_MAX_POINTS = 3000


class FewWide(Distribution):
    """Standard normals, of which about two in each sample have a larger std.

    In many dimensions this reaches failures caused by a few variables, which widening all of
    them at once cannot.
    """

    def __init__(self, std: Tensor) -> None:
        self.std, self.chance = std, min(0.5, 2 / len(std))

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        wide = draw(torch.rand, num_samples, self.std, generator) < self.chance
        return draw(torch.randn, num_samples, self.std, generator) * self.std.where(wide, 1)

    def log_prob(self, samples: Tensor) -> Tensor:
        half_square = samples.square() / 2
        wide = math.log(self.chance) - self.std.log() - half_square / self.std.square()
        return total(wide.logaddexp(math.log1p(-self.chance) - half_square) - LOG_SQRT_2PI)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """A defence is not fitted."""
        return self


class DefensiveMixture(Mixture):
    """Three parts: a fitted mixture that chooses its own size, and two wide ones as a defence."""

    def __init__(self, nominal: Distribution, radius: float) -> None:
        self.parts = dict(enumerate([nominal, *self._defence(nominal, radius)]))
        self.probs = first_parameter(nominal).new_tensor([1 - 2 * _DEFENCE, _DEFENCE, _DEFENCE])
        self.origin = {"nominal": nominal}  # in a dict, to move with the other parameters

    @abstractmethod
    def _defence(self, nominal: Any, radius: float) -> list[Distribution]:
        """Two distributions that often reach outcomes as rare as `radius` stds."""

    @abstractmethod
    def _fitted(self, samples: Tensor, weights: Tensor) -> Any:
        """A mixture, with `probs`, for samples whose weights sum to 1."""

    def reaching(self, radius: float) -> Self:
        parts = [self.parts[0], *self._defence(self.origin["nominal"], radius)]
        return self.replace(parts=dict(enumerate(parts)))

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        samples, weights = _thinned(samples, weights)
        fitted = self._fitted(samples, weights)
        masses = fitted.probs**0.75  # a minor mode may only look minor for want of samples
        parts = {**self.parts, 0: fitted.replace(probs=masses / masses.sum())}
        # The defence gets more than its floor where it explains the samples better than the fit.
        log_probs = torch.stack([part.log_prob(samples) for part in parts.values()], 1)
        shares = weights.new_ones(3)
        for _ in range(5):
            shares = weights @ (log_probs + shares.log()).softmax(1)
        return self.replace(parts=parts, probs=_DEFENCE + (1 - 3 * _DEFENCE) * shares)


class NormalMixture(DefensiveMixture):
    """For a standard normal nominal."""

    def _defence(self, nominal: Normal, radius: float) -> list[Distribution]:
        wide = math.sqrt(1 + radius**2 / len(nominal.mean))
        return [nominal.replace(std=wide * nominal.std), FewWide(radius * nominal.std)]

    def _fitted(self, samples: Tensor, weights: Tensor) -> Any:
        return SpikedNormals(samples, weights)


class ChoiceMixture(DefensiveMixture):
    """For a Bernoulli or categorical nominal, in its own family."""

    def _defence(self, nominal: Any, radius: float) -> list[Distribution]:
        table = _table(nominal)
        return [_member(nominal, (table.log() * power / radius).softmax(-1)) for power in (2, 1)]

    def _fitted(self, samples: Tensor, weights: Tensor) -> Any:
        table = _table(self.origin["nominal"])
        masses, tables = cluster_choices(one_hot(samples, table).to(table), weights, table)
        return Mixture([_member(self.origin["nominal"], one) for one in tables], masses)


def _table(nominal: Any) -> Tensor:
    """The probability of each value of each variable: (..., values)."""
    probs = nominal.probs
    return torch.stack([1 - probs, probs], -1) if isinstance(nominal, Bernoulli) else probs


def _member(nominal: Distribution, table: Tensor) -> Distribution:
    return nominal.replace(probs=table[..., 1] if isinstance(nominal, Bernoulli) else table)


def _thinned(samples: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """About `_MAX_POINTS` samples that stand for all, by systematic resampling."""
    weights = weights / weights.sum()
    if len(weights) > _MAX_POINTS:
        weights = (weights.cumsum(0) * _MAX_POINTS).round().diff(prepend=weights.new_zeros(1))
    counted = weights > 1e-9
    return samples[counted], weights[counted] / weights[counted].sum()
