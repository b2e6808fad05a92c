"""Gymnasium spaces as a learned model sees them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def state_shape(space: Any) -> tuple[int, ...]:
    from gymnasium import spaces  # on use, to keep `import cem_torch` quick

    if not isinstance(space, spaces.Box):
        raise TypeError(f"observation_space must be a Gymnasium Box, got {space!r}")
    return space.shape


class ActionFeatures(nn.Module):
    """Actions as a network's inputs: those of a Box as they are, and each choice one-hot."""

    column: Tensor  # (size,) the entry of the flattened action that each feature reads
    value: Tensor  # (size,) the choice that it stands for

    def __init__(self, space: Any) -> None:
        super().__init__()
        choices = _choices(space)
        pairs = [(column, value) for column, values in enumerate(choices) for value in values]
        self.shape: tuple[int, ...] = tuple(space.shape)
        self.discrete = bool(choices)
        self.size = len(pairs) or math.prod(self.shape)
        table = torch.tensor(pairs, dtype=torch.int64).view(-1, 2)
        self.register_buffer("column", table[:, 0].clone(), persistent=False)
        self.register_buffer("value", table[:, 1].clone(), persistent=False)

    def forward(self, action: Tensor) -> Tensor:
        """The features (M, size) of actions (M, ...); boolean for choices."""
        flat = action.reshape(len(action), math.prod(self.shape))
        return flat.index_select(1, self.column) == self.value if self.discrete else flat

    def knows(self, action: Tensor) -> bool:
        """Whether every choice among actions (M, ...) is one that the space has."""
        return not self.discrete or int(self(action).sum()) == action.numel()


def _choices(space: Any) -> list[range]:
    """The values of each entry of a flattened discrete action; no entries for a Box."""
    from gymnasium import spaces

    if isinstance(space, spaces.Box):
        return []
    if isinstance(space, spaces.MultiBinary):
        return [range(2)] * math.prod(space.shape)
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return list(map(range, np.ravel(space.start), np.ravel(space.start + sizes)))
    raise TypeError(
        "action_space must be a Gymnasium Box, Discrete, MultiDiscrete or MultiBinary, "
        f"got {space!r}"
    )
