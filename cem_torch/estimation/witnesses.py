"""A bounded record of the final sample's failing inputs, from which to draw some."""

import math

import torch
from torch import Tensor

from cem_torch.distributions.base import draw
from cem_torch.estimation.sampler import Batch, joined
from cem_torch.tree import Tree, leaves, tree_map

_MAX_ROWS, _MAX_NUMBERS = 20_000, 2**21


class Witnesses:
    """Priority sampling (Duffield, Lund and Thorup): the rows kept stand for all, without bias."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator = torch.Generator(device).manual_seed(seed)
        self.kept: Batch | None = None  # its margins are the log priorities
        self.log_threshold = -math.inf

    def add(self, samples: Tree, log_terms: Tensor) -> None:
        luck = draw(torch.rand, len(log_terms), log_terms[0], self.generator).log()
        new = Batch(samples, log_terms - luck, log_terms)
        new = new.rows(new.margins > self.log_threshold)
        self.kept = new if self.kept is None else joined([self.kept, new])
        size = sum(math.prod(x.shape[1:]) for x in leaves(samples))
        room = max(100, min(_MAX_ROWS, _MAX_NUMBERS // size))
        if len(self.kept.margins) > room:
            priorities, rows = self.kept.margins.topk(room + 1)
            self.kept, self.log_threshold = self.kept.rows(rows[:-1]), float(priorities[-1])

    def weighted(self) -> tuple[Tree, Tensor] | None:
        """The samples, and weights that sum to 1; None if there are none."""
        if self.kept is None or not len(self.kept.margins):
            return None
        return self.kept.samples, self.kept.log_ratios.clamp(min=self.log_threshold).softmax(0)


def resampled(samples: Tree, weights: Tensor, count: int) -> Tree:
    """`count` rows in proportion to `weights`, shuffled, with as few repeats as can be."""
    generator = torch.Generator(weights.device).manual_seed(count)
    order = draw(torch.rand, len(weights), weights[0], generator).argsort()
    places = draw(torch.rand, count, weights[0], generator).argsort().to(weights)
    rows = torch.searchsorted(weights[order].cumsum(0), (places + 0.5) / count)
    return tree_map(lambda x: x[order[rows.clamp(max=len(weights) - 1)]], samples)
