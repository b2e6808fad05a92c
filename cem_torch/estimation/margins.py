"""A performance function that may return several margins, and the directions in which they rise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.evaluation import Objective, _on_arrays, _one_by_one
from cem_torch.functions import UserFunction
from cem_torch.parallel import Workers
from cem_torch.tree import Tree, leaves

_SOLVER_STEPS = 20


class Performance(Objective):
    """`function` as a map from samples (M, ...) to margins (M, k)."""

    def __init__(self, function: Callable[..., Any], workers: Workers, *, vectorized: bool) -> None:
        super().__init__("performance", function, workers, vectorized=vectorized)
        self.evaluate = partial(_margins, self.function, vectorized)
        self.evaluate_arrays = partial(_on_arrays, self.evaluate)


@torch.no_grad()
def _margins(function: UserFunction, vectorized: bool, chunk: Tree) -> Tensor:
    samples, context = chunk
    rows = len(leaves(samples)[0])
    result = checks.tensor(
        "the result of performance",
        function(samples, context=context) if vectorized else _one_by_one(function, rows, chunk),
    )
    if result.ndim not in (1, 2) or len(result) != rows or not result.numel():
        hint = "; for a function of one sample, set vectorized=False" if vectorized else ""
        raise ValueError(
            f"performance must return one value a row, shape ({rows},), or k margins a row, "
            f"shape ({rows}, k); got {tuple(result.shape)}{hint}"
        )
    return result.reshape(rows, -1).clone()  # it may be a reused buffer


def trends(points: Tensor, margins: Tensor) -> tuple[Tensor, Tensor]:
    """For each margin, the direction (k, d) in which it rises, and the share (k,) that this misses.

    It is a regression of ranks on standard normal `points` (N, d), so the margins' units do not
    matter. For a margin that is nearly linear it is far more exact than any mean of N points.
    """
    count, size = points.shape
    values = margins.T.nan_to_num(-math.inf, math.inf, -math.inf).contiguous()
    ordered = values.sort(1).values
    ranks = sum(torch.searchsorted(ordered, values, right=right) for right in (False, True))
    scores = torch.special.ndtri(torch.as_tensor(ranks).to(points) / (2 * count))
    scores = scores - scores.mean(1, keepdim=True)

    # Least squares by conjugate gradients, which needs no (d, d) matrix.
    errors, heading = scores, scores @ points
    slopes, progress = torch.zeros_like(heading), _square(heading)
    for _ in range(_SOLVER_STEPS):
        change = heading @ points.T
        length = progress / _square(change)
        slopes, errors = slopes + length * heading, errors - length * change
        descent = errors @ points
        heading, progress = descent + _square(descent) / progress * heading, _square(descent)
    spare = 1 - size / count  # the share of the points that the fit did not use up
    missed = _square(errors)[:, 0] / _square(scores)[:, 0] / spare if spare > 0.2 else math.inf
    return slopes / _square(slopes).sqrt(), (torch.zeros_like(slopes[:, 0]) + missed).clamp(max=1)


def _square(rows: Tensor) -> Tensor:
    return rows.square().sum(1, keepdim=True).clamp(min=1e-200)
