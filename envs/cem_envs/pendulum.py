"""Pendulum-v1."""

from typing import Any, ClassVar

import torch
from torch import Tensor

import cem_torch as cem
from cem_envs.angles import wrap
from cem_envs.task import Task

DT = 0.05
GRAVITY = 15.0  # angular acceleration of the horizontal rod


def caught(state: Tensor, t: Tensor) -> Tensor:
    """Whether rods `(M, 2)` are coasting to rest at the top, where next to no cost remains.

    Ending a rollout there spares it from balancing open-loop, which few samples manage. The
    first steps always count, as they do the actual balancing.
    """
    angle, velocity = state.unbind(-1)
    angle = wrap(angle)
    return (t >= 5) & (angle.abs() < 0.4) & ((velocity + GRAVITY**0.5 * angle).abs() < 1)


class Pendulum(Task):
    """Swing a pendulum up with a weak motor and hold it there.

    The state is (angle from upright, angular velocity). The cost is the environment's own; the
    terminal cost and `caught` are shaping.
    """

    name = "Pendulum-v1"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 50,
        "num_samples": 50,
        "iterations": 2,
        "terminated": caught,
        # Wide, slow noise saturates into the full-torque swings that are optimal here.
        "method": cem.ICEM(std=30, scale_range=300, local_fraction=0.4, noise_exponent=5),
    }

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        angle, velocity = state.unbind(-1)
        torque = action[..., 0].clamp(-2, 2)
        velocity = (velocity + DT * (GRAVITY * angle.sin() + 3 * torque)).clamp(-8, 8)
        return torch.stack([angle + DT * velocity, velocity], -1)

    def cost(self, state: Tensor, action: Tensor) -> Tensor:
        angle, velocity = state.unbind(-1)
        return wrap(angle) ** 2 + 0.1 * velocity**2 + 0.001 * action[..., 0] ** 2

    def terminal_cost(self, state: Tensor) -> Tensor:
        """How far the energy is from that which just carries the rod to the top."""
        angle, velocity = state.unbind(-1)
        return 3 * (velocity**2 / 2 + GRAVITY * (angle.cos() - 1)).abs()
