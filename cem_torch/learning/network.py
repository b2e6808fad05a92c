"""The parts of an ensemble: a batch of Gaussian networks, and a normaliser."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

_LOG_STD_RANGE = (-5.0, 1.0)  # for targets of unit variance


class Networks(nn.Module):
    """Perceptrons of one shape, run as one batched product, that each give a diagonal Gaussian."""

    def __init__(self, members: int, sizes: Sequence[int], generator: torch.Generator) -> None:
        super().__init__()
        hidden = [_Layer(members, *pair, 1.0, generator) for pair in pairwise(sizes[:-1])]
        # With a small gain, it starts near the data's own spread.
        last = _Layer(members, sizes[-2], 2 * sizes[-1], 0.1, generator)
        self.layers = nn.ModuleList([*hidden, last])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and log std (P, N, outputs) of inputs (P, N, inputs); x[p] goes to member p % E."""
        for depth, layer in enumerate(self.layers):
            x = layer(silu(x) if depth else x)
        mean, raw = x.chunk(2, -1)
        low, high = _LOG_STD_RANGE
        return mean, low + softplus(high - low - softplus(high - raw.contiguous()))


class _Layer(nn.Module):
    def __init__(
        self, members: int, inputs: int, outputs: int, gain: float, generator: torch.Generator
    ) -> None:
        super().__init__()
        weight = torch.randn(members, inputs, outputs, generator=generator)
        self.weight = nn.Parameter(weight * gain / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight: Tensor = self.weight
        bias: Tensor = self.bias
        if len(x) != len(weight):
            member = torch.arange(len(x), device=x.device) % len(weight)
            weight, bias = weight.index_select(0, member), bias.index_select(0, member)
        return torch.baddbmm(bias, x, weight)


class Normaliser(nn.Module):
    """Shifts and scales each column to zero mean and unit variance."""

    mean: Tensor
    std: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std

    def adapt(self, x: Tensor, constant_std: float) -> None:
        """Take the moments of `x` (N, size).

        A column that varies only by rounding gets `constant_std`, unless that would magnify it.
        """
        std, mean = torch.std_mean(x, 0)
        self.mean.copy_(mean)
        varies = std > torch.finfo(x.dtype).eps * mean.abs()
        self.std.copy_(std.where(varies, std.clamp(min=constant_std)))
