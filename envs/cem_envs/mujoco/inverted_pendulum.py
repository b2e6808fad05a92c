"""InvertedPendulum-v5."""

from typing import Any, ClassVar

from torch import Tensor

from cem_envs.mujoco.task import MujocoTask
from cem_torch.simulators import MujocoTrajectory


class InvertedPendulum(MujocoTask):
    """Balance a pole on a cart.

    The reward only tells of a fall, so the cost makes the pole lean toward the centre.
    """

    name = "InvertedPendulum-v5"
    settings: ClassVar[dict[str, Any]] = {"horizon": 5, "num_samples": 16, "iterations": 1}

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        return (trajectory.qpos[..., 1].abs() <= 0.2).to(actions.dtype)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        position, angle = trajectory.qpos.unbind(-1)
        speed, spin = trajectory.qvel.unbind(-1)
        return (angle + 0.3 * spin + 0.1 * position + 0.15 * speed) ** 2
