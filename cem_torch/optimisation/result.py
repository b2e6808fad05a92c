"""What an optimisation returns."""

from dataclasses import dataclass, field, replace
from typing import Any

from cem_torch.distributions import Distribution
from cem_torch.tree import leaves

_KEPT_NUMBERS = 2**22  # of distributions' parameters, over a whole history


@dataclass(frozen=True)
class Iterate:
    """The state after one iteration. With many problems, values are tensors (problems,).

    Attributes:
        nit: Iterations so far.
        nfev: Evaluations so far.
        best: The best value so far.
        mean: The mean of this iteration's finite values.
        spread: The largest spread of any variable.
        distribution: The distribution now. A long or large history keeps only evenly spaced ones,
            and None for the rest.
    """

    nit: int
    nfev: Any
    best: Any
    mean: Any
    spread: Any
    distribution: Distribution | None = field(repr=False)


@dataclass(frozen=True)
class Result:
    """What a search found. With many problems, every field but `history` has one entry for each.

    Attributes:
        x: The answer: the best sample, or for a noisy objective the distribution's centre.
        fun: Its value; for a noisy objective, the mean of fresh evaluations.
        nit: Iterations run.
        nfev: Evaluations made.
        success: Whether the search converged, or reached its target, at a feasible point.
        reason: The rule that stopped it: the name of that setting, "rounding" or "nonfinite".
        message: The same in words.
        best_x: The best sample seen, noisy or not.
        best_fun: Its value.
        distribution: The final distribution.
        start: The first distribution.
        history: An `Iterate` for each iteration, with the fields `nit`, `nfev`, `best`, `mean`,
            `spread` and `distribution`.
    """

    x: Any
    fun: Any
    nit: Any
    nfev: Any
    success: Any
    reason: Any
    message: Any
    best_x: Any = field(repr=False)
    best_fun: Any = field(repr=False)
    distribution: Distribution = field(repr=False)
    start: Distribution = field(repr=False)
    history: list[Iterate] = field(repr=False)


class History:
    """Iterates, whose distributions are thinned out to bound their memory."""

    def __init__(self, distribution: Distribution) -> None:
        self.iterates: list[Iterate] = []
        self.capacity = max(2, _KEPT_NUMBERS // sum(p.numel() for p in leaves(distribution)))
        self.stride = 1

    def add(self, iterate: Iterate) -> None:
        self.iterates.append(iterate)
        first = len(self.iterates) - 1
        if len(self.iterates) > self.capacity * self.stride:
            self.stride, first = 2 * self.stride, 0
        for i in range(first, len(self.iterates)):
            if i % self.stride:
                self.iterates[i] = replace(self.iterates[i], distribution=None)
