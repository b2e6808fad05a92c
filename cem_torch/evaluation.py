"""Calling a user's objective on a batch of samples."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.functions import UserFunction
from cem_torch.tree import Tree, leaves, tree_map


class Objective:
    """`function` as a map from samples (M, ...) to values (M,), with no gradients.

    Args:
        vectorized: Whether it takes the whole batch as tensors, or one sample as NumPy.
        several: Whether it may return several values for each sample, as constraints do. The
            result is then the sum of their positive parts.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], *, vectorized: bool, several: bool = False
    ) -> None:
        checks.choice("vectorized", vectorized, (True, False))
        self.function = UserFunction(name, function, 1, ("context",))
        self.vectorized, self.several = vectorized, several

    def __call__(self, samples: Tree, context: Tree = None) -> Tensor:
        like, name = leaves(samples)[0], self.function.name
        with torch.no_grad():
            if self.vectorized:
                result = self.function(samples, context=context)
            else:
                result = self._one_by_one(len(like), samples, context)
        if self.several:
            return checks.violations(name, result, len(like)).to(like.device)
        try:
            return checks.scores(name, result, len(like)).to(like.device)
        except ValueError as error:
            hint = "; for a function of one sample, set vectorized=False" if self.vectorized else ""
            raise ValueError(f"{error}{hint}") from None

    def _one_by_one(self, rows: int, samples: Tree, context: Tree) -> list[Any]:
        arrays = tree_map(lambda x: np.array(checks.array(x)), (samples, context))
        results = []
        for i in range(rows):
            x, own = tree_map(itemgetter(i), arrays)
            extras = {} if own is None else dict.fromkeys(self.function.extras, own)
            value = self.function.function(x, **extras)
            results.append(checks.array(value) if isinstance(value, Tensor) else value)
        return results
