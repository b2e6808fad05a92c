"""A learner in a file."""

import io
import os
import zipfile
from pathlib import Path

import torch

from cem_envs.learning.learner import Learner


def save(learner: Learner, path: Path) -> None:
    """Write atomically: whenever the process dies, `path` is the old checkpoint or the new."""
    path = path.resolve()
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            torch.save(learner.state_dict(), file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(name: str, path: Path) -> Learner:
    """The learner of environment `name` at `path`. No code from the file is run."""
    contents = path.read_bytes()
    try:
        if damaged := zipfile.ZipFile(io.BytesIO(contents)).testzip():  # torch skips checksums
            raise zipfile.BadZipFile(damaged)
        stored = torch.load(io.BytesIO(contents), map_location="cpu", weights_only=True)
    except Exception as error:  # each kind of damage raises its own type
        raise ValueError(f"{path} is truncated, damaged or not a checkpoint") from error
    try:
        return Learner.restore(name, stored)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold a whole model of {name} as it is now") from error
