"""Orderings of n items, drawn one item at a time from a matrix of probabilities."""

from abc import abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch import checks, limits
from cem_torch.distributions.base import Distribution, draw
from cem_torch.distributions.categorical import as_probabilities, pick

_FLOOR = 1e-30  # lets a draw go on when every item left has probability 0


class _Ordering(Distribution):
    """Each draw takes an unused item, in proportion to one row of `probs` (n, n)."""

    probs: Tensor

    @abstractmethod
    def _rows(self, orders: Tensor) -> Tensor:
        """The row that each item of orders (..., n) is drawn from."""

    @abstractmethod
    def _row(self, position: int, previous: Tensor) -> Tensor:
        """The probabilities (..., n) for a position, given the item before it."""

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self.quantile(draw(torch.rand, num_samples, self.probs[..., 0], generator))

    def quantile(self, uniform: Tensor) -> Tensor:
        """Samples from uniforms (N, ..., n) in [0, 1), one for each position."""
        return self._walk(len(uniform), lambda i, left: pick(left, uniform[..., i]))

    def log_prob(self, samples: Tensor) -> Tensor:
        chances = []

        def follow(position: int, left: Tensor) -> Tensor:
            item = samples[..., position]
            chances.append(left.gather(-1, item[..., None])[..., 0] / left.sum(-1))
            return item

        self._walk(len(samples), follow)
        return torch.stack(chances).nan_to_num(0).log().sum(0)

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """How often each row led to each item.

        This maximises the likelihood of the draws without the rule against reuse.
        """
        n = self.probs.shape[-1]
        cells = (self._rows(samples) * n + samples).movedim(0, -2).flatten(-2)
        shares = (weights / weights.sum(0)).movedim(0, -1).repeat_interleave(n, -1)
        counts = torch.zeros_like(self.probs).flatten(-2).scatter_add(-1, cells, shares)
        return self.replace(probs=counts.view(self.probs.shape))

    @property
    def centre(self) -> Tensor:
        return self._walk(1, lambda _, left: left.argmax(-1))[0]

    @property
    def spread(self) -> Tensor:
        return 1 - self.probs.amax(-1)

    def _walk(self, count: int, choose: Callable[[int, Tensor], Tensor]) -> Tensor:
        unused = self.probs.new_ones(count, *self.probs.shape[:-1])
        items = [torch.zeros_like(unused[..., 0], dtype=torch.long)]
        for position in range(self.probs.shape[-1]):
            items.append(choose(position, self._row(position, items[-1]) * unused))
            unused.scatter_(-1, items[-1][..., None], 0)
        return torch.stack(items[1:], -1)


class Permutation(_Ordering):
    """Assignments of n items to n positions, as int64 (N, n).

    Give n, or a matrix whose entry (i, j) is the odds of item j at position i.
    """

    def __init__(self, n: Any) -> None:
        self.probs = _square(n)

    def _rows(self, orders: Tensor) -> Tensor:
        return torch.arange(orders.shape[-1], device=orders.device)

    def _row(self, position: int, previous: Tensor) -> Tensor:
        return self.probs[..., position, :] + _FLOOR


class Tour(_Ordering):
    """Round trips from city 0 through n cities, as int64 (N, n): a Markov chain with no revisit.

    Give n, or a matrix whose entry (i, j) is the odds of going from i to j; its diagonal is
    ignored. With `symmetric`, a tour and its reverse teach the same.
    """

    def __init__(self, n: Any, *, symmetric: bool = False) -> None:
        if not isinstance(n, Real) and (matrix := checks.tensor("n", n)).ndim == 2:
            kept = matrix.clone().fill_diagonal_(0)
            n = kept if isinstance(n, (Tensor, np.ndarray)) else kept.tolist()
        probs = _square(n)
        self.probs = as_probabilities(probs.fill_diagonal_(0) if len(probs) > 1 else probs)
        self.symmetric = symmetric

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        probs = super().fit(samples, weights).probs
        return self.replace(probs=(probs + probs.mT) / 2 if self.symmetric else probs)

    @property
    def spread(self) -> Tensor:
        ways = min(1 + self.symmetric, self.probs.shape[-1])
        return 1 - self.probs.topk(ways).values.sum(-1)

    def _rows(self, orders: Tensor) -> Tensor:
        return orders.roll(1, -1)

    def _row(self, position: int, previous: Tensor) -> Tensor:
        n = self.probs.shape[-1]
        if position == 0:
            return (torch.arange(n, device=previous.device) == 0).to(self.probs.dtype)
        first_rows = n * torch.arange(previous[0].numel(), device=previous.device)
        rows = (previous.reshape(len(previous), -1) + first_rows).flatten()
        return (self.probs + _FLOOR).view(-1, n).index_select(0, rows).view(*previous.shape, n)


def _square(n: Any) -> Tensor:
    """Rows of probabilities (n, n), from a size or a matrix."""
    if isinstance(n, Real):
        size = checks.integer("n", n)
        limits.check_fits("the probabilities", 16 * size**2, torch.get_default_device(), "n")
        return torch.full((size, size), 1 / size)
    probs = as_probabilities(n)
    if probs.ndim != 2 or len(probs) != probs.shape[1]:
        raise ValueError(f"n must be a size or a square matrix, got shape {tuple(probs.shape)}")
    return probs
