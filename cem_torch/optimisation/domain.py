"""The values that a normal search may try: a box, and whole numbers."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from cem_torch.distributions import Distribution, MultivariateNormal, Normal
from cem_torch.distributions.base import precise

_MOVED = 0.2  # the share of samples that go on trying another whole number, or leaving a bound
_PULL = 0.3  # of the way to its whole number that a settled mean goes in an iteration


class Domain:
    """The distribution is free, and the objective sees its draws rounded and clipped.

    So a bound or a whole number is met exactly. But nearby draws then score the same, and `steer`
    has to keep some of them far enough out to score otherwise.

    Args:
        low: Bounds in the shape of a sample. They may be infinite.
        high: Likewise.
        integral: Which variables are whole numbers, as their bounds are; None if none is.
    """

    def __init__(self, low: Tensor, high: Tensor, integral: Tensor | None) -> None:
        self.low, self.high, self.integral = low, high, integral
        free = high > low
        whole = torch.zeros_like(free) if integral is None else integral & free
        self.num_free, self.num_integers = int(free.sum()), int(whole.sum())
        reach = _reach(_MOVED / 2 / max(self.num_integers, 2))
        self._half_cell = whole.to(low) / 2
        self._least_std = self._half_cell / reach
        self.cells = low - self._half_cell, high + self._half_cell  # draws that need no clipping
        self._most_std = ((high - low + whole) / 3).where(free, math.inf)
        overhang = torch.full_like(low, _reach(_MOVED / max(self.num_free, 2)))
        self._overhang = overhang.masked_fill(whole, reach)  # of the mean past a bound, in stds

    def confine(self, draws: Tensor) -> Tensor:
        if self.integral is not None:
            draws = (draws.round() + 0).where(self.integral, draws)  # adding 0 drops the sign of -0
        return draws.clamp(self.low, self.high)

    def reflect(self, draws: Tensor) -> Tensor:
        """Draws mirrored into the box at the bound they crossed, as often as it takes."""
        low, high = self.cells
        inside = draws.clamp(low, high)
        beyond, period = draws - inside, 2 * (high - low)
        depth = beyond.abs().fmod(period).nan_to_num(0)
        return inside - beyond.sign() * depth.minimum(period - depth)

    def steer(self, distribution: Distribution) -> Distribution:
        """Keep the spread of whole numbers from vanishing, and the mean within reach of the box."""
        if isinstance(distribution, Normal):
            std = distribution.std
            return distribution.replace(std=std.maximum(self._least_std))
        assert isinstance(distribution, MultivariateNormal)
        # Only as a whole: to narrow one variable would turn a valley that has been learned.
        scale = (self._most_std / distribution.spread).amin(-1, keepdim=True).clamp(max=1)
        normal = distribution.replace(
            factor=distribution.factor * scale[..., None],
            _shape_path=distribution._shape_path * scale,
        )
        spread = normal.spread
        overhang = (self._overhang * spread - self._half_cell).clamp(min=0)
        mean = normal.mean.clamp(self.low - overhang, self.high + overhang)
        if not self.num_integers:
            return normal.replace(mean=mean)
        # Left to drift toward the rounding, the mean would have most samples try a neighbour.
        mean = mean + _PULL * (spread < 1.5 * self._least_std) * (self.confine(mean) - mean)
        lacking, factor = self._least_std.square() - spread.square(), precise(normal.factor)
        return normal._with(mean, factor @ factor.mT + precise(lacking.clamp(min=0)).diag_embed())

    def straying(self, normal: MultivariateNormal, draws: Tensor) -> Tensor:
        """The share of a population by which draws (N, ..., d) fall back for leaving the box.

        It keeps the search from roaming where clipping has flattened the objective. It is slight
        for a variable whose mean has crossed the bound, so that an optimum there is met exactly.
        """
        beyond = ((draws - draws.clamp(*self.cells)) / normal.spread).nan_to_num(0).square()
        weights = 0.6 - 0.52 * (normal.mean != normal.mean.clamp(*self.cells))
        return (beyond * weights).sum(-1) / math.sqrt(max(self.num_free, 1))

    def centred(self, normal: MultivariateNormal, draws: Tensor) -> Tensor:
        """Draws that reached another whole number than the mean's, moved onto that number.

        They lie just past the rounding, and would otherwise be too weak to pull the mean across.
        """
        if self.integral is None:
            return draws
        shown = self.confine(draws)
        return shown.where(self.integral & (shown != self.confine(normal.mean)), draws)

    def undecided(self, spread: Tensor) -> Tensor:
        """The spread, with 0 for a whole number that is down to about its floor."""
        return spread.where(spread > 2 * self._least_std, 0)

    def iterations_to_try_neighbours(self, num_samples: int) -> float:
        """How long it takes, at the floor, to try each next whole number about three times."""
        return 6 * self.num_integers / (_MOVED * num_samples)


def _reach(chance: float) -> float:
    """How many stds above its mean a normal variable lies with this chance."""
    return -NormalDist().inv_cdf(chance)
