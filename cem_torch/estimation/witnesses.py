"""A bounded record of the final sample's failing inputs, from which to draw some."""

import math
from operator import itemgetter

import torch
from torch import Tensor

from cem_torch.distributions.base import draw
from cem_torch.tree import Tree, leaves, tree_map

_MAX_ROWS, _MAX_NUMBERS = 20_000, 2**21


class Witnesses:
    """Priority sampling (Duffield, Lund and Thorup): the rows kept stand for all, without bias."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator = torch.Generator(device).manual_seed(seed)
        self.kept: Tree = None  # samples, their log terms, and their log priorities
        self.log_threshold = -math.inf

    def add(self, samples: Tree, log_terms: Tensor) -> None:
        priorities = (
            log_terms - draw(torch.rand, len(log_terms), log_terms[0], self.generator).log()
        )
        kept = tree_map(
            itemgetter(priorities > self.log_threshold), (samples, log_terms, priorities)
        )
        if self.kept is not None:
            kept = tree_map(lambda *parts: torch.cat(parts), self.kept, kept)
        size = sum(math.prod(x.shape[1:]) for x in leaves(samples))
        room = max(100, min(_MAX_ROWS, _MAX_NUMBERS // size))
        if len(kept[2]) > room:
            highest, rows = kept[2].topk(room + 1)
            kept, self.log_threshold = tree_map(itemgetter(rows[:-1]), kept), float(highest[-1])
        self.kept = kept

    def weighted(self) -> tuple[Tree, Tensor] | None:
        """The samples, and weights that sum to 1; None if there are none."""
        if self.kept is None or not len(self.kept[1]):
            return None
        samples, log_terms, _ = self.kept
        return samples, log_terms.clamp(min=self.log_threshold).softmax(0)


def resampled(samples: Tree, weights: Tensor, count: int) -> Tree:
    """`count` rows in proportion to `weights`, shuffled, with as few repeats as can be."""
    generator = torch.Generator(weights.device).manual_seed(count)
    order = draw(torch.rand, len(weights), weights[0], generator).argsort()
    places = draw(torch.rand, count, weights[0], generator).argsort().to(weights)
    rows = torch.searchsorted(weights[order].cumsum(0), (places + 0.5) / count)
    return tree_map(lambda x: x[order[rows.clamp(max=len(weights) - 1)]], samples)
