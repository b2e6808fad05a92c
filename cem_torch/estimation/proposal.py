"""The default proposal: a mixture that chooses its own size, with two wide defensive parts."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions import Distribution, Mixture
from cem_torch.distributions.base import draw, first_parameter
from cem_torch.distributions.categorical import one_hot
from cem_torch.distributions.normal import LOG_SQRT_2PI
from cem_torch.estimation.choice_clustering import Choices, member, table_of
from cem_torch.estimation.clustering import denoised, thinned
from cem_torch.estimation.sampler import log_prob
from cem_torch.estimation.spiked_normals import SpikedNormals
from cem_torch.tree import align

_DEFENCE = 0.1  # the least share of samples that each defensive part gets
_MOVED = 0.4  # stds, from which a mode counts as moving a variable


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
        squares, precision = samples.square(), self.std**-2
        odds = (1 - self.chance) / self.chance * self.std  # of a narrow variable, at 0
        narrow = (squares * ((precision - 1) / 2)).clamp_(min=-50).exp_().mul_(odds).add_(1).log_()
        constant = (math.log(self.chance) - self.std.log() - LOG_SQRT_2PI).sum()
        return narrow.sum(1) - squares @ (precision / 2) + constant

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """A defence is not fitted."""
        return self


class DefensiveMixture(Mixture):
    """Three parts: a fitted mixture that chooses its own size, and two wide ones as a defence.

    A subclass also says how to move about its kind of space. A position there is a sample in a
    form that can be averaged.
    """

    def __init__(self, nominal: Distribution, radius: float, fitted: Any = None) -> None:
        self.origin = {"nominal": nominal}  # in a dict, to move with the other parameters
        self.parts = dict(enumerate([fitted or nominal, *self._defence(radius)]))
        self.probs = first_parameter(nominal).new_tensor([1 - 2 * _DEFENCE, _DEFENCE, _DEFENCE])

    @property
    def nominal(self) -> Any:
        return self.origin["nominal"]

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        fitted = self.around().fit(samples, weights)
        return self.replace(parts={**self.parts, 0: fitted}).balanced(samples, weights)

    def balanced(self, samples: Tensor, weights: Tensor) -> Self:
        """The defence gets more than its floor where it explains samples better than the fit."""
        samples, weights = thinned(samples, weights)
        log_probs = torch.stack([log_prob(part, samples) for part in self.components], 1)
        shares = weights.new_ones(3)
        for _ in range(5):
            shares = weights @ (log_probs + shares.log()).softmax(1)
        return self.replace(probs=_DEFENCE + (1 - 3 * _DEFENCE) * shares)

    @abstractmethod
    def _defence(self, radius: float) -> list[Distribution]:
        """Two distributions that often reach outcomes as rare as `radius` stds."""

    @abstractmethod
    def around(self, positions: Tensor | None = None) -> Any:
        """One component at the mean of `positions`, or else the nominal, ready to be fitted."""

    @abstractmethod
    def positions(self, samples: Tensor) -> Tensor: ...

    @abstractmethod
    def near(self, positions: Tensor, strides: Tensor, generator: torch.Generator) -> Tensor:
        """A sample near each position, by a move that leaves the nominal as it is.

        A stride of 0 stays, and a stride of 1 draws afresh.
        """

    @abstractmethod
    def scouts(self, count: int, radius: float, generator: torch.Generator) -> Tensor:
        """Samples so wide that some fall in any large region that is `radius` stds out."""

    def distant_log_ratios(self, samples: Tensor) -> Tensor:
        """The fit's log likelihood ratios, less whatever only reflects how wide a scout is."""
        return self.nominal.log_prob(samples) - self.parts[0].log_prob(samples)


class NormalMixture(DefensiveMixture):
    """For a standard normal nominal."""

    def _defence(self, radius: float) -> list[Distribution]:
        std = self.nominal.std
        wide = math.sqrt(1 + radius**2 / len(std))
        return [self.nominal.replace(std=wide * std), FewWide(radius * std)]

    def around(self, positions: Tensor | None = None) -> SpikedNormals:
        if positions is None:
            return SpikedNormals(self.nominal.mean)
        noise = positions.new_tensor(2 / len(positions))
        return SpikedNormals(denoised(positions.mean(0, keepdim=True), noise)[0][0])

    def positions(self, samples: Tensor) -> Tensor:
        return samples

    def near(self, positions: Tensor, strides: Tensor, generator: torch.Generator) -> Tensor:
        noise = draw(torch.randn, len(positions), positions[0], generator)
        return noise.mul_(strides[:, None]).addcmul_(positions, (1 - strides[:, None] ** 2).sqrt())

    def scouts(self, count: int, radius: float, generator: torch.Generator) -> Tensor:
        mean = self.nominal.mean
        reach = torch.linspace(1.2, 3.0, count, dtype=mean.dtype, device=mean.device)
        scouts = self.nominal.sample(count, generator)
        # Some move all variables one way, as it takes to make a sum of positive ones small.
        shifts = draw(torch.randn, len(scouts[::4]), mean[:1], generator) * radius / 4
        # Half of those stay narrow, and leave alone the variables that a known mode moves that
        # way. They would else fail in that mode too, which would be taken to explain them.
        known = getattr(self.parts[0], "means", mean[None])
        signs, shifts = shifts.sign(), shifts.repeat(1, len(mean))
        moved = known.amax(0).where(signs > 0, -known.amin(0))
        shifts[::2] *= moved[::2] < _MOVED
        widths = (radius / reach).clamp(min=1)
        widths[::4] = widths[::4].sqrt()
        widths[::8] = 1
        scouts *= widths[:, None]
        scouts[::4] += shifts
        return scouts

    def distant_log_ratios(self, samples: Tensor) -> Tensor:
        """As if every component had the nominal's spread."""
        means, probs = self.parts[0].means, self.parts[0].probs  # type: ignore[attr-defined]
        return -(samples @ means.T - means.square().sum(1) / 2 + probs.log()).logsumexp(1)


class ChoiceMixture(DefensiveMixture):
    """For a Bernoulli or categorical nominal, in its own family."""

    def _defence(self, radius: float) -> list[Distribution]:
        return [self._flattened(power / radius) for power in (2, 1)]

    def around(self, positions: Tensor | None = None) -> Choices:
        table = table_of(self.nominal)
        if positions is not None:
            table = positions.mean(0).lerp(table, 0.1)
        return Choices([member(self.nominal, table)], table.new_ones(1), self.nominal)

    def positions(self, samples: Tensor) -> Tensor:
        table = table_of(self.nominal)
        return one_hot(samples, table).to(table)

    def near(self, positions: Tensor, strides: Tensor, generator: torch.Generator) -> Tensor:
        tables = positions.lerp(table_of(self.nominal), align(strides.square(), positions))
        return member(self.nominal, tables).sample(1, generator)[0]

    def scouts(self, count: int, radius: float, generator: torch.Generator) -> Tensor:
        parts = [self._flattened(power / radius) for power in (2, 1, 0.3)]
        return Mixture(parts).sample(count, generator)

    def _flattened(self, power: float) -> Distribution:
        return member(self.nominal, (table_of(self.nominal).log() * power).softmax(-1))
