"""Observations of any structure as flat vectors, in which each choice is one-hot."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.tree import Tree

_MOST_NUMBERS = 2048  # in one Box of several dimensions; more is taken for an image


class _Part(NamedTuple):
    """A Box, or whole numbers that each have a range of choices."""

    path: tuple[Any, ...]
    shape: tuple[int, ...]
    choices: list[range]
    columns: slice


class Observations:
    """An observation space, flattened.

    Attributes:
        shape: (S,), that of a flat state.
        groups: The columns of each one-hot choice.
        layout: Plain data that tells this space from others.
    """

    def __init__(self, space: Any) -> None:
        self.space, self._parts, self.groups = space, [], []
        size = 0
        for path, leaf in _leaves(space, ()):
            choices, start = choices_of(leaf), size
            for values in choices:
                self.groups.append(slice(size, size := size + len(values)))
            size += 0 if choices else math.prod(leaf.shape)
            self._parts.append(_Part(path, tuple(leaf.shape), choices, slice(start, size)))
        if size == 0:
            raise ValueError(f"the observation space must hold something, got {space}")
        self.shape, self.layout = (size,), describe(space, bounds=False)

    def flatten(self, name: str, observation: Any) -> tuple[Tensor, bool]:
        """One observation or a batch as checked float64 (N, S), and whether it was a batch."""
        values, leading = [], set()
        for part in self._parts:
            label = name + "".join(f"[{key!r}]" for key in part.path)
            try:
                found = _at(observation, part.path)
            except (LookupError, TypeError):
                raise ValueError(f"{label} is missing; the space is {self.space}") from None
            value = checks.tensor(label, found).to("cpu", torch.float64)
            rows = value.shape[: max(0, value.ndim - len(part.shape))][:1]
            if value.shape != (*rows, *part.shape):
                raise ValueError(
                    f"{label} must have shape {part.shape}, or lead with a batch; "
                    f"got {tuple(value.shape)}"
                )
            if not value.isfinite().all():
                raise ValueError(f"{label} must be finite, got {found}")
            values.append(_columns(part, value))
            if part.choices and values[-1].sum() != value.numel():
                raise ValueError(f"{label} must be in the observation space, got {found}")
            leading.add(tuple(rows))
        if len(leading) > 1:
            raise ValueError(f"the parts of {name} must have one batch size, got {sorted(leading)}")
        return torch.cat(values, 1), leading != {()}

    def structured(self, state: Tensor) -> Tree:
        """Flat states (M, S) as a batch of observations."""
        parts = iter(self._parts)

        def next_part(_: Any) -> Tensor:
            part = next(parts)
            values = state[:, part.columns]
            if part.choices:
                groups = zip(values.split([*map(len, part.choices)], 1), part.choices, strict=True)
                values = torch.stack([x.argmax(1) + choice.start for x, choice in groups], 1)
            return values.reshape(len(state), *part.shape)

        return _map(next_part, self.space)

    def flat(self, name: str, batch: Tree, like: Tensor) -> Tensor:
        """What a user's function returned for the flat states `like` (M, S), in their form."""
        values = []
        for part in self._parts:
            value, shape = _at(batch, part.path), (len(like), *part.shape)
            if not isinstance(value, Tensor) or value.shape != shape:
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(f"{name} must return a tensor of shape {shape}, got {found}")
            values.append(_columns(part, value).to(like.dtype))
        return torch.cat(values, 1)


def choices_of(space: Any) -> list[range]:
    """The values of each entry of a flattened discrete space; no entries for another."""
    from gymnasium import spaces  # on use, to keep `import cem_torch` quick

    if isinstance(space, spaces.MultiBinary):
        return [range(2)] * math.prod(space.shape)
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return list(map(range, np.ravel(space.start), np.ravel(space.start + sizes)))
    return []


def describe(space: Any, bounds: bool = True) -> dict[str, Any]:
    """A space as plain data. Without `bounds`, only what gives its flat form a meaning."""
    from gymnasium import spaces

    if isinstance(space, spaces.Dict):
        return {"Dict": [[key, describe(part, bounds)] for key, part in space.items()]}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": [describe(part, bounds) for part in space]}
    if isinstance(space, spaces.Box):
        limits = {"low": space.low.tolist(), "high": space.high.tolist(), "dtype": space.dtype.name}
        return {"Box": {"shape": list(space.shape), **(limits if bounds else {})}}
    if isinstance(space, spaces.Discrete):
        return {"Discrete": {"n": int(space.n), "start": int(space.start)}}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": {"nvec": space.nvec.tolist(), "start": space.start.tolist()}}
    return {"MultiBinary": {"n": list(space.shape)}}


def described(description: Mapping[str, Any]) -> Any:
    """The space that `describe` was given."""
    from gymnasium import spaces

    [(kind, contents)] = description.items()
    if kind == "Dict":
        return spaces.Dict([(key, described(part)) for key, part in contents])
    if kind == "Tuple":
        return spaces.Tuple(map(described, contents))
    if kind == "Box":
        low, high = (np.array(contents[side], contents["dtype"]) for side in ("low", "high"))
        return spaces.Box(low, high, dtype=contents["dtype"])
    kinds = spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
    return {x.__name__: x for x in kinds}[kind](**contents)


def _leaves(space: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    from gymnasium import spaces

    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        for key, part in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _leaves(part, (*path, key))
    elif isinstance(space, spaces.Box) and _is_image(space):
        raise ValueError(
            f"the agent does not learn from images, and the environment observes {space}; "
            "plan over a world model of your own, as examples/planning/latent_world_model.py does"
        )
    elif isinstance(space, spaces.Box) or choices_of(space):
        yield path, space
    else:
        raise TypeError(
            "the observation space must be a Gymnasium Box, Discrete, MultiDiscrete or "
            f"MultiBinary, or a Dict or Tuple of those; got {space!r}"
        )


def _is_image(box: Any) -> bool:
    size, is_bytes = math.prod(box.shape), box.dtype == np.uint8 and (box.high == 255).all()
    return len(box.shape) > 1 and (size > _MOST_NUMBERS or (is_bytes and size >= 64))


def _map(function: Callable[[Any], Any], space: Any) -> Tree:
    if not hasattr(space, "spaces"):
        return function(space)
    if isinstance(space.spaces, Mapping):
        return {key: _map(function, part) for key, part in space.spaces.items()}
    return tuple(_map(function, part) for part in space.spaces)


def _at(tree: Any, path: tuple[Any, ...]) -> Any:
    return _at(tree[path[0]], path[1:]) if path else tree


def _columns(part: _Part, value: Tensor) -> Tensor:
    flat = value.reshape(-1, math.prod(part.shape))
    if not part.choices:
        return flat
    ranges = (torch.arange(x.start, x.stop, device=value.device) for x in part.choices)
    return torch.cat([flat[:, i, None] == x for i, x in enumerate(ranges)], 1).to(value.dtype)
