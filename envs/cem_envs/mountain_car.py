"""MountainCar-v0, and the hill that it shares with MountainCarContinuous-v0."""

from typing import Any, ClassVar

import torch
from torch import Tensor

import cem_torch as cem
from cem_envs.task import Task

GRAVITY = 0.0025
WALL = -1.2


class MountainCar(Task):
    """Rock a weak car out of a valley in as few steps as possible.

    The state is (position, velocity). The cost is the environment's own, 1 a step; the terminal
    cost is shaping.
    """

    name = "MountainCar-v0"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 100,
        "num_samples": 256,
        "iterations": 1,
        "knots": 20,
        # Reversing the first swing changes the whole plan, so most samples should be bold.
        "method": cem.ICEM(scale_range=3, local_fraction=0),
    }

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        return drive(state, 0.001 * (action.to(state.dtype) - 1))

    def cost(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.ones_like(state[..., 0])

    def terminal_cost(self, state: Tensor) -> Tensor:
        """The distance and the energy still to be gained."""
        return 20 * (0.5 - state[..., 0]) + 50 * (1 - energy(state)).clamp(min=0)

    def terminated(self, state: Tensor) -> Tensor:
        position, velocity = state.unbind(-1)
        return (position >= 0.5) & (velocity >= 0)


def drive(state: Tensor, push: Tensor) -> Tensor:
    """The next states `(M, 2)` of cars `(M, 2)` whose engines add `push` `(M,)` to the velocity."""
    position, velocity = state.unbind(-1)
    velocity = (velocity + push - GRAVITY * (3 * position).cos()).clamp(-0.07, 0.07)
    position = (position + velocity).clamp(WALL, 0.6)
    velocity = torch.where(position <= WALL, velocity.clamp(min=0), velocity)
    return torch.stack([position, velocity], -1)


def energy(state: Tensor) -> Tensor:
    """The energy `(M,)` of cars `(M, 2)`: 0 at rest in the valley, 1 at rest on the summit."""
    position, velocity = state.unbind(-1)
    return (1 + (3 * position).sin()) / 2 + 0.75 / GRAVITY * velocity**2
