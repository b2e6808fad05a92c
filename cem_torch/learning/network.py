"""The parts of learned models: a batch of perceptrons, and a normaliser."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

FARTHEST = 16  # the most stds that a normalised column spans


class Networks(nn.Module):
    """Perceptrons of one shape, run as one batched product.

    With `normalised`, each hidden layer is, which bounds the outputs far from any data.
    """

    def __init__(
        self,
        members: int,
        sizes: Sequence[int],
        generator: torch.Generator,
        normalised: bool = False,
    ) -> None:
        super().__init__()
        hidden = [_Layer(members, *pair, 1.0, generator) for pair in pairwise(sizes[:-1])]
        # With a small gain, it starts near the data's own spread.
        last = _Layer(members, sizes[-2], sizes[-1], 0.1, generator)
        self.layers: Any = nn.ModuleList([*hidden, last])
        self.normalised = normalised

    def forward(self, x: Tensor) -> Tensor:
        """Outputs (P, N, outputs) of inputs (P, N, inputs); x[p] goes to member p % E."""
        for depth, layer in enumerate(self.layers):
            if depth:
                x = silu(layer_norm(x, x.shape[-1:]) if self.normalised else x)
            x = layer.forward(x)
        return x


class _Layer(nn.Module):
    def __init__(
        self, members: int, inputs: int, outputs: int, gain: float, generator: torch.Generator
    ) -> None:
        super().__init__()
        weight = torch.randn(members, inputs, outputs, generator=generator, device=generator.device)
        self.weight = nn.Parameter(weight * gain / inputs**0.5)
        self.bias = nn.Parameter(weight.new_zeros(members, 1, outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight: Tensor = self.weight
        bias: Tensor = self.bias
        if x.shape[0] != weight.shape[0]:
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

    def restore(self, x: Tensor) -> Tensor:
        return self.mean.addcmul(x, self.std)

    def adapt(self, x: Tensor, constant_std: float) -> None:
        """Take the moments of `x` (N, size), in which NaN is no value.

        A column that varies only by rounding gets `constant_std`, unless that would magnify it.
        One that is nearly always the same gets a std that keeps its rare values in reach.
        """
        mean = x.nanmean(0).nan_to_num(0, torch.inf, -torch.inf)
        offsets = (x - mean).where(~x.isnan(), 0)
        variance = offsets.square().sum(0) / ((~x.isnan()).sum(0) - 1).clamp(min=1)
        std = variance.sqrt().maximum((offsets.amax(0) - offsets.amin(0)) / FARTHEST)
        self.mean.copy_(mean)
        varies = std > torch.finfo(x.dtype).eps * mean.abs()
        self.std.copy_(std.where(varies, std.clamp(min=constant_std)))
