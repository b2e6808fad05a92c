"""The default way to a proposal: climb through levels with a defensive mixture."""

import math

import torch

from cem_torch import step
from cem_torch.distributions import Distribution, Normal
from cem_torch.distributions.base import any_sample
from cem_torch.estimation.proposal import ChoiceMixture, DefensiveMixture, NormalMixture
from cem_torch.estimation.sampler import Batch, Sampler, Stage, next_level
from cem_torch.estimation.textbook import MAX_LEVELS
from cem_torch.tree import tree_map

_WINDOW = 6  # batches whose samples are pooled
_MAX_STALLS = 12
_MAX_SETTLING = 8  # refits at the last level
_COMMON = 0.1  # an event this likely needs no importance sampling


class Adaptation:
    """Each refit pools recent batches, weighted as if drawn from the mixture of their proposals."""

    def __init__(self, sampler: Sampler, num_samples: int | None) -> None:
        self.sampler, self.nominal = sampler, sampler.space.nominal
        size = any_sample(self.nominal).numel()
        self.num_samples = num_samples or max(2, min(max(1500, 25 * size), sampler.budget // 8))
        self.min_ess = self.num_samples / 8
        self.proposal: Distribution = self.nominal
        self.recent: list[tuple[Distribution, int, Batch]] = []
        self.level = None if sampler.level is None else -math.inf
        self.radius = 4.0

    def run(self, reserve: int) -> Distribution | None:
        """A proposal for the event; None if it was not reached, leaving `reserve` evaluations."""
        sampler, stalls, settling = self.sampler, 0, 0
        for _ in range(MAX_LEVELS):
            count = self.num_samples * 2 ** min(stalls // 2, 3)
            if sampler.remaining < count + reserve or stalls == _MAX_STALLS:
                break
            if settling and (sampler.nfev > sampler.budget / 2 or settling == _MAX_SETTLING):
                break
            batch = sampler.draw(self.proposal, count)
            if self._is_common(batch):
                sampler.stages.append(Stage(sampler.level, self._log_share(batch), self.nominal))
                return self.nominal
            previous, stages = self.level, len(sampler.stages)
            ess = self.learn(batch)
            arrived = self.level == sampler.level and len(sampler.stages) > stages
            if arrived and ess >= self.min_ess * (1 if settling else 4):
                return self.proposal
            settling += arrived
            stalls = stalls + 1 if self.level == previous and not arrived else 0
            if stalls:  # nothing leads on from here, so look further out
                self.radius = min(1.3 * self.radius, 38.0)
            if sampler.stages and sampler.stages[-1].log_estimate < -700 and not arrived:
                break
        return self.proposal if settling or sampler.level is None else None

    def learn(self, batch: Batch) -> float:
        """Refit, given a batch from the present proposal. Returns the effective sample size."""
        sampler = self.sampler
        self.recent = [*self.recent[1 - _WINDOW :], (self.proposal, len(batch.values), batch)]
        pool, drawn = self._pool()
        if sampler.level is not None and self.level is not None and self.level < sampler.level:
            self.level = next_level(pool.values, self._highest(pool), self.level, sampler.level)
        log_terms = sampler.log_terms(pool, self.level)
        log_estimate = float(log_terms.logsumexp(0)) - math.log(drawn)
        if self.level is not None and log_estimate > -math.inf:
            self.radius = max(self.radius, math.sqrt(max(0, -2 * log_estimate)))
        mixture = self.proposal
        if not isinstance(mixture, DefensiveMixture):
            kind = NormalMixture if isinstance(self.nominal, Normal) else ChoiceMixture
            mixture = kind(self.nominal, self.radius)
        self.proposal = sampler.refit(
            mixture.reaching(self.radius), pool, self.level, drawn, min_ess=self.min_ess / 2
        )
        return float(step.effective_sample_size(log_terms.softmax(0)))

    def _pool(self) -> tuple[Batch, int]:
        """Recent samples that still count, with their pooled ratios; and how many were drawn."""
        self.recent = [(q, n, self._counting(batch)) for q, n, batch in self.recent]
        pool = tree_map(lambda *parts: torch.cat(parts), *(batch for _, _, batch in self.recent))
        drawn = sum(n for _, n, _ in self.recent)
        parts = [q.log_prob(pool.samples) + math.log(n / drawn) for q, n, _ in self.recent]
        log_ratios = self.nominal.log_prob(pool.samples) - torch.stack(parts).logsumexp(0)
        return pool._replace(log_ratios=log_ratios), drawn

    def _counting(self, batch: Batch) -> Batch:
        counts = self.sampler.log_terms(batch, self.level) > -math.inf
        return tree_map(lambda x: x[counts], batch)

    def _highest(self, pool: Batch) -> float:
        """The highest level that leaves enough effective samples above it, or a firm step up."""
        values, order = pool.values.sort(descending=True)
        log_ratios = pool.log_ratios[order]
        log_masses = log_ratios.logcumsumexp(0)
        log_ess = 2 * log_masses - (2 * log_ratios).logcumsumexp(0)
        enough = (log_ess >= math.log(self.min_ess)) | (log_masses >= log_masses[-1:] - 1.2)
        return float(values[enough][0]) if enough.any() else -math.inf

    def _is_common(self, batch: Batch) -> bool:
        first = self.proposal is self.nominal and self.level is not None
        return first and self._log_share(batch) >= math.log(_COMMON)

    def _log_share(self, batch: Batch) -> float:
        return float(self.sampler.log_terms(batch, self.sampler.level).exp().mean().log())
