"""Stored state: plain dicts of tensors and numbers, marked with a kind and a format version."""

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cem_torch.tree import Tree, leaves, tree_map

__all__ = ["check", "pack", "read"]

# The kinds whose format is past its first version.
_CHANGED = {"Planner": 3, "Search": 2, "Ensemble": 2, "Buffer": 2}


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


def write(stored: dict[str, Any], path: str | os.PathLike) -> None:
    """Atomically: whenever the process dies, `path` holds the old state or the new."""
    path = Path(path).resolve()
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            torch.save(stored, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike) -> Any:
    """The contents of a file, on the host. Damage is refused, and no code from the file is run."""
    contents = Path(path).read_bytes()
    try:
        if damaged := zipfile.ZipFile(io.BytesIO(contents)).testzip():  # torch skips checksums
            raise zipfile.BadZipFile(damaged)
        return torch.load(io.BytesIO(contents), map_location="cpu", weights_only=True)
    except Exception as error:  # each kind of damage raises its own type
        raise ValueError(f"{path} is truncated, damaged or not a checkpoint") from error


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
