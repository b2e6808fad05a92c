"""Tensors nested in dicts and tuples: states, contexts and samples with named parts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Tree = Any


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to matching leaves of trees of one structure. None stays None."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(o[key] for o in others)) for key in tree}
    if isinstance(tree, tuple):
        parts = [tree_map(function, *matching) for matching in zip(tree, *others, strict=True)]
        return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)
    if hasattr(tree, "map_parameters"):
        return tree.map_parameters(function, *others)
    return function(tree, *others)


def leaves(tree: Tree) -> list[Any]:
    found: list[Any] = []
    tree_map(found.append, tree)
    return found


def stack(trees: list[Tree], dim: int = 0) -> Tree:
    return tree_map(lambda *tensors: torch.stack(tensors, dim), *trees)


def align(leading: Tensor, like: Tensor) -> Tensor:
    """`leading` with trailing dimensions of size 1, so that it broadcasts against `like`."""
    if leading.ndim in (0, like.ndim):
        return leading
    return leading.reshape(leading.shape + (1,) * (like.ndim - leading.ndim))


def choose(mask: Tensor, yes: Tree, no: Tree) -> Tree:
    """`yes` where `mask` holds, else `no`. The mask covers the leaves' leading dimensions."""
    return tree_map(lambda a, b: a if a is b else torch.where(align(mask, a), a, b), yes, no)
