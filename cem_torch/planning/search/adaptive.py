"""Noise that finds its own scale: what the default method adds to iCEM.

The constants were tuned together on some forty control problems, where they lie on a broad plateau.
"""

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions import Normal
from cem_torch.planning.search import noise

FLOOR, CEILING = 4e-4, 2.0  # of the remembered scale, relative to the method's std
LONGEST_MOVE = 0.3  # that strides repeat, likewise
SETTLED = 0.1  # the scale below which a win of the wide samples is a surprise, likewise
_GROWTH = 1.8  # how much wider than its elites the next iteration samples
_WIDE = 0.15  # the share of samples that ignore the remembered scale
_ONE_AXIS, _WIDE_ONE_AXIS = 0.75, 0.35  # the shares that move one action only
_SMOOTHED, _DELAYED = 0.25, 0.2  # the shares that lean toward a smoothed or a delayed plan
_LONGEST_DELAY = 1.5  # knots
_BLUR = 6  # knots to either side that smoothing reaches


class PooledNormal(Normal):
    """Normals over plans (B, K, A) that have one std for each action, along the whole horizon."""

    gain: float

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """The std is measured around the old mean, so it grows while the plan travels."""
        fitted = super().fit(samples, weights)
        variance = fitted.std.square() + (fitted.mean - self.mean).square()
        return fitted.replace(std=self.gain * variance.mean(1, keepdim=True).sqrt())


def gain(envelopes: Tensor) -> float:
    """What a fitted std is multiplied by, for noise that these envelopes (K, N) have shrunk."""
    return _GROWTH / envelopes.square().mean().sqrt().item()


def axes(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Which actions each sample moves at the remembered scale, and which wide: (A, N) each."""
    wide = noise.evenly(count, 7) < _WIDE
    place = noise.evenly(count, 11) / torch.where(wide, _WIDE_ONE_AXIS, _ONE_AXIS)
    moved = (place >= 1) | ((place * size).floor() == torch.arange(size, device="cpu")[:, None])
    return moved & ~wide, moved & wide


def edits(knots: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Two edits of a plan that noise would take long to make: smoothing it, and putting it off.

    The first removes jitter that costs next to nothing. The second undoes the shift between
    steps, which is wrong wherever the best plan keeps its shape, as near a set point.

    Returns:
        Each knot's neighbours (K, T), the weights (2, T) that turn their values into each edit,
        and how much (2, N) of each edit each sample takes.
    """
    offsets = torch.arange(-_BLUR, _BLUR + 1, device="cpu")
    neighbours = (torch.arange(knots, device="cpu")[:, None] + offsets).clamp(0, knots - 1)
    smoothed = (_BLUR + 1 - offsets.abs().double()) / (_BLUR + 1) ** 2
    weights = torch.stack([smoothed, (offsets == -1).double()])
    amounts = [
        noise.strides(count, _SMOOTHED, 1.0, 19),
        noise.strides(count, _DELAYED, _LONGEST_DELAY, 23),
    ]
    return neighbours, weights, torch.stack(amounts)
