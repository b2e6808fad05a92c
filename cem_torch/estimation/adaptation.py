"""The default way to a proposal: each margin climbs through its own levels, in one mixture."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cem_torch import limits, step
from cem_torch.distributions import Distribution, Normal
from cem_torch.distributions.base import any_sample
from cem_torch.estimation.clustering import evened
from cem_torch.estimation.margins import trends
from cem_torch.estimation.proposal import ChoiceMixture, DefensiveMixture, NormalMixture
from cem_torch.estimation.sampler import (
    Batch,
    Sampler,
    Stage,
    joined,
    log_prob,
    log_sizes,
    next_level,
    weighed,
)
from cem_torch.estimation.textbook import MAX_LEVELS

_WINDOW = 6  # batches whose samples are pooled
_MAX_STALLS = 12
_MAX_SETTLING = 8  # refits at the last level
_COMMON = 0.1  # an event this likely needs no importance sampling
_NEGLIGIBLE = math.log(1e-4)  # of a mode's probability beside the others'
_MANY = 30  # dimensions, from which a margin's trend is worth finding
_BATCH_NUMBERS = 2**23
_RADIUS = 4.0
_ENOUGH = 600  # effective samples in one batch, which is a quarter of what 2% takes
_OVERLAP = 0.1
_GROWTH = 1.5


@dataclass(eq=False)
class Mode:
    """A part of the event that has its own fit: a margin, or a region that scouts came upon."""

    margin: int
    fit: Any
    log_mass: float = 0.0
    arrived: bool = False  # whether its fit is to the event itself
    refits: int = 0  # since then
    ess: float = 0.0  # of the samples that it was fitted to
    settled: bool = False


class Adaptation:
    """Each refit pools recent batches, weighted as if drawn from the mixture of their proposals.

    Only the order of a margin's values is used, so its units do not matter.
    """

    def __init__(self, sampler: Sampler, num_samples: int | None) -> None:
        self.sampler, self.nominal, self.num_samples = sampler, sampler.space.nominal, num_samples
        self.size = any_sample(self.nominal).numel()
        self.freedom = float(min(self.size, 100))  # how many numbers a fit must learn
        self.kind = NormalMixture if isinstance(self.nominal, Normal) else ChoiceMixture
        self.proposal: DefensiveMixture = self.kind(self.nominal, _RADIUS)
        self.largest = 0  # batch
        self.radius, self.min_ess, self.log_estimate = _RADIUS, 0.0, -math.inf
        self.effort = 1.0  # grows while batches prove too small for a good fit
        self.modes: list[Mode] = []
        self.levels: list[Any] = []  # of each margin; None for an expectation
        self.recent: list[tuple[Distribution, int, Batch]] = []
        self.unfinished: list[int] = []  # margins that were still climbing when the budget ended

    @property
    def arrived(self) -> list[Mode]:
        return [mode for mode in self.modes if mode.arrived]

    def start(self, reserve: int) -> bool:
        """Learn from a batch of the nominal. False if the event is common, and needs no more."""
        limits.keep_freed_memory()
        sampler = self.sampler
        has_trends = self.kind is NormalMixture and self.size >= _MANY
        count = self._batch_size(reserve)
        if has_trends and self.num_samples is None:
            most = min(_BATCH_NUMBERS // self.size, (sampler.remaining - reserve) // 3)
            count = max(count, min(3 * self.size, most))
        batch = sampler.draw(self.nominal, count)
        if sampler.num_margins == count > 100:
            raise ValueError(
                f"performance returned shape ({count}, {count}) for {count} rows, as when a column "
                "is broadcast against a row; it must return one value, or k margins, a row"
            )
        share = float(batch.log_terms(sampler.level).exp().mean())
        if sampler.level is not None and share >= _COMMON:
            sampler.stages.append(Stage(sampler.level, math.log(share), self.nominal))
            return False
        self.levels = [None if sampler.level is None else -math.inf] * sampler.num_margins
        self.modes = [Mode(j, self.proposal.around()) for j in range(sampler.num_margins)]
        if has_trends:
            directions, missed = trends(batch.samples, batch.margins)
            self.freedom = max(self.freedom, float(missed.max()) * self.size)
            for mode, trend in zip(self.modes, directions, strict=True):
                mode.fit = mode.fit.replace(trend=trend)
        self.learn(batch, self.nominal)
        return True

    def climb(self, reserve: int) -> None:
        """Refit until every mode is settled, or only `reserve` evaluations are left."""
        sampler, stalls = self.sampler, 0
        for _ in range(MAX_LEVELS):
            climbing = [mode for mode in self.modes if not mode.arrived]
            if all(mode.settled for mode in self.modes):
                break
            if stalls >= (3 if self.arrived else _MAX_STALLS):
                break
            if not self.arrived and all(mode.log_mass < -700 for mode in climbing):
                break
            count = self._batch_size(reserve, 2 ** min(stalls // 2, 3))
            if sampler.remaining < count + reserve:
                self.unfinished += [] if stalls else [mode.margin for mode in climbing]
                break
            is_noise = count < min(4 * self.freedom, self._full_size())  # a refit would do harm
            if not climbing and (sampler.nfev > 0.7 * sampler.budget or is_noise):
                break
            before = list(self.levels), sum(mode.refits for mode in self.modes if not mode.settled)
            unsettled = [mode for mode in self.modes if not mode.settled]
            self.learn(sampler.draw(self.proposal, count))
            is_stalled = before == (self.levels, sum(mode.refits for mode in unsettled))
            stalls = stalls + 1 if is_stalled else 0
            if stalls:  # nothing leads on from here, so look further out
                self.radius = min(1.3 * self.radius, 38.0)
        self.levels = [sampler.level] * len(self.levels)
        self.log_estimate = float(self.pool.log_terms(sampler.level).logsumexp(0))
        self.modes = self.arrived
        for mode in self.modes:
            mode.settled = True
        if self.modes:
            self._assemble()

    def add(self, margin: int, fit: Any, log_mass: float) -> None:
        """Give a newly found region a mode, for `climb` to settle."""
        self.modes.append(Mode(margin, fit, log_mass, arrived=True))
        self.freedom, self.radius, self.effort = self.size, _RADIUS, 1.0
        self._assemble()

    def reconsider(self, batch: Batch) -> None:
        """Refit every mode, given a batch that showed the present proposal to be poor."""
        for mode in self.modes:
            mode.ess = 0.0
        self.learn(batch)

    def learn(self, batch: Batch, source: Distribution | None = None) -> None:
        """Refit, given a batch from `source`, by default the present proposal."""
        sampler, count = self.sampler, len(batch.margins)
        self.recent = [*self.recent[1 - _WINDOW :], (source or self.proposal, count, batch)]
        self.largest = max(self.largest, count)
        if unsettled := sum(not mode.settled for mode in self.modes):
            self.min_ess = min(count / unsettled, self._full_size()) / 8
        self._pool()
        is_short = False
        for margin in sorted({mode.margin for mode in self.modes}):
            self._raise_level(margin)
            is_short |= self._refit(margin, self.recent[-1][2])
        self.effort *= _GROWTH if is_short else 1
        self._settle_negligible()
        log_terms = self.pool.log_terms(self._levels())
        self.log_estimate = float(log_terms.logsumexp(0))
        if self.log_estimate == -math.inf:
            self._assemble()
            return
        if sampler.level is not None:
            self.radius = max(self.radius, math.sqrt(max(0, -2 * self.log_estimate)))
        self._assemble()
        samples, selection = weighed(self.pool.samples, log_terms, self.min_ess / 2)
        self.proposal = self.proposal.balanced(samples, selection.weights)
        level = None if sampler.level is None else min(self.levels)
        sampler.stages.append(Stage(level, self.log_estimate, self.proposal))

    def _full_size(self) -> int:
        most = max(2500, _BATCH_NUMBERS // self.size)
        return self.num_samples or int(min(max(1500, 25 * self.freedom) * self.effort, most))

    def _batch_size(self, reserve: int, factor: float = 1.0) -> int:
        """Batches shrink as a small budget is spent, so that there is always one more level."""
        unsettled = max(1, sum(not mode.settled for mode in self.modes))
        most = max(self._full_size(), _BATCH_NUMBERS // self.size)
        wanted = min(self._full_size() * factor * math.sqrt(unsettled), most)
        parts = 3 if self.modes and len(self.arrived) == len(self.modes) else 7
        affordable = max(
            min(80, self.sampler.budget // 8), (self.sampler.remaining - reserve) // parts
        )
        return int(wanted if self.num_samples else min(wanted, affordable))

    def _levels(self) -> Tensor | None:
        if self.sampler.level is None:
            return None
        return self.recent[0][2].margins.new_tensor(self.levels)

    def _pool(self) -> None:
        """Gather the recent samples that still count. Their terms sum to the estimate."""
        levels = self._levels()
        self.recent = [(q, n, b.rows(b.log_terms(levels) > -math.inf)) for q, n, b in self.recent]
        pool = joined([batch for _, _, batch in self.recent])
        parts = [log_prob(q, pool.samples) + math.log(n) for q, n, _ in self.recent]
        log_ratios = log_prob(self.nominal, pool.samples) - torch.stack(parts).logsumexp(0)
        self.pool = pool._replace(log_ratios=log_ratios)

    def _raise_level(self, margin: int) -> None:
        """To the highest that leaves enough effective samples above it, or by a firm step."""
        level, goal = self.levels[margin], self.sampler.level
        above = self.pool.margins[:, margin] >= (math.inf if level is None else level)
        if goal is None or level == goal or not above.any():
            return
        values, order = self.pool.margins[above, margin].sort(descending=True, stable=True)
        log_ratios = self.pool.log_ratios[above][order]
        log_masses = log_ratios.logcumsumexp(0)
        log_ess = 2 * log_masses - (2 * log_ratios).logcumsumexp(0)
        enough = (log_ess >= math.log(self.min_ess)) | (log_masses >= log_masses[-1] - 1.2)
        self.levels[margin] = next_level(values, float(values[enough][0]), level, goal)

    def _refit(self, margin: int, fresh: Batch) -> bool:
        """The shared step, for each mode of this margin on its own share of the samples.

        Returns whether one of them wants larger batches.
        """
        is_last, is_short = self.levels[margin] == self.sampler.level, False
        modes = self._distinct(margin)
        pooled, latest = (self._terms(batch, modes) for batch in (self.pool, fresh))
        total = max([float(pooled.logsumexp((0, 1))), *(m.log_mass for m in self.arrived)])
        for mode, own, new in zip(modes, pooled.T, latest.T, strict=True):
            if mode.settled and _ess(own) < 1.3 * mode.ess:  # it would only lose by a refit
                continue
            if int((own > -math.inf).sum()) < (20 if mode.arrived else 1):
                mode.refits += mode.arrived
                mode.settled |= mode.refits > 1
                continue
            # A fit flatters the samples that it has seen, so only new ones can judge it.
            ess, is_tried = _ess(new if mode.refits else own), mode.refits > 0
            mode.fit = step.refit(mode.fit, *weighed(self.pool.samples, own, self.min_ess / 2))
            mode.log_mass, mode.ess = float(own.logsumexp(0)), _ess(own)
            if not is_last:
                is_short |= ess < 0.7 * self.min_ess and self.levels[margin] > -math.inf
                continue
            mode.arrived, mode.refits = True, mode.refits + 1
            enough = max(50, _ENOUGH * math.exp(mode.log_mass - total))
            needed = min(0.6 * self.min_ess, enough) if is_tried else 4 * self.min_ess
            mode.settled |= ess >= needed or mode.refits > _MAX_SETTLING
            is_short |= is_tried and not mode.settled
        return is_short

    def _terms(self, batch: Batch, modes: list[Mode]) -> Tensor:
        """The log terms of one margin, shared out among its modes: (N, modes)."""
        margin = modes[0].margin
        log_terms = log_sizes(batch.margins[:, margin], self.levels[margin]) + batch.log_ratios
        if len(modes) == 1:
            return log_terms[:, None]
        claims = torch.stack([log_prob(m.fit, batch.samples) + m.log_mass / 2 for m in modes], 1)
        claims = claims.log_softmax(1)
        return log_terms[:, None] + claims.where(claims > -3, -math.inf)

    def _distinct(self, margin: int) -> list[Mode]:
        """This margin's modes, after dropping each that covers the same ground as a larger one."""
        modes = [mode for mode in self.modes if mode.margin == margin]
        if len(modes) == 1:
            return modes
        modes.sort(key=lambda mode: -mode.log_mass)
        terms = self._terms(self.pool, modes)
        overlaps = terms.softmax(0).nan_to_num(0).T @ terms.softmax(1).nan_to_num(0)
        for mode, overlap in zip(modes, overlaps.tril(-1).sum(1).tolist(), strict=True):
            if overlap > _OVERLAP:
                self.modes.remove(mode)
        return [mode for mode in modes if mode in self.modes]

    def _settle_negligible(self) -> None:
        """A margin whose present level is already far rarer than the event need climb no more."""
        if not self.arrived:
            return
        least = max(mode.log_mass for mode in self.arrived) + _NEGLIGIBLE
        for mode in [mode for mode in self.modes if mode.log_mass < least]:
            mode.settled = True
            if self.levels[mode.margin] != self.sampler.level:
                self.levels[mode.margin] = self.sampler.level
                self.modes.remove(mode)

    def _assemble(self) -> None:
        """Modes share the proposal by their masses, after those that still need samples."""
        like = self.proposal.probs
        shares = evened(like.new_tensor([mode.log_mass for mode in self.modes]).softmax(0))
        needy = like.new_tensor([not mode.settled for mode in self.modes])
        if needy.any():
            shares = shares.lerp(needy / needy.sum(), 0.85)
        fits = [mode.fit for mode in self.modes]
        mixture = self.kind(self.nominal, self.radius, fits[0].joined(fits, shares))
        self.proposal = mixture.replace(probs=like)


def _ess(log_terms: Tensor) -> float:
    return float(step.effective_sample_size(log_terms.softmax(0)))
