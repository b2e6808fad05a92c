"""Covariance matrix adaptation, after Hansen's CMA-ES, on a Cholesky factor.

Spread is measured around the old mean, and two paths remember where the mean has been going: one
stretches the covariance that way, the other sets its overall size. Tensors may lead with problems.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch.distributions.base import weighted_sum


class State(NamedTuple):
    mean: Tensor  # (..., d)
    factor: Tensor  # (..., d, d), lower triangular; a fixed variable's row and column are 0
    size_path: Tensor  # (..., d), in standard coordinates
    shape_path: Tensor  # (..., d)


class Rates(NamedTuple):
    """How fast each part learns. Each is (..., 1)."""

    free: Tensor  # the number of variables that are not fixed
    typical: Tensor  # the length of a standard normal vector of them
    size: Tensor  # the path of the size forgets at this rate
    shape: Tensor  # and that of the shape at this
    growth: Tensor  # of the size, from the length of its path
    path: Tensor  # of the covariance, from its path
    samples: Tensor  # of the covariance, from the good samples
    repulsion: Tensor  # from the bad samples, relative to that


def rates_for(factor: Tensor, weights: Tensor) -> Rates:
    """The rates that suit weights (N, ...), of which the positive ones move the mean."""
    d = (factor.diagonal(dim1=-2, dim2=-1) > 0).sum(-1, keepdim=True).clamp(min=1).to(factor.dtype)
    good = weights.clamp(min=0)
    ess = (good.sum(0).square() / good.square().sum(0))[..., None]
    size = (ess + 2) / (d + ess + 5)
    path = 2 / ((d + 1.3) ** 2 + ess)
    samples = (2 * (ess - 1.75 + 1 / ess) / ((d + 2) ** 2 + ess)).clamp(max=0.8)
    definite = (1 - path - samples).clamp(min=0) / (d * samples)
    return Rates(
        free=d,
        typical=d.sqrt() * (1 - 1 / (4 * d) + 1 / (21 * d**2)),
        size=size,
        shape=(4 + ess / d) / (d + 4 + 2 * ess / d),
        growth=size / (1 + size + 2 * (((ess - 1) / (d + 1)).sqrt() - 1).clamp(min=0)),
        path=path,
        samples=samples,
        repulsion=(1 + path / samples).minimum(definite),
    )


def adapt(state: State, samples: Tensor, weights: Tensor, rates: Rates) -> State:
    """Learn from samples (N, ..., d). Those of negative weight (N, ...) only narrow the search."""
    mean, factor, size_path, shape_path = state
    good, bad = weights.clamp(min=0), weights.clamp(max=0)
    good, bad = good / good.sum(0), (bad / bad.sum(0)).nan_to_num(0)
    gain = good.square().sum(0).rsqrt()[..., None]  # gives a mean of steps their variance

    offsets, inverse = samples - mean, _inverse(factor)
    steps = (offsets.movedim(0, -2) @ inverse.mT).movedim(-2, 0).nan_to_num(0, 0, 0)
    lengths = steps.norm(dim=-1, keepdim=True).clamp(min=1e-6)
    # A sample from elsewhere must not count as a huge step, nor a bad one cancel a variance.
    scaling = ((rates.typical + 2) / lengths).clamp(max=1)
    steps = steps * scaling.where(weights[..., None] >= 0, rates.free.sqrt() / lengths)
    step = weighted_sum(steps, good) * gain

    size_path = _accumulate(size_path, step, rates.size)
    length = size_path.norm(dim=-1, keepdim=True) / rates.typical
    move = _times(factor, step) * (length < 1.4 + 2 / (rates.free + 1))
    shape_path = _accumulate(shape_path, move, rates.shape)
    along = _times(inverse, shape_path).nan_to_num(0, 0, 0)

    shares = good[..., None] - rates.repulsion * bad[..., None]
    kept = (1 - rates.path - rates.samples * shares.sum(0)).clamp(min=0.05)
    rows = torch.cat([steps, along[None]])
    weighted = torch.cat([steps * (shares * rates.samples), (along * rates.path)[None]])
    change = weighted.movedim(0, -1) @ rows.movedim(0, -2) + kept.expand_as(step).diag_embed()
    root, failed = torch.linalg.cholesky_ex(change)

    growth = (rates.growth * (length - 1)).clamp(max=1).exp()
    return State(
        mean + weighted_sum(offsets, good),
        (factor @ root).where(failed[..., None, None] == 0, factor) * growth[..., None],
        size_path,
        shape_path * growth,
    )


def invertible(factor: Tensor) -> Tensor:
    """A factor, or a covariance, with a 1 on the diagonal for each fixed variable."""
    return factor + (factor.diagonal(dim1=-2, dim2=-1) == 0).diag_embed()


def _inverse(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(invertible(factor), identity, upper=False)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _accumulate(path: Tensor, step: Tensor, rate: Tensor) -> Tensor:
    """A fading sum that keeps the variance of independent steps."""
    return (1 - rate) * path + (rate * (2 - rate)).sqrt() * step
