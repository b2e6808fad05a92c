"""The step that planning, optimisation and estimation share: weigh, fit, smooth.

Everything here is a pure function of tensors, with static shapes and no read of a value.
Scores are (N, *problems), lower is better, and a non-finite one gets no weight.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.distributions.base import Distribution, Smoothing
from cem_torch.tree import Tree, align, choose, tree_map

Family = TypeVar("Family", bound=Distribution)


@dataclass(frozen=True)
class Weighting:
    """Which samples count (elites, or all), and how much (equally, by rank, or exponentially)."""

    elite_fraction: float | None = None
    temperature: float | None = None
    target_ess: float | None = None
    ranked: bool = False

    def __post_init__(self) -> None:
        if self.elite_fraction is not None:
            checks.number("elite_fraction", self.elite_fraction, "(0, 1]")
        if self.temperature is not None:
            checks.number("temperature", self.temperature, "(0, inf)")
        if self.target_ess is not None:
            checks.number("target_ess", self.target_ess, "(0, 1)")
            if self.temperature is not None:
                raise ValueError("give temperature or target_ess, not both")

    def num_elites(self, num_samples: int) -> int:
        return count(self.elite_fraction or 1.0, num_samples)


class Selection(NamedTuple):
    """The samples that count, best first if they are elites."""

    rows: Tensor | None  # (E, *problems) of the elites; None for every sample
    weights: Tensor  # (E, *problems), relative to the best sample's
    informed: Tensor | None  # (*problems,) whether the weights say anything; None if all do

    def to(self, like: Tensor) -> "Selection":
        """On the device of `like`, with weights in its dtype."""
        if self.weights.dtype == like.dtype and self.weights.device == like.device:
            return self
        rows, informed = tree_map(lambda x: x.to(like.device), (self.rows, self.informed))
        return Selection(rows, self.weights.to(like), informed)


def count(fraction: float, total: int) -> int:
    """ceil(fraction x total), at least 1, and blind to rounding: 0.07 of 100 is 7."""
    return max(1, math.ceil(fraction * total - 1e-9))


def usable(scores: Tensor) -> Tensor:
    """Scores with NaN and both infinities ranked last, as +inf."""
    return scores.nan_to_num(math.inf, math.inf, math.inf)


def weigh(scores: Tensor, weighting: Weighting) -> Selection:
    """Turn scores (N, *problems) into weights."""
    scores, index = usable(scores), None
    if weighting.elite_fraction is not None:
        scores, index = scores.topk(weighting.num_elites(scores.shape[0]), dim=0, largest=False)
    finite = scores < math.inf
    if weighting.temperature is None and weighting.target_ess is None:
        weights = finite.to(scores.dtype)
        if weighting.ranked:
            ranks = torch.arange(1, len(scores) + 1, dtype=scores.dtype, device=scores.device)
            weights = weights * align(1 - ranks.log() / math.log(len(scores) + 0.5), weights)
    else:
        gaps = (scores - scores.amin(0)).where(finite, math.inf)
        if weighting.target_ess is not None:
            weights = (-gaps / _temperature_for(gaps, weighting.target_ess * len(gaps))).exp()
        else:
            assert weighting.temperature is not None
            weights = (-gaps / max(weighting.temperature, torch.finfo(gaps.dtype).tiny)).exp()
    return Selection(index, weights, finite.any(0) if index is None else finite[0])


def _temperature_for(gaps: Tensor, ess: float) -> Tensor:
    """The temperature at which exp(-gaps / temperature) has an effective sample size of `ess`.

    It lies within a known factor of the gap of that rank, so one pass over a grid finds it.
    """
    points, ratio, lowest = 12, 0.5, -3.0
    rank = min(len(gaps), math.floor(ess) + 1)
    unit = gaps.kthvalue(rank, dim=0).values
    unit = unit.where(unit < math.inf, gaps.where(gaps < math.inf, 0).amax(0))
    unit = unit.clamp(min=torch.finfo(gaps.dtype).tiny ** 0.5)
    grid = lowest + ratio * torch.arange(points, dtype=gaps.dtype, device=gaps.device)
    weights = (-(gaps / unit).movedim(0, -1) * align((-grid).exp(), gaps[None])).exp()
    sizes = (weights.sum(-1).square() / weights.square().sum(-1).clamp(min=1)).clamp(min=1).log()
    rises = (sizes[1:] - sizes[:-1]).clamp(min=1e-6)
    position = ((math.log(ess) - sizes[:-1]) / rises).clamp(0, 1).sum(0)
    return unit * (lowest + ratio * position).exp()


def best_row(scores: Tensor, selection: Selection) -> Tensor:
    """The row of the least finite score: (1, *problems)."""
    return usable(scores).argmin(0, keepdim=True) if selection.rows is None else selection.rows[:1]


def feasible_first(scores: Tensor, violations: Tensor, temperature: float | None = None) -> Tensor:
    """Scores that rank feasible samples by score, and the rest after them by violation.

    If none is feasible, those of least violation count as such.
    """
    scores, violations = usable(scores), usable(violations)
    valid = (scores < math.inf) & (violations < math.inf)
    feasible = valid & (violations <= violations.where(valid, math.inf).amin(0).clamp(min=0))
    worst = scores.where(feasible, -math.inf).amax(0)
    best = scores.where(feasible, math.inf).amin(0)
    # Wide enough to survive rounding, and to leave soft weights nothing worth counting.
    margin = 1e3 * (worst - best + worst.abs() + (temperature or 0)) + 1e-20
    # In the logarithm, so that one huge violation does not make the others look equal.
    least = violations.where(valid & ~feasible, math.inf).amin(0)
    behind = worst + margin * (1 + violations.log() - least.log())
    return scores.where(feasible, behind.where(valid, math.inf))


def take(samples: Tree, index: Tensor | None) -> Tree:
    """Rows `index` (E, *problems) of samples (N, *problems, ...)."""
    if index is None:
        return samples
    if index.ndim == 1:
        return tree_map(lambda x: x.index_select(0, index), samples)
    return tree_map(lambda x: x.gather(0, align(index, x).expand(-1, *x.shape[1:])), samples)


def refit(
    distribution: Family, samples: Tree, selection: Selection, smoothing: Smoothing | None = 1.0
) -> Family:
    """Fit to the selected samples and smooth. A problem with no weight keeps its distribution.

    With no smoothing given, the family updates itself in its own way.
    """
    selected, weights = take(samples, selection.rows), selection.weights
    if smoothing is None:
        updated = distribution.adapt(selected, weights)
    else:
        updated = distribution.blend(distribution.fit(selected, weights), smoothing)
    if selection.informed is None:
        return updated
    return choose(selection.informed, updated, distribution)


def effective_sample_size(weights: Tensor) -> Tensor:
    """(sum w)^2 / sum w^2 over the first dimension; 0 where there is no weight."""
    return (weights.sum(0).square() / weights.square().sum(0)).nan_to_num(0)
