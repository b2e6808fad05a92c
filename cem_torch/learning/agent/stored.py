"""Reading an agent's file, or what `cem-torch learn` stored before there was an agent."""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import torch

from cem_torch import checks, storage
from cem_torch.learning.agent import playing
from cem_torch.learning.buffer import Buffer
from cem_torch.learning.observations import describe, described

EARLIER_KIND = "learning checkpoint"
_LONGEST_EPISODE = 1000  # at which that command cut an episode with no time limit


@contextlib.contextmanager
def blamed_on(path: Any) -> Iterator[None]:
    """Errors name the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold a whole model: {error}") from error


def env_for(stored: Any, env: Any) -> Any:
    """The given environment, or else the stored id if it says all, or else the stored spaces."""
    is_earlier = isinstance(stored, dict) and stored.get("kind") == EARLIER_KIND
    storage.check(EARLIER_KIND if is_earlier else "Agent", stored)
    if env is not None:
        return env
    if is_earlier or (stored["makes_env"] and playing.is_registered(stored["env"])):
        if not playing.is_registered(stored["env"]):
            raise ValueError(f"{stored['env']} is not registered: import its package, or give env")
        return stored["env"]
    observations, actions = map(described, stored["spaces"])
    return SimpleNamespace(observation_space=observations, action_space=actions)


def check(stored: dict[str, Any], env: Any, settings: dict[str, Any]) -> None:
    """Refuse another task, and say which known functions are missing."""
    env = playing.made(env)
    if stored["env"] is not None and (name := playing.name_of(env)) is not None:
        storage.check(stored["kind"], stored, env=name)
    if stored["kind"] == EARLIER_KIND:
        return
    pairs = zip(map(described, stored["spaces"]), playing.spaces_of(env), strict=True)
    for is_action, (old, new) in enumerate(pairs):
        if describe(old, bounds=bool(is_action)) != describe(new, bounds=bool(is_action)):
            what = "acts in" if is_action else "observes"
            raise ValueError(f"the stored Agent {what} {old}, and this environment {what} {new}")
    if ("dynamics" in stored["known"]) != (settings.get("dynamics") is not None):
        how = (
            "with dynamics: give them again"
            if "dynamics" in stored["known"]
            else "without dynamics"
        )
        raise ValueError(f"the stored Agent learned {how}")
    for name in stored["known"]:
        if settings.get(name) is None:
            checks.warn(f"the stored Agent was given {name}; without it, it uses what it learned")


def settings_of(stored: dict[str, Any]) -> dict[str, Any]:
    settings = stored["settings"]
    return {"seed": settings["seed"]} if stored["kind"] == EARLIER_KIND else dict(settings)


def transitions_of(stored: dict[str, Any], spaces: tuple[Any, Any]) -> dict[str, Any]:
    """The transitions of a checkpoint, with the endings that its curve implies."""
    import gymnasium as gym  # on use, to keep `import cem_torch` quick

    buffer = Buffer(*spaces)
    buffer.load_state_dict(stored["buffer"])
    data, start = buffer.tensors(), 0
    limit = gym.spec(stored["env"]).max_episode_steps or _LONGEST_EPISODE
    for episode in stored["curve"]:
        end = episode["steps"]
        if episode["finished"] and end - start < limit and end > buffer._added - len(buffer):
            data["terminated"][(end - 1) % buffer._capacity] = 1
        start = end
    return {name: torch.roll(x, -buffer._added % len(x), 0) for name, x in data.items()}
