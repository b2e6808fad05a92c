"""Plans as a few knots with a curve between them."""

import math

import numpy as np
import torch
from torch import Tensor

from cem_torch.tree import align

INTERPOLATIONS = ("hold", "linear", "cubic")


class Steps:
    """A plan with one knot a step."""

    def __init__(self, num_knots: int, device: torch.device) -> None:
        self.num_knots = num_knots
        self.later = torch.arange(1, num_knots + 1, device=device).clamp(max=num_knots - 1)

    def evaluate(self, knots: Tensor, clock: Tensor) -> Tensor:
        """Knots (K, A, B, N) as steps (H, A, B, N), `clock` (B,) steps after the reset."""
        return knots

    def knots_of(self, steps: Tensor, clock: Tensor) -> Tensor:
        """The knots of a curve through steps (H, A, B, N)."""
        return steps

    def shift(self, knots: Tensor, clock: Tensor, dim: int) -> Tensor:
        """Knots (B, ...) one step later. Past the last knot, its value is held."""
        return knots.index_select(dim, self.later)


class Spline(Steps):
    """Evenly spaced knots that keep their place in time, so that a shift loses nothing.

    The horizon slides along them, and the first knot is dropped once it is a spacing behind.
    """

    def __init__(
        self, horizon: int, num_knots: int, kind: str, device: torch.device, dtype: torch.dtype
    ) -> None:
        span = horizon / num_knots if kind == "hold" else (horizon - 1) / max(num_knots - 1, 1)
        self.spacing = max(1, math.ceil(span))
        times = np.arange(self.spacing)[:, None] + np.arange(horizon)
        segment, step = np.divmod(times.clip(max=(num_knots - 1) * self.spacing), self.spacing)
        u = step / self.spacing
        taps = {
            "hold": {0: 1 + 0 * u},
            "linear": {0: 1 - u, 1: u},
            "cubic": {  # Catmull-Rom
                0: 1 - 2.5 * u**2 + 1.5 * u**3,
                -1: -u * (1 - u) ** 2 / 2,
                1: u / 2 + 2 * u**2 - 1.5 * u**3,
                2: -(u**2) * (1 - u) / 2,
            },
        }[kind]
        index = np.stack([(segment + offset).clip(0, num_knots - 1) for offset in taps])
        weights = np.stack(list(taps.values()))
        # With a whole number of steps between knots, the last ones may lie out of reach.
        super().__init__(int(index[weights != 0].max()) + 1, device)
        index = index.clip(max=self.num_knots - 1)
        self.index = torch.tensor(index, device=device)  # (taps, phases, H)
        self.weights = torch.tensor(weights, device=device, dtype=dtype)

    def evaluate(self, knots: Tensor, clock: Tensor) -> Tensor:
        phase = clock % self.spacing
        # As offsets from the first tap, so that equal knots give exactly their value.
        steps = base = _rows(knots, self.index[0, phase].T)
        for index, weights in zip(self.index[1:], self.weights[1:], strict=True):
            offsets = _rows(knots, index[phase].T) - base
            steps = steps.addcmul(offsets, weights[phase].T[:, None, :, None])
        return steps

    def knots_of(self, steps: Tensor, clock: Tensor) -> Tensor:
        times = torch.arange(self.num_knots, device=clock.device)[:, None] * self.spacing
        times = times - clock % self.spacing
        return _rows(steps, times.clamp(0, len(steps) - 1))

    def shift(self, knots: Tensor, clock: Tensor, dim: int) -> Tensor:
        passed = align((clock + 1) % self.spacing == 0, knots)
        return super().shift(knots, clock, dim).where(passed, knots)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (R, B) of values (K, A, B, N), for each environment its own."""
    return values.gather(0, index[:, None, :, None].expand(-1, *values.shape[1:]))
