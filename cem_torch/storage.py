"""Stored state: plain dicts of tensors and numbers, marked with a kind and a format version."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from cem_torch.tree import Tree, leaves, tree_map

__all__ = ["check", "pack"]

_CHANGED = {"Planner": 2, "Search": 2}  # the kinds whose format is past its first version


def version_of(kind: str) -> int:
    """The format version in which a kind of state is written."""
    return _CHANGED.get(kind, 1)


def pack(kind: str, **contents: Any) -> dict[str, Any]:
    """`contents`, marked with their kind and the format version."""
    return {"kind": kind, "format_version": version_of(kind), **contents}


def check(kind: str, stored: Any, **settings: Any) -> None:
    """Refuse state of another kind or of a newer format, or that differs in one of `settings`."""
    if not isinstance(stored, Mapping) or stored.get("kind") != kind:
        found = stored.get("kind") if isinstance(stored, Mapping) else None
        raise ValueError(f"expected the state of a {kind}, got {found or 'something else'}")
    if (version := stored.get("format_version")) not in range(1, version_of(kind) + 1):
        raise ValueError(
            f"this {kind} state has format version {version}, and this release of cem_torch "
            f"reads up to version {version_of(kind)}: upgrade cem_torch"
        )
    for name, value in settings.items():
        if stored.get(name) != value:
            raise ValueError(
                f"the stored {kind} has {name}={stored.get(name)!r}, and this one has {value!r}"
            )


def flatten(tree: Tree) -> list[Tensor]:
    return [tensor.clone() for tensor in leaves(tree)]


def unflatten(kind: str, tensors: list[Tensor], like: Tree) -> Tree:
    """Stored tensors in the structure, dtypes and device of `like`."""
    found, expected = ([tuple(t.shape) for t in ts] for ts in (tensors, leaves(like)))
    if found != expected:
        raise ValueError(
            f"the stored {kind} was made with other settings: its tensors have shapes {found}, "
            f"and this one's have {expected}"
        )
    remaining = iter(tensors)
    return tree_map(lambda old: next(remaining).to(old, copy=True), like)
