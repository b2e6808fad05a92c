"""Swimmer-v5."""

from typing import Any, ClassVar

from torch import Tensor

from cem_envs.mujoco.task import MujocoTask, effort, forward_speed, gait_search
from cem_torch.simulators import MujocoTrajectory


class Swimmer(MujocoTask):
    """Swim forward with three links in a thick fluid.

    The reward follows the head, which a short plan would fling forward once and then stall. The
    cost follows the centre of mass, holds the heading and keeps the joints off their limits.
    """

    name = "Swimmer-v5"
    record = ("qpos", "subtree_com")
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 17,
        "knots": 3,
        "num_samples": 16,
        "iterations": 2,
        "method": gait_search(std=1, noise_exponent=0),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        return forward_speed(trajectory) - 1e-4 * effort(actions)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        head, joints = trajectory.qpos[..., 2], trajectory.qpos[..., 3:]
        heading = head + (2 * joints[..., 0] + joints[..., 1]) / 3  # the mean over the links
        posture = 0.4 * heading**2 + 0.3 * (joints.abs() - 1.2).relu().square().sum(-1)
        return posture.sum(1) - trajectory.subtree_com[:, -1, 0, 0] / trajectory.dt
