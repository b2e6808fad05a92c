"""What a search adds to covariance adaptation: even draws, and a use for the worst samples."""

import math

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.distributions import MultivariateNormal, adaptation
from cem_torch.distributions.base import draw, precise
from cem_torch.optimisation.domain import Domain
from cem_torch.tree import align, choose

_SORTED = step.Weighting(1.0)


def orthogonal_draws(normal: MultivariateNormal, count: int, generator: torch.Generator) -> Tensor:
    """Draws (N, ..., d) that each follow `normal`, in groups whose steps are at right angles.

    No two of a group repeat a direction, so fewer evaluations tell as much.
    """
    size = min(count, normal.mean.shape[-1])
    noise = draw(torch.randn, size * math.ceil(count / size), normal.mean, generator)
    groups = noise.unflatten(0, (-1, size)).movedim(1, -1)  # (groups, ..., d, size)
    directions, triangle = torch.linalg.qr(precise(groups))
    signed = (directions * triangle.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]).to(noise)
    steps = (signed * groups.norm(dim=-2, keepdim=True)).movedim(-1, 1).flatten(0, 1)[:count]
    return normal.mean + (steps.movedim(0, -2) @ normal.factor.mT).movedim(-2, 0)


class RankedUpdate:
    """The elites attract by the logarithm of their rank, and the other samples repel by it."""

    def __init__(self, weighting: step.Weighting, domain: Domain | None) -> None:
        self._weighting, self._domain = weighting, domain
        self._tables: tuple[Tensor, adaptation.Rates] | None = None  # for the last population size

    def __call__(
        self, normal: MultivariateNormal, samples: Tensor, scores: Tensor
    ) -> MultivariateNormal:
        count = len(scores)
        if self._domain is not None:
            places = step.usable(scores).argsort(dim=0, stable=True).argsort(0)
            places = places + count * self._domain.straying(normal, samples)
            scores = places.where(scores.isfinite(), math.inf)
            samples = self._domain.centred(normal, samples)
        order = step.weigh(scores, _SORTED).to(normal.mean)
        if self._tables is None or len(self._tables[0]) != count:
            ranks = torch.arange(1, count + 1, dtype=samples.dtype, device=samples.device)
            by_rank = math.log(self._weighting.num_elites(count) + 0.5) - ranks.log()
            self._tables = by_rank, adaptation.rates_for(normal.factor, by_rank)
        by_rank, rates = self._tables
        weights = align(by_rank, order.weights) * order.weights
        adapted = normal.adapt(step.take(samples, order.rows), weights, _rates=rates)
        assert order.informed is not None
        return choose(order.informed, adapted, normal)
