"""Calling a user's objective on a batch of samples."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.distributions.base import widest
from cem_torch.functions import UserFunction
from cem_torch.parallel import Workers
from cem_torch.tree import Tree, leaves, tree_map


class Objective:
    """`function` as a map from samples (M, ...) to values (M,), with no gradients.

    Args:
        vectorized: Whether it takes the whole batch as tensors, or one sample as NumPy.
        several: Whether it may return several values for each sample, as constraints do. The
            result is then the sum of their positive parts.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        workers: Workers,
        *,
        vectorized: bool,
        several: bool = False,
    ) -> None:
        checks.choice("vectorized", vectorized, (True, False))
        self.function, self.workers = UserFunction(name, function, 1, ("context",)), workers
        self.evaluate = partial(_evaluate, self.function, vectorized, several)
        self.evaluate_arrays = partial(_on_arrays, self.evaluate)  # one object, so it is sent once

    def __call__(self, samples: Tree, context: Tree = None) -> Tensor:
        like = leaves(samples)[0]
        chunks = [
            tree_map(itemgetter(s), (samples, context)) for s in self.workers.spans(len(like))
        ]
        if self.workers.executor is None:
            results = self.workers.map(self.evaluate, chunks)
        else:  # arrays travel plainly; a tensor would take its whole storage along
            arrays = [tree_map(checks.array, chunk) for chunk in chunks]
            results = [*map(_on_host, self.workers.map(self.evaluate_arrays, arrays))]
        values = torch.cat(results)
        return values.to(
            like.device, widest(like.device) if values.dtype == torch.float64 else None
        )


def _on_host(array: np.ndarray) -> Tensor:
    return torch.tensor(array, device="cpu")


def _on_arrays(evaluate: Callable[[Tree], Tensor], chunk: Tree) -> np.ndarray:
    return checks.array(evaluate(tree_map(_on_host, chunk)))


@torch.no_grad()
def _evaluate(function: UserFunction, vectorized: bool, several: bool, chunk: Tree) -> Tensor:
    samples, context = chunk
    rows = len(leaves(samples)[0])
    result = (
        function(samples, context=context) if vectorized else _one_by_one(function, rows, chunk)
    )
    if several:
        return checks.excess(checks.limits(function.name, result, rows).reshape(rows, -1))
    try:
        return checks.scores(function.name, result, rows).clone()  # it may be a reused buffer
    except ValueError as error:
        hint = "; for a function of one sample, set vectorized=False" if vectorized else ""
        raise ValueError(f"{error}{hint}") from None


def _one_by_one(function: UserFunction, rows: int, chunk: Tree) -> list[Any]:
    arrays = tree_map(lambda x: np.array(checks.array(x)), chunk)
    results = []
    for i in range(rows):
        x, context = tree_map(itemgetter(i), arrays)
        extras = {} if context is None else dict.fromkeys(function.extras, context)
        value = function.function(x, **extras)
        results.append(checks.array(value) if isinstance(value, Tensor) else value)
    return results
