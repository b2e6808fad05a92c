"""From the ENV argument to an environment and its task."""

import difflib
import importlib
import os
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import find_highest_version, get_env_id, parse_env_id

import cem_envs
from cem_envs.learning.task import task_in
from cem_envs.task import BaseTask
from cem_torch.extras import require

HELP = "a Gymnasium id, or MODULE:NAME for an id that MODULE registers or a class in it"


def resolve(argument: str) -> str:
    """The registered id that `argument` stands for. A class or function gets one here."""
    source, _, name = argument.rpartition(":")
    module = _imported(source) if source else None
    if module is not None and name not in gym.registry:
        name = _newest(name)
        if name not in gym.registry and callable(maker := getattr(module, name, None)):
            name = f"{source.replace('.', '-')}/{name}"
            if name not in gym.registry:
                gym.register(name, maker)
    if name not in gym.registry:
        known = {candidate.lower(): candidate for candidate in gym.registry}
        [nearest] = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)
        if module is not None:
            missing = f"{source} has no environment named {name!r}"
        else:
            missing = f"no environment is named {name!r} (write MODULE:NAME for another package's)"
        raise ValueError(f"{missing}; the nearest is {known[nearest]!r}")
    if str(gym.spec(name).entry_point).startswith("gymnasium.envs.mujoco."):
        require("mujoco", "mujoco")
    return name


def make(name: str, render_mode: str | None) -> gym.Env:
    settings: dict[str, Any] = {"render_mode": render_mode} if render_mode else {}
    try:
        return gym.make(name, **settings)
    except Exception as error:
        how = f" with render_mode={render_mode!r}" if render_mode else ""
        raise ValueError(f"{name} could not be made{how}: {_described(error)}") from error


def modelled_task(name: str, model: Path | None) -> BaseTask | None:
    """The task of the learned `model`, or else the ready one, if there is one."""
    if model is not None:
        return task_in(model, name)
    return cem_envs.get(name) if name in cem_envs.names() else None


def _imported(source: str) -> Any:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # Python leaves it out for an installed command
    try:
        return importlib.import_module(source)
    except Exception as error:
        raise ValueError(f"{source} could not be imported: {_described(error)}") from error


def _newest(name: str) -> str:
    """An id that lacks its version with the highest that is registered, as `gym.make` reads it."""
    namespace, bare, version = parse_env_id(name)
    if version is None:
        version = find_highest_version(namespace, bare)
    return get_env_id(namespace, bare, version)


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".rstrip(": ")
