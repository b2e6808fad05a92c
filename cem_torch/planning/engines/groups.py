"""A search of some environments at a time, so that its memory does not grow with their number."""

from typing import Any

import torch
from torch import Tensor

from cem_torch import limits
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.search.memory import Details, Given, Memory, Tried
from cem_torch.tree import Tree, leaves, tree_map

LARGE_CONTEXT = 2**14  # bytes for one environment, from which it is never copied
_MOST_BYTES = 2**25  # of the states and contexts of the rollouts in flight


def group_size(problem: Problem, given: Given, candidates: int) -> int:
    """How many environments are searched together. One alone sees its context through a view."""
    envs = len(leaves(given.state)[0])
    if envs == 1 or (context := limits.size_of(given.context) // envs) >= LARGE_CONTEXT:
        return 1
    rollout = limits.size_of(given.state) // envs + context
    size = max(1, _MOST_BYTES // (candidates * (problem.particles or 1) * max(1, rollout)))
    return size if problem.chunk_size is None else min(size, problem.num_envs or 1)


def rows_of(tree: Tree, envs: Tensor) -> Tree:
    """The part of tensors (B, ...) that belongs to these environments; of only one, as a view."""
    index: Any = slice(first := int(envs), first + 1) if len(envs) == 1 else envs
    return tree_map(lambda x: x[index], tree)


def merged(memory: Memory, envs: Tensor, parts: list[Details]) -> Details:
    """The details of all environments, from those of the groups that make up `envs`.

    The others keep their `memory`, and have zeros for the rest.
    """

    def placed(dim: int, trees: Any) -> Any:
        """Under a time limit, groups may differ in what they got through. What all did is kept."""

        def place(*tensors: Tensor) -> Tensor:
            moved = [x.movedim(dim, 0) for x in tensors]
            shape = [min(sizes) for sizes in zip(*(x.shape[1:] for x in moved), strict=True)]
            index: Any = (..., *map(slice, shape))
            joined = torch.cat([x[index] for x in moved])
            whole = joined.new_zeros(len(memory.clock), *shape)
            return whole.index_copy_(0, envs, joined).movedim(0, dim)

        return tree_map(place, *trees)

    memories, found, scores, last = zip(*parts, strict=True)
    return Details(
        tree_map(lambda old, *new: old.index_copy(0, envs, torch.cat(new)), memory, *memories),
        placed(0, found),
        [placed(1, iteration) for iteration in zip(*scores, strict=False)],
        Tried(placed(2, [x.samples for x in last]), *placed(1, [x[1:] for x in last])),
    )
