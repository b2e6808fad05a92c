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
_CACHED_NUMBERS = 2**17


class Batch(NamedTuple):
    samples: Tree
    margins: Tensor  # (N, k) performance, signed so that the event is above the level; or h
    log_ratios: Tensor  # (N,) nominal over proposal

    def rows(self, index: Tensor | slice) -> "Batch":
        return tree_map(lambda x: x[index], self)

    def log_terms(self, level: float | Tensor | None) -> Tensor:
        """log(|H| x likelihood ratio), (N,). The level may be one for each margin."""
        log_terms = log_sizes(self.margins, level).amax(1) + self.log_ratios
        return log_terms.nan_to_num(-math.inf, math.inf, -math.inf)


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
        self.nfev = self.nan_count = self.num_margins = 0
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
        margins = self.evaluate(samples)
        if proposal is self.space.nominal:
            return Batch(samples, margins, torch.zeros_like(margins[:, 0]))
        return Batch(samples, margins, self.log_ratios(proposal, samples))

    def evaluate(self, samples: Tree) -> Tensor:
        """The signed margins, (N, k)."""
        values = self.sign * self.function(self.space.to_inputs(samples)).double()
        margins = values.reshape(len(values), -1)
        if self.num_margins not in (0, margins.shape[1]):
            raise ValueError(
                "performance must return the same number of margins on every call, "
                f"got {self.num_margins} and then {margins.shape[1]}"
            )
        if self.level is None:
            margins = margins.where(margins.isfinite(), math.nan)
        self.nfev, self.num_margins = self.nfev + len(margins), margins.shape[1]
        self.nan_count += int(margins.isnan().any(1).sum())
        return margins

    def log_ratios(self, proposal: Distribution, samples: Tree) -> Tensor:
        """The log of the nominal's density over the proposal's, (N,)."""
        return self.space.nominal.log_prob(samples) - log_prob(proposal, samples)

    def refit(
        self,
        proposal: Distribution,
        batch: Batch,
        level: float | None,
        drawn: int,
        smoothing: Smoothing,
    ) -> Distribution:
        """The shared step on the batch's terms, recorded as a stage."""
        log_terms = batch.log_terms(level)
        if not (log_terms > -math.inf).any():
            return proposal
        proposal = step.refit(proposal, *weighed(batch.samples, log_terms), smoothing)
        self.stages.append(Stage(level, float(log_terms.logsumexp(0)) - math.log(drawn), proposal))
        return proposal


def log_sizes(margins: Tensor, level: float | Tensor | None) -> Tensor:
    """log|H| of each margin, where H is the indicator of `level`, or else the value."""
    sizes = margins.abs().nan_to_num(0) if level is None else (margins >= level).double()
    return sizes.log()


def log_prob(distribution: Distribution, samples: Tree) -> Tensor:
    """`distribution.log_prob`, in pieces that need little memory and stay in the cache."""
    if not isinstance(samples, Tensor) or samples.numel() <= _CACHED_NUMBERS:
        return distribution.log_prob(samples)
    rows = max(64, _CACHED_NUMBERS // samples[0].numel())
    return torch.cat([distribution.log_prob(piece) for piece in samples.split(rows)])


def weighed(samples: Tree, log_terms: Tensor, min_ess: float = 0.0) -> tuple[Tree, step.Selection]:
    """The samples that count, with their terms as weights, flattened to reach `min_ess`."""
    counted = log_terms > -math.inf
    samples, scores = tree_map(lambda x: x[counted], (samples, -log_terms))
    selection = step.weigh(scores, step.Weighting(temperature=1.0))
    wanted = min(min_ess, len(scores) / 2)
    if step.effective_sample_size(selection.weights) < wanted:
        selection = step.weigh(scores, step.Weighting(target_ess=wanted / len(scores)))
    return samples, selection._replace(informed=None)


def joined(batches: list[Batch]) -> Batch:
    return tree_map(lambda *parts: torch.cat(parts), *batches)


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
