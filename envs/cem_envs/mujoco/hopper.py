"""Hopper-v5."""

from typing import Any, ClassVar

from torch import Tensor

from cem_envs.mujoco.task import MujocoTask, effort, forward_speed, gait_search
from cem_torch.simulators import MujocoTrajectory


class Hopper(MujocoTask):
    """Hop forward on one leg without falling."""

    name = "Hopper-v5"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 61,
        "knots": 11,
        "num_samples": 24,
        "iterations": 2,
        "replan_every": 3,
        "method": gait_search(std=0.5, noise_exponent=0),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        qpos, qvel = trajectory.qpos, trajectory.qvel
        bounded = (qpos[..., 2:].abs() < 100).all(-1) & (qvel.abs() < 100).all(-1)
        healthy = bounded & (qpos[..., 1] > 0.7) & (qpos[..., 2].abs() < 0.2)
        return forward_speed(trajectory) + healthy - 1e-3 * effort(actions)
