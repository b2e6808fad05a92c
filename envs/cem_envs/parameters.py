"""The parameters of an environment that differ from those that its ready task assumes."""

import inspect
import warnings
import weakref
from typing import Any

import gymnasium as gym
import numpy as np

# These change only the picture, the observation, the start, or noise about the same mean.
_HARMLESS = (
    *("render_", "width", "height", "camera_", "default_camera_", "max_geom", "visual_options"),
    *("exclude_", "include_", "reset_noise_scale", "noise"),
)
_seen: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def warn_of_others(name: str, env: gym.Env | gym.vector.VectorEnv) -> None:
    """Warn, once for each environment, if it is not as `gym.make(name)` makes it."""
    bare = env.unwrapped
    if id(bare) in _seen:
        return
    _seen[id(bare)] = bare
    others = {f"{key}={value!r}" for part in _parts(bare) for key, value in _others(name, part)}
    if others:
        warnings.warn(
            f"this environment was made with {', '.join(sorted(others))}, but the ready task "
            f"models {name} at its defaults",
            stacklevel=4,
        )


def _parts(bare: Any) -> Any:
    """The single environments of a vector one, or their specs if they are in other processes."""
    if isinstance(bare, gym.vector.SyncVectorEnv):
        return [env.unwrapped for env in bare.envs]
    if isinstance(bare, gym.vector.AsyncVectorEnv):
        return [spec for spec in bare.get_attr("spec") if spec is not None]
    return [bare]


def _others(name: str, part: Any) -> list[tuple[str, Any]]:
    """Of an environment or its spec. One that has no spec shows its parameters as attributes."""
    registered = gym.spec(name)
    maker: Any = registered.entry_point
    maker = gym.envs.registration.load_env_creator(maker) if isinstance(maker, str) else maker
    defaults = {key: value.default for key, value in inspect.signature(maker).parameters.items()}
    defaults |= registered.kwargs
    spec = getattr(part, "spec", part)
    shown = {key: getattr(part, key) for key in defaults if hasattr(part, key)}
    given = shown if spec is None else spec.kwargs
    return [
        (key, value)
        for key, value in given.items()
        if key in defaults
        and not key.startswith(_HARMLESS)
        and not np.array_equal(value, defaults[key])
    ]
