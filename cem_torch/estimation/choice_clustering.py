"""Components of independent choices for weighted points, as many as held-out points support."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch import step
from cem_torch.distributions import Bernoulli, Distribution, Mixture
from cem_torch.distributions.categorical import one_hot
from cem_torch.estimation.clustering import evened, thinned

_SIZES = (2, 4, 8, 16, 32, 48)


class Choices(Mixture):
    """A mixture in the family of a Bernoulli or categorical nominal, which chooses its own size."""

    def __init__(self, components: list[Distribution], probs: Tensor, nominal: Any) -> None:
        self.parts, self.probs = dict(enumerate(components)), probs
        self.origin = {"nominal": nominal}

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        nominal = self.origin["nominal"]
        (samples, weights), table = thinned(samples, weights), table_of(nominal)
        masses, tables = _cluster(one_hot(samples, table).to(table), weights, table)
        return type(self)([member(nominal, one) for one in tables], evened(masses), nominal)

    @staticmethod
    def joined(parts: list["Choices"], shares: Tensor) -> "Choices":
        """The mixture of `parts`, as one."""
        probs = torch.cat([share * p.probs for p, share in zip(parts, shares, strict=True)])
        return Choices([c for p in parts for c in p.components], probs, parts[0].origin["nominal"])


def table_of(nominal: Any) -> Tensor:
    """The probability of each value of each variable: (..., values)."""
    probs = nominal.probs
    return torch.stack([1 - probs, probs], -1) if isinstance(nominal, Bernoulli) else probs


def member(nominal: Distribution, table: Tensor) -> Distribution:
    """The member of the nominal's family that has this table."""
    return nominal.replace(probs=table[..., 1] if isinstance(nominal, Bernoulli) else table)


def _cluster(points: Tensor, weights: Tensor, nominal: Tensor) -> tuple[Tensor, Tensor]:
    """Masses (K,) and probabilities (K, ..., values) for one-hot points (N, ..., values)."""
    points, prior = points.flatten(1), nominal.flatten()
    size, best = 1, -torch.inf
    for candidate in (1, *_SIZES) if len(points) >= 8 else ():
        fit = _fit(points[::2], weights[::2], prior, candidate)
        score = weights[1::2] @ _joint(points[1::2], *fit).logsumexp(1) / weights[1::2].sum()
        if score > best + 0.03:
            size, best = candidate, float(score)
        elif candidate >= 4 * size:
            break
    masses, probs = _fit(points, weights, prior, size)
    return masses, probs.view(-1, *nominal.shape)


def _fit(points: Tensor, weights: Tensor, prior: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Expectation-maximisation. Each new seed is the point that adds most to the variance."""
    weights = weights / weights.sum()
    overall = (weights @ points).lerp(prior, 0.01)
    probs, log_nominal = overall[None], points @ _log(prior)
    for _ in range(size - 1):
        covered = (points @ _log(probs).T).logsumexp(1)
        seed = points[(weights.log() + log_nominal - covered).argmax()]
        probs = torch.cat([probs, seed.lerp(overall, 0.2)[None]])
    masses = weights.new_ones(size)
    for _ in range(1 if size == 1 else 8):
        shares = _joint(points, masses, probs).softmax(1) * weights[:, None]
        shares = shares[:, shares.sum(0) > 1e-6]
        masses, counts = shares.sum(0), step.effective_sample_size(shares)
        # What a component has not seen must stay possible, the more so the less it has seen.
        probs = (shares.T @ points / masses[:, None]).lerp(
            overall, 0.05 + 1 / (counts[:, None] + 1)
        )
    return masses, probs


def _joint(points: Tensor, masses: Tensor, probs: Tensor) -> Tensor:
    return points @ _log(probs).T + masses.log()


def _log(probs: Tensor) -> Tensor:
    return probs.clamp(min=1e-300).log()
