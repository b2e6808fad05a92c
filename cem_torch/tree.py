"""Tensors nested in dicts and tuples: states, contexts and samples with named parts."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Tree = Any


class _FromTensorDict(dict):
    """A TensorDict's entries. It is made anew only where a user's function is called."""


def is_tensordict(value: Any) -> bool:
    library = sys.modules.get("tensordict")  # if it is not loaded, there is none
    return library is not None and isinstance(value, library.TensorDictBase)


def like_mapping(original: Any, entries: dict[Any, Any]) -> dict[Any, Any]:
    """`entries`, marked if `original` was a TensorDict."""
    is_marked = type(original) is _FromTensorDict or not isinstance(original, dict)
    return _FromTensorDict(entries) if is_marked else entries


def as_given(tree: Tree, batch_dims: int = 1) -> Tree:
    """With TensorDicts where the user had them."""
    if type(tree) is _FromTensorDict:
        shape = next((x.shape[:batch_dims] for x in leaves(tree)), ())
        entries = {key: as_given(part, batch_dims) for key, part in tree.items()}
        return sys.modules["tensordict"].TensorDict(entries, batch_size=shape)
    if isinstance(tree, dict):
        return {key: as_given(part, batch_dims) for key, part in tree.items()}
    if isinstance(tree, tuple):
        return like_tuple(tree, [as_given(part, batch_dims) for part in tree])
    return tree


def like_tuple(original: tuple, parts: list[Any]) -> tuple:
    return type(original)(*parts) if hasattr(original, "_fields") else tuple(parts)


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to matching leaves of trees of one structure. None stays None."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if tree is None:
        return None
    if isinstance(tree, dict) or is_tensordict(tree):
        mapped = {k: tree_map(function, part, *(o[k] for o in others)) for k, part in tree.items()}
        return like_mapping(tree, mapped)
    if isinstance(tree, tuple):
        parts = [tree_map(function, *matching) for matching in zip(tree, *others, strict=True)]
        return like_tuple(tree, parts)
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
