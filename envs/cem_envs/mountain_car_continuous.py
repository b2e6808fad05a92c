"""MountainCarContinuous-v0."""

from typing import Any, ClassVar

from torch import Tensor

from cem_envs.mountain_car import drive, energy
from cem_envs.task import Task


class MountainCarContinuous(Task):
    """Rock a weak car out of a valley on as little fuel as possible.

    The state is (position, velocity). The cost is the environment's own, fuel less 100 on
    arrival; the terminal cost is shaping.
    """

    name = "MountainCarContinuous-v0"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 20,
        "num_samples": 50,
        "iterations": 2,
        "knots": 3,
    }

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        return drive(state, 0.0015 * action[..., 0].clamp(-1, 1))

    def cost(self, state: Tensor, action: Tensor, next_state: Tensor) -> Tensor:
        return 0.1 * action[..., 0] ** 2 - 100 * self.terminated(next_state)

    def terminal_cost(self, state: Tensor) -> Tensor:
        """A price on the swing's amplitude: a higher one arrives sooner and burns more fuel."""
        return -3 * energy(state).sqrt()

    def terminated(self, state: Tensor) -> Tensor:
        position, velocity = state.unbind(-1)
        return (position >= 0.45) & (velocity >= 0)
