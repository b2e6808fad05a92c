"""CartPole-v1."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from cem_envs.task import Task

DT = 0.02
MASS = 1.1  # of cart and pole
POLE_MASS = 0.1
ARM = 0.5  # from the hinge to the pole's centre
MAX_POSITION = 2.4
MAX_ANGLE = math.radians(12)


class CartPole(Task):
    """Balance a pole by pushing its cart left or right.

    The state is (position, speed, angle, angular velocity). The cost is the environment's own,
    -1 for each step survived, shaped by `imbalance`.
    """

    name = "CartPole-v1"
    settings: ClassVar[dict[str, Any]] = {"horizon": 10, "num_samples": 32, "iterations": 1}

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        position, speed, angle, spin = state.unbind(-1)
        sin, cos = angle.sin(), angle.cos()
        force = 20 * action.to(state.dtype) - 10
        push = (force + POLE_MASS * ARM * spin**2 * sin) / MASS
        spin_rate = (9.8 * sin - push * cos) / (ARM * (4 / 3 - POLE_MASS / MASS * cos**2))
        speed_rate = push - POLE_MASS * ARM / MASS * spin_rate * cos
        return torch.stack(
            [
                position + DT * speed,
                speed + DT * speed_rate,
                angle + DT * spin,
                spin + DT * spin_rate,
            ],
            -1,
        )

    def cost(self, state: Tensor, action: Tensor, next_state: Tensor) -> Tensor:
        return self.imbalance(next_state) - 1

    def imbalance(self, state: Tensor) -> Tensor:
        """0 when the pole is set to lean toward the centre; below 1, so falling is always worse."""
        position, speed, angle, spin = state.unbind(-1)
        lean = angle + 0.3 * spin + 0.05 * position + 0.1 * speed
        return lean**2 / (1 + lean**2)

    def terminated(self, state: Tensor) -> Tensor:
        position, _, angle, _ = state.unbind(-1)
        return (position.abs() > MAX_POSITION) | (angle.abs() > MAX_ANGLE)
