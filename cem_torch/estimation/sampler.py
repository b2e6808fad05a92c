"""Draws from proposals, with their values and likelihood ratios, within a budget."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.distributions import Distribution
from cem_torch.distributions.base import Smoothing, any_sample
from cem_torch.estimation.spaces import Space
from cem_torch.evaluation import Objective
from cem_torch.tree import Tree, leaves, tree_map

_CHUNK_NUMBERS = 2**21


class Batch(NamedTuple):
    samples: Tree
    values: Tensor  # (N,) performance, signed so that the event is above the level; or h
    log_ratios: Tensor  # (N,) nominal over proposal


class Stage(NamedTuple):
    """One refit of the proposal."""

    level: float | None  # None for an expectation
    log_estimate: float  # of reaching that level, or of E|h|
    proposal: Distribution


class Sampler:
    """Estimates P(sign x function >= level), or with no level E[function]."""

    def __init__(
        self,
        function: Objective,
        space: Space,
        level: float | None,
        sign: float,
        budget: int,
        generator: torch.Generator,
    ) -> None:
        self.function, self.space, self.level, self.sign = function, space, level, sign
        self.budget, self.generator = budget, generator
        self.nfev = self.nan_count = 0
        self.stages: list[Stage] = []

    @property
    def remaining(self) -> int:
        return self.budget - self.nfev

    def chunk_size(self, proposal: Distribution) -> int:
        """The most samples to hold at once."""
        one = any_sample(proposal)
        return max(64, min(2**16, _CHUNK_NUMBERS // sum(x.numel() for x in leaves(one))))

    def draw(self, proposal: Distribution, count: int) -> Batch:
        samples = proposal.sample(count, self.generator)
        values = self.evaluate(samples)
        if proposal is self.space.nominal:
            return Batch(samples, values, torch.zeros_like(values))
        return Batch(
            samples, values, self.space.nominal.log_prob(samples) - proposal.log_prob(samples)
        )

    def evaluate(self, samples: Tree) -> Tensor:
        values = self.sign * self.function(self.space.to_inputs(samples)).double()
        if self.level is None:
            values = values.where(values.isfinite(), math.nan)
        self.nfev += len(values)
        self.nan_count += int(values.isnan().sum())
        return values

    def log_terms(self, batch: Batch, level: float | None) -> Tensor:
        """log(|H| x likelihood ratio), where H is the indicator of `level`, or else the value."""
        size = batch.values.abs() if level is None else (batch.values >= level).double()
        return (size.log() + batch.log_ratios).nan_to_num(-math.inf, math.inf, -math.inf)

    def refit(
        self,
        proposal: Distribution,
        batch: Batch,
        level: float | None,
        drawn: int,
        smoothing: Smoothing = 1.0,
        min_ess: float = 0.0,
    ) -> Distribution:
        """The shared step, on the batch's terms. Weights are flattened to reach `min_ess`."""
        log_terms = self.log_terms(batch, level)
        counted = log_terms > -math.inf
        if not counted.any():
            return proposal
        samples, scores = tree_map(lambda x: x[counted], (batch.samples, -log_terms))
        selection = step.weigh(scores, step.Weighting(temperature=1.0))
        wanted = min(min_ess, len(scores) / 2)
        if step.effective_sample_size(selection.weights) < wanted:
            selection = step.weigh(scores, step.Weighting(target_ess=wanted / len(scores)))
        proposal = step.refit(proposal, samples, selection._replace(informed=None), smoothing)
        self.stages.append(Stage(level, float(log_terms.logsumexp(0)) - math.log(drawn), proposal))
        return proposal


def next_level(values: Tensor, wanted: float, previous: float, goal: float) -> float:
    """`wanted`, capped at the goal. On a plateau, the least value beyond the previous level."""
    if not wanted > previous:
        beyond = values[values > previous]
        wanted = float(beyond.min()) if len(beyond) else previous
    return min(wanted, goal)


def elite_level(values: Tensor, elite_fraction: float) -> float:
    """The least of the highest ceil(fraction x N) values."""
    ranked = values.nan_to_num(-math.inf, math.inf, -math.inf)
    return float(ranked.topk(step.count(elite_fraction, len(values))).values[-1])
