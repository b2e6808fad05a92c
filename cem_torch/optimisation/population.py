"""Results that are told in pieces, and the draws behind the samples that were asked for."""

from collections import defaultdict, deque
from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.optimisation.domain import Domain
from cem_torch.tree import Tree, tree_map


class Results(NamedTuple):
    """Each leads with the samples."""

    samples: Tree
    scores: Tensor
    violations: Tensor | None


def joined(pieces: list[Results]) -> Results:
    if len(pieces) == 1:
        return pieces[0]
    if any(piece.violations is not None for piece in pieces):
        pieces = [
            p._replace(violations=torch.zeros_like(p.scores)) if p.violations is None else p
            for p in pieces
        ]
    return tree_map(lambda *values: torch.cat(values), *pieces)


def draws_behind(samples: Tensor, draws: Tensor, domain: Domain, in_order: bool) -> Tensor:
    """For each sample (M, ...), the one of `draws` (N, ...) that was rounded and clipped to it.

    A sample that came from elsewhere stands for itself. Unless the samples are `in_order`, they are
    looked up on the host.
    """
    shown = domain.confine(draws)
    if in_order:
        return draws.where(samples == shown, samples)
    shape = (-1, *domain.low.shape)
    problems = samples[0].numel() // domain.low.numel()

    def keys(values: Tensor) -> list[tuple[int, bytes]]:
        rows = checks.array(values).reshape(shape)
        return [(i % problems, row.tobytes()) for i, row in enumerate(rows)]

    unused: defaultdict[tuple[int, bytes], deque[int]] = defaultdict(deque)
    for row, key in enumerate(keys(shown)):
        unused[key].append(row)
    own = len(draws) * problems
    rows = [unused[k].popleft() if unused[k] else own + i for i, k in enumerate(keys(samples))]
    pool = torch.cat([draws, samples]).reshape(shape)
    return pool[torch.tensor(rows, device=pool.device)].view(samples.shape)
