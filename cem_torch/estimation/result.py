"""What an estimation returns, and the verdict on whether to trust it."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from cem_torch import checks
from cem_torch.distributions import Distribution
from cem_torch.estimation.final import FinalSample
from cem_torch.estimation.proposal import DefensiveMixture
from cem_torch.estimation.sampler import Sampler
from cem_torch.estimation.tally import Z95
from cem_torch.estimation.witnesses import resampled
from cem_torch.tree import Tree


@dataclass(frozen=True)
class Estimate:
    """An estimate with its error bars.

    Attributes:
        value: The probability or expectation.
        relative_error: Its standard error over its size.
        interval: A 95% confidence interval, (low, high).
        nfev: Evaluations of the function, all stages counted.
        success: Whether the target error was met and the interval can be trusted.
        message: The cause if not, and any NaN met on the way.
        effective_sample_size: Of the final sample's weights.
        tail_index: The Pareto shape of the largest weights; from 0.5 up they are heavy-tailed.
        nan_count: Evaluations that gave NaN.
        levels: The level of each refit; none for an expectation.
        level_probabilities: A rough estimate of reaching each.
        proposals: The proposal after each refit.
        proposal: The one that the final sample came from.
        trusted: Whether the interval can be trusted. Where this holds and `success` does not, the
            estimate is sound, but wider than asked.
        shares: For each margin, the share of the event in which it reaches the level. They add up
            to more than 1 where margins fail together. Empty if no sample failed.
    """

    value: float
    relative_error: float
    interval: tuple[float, float]
    nfev: int
    success: bool
    message: str
    effective_sample_size: float
    tail_index: float
    nan_count: int
    levels: list[float] = field(repr=False)
    level_probabilities: list[float] = field(repr=False)
    proposals: list[Distribution] = field(repr=False)
    proposal: Distribution | None = field(repr=False)
    trusted: bool = False
    shares: list[float] = field(default_factory=list, repr=False)
    _failures: tuple[Tree, Tensor] | None = field(default=None, repr=False, compare=False)

    def samples(self, n: int) -> Tree:
        """`n` inputs from the event, (n, ...), in the form that the function gets them.

        They follow the nominal's law given the event. They are taken from the final sample, at no
        cost in evaluations, so rows repeat as `n` nears `effective_sample_size`.
        """
        checks.integer("n", n)
        if self._failures is None:
            raise ValueError(
                "samples needs an estimate of a probability whose final sample met the event; "
                f"this one is {self.value:g}, and says: {self.message}"
            )
        return resampled(*self._failures, n)

    def table(self) -> str:
        """Levels and parameters, a row for each refit."""
        rows = [f"{'t':>3} {'level':>10} {'P(level)':>10}  parameters"]
        stages = zip(self.levels, self.level_probabilities, self.proposals, strict=False)
        for t, (level, probability, proposal) in enumerate(stages, 1):
            rows.append(f"{t:3} {level:10.4g} {probability:10.3g}  {_describe(proposal)}")
        return "\n".join(rows)


def conclude(final: FinalSample, target_error: float | None, known: list[str]) -> Estimate:
    """The estimate from a final sample, given the faults that are `known` already."""
    sampler, tally, proposal = final.sampler, final.tally, final.proposal
    value, error, is_probability = tally.value, tally.error, sampler.level is not None
    if not is_probability:
        low, high = value - Z95 * error, value + Z95 * error
    elif proposal is sampler.space.nominal:
        low, high = _wilson(tally.hits, tally.count)
    elif value:  # importance sampling errs to the right, so the interval is even in the logarithm
        low, high = (value * math.exp(side * Z95 * error / value) for side in (-1, 1))
    else:
        low, high = 0.0, 1.0
    if is_probability:
        value, low, high = min(value, 1.0), min(low, 1.0), min(high + tally.unknown, 1.0)

    faults = [*known, tally.doubt() if tally.hits else "no sample of the final draw counted"]
    if tally.unknown > (0.1 * error if is_probability else 0):
        faults.append(f"the function is NaN on inputs of probability {tally.unknown:.2g}")
    shortfall = None
    if target_error is not None and not tally.relative_error <= target_error:
        shortfall = (
            f"the relative error is {tally.relative_error:.2g}, above target_error={target_error}, "
            f"after {sampler.nfev} evaluations"
        )
    failures = final.witnesses.weighted()
    return _estimate(
        sampler,
        [fault for fault in faults if fault],
        shortfall,
        shares=final.shares,
        _failures=failures and (sampler.space.to_inputs(failures[0]), failures[1]),
        value=value,
        relative_error=tally.relative_error,
        interval=(low, high),
        effective_sample_size=tally.effective_sample_size,
        tail_index=tally.tail_index,
        proposal=proposal,
    )


def not_reached(sampler: Sampler) -> Estimate:
    """The estimate when no proposal got to the level: at most as likely as the last one met."""
    last = sampler.stages[-1] if sampler.stages else None
    fault = f"the level was not reached in {sampler.nfev} evaluations"
    if last is not None and last.level is not None:
        fault += f"; the search got to {sampler.sign * last.level:.6g}"
    return _estimate(
        sampler,
        [fault],
        value=0.0,
        relative_error=math.inf,
        interval=(
            0.0,
            math.exp(min(0.0, last.log_estimate)) if last and not sampler.nan_count else 1.0,
        ),
        effective_sample_size=0.0,
        tail_index=math.nan,
        proposal=last and last.proposal,
    )


def _estimate(
    sampler: Sampler, faults: list[str], shortfall: str | None = None, **fields: Any
) -> Estimate:
    if faults:
        notes = [f"not to be trusted: {faults[0]}", *faults[1:], *filter(None, [shortfall])]
    elif shortfall:
        notes = [f"sound, but wider than asked: {shortfall}"]
    else:
        notes = ["the estimate is as precise as asked, and its weights look sound"]
    if sampler.nan_count:
        notes = [*notes, f"{sampler.nan_count} evaluations gave NaN"]
    levels = [stage for stage in sampler.stages if stage.level is not None]
    return Estimate(
        nfev=sampler.nfev,
        success=not faults and not shortfall,
        trusted=not faults,
        message="; ".join(notes),
        nan_count=sampler.nan_count,
        levels=[sampler.sign * (stage.level or 0.0) for stage in levels],
        level_probabilities=[math.exp(min(0.0, stage.log_estimate)) for stage in levels],
        proposals=[stage.proposal for stage in sampler.stages],
        **fields,
    )


def _wilson(hits: int, count: int) -> tuple[float, float]:
    """The score interval of a binomial share, which stays honest at 0 and 1."""
    half = Z95 * math.sqrt(hits * (count - hits) / count + Z95**2 / 4)
    low, high = ((hits + Z95**2 / 2 + side * half) / (count + Z95**2) for side in (-1, 1))
    return low if hits else 0.0, high if hits < count else 1.0


def _describe(proposal: Distribution) -> str:
    if isinstance(proposal, DefensiveMixture):
        return f"{len(getattr(proposal.parts[0], 'probs', [1]))} fitted components and the defence"
    shown = (
        f"{name} "
        + " ".join(f"{x:.3f}" for x in value.flatten()[:12])
        + " ..." * (value.numel() > 12)
        for name in sorted(proposal.parameter_names())
        if (value := getattr(proposal, name, None)) is not None
    )
    return "; ".join(shown)
