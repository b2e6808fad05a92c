"""One attempt at each problem: how far it has got, whether it is over, and whether it converged."""

import math

import numpy as np
import torch
from torch import Tensor

from cem_torch.distributions import (
    Beta,
    Distribution,
    Exponential,
    Mixture,
    MultivariateNormal,
    Normal,
    Product,
)
from cem_torch.optimisation.search import Search
from cem_torch.optimisation.stopping import (
    NONFINITE_PATIENCE,
    PLATEAU,
    UNSETTLED,
    Stopping,
    largest,
    spread_of,
)
from cem_torch.tree import Tree

_PATIENCE = 100  # iterations, by default
_STREAK = 10  # iterations in a row that make a tie, or a hopeless lag, more than chance
_LAG = 100  # an attempt is hopeless when it is behind by this many times its own gap
_TIE = 4  # values within this many roundings are the same
_WIDE = 1e-2  # of a variable's scale
_RESOLVED = 1e-10  # values this close, and this share of their first gap, have converged


class Attempt:
    """Watches a search from its start. Every attribute is an array (problems,) on the host.

    Attributes:
        best: Violation and score of the last iteration's best sample, (2, problems).
        mean: The mean of its finite scores.
        gap: How far the better half of its feasible scores lie apart; NaN if they are too few.
    """

    def __init__(self, search: Search, rules: Stopping, sign: float, noisy: bool) -> None:
        self.search, self.rules, self.sign, self.noisy = search, rules, sign, noisy
        self.size = size = search.num_problems or 1
        self.first_spread = spread_of(search._start)
        if self.first_spread is None and rules.min_std is not None:
            raise ValueError(f"min_std needs {type(search._start).__name__} to define spread")
        self.record = np.full((2, size), math.inf)  # violation and score of the best so far
        self.lowest_mean = np.full(size, math.inf)  # so that one lucky draw is no stall
        self.stalled, self.failed, self.tied, self.lagging = np.zeros((4, size), dtype=np.int64)
        self.first_gap = np.full(size, math.nan)
        self.least_gap, self.grain = np.full((2, size), math.inf)  # of those above 0
        # The score at which distant samples tied, until it is beaten; and what they differed in.
        self.tie = np.full(size, math.nan)
        self.tie_is_continuous, self.unresolved = np.zeros((2, size), dtype=bool)

    def observe(
        self, samples: Tree, scores: Tensor, violations: Tensor | None, precision: float
    ) -> None:
        """Take in an iteration, whose scores are rounded to this relative `precision`."""
        values = scores.cpu().double().numpy().reshape(self.size, -1)
        excess = np.zeros_like(values)
        if violations is not None:
            excess = violations.cpu().double().numpy().reshape(self.size, -1)
        valid = np.isfinite(values) & np.isfinite(excess)
        least = excess.min(1, where=valid, initial=math.inf)
        leading = valid & (excess == least[:, None])
        self.samples, self.values = samples, np.where(leading, values, math.inf)
        ordered, count = np.sort(self.values), leading.sum(1)
        self.best = np.stack([least, ordered[:, 0]])
        self.middle = ordered[np.arange(self.size), count // 2]
        with np.errstate(invalid="ignore", over="ignore"):
            self.mean = values.sum(1, where=valid) / valid.sum(1)
            self.gap = np.where(count > 2, self.middle - ordered[:, 0], math.nan)
            self.rounding = precision * np.abs(ordered[:, 0])
            steps = np.diff(ordered)
        improved = ahead(self.best, self.record)
        self.record = np.where(improved, self.best, self.record)
        self.stalled = (self.stalled + 1) * ~(improved | (self.mean < self.lowest_mean))
        self.lowest_mean = np.fmin(self.mean, self.lowest_mean)
        self.failed = (self.failed + 1) * np.isnan(self.mean)
        self.tied = (self.tied + 1) * (self.gap <= _TIE * self.rounding)
        self.first_gap = np.where(self.first_gap > 0, self.first_gap, self.gap)
        self.least_gap = np.where(self.gap > 0, np.fmin(self.gap, self.least_gap), self.least_gap)
        self.grain = np.fmin(self.grain, steps.min(1, where=steps > 0, initial=math.inf))
        if not self.noisy:
            self._watch_rounding()

    def verdict(
        self, previous: Distribution, has_next: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rule that ends each attempt, or ""; and why that is no convergence, or ""."""
        rules, informed = self.rules, self.failed == 0
        reasons, doubts = np.full((2, self.size), "", dtype=object)
        reasons[informed & self._is_stalled(has_next)] = "patience"
        reasons[informed & rules.is_still(self.search.distribution, previous, self.size)] = (
            "min_change"
        )
        reasons[informed & self._is_narrow()] = "min_std"
        if (ended := reasons != "").any():
            suspect = ended & ~(self.least_gap <= self._resolution())
            tied = np.isfinite(self.tie)
            impatient = suspect & (reasons == "patience")
            doubts[impatient & self._is_wide()] = UNSETTLED
            doubts[impatient & tied & self.tie_is_continuous] = PLATEAU
            rounded = suspect & ((tied & self._may_be_rounded()) | self.unresolved)
            reasons[rounded], doubts[rounded] = "rounding", ""
        reasons[self.failed >= NONFINITE_PATIENCE] = "nonfinite"
        if rules.target is not None:
            value = self.mean if self.noisy else self.best[1]
            reached = (value <= self.sign * rules.target) & (self.best[0] == 0)
            reasons[reached], doubts[reached] = "target", ""
        return reasons, doubts

    def is_outdone(self, earlier: np.ndarray) -> np.ndarray:
        """Whether it is settling so far behind an earlier attempt that to finish is a waste."""
        with np.errstate(invalid="ignore"):
            behind = (self.record[0] == earlier[0]) & (
                _LAG * self.gap < self.record[1] - earlier[1]
            )
        self.lagging = (self.lagging + 1) * behind
        return (self.lagging >= _STREAK) & (self.search._adapts_covariance and not self.noisy)

    def revive(self, where: np.ndarray) -> None:
        """Go on after an injection."""
        self.stalled[where], self.tied[where] = 0, 0

    def _resolution(self) -> np.ndarray:
        return _RESOLVED * np.minimum(self.first_gap, 1)

    def _wait(self) -> float:
        """Iterations after which nothing new is to be expected of a settled search."""
        domain, count = self.search._domain, self.search.num_samples
        return _STREAK + (0 if domain is None else domain.iterations_to_try_neighbours(count))

    def _is_stalled(self, has_next: np.ndarray) -> np.ndarray:
        if self.rules.patience is not None or self.noisy:
            return self.stalled >= (self.rules.patience or math.inf)
        stalled = self.stalled >= _PATIENCE
        if self.search._adapts_covariance:  # only on a plateau can wandering on still help
            plateau = np.isfinite(self.tie) & ~(self.grain <= _TIE * self.rounding)
            stalled |= (self.tied >= self._wait()) & (has_next | ~plateau)
        return stalled

    def _is_narrow(self) -> np.ndarray:
        if self.first_spread is None:
            return np.zeros(self.size, dtype=bool)
        search, domain = self.search, self.search._domain
        spread = search.distribution.spread
        if domain is not None and domain.num_integers:
            spread = domain.undecided(spread)
        narrow = self.rules.is_narrow(spread, self.first_spread, self.size)
        if not narrow.any():
            return narrow
        if domain is not None and 0 < domain.num_integers == domain.num_free:
            return narrow & (self.stalled >= self._wait())
        if search._adapts_covariance and search._like.dtype == torch.float64 and not self.noisy:
            # At a kink the values still differ, and there are digits left to go on with.
            finest = self.rules.is_narrow(spread, self.first_spread, self.size, 1e-12)
            return narrow & (
                finest | ~(self.gap > np.fmax(self._resolution() / 100, self.rounding))
            )
        return narrow

    def _is_wide(self) -> np.ndarray:
        """Whether the better half of the samples still differ in a way that matters."""
        if self.first_spread is None:
            return np.zeros(self.size, dtype=bool)
        continuous, whole = self._apart()
        differing = self.gap > _TIE * self.rounding
        if not _continuous(self.search._start, self.samples):
            return differing
        return continuous | differing & (whole | (self.gap > _WIDE**2 * self.first_gap))

    def _may_be_rounded(self) -> np.ndarray:
        """Whether the scores ever differed by little more than rounding, or never at all."""
        return (self.grain <= 4 * _TIE * self.rounding) | (self.grain == math.inf) & (
            self.rounding > 0
        )

    def _watch_rounding(self) -> None:
        """Note where rounding hides the way. By the end, drift may have narrowed the search."""
        self.tie[self.record[1] < self.tie - 2 * _TIE * self.rounding] = math.nan
        if (new := (self.tied == 2) & np.isnan(self.tie)).any():
            continuous, whole = self._apart()
            self.tie = np.where(new & (continuous | whole), self.record[1], self.tie)
            self.tie_is_continuous = np.where(new, continuous, self.tie_is_continuous)
        normal = self.search.distribution
        if isinstance(normal, MultivariateNormal) and normal.mean.dtype != torch.float64:
            # A valley that is still long, and thinner than the spacing of the variables' values.
            spacing = torch.finfo(normal.mean.dtype).eps * normal.mean.abs()
            thin = normal.factor.diagonal(dim1=-2, dim2=-1) < spacing / 2
            length = normal.spread - self._tolerance(normal.mean, self.first_spread) / 4
            self.unresolved |= largest(length * thin, self.size) > 0

    def _apart(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether the better half of the samples lie apart in continuous, and in whole, numbers."""
        continuous, whole = np.zeros((2, self.size), dtype=bool)
        better, rows = self.values <= self.middle[:, None], self.values.argmin(1)
        domain = self.search._domain
        for part, samples in _continuous(self.search._start, self.samples):
            x = samples.cpu().reshape(*better.shape, -1)
            best = x[np.arange(self.size), rows]
            tolerance = self._tolerance(best, part.spread.cpu().reshape(self.size, -1))
            far = ((x - best[:, None]).abs() > tolerance[:, None]).numpy() & better[..., None]
            if domain is not None and domain.integral is not None:
                integral = domain.integral.cpu().numpy().ravel()
                whole |= (far & integral).any((1, 2))
                far &= ~integral
            continuous |= far.any((1, 2))
        return continuous, whole

    def _tolerance(self, x: Tensor, first_spread: Tensor) -> Tensor:
        """How far from `x` is still near. In a vast box, the size of `x` itself sets the scale."""
        scale = first_spread.minimum(x.abs().clamp(min=2))
        return (_WIDE * scale).clamp(min=4 * (self.rules.min_std or 0))


def _continuous(distribution: Distribution, samples: Tree) -> list[tuple[Distribution, Tensor]]:
    """The parts of a distribution that draw real numbers, each with its samples."""
    if isinstance(distribution, Product):
        parts = distribution.parts.items()
        return [found for name, part in parts for found in _continuous(part, samples[name])]
    if isinstance(distribution, Mixture):
        return _continuous(distribution.components[0], samples)
    real = isinstance(distribution, (Normal, MultivariateNormal, Beta, Exponential))
    return [(distribution, samples)] if real else []


def ahead(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether (violation, score) `a` is strictly better than `b`."""
    return (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
