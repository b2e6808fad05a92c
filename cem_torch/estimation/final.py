"""The final sample: fresh draws from a fixed proposal, until the error is small enough."""

import math
from functools import partial

import torch

from cem_torch.distributions import Distribution
from cem_torch.distributions.base import first_parameter
from cem_torch.estimation.adaptation import Adaptation
from cem_torch.estimation.exploration import Exploration
from cem_torch.estimation.sampler import Batch, Sampler, joined
from cem_torch.estimation.tally import Tally
from cem_torch.estimation.witnesses import Witnesses

_FIRST = 5000  # fewer would say too little of the variance, and give the defence too few tries
_LAST_CHAINS = 6


class FinalSample:
    """What is kept of the draws from one proposal."""

    def __init__(self, sampler: Sampler, proposal: Distribution) -> None:
        self.sampler, self.proposal, self.tally = sampler, proposal, Tally()
        self.witnesses = Witnesses(sampler.nfev, first_parameter(proposal).device)
        self.log_sums: list[torch.Tensor] = []  # (1 + k,) of the event's terms and each margin's
        self.leads: list[Batch] = []

    def draw(self, count: int) -> Batch:
        level, batch = self.sampler.level, self.sampler.draw(self.proposal, count)
        log_terms = batch.log_terms(level)
        unknown = batch.margins.isnan().any(1) & (log_terms == -math.inf)
        signs = batch.margins[:, 0].sign() if level is None else None
        self.tally.add(log_terms, signs, batch.log_ratios[unknown])
        if level is not None:
            self.witnesses.add(batch.samples, log_terms)
            own = log_terms.where(level <= batch.margins.T, -math.inf)
            self.log_sums.append(torch.stack([terms.logsumexp(0) for terms in (log_terms, *own)]))
        return batch

    @property
    def shares(self) -> list[float]:
        """For each margin, the share of the event in which it reaches the level."""
        if not self.log_sums or not self.tally.hits:
            return []
        whole, *parts = torch.stack(self.log_sums).logsumexp(0).tolist()
        return [math.exp(part - whole) for part in parts]


def sample_until(
    sampler: Sampler,
    proposal: Distribution,
    target_error: float | None,
    size: int | None,
    exploration: Exploration | None = None,
) -> FinalSample:
    """Draw `size` samples, or else until `target_error` is met or the budget is spent.

    If the first draws show the proposal to be poor, the `exploration`'s adaptation learns from
    them, and the count starts again.
    """
    chunk, final = sampler.chunk_size(proposal), FinalSample(sampler, proposal)
    first = goal = size or max(_FIRST, exploration.adaptation.largest if exploration else 0)
    while True:
        tally = final.tally
        expects_leads = size is None and (final.leads or not tally.count)
        spare = _spare(exploration) if exploration and expects_leads else 0
        if (count := min(goal - tally.count, chunk, sampler.remaining - spare)) <= 0:
            return final
        doubted = tally.count and tally.doubt()
        batch = final.draw(count)
        if exploration and len((leads := exploration.leads(batch)).margins):
            final.leads = [exploration.likeliest(joined([*final.leads, leads]))]
        if size is not None:
            continue
        assert target_error is not None
        needed = tally.count * min(tally.relative_error / target_error, 1e6) ** 2
        if exploration and first < sampler.budget / 16 and sampler.nfev < sampler.budget / 3:
            efficiency = tally.effective_sample_size / tally.count
            slow = efficiency < 0.1 and needed > 6 * first and tally.count <= first
            if slow or (tally.doubt() and not doubted):
                exploration.adaptation.reconsider(batch)
                exploration.calibrate()
                final = FinalSample(sampler, exploration.adaptation.proposal)
                first = goal = math.ceil(1.5 * first)
                continue
        if tally.count == goal and (needed > goal or tally.doubt()):
            goal = math.ceil(min(max(1.05 * needed, 1.2 * goal), 2 * goal))


def by_mixture(
    sampler: Sampler, num_samples: int | None, target_error: float | None, size: int | None
) -> tuple[FinalSample | None, list[str]]:
    """The default method: its final sample, or None if it met no failure; and any doubts."""
    adaptation, spendable = Adaptation(sampler, num_samples), sampler.budget - (size or 0)
    reserve = size or min(sampler.budget // 3, 100_000)
    crudely = partial(sample_until, sampler, sampler.space.nominal, target_error, size)
    if sampler.remaining < reserve + (num_samples or min(80, sampler.budget // 8)):
        return (crudely() if sampler.level is None else None), []
    if not adaptation.start(reserve):
        return crudely(), []
    adaptation.climb(reserve + min(spendable // 8, 10_000))
    exploration = Exploration(adaptation)
    exploration.run(reserve)
    if not adaptation.arrived and sampler.level is None:
        return crudely(), []
    if not adaptation.arrived:  # one more try, which spends what a small budget has left
        count = size or min(sampler.remaining, _FIRST)
        final = sample_until(sampler, adaptation.proposal, None, count)
        return final if final.tally.hits else None, ["no proposal could be fitted to the event"]
    while True:
        final = sample_until(sampler, adaptation.proposal, target_error, size, exploration)
        if not final.leads or not exploration.follow(final.leads[0], _LAST_CHAINS, 0):
            break
        if sampler.remaining < (size or final.tally.count):
            exploration.doubt = "a part of the event was found too late to be counted"
            break
        exploration.run(size or final.tally.count)
    lost = set(adaptation.unfinished) - {mode.margin for mode in adaptation.arrived}
    doubts = [f"the budget ended before margin {j} got to the level" for j in sorted(lost)]
    return final, [*doubts, *filter(None, [exploration.doubt])]


def _spare(exploration: Exploration) -> int:
    """Evaluations to keep for the leads that the final sample turns up."""
    moves, budget = exploration.moves, exploration.sampler.budget
    return min(max(moves, min(_LAST_CHAINS * moves, budget // 25)), budget // 10)
