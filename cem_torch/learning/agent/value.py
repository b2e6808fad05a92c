"""What a state is worth under the policy."""

import torch
from torch import Tensor, nn

from cem_torch.learning.network import Networks

HIDDEN = (96, 96)
MEMBERS = 2


class Value(nn.Module):
    """Two estimates of the discounted return."""

    unit: Tensor

    def __init__(self, size: int, generator: torch.Generator) -> None:
        super().__init__()
        self.networks = Networks(MEMBERS, [size, *HIDDEN, 1], generator, normalised=True)
        self.register_buffer("unit", torch.zeros(()))

    def forward(self, seen: Tensor) -> Tensor:
        """Both (2, ...) for normalised states (..., S)."""
        rows = seen.reshape(1, -1, seen.shape[-1]).expand(MEMBERS, -1, -1)
        return self.networks(rows).view(MEMBERS, *seen.shape[:-1]) * self.unit

    @torch.no_grad()
    def rescale(self, unit: Tensor) -> None:
        """Let an output of 1 stand for this return. No estimate grows by it."""
        for weights in self.networks.layers[-1].parameters():
            weights.mul_((self.unit / unit).clamp(max=1))
        self.unit.copy_(unit)
