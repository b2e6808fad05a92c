"""The final sample: fresh draws from a fixed proposal, until the error is small enough."""

import math

from cem_torch.distributions import Distribution
from cem_torch.estimation.adaptation import Adaptation
from cem_torch.estimation.sampler import Sampler
from cem_torch.estimation.tally import Tally

_FIRST = 5000  # fewer would say too little of the variance, and give the defence too few tries


def sample_until(
    sampler: Sampler,
    proposal: Distribution,
    target_error: float | None,
    size: int | None,
    adaptation: Adaptation | None,
) -> tuple[Tally, Distribution]:
    """Draw `size` samples, or else until `target_error` is met or the budget is spent.

    If the first draws show the proposal to be poor, `adaptation` learns from them, and the count
    starts again.
    """
    chunk, tally = sampler.chunk_size(proposal), Tally()
    first = goal = size or _FIRST
    while count := min(goal - tally.count, chunk, sampler.remaining):
        batch = sampler.draw(proposal, count)
        doubted = tally.count and tally.doubt()
        signs = batch.values.sign() if sampler.level is None else None
        tally.add(
            sampler.log_terms(batch, sampler.level), signs, batch.log_ratios[batch.values.isnan()]
        )
        if size is not None:
            continue
        assert target_error is not None
        needed = tally.count * min(tally.relative_error / target_error, 1e6) ** 2
        if (
            adaptation is not None
            and first < sampler.budget / 16
            and sampler.nfev < sampler.budget / 3
        ):
            efficiency = tally.effective_sample_size / tally.count
            slow = efficiency < 0.1 and needed > 6 * first and tally.count <= first
            if slow or (tally.doubt() and not doubted):
                adaptation.learn(batch)
                proposal, tally = adaptation.proposal, Tally()
                first = goal = math.ceil(1.5 * first)
                continue
        if tally.count == goal and (needed > goal or tally.doubt()):
            goal = math.ceil(min(max(1.05 * needed, 1.2 * goal), 2 * goal))
    return tally, proposal
