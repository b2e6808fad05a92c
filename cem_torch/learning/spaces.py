"""Gymnasium spaces as a learned model sees them."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from cem_torch.learning.observations import Observations, choices_of


def state_shape(space: Any) -> tuple[int, ...]:
    from gymnasium import spaces  # on use, to keep `import cem_torch` quick

    if not isinstance(space, (spaces.Box, Observations)):
        raise TypeError(f"observation_space must be a Gymnasium Box, got {space!r}")
    return space.shape


class ActionFeatures(nn.Module):
    """Actions as a network's inputs: those of a Box as they are, and each choice one-hot."""

    column: Tensor  # (size,) the entry of the flattened action that each feature reads
    value: Tensor  # (size,) the choice that it stands for

    def __init__(self, space: Any) -> None:
        from gymnasium import spaces

        super().__init__()
        self.choices = choices = choices_of(space)
        if not choices and not isinstance(space, spaces.Box):
            raise TypeError(
                "action_space must be a Gymnasium Box, Discrete, MultiDiscrete or MultiBinary, "
                f"got {space!r}"
            )
        pairs = [(column, value) for column, values in enumerate(choices) for value in values]
        self.shape: tuple[int, ...] = tuple(space.shape)
        self.discrete = bool(choices)
        self.size = len(pairs) or math.prod(self.shape)
        table = torch.tensor(pairs, dtype=torch.int64).view(-1, 2)
        self.register_buffer("column", table[:, 0].clone(), persistent=False)
        self.register_buffer("value", table[:, 1].clone(), persistent=False)

    def forward(self, action: Tensor) -> Tensor:
        """The features (..., size) of flattened actions (..., A); boolean for choices."""
        return action.index_select(-1, self.column) == self.value if self.discrete else action

    def knows(self, action: Tensor) -> bool:
        """Whether every choice among actions (M, ...) is one that the space has."""
        flat = action.reshape(-1, math.prod(self.shape))
        return not self.discrete or int(self(flat).sum()) == action.numel()
