"""Reacher-v5."""

from typing import Any, ClassVar

from torch import Tensor

import cem_torch as cem
from cem_envs.mujoco.task import MujocoTask, effort
from cem_torch.simulators import MujocoTrajectory


class Reacher(MujocoTask):
    """Bring the tip of a two-joint arm to a target, with little torque."""

    name = "Reacher-v5"
    record = ("xpos",)
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 25,
        "knots": 4,
        "num_samples": 24,
        "iterations": 5,
        "method": cem.ICEM(std=0.15, scale_range=5, local_fraction=0.3, noise_exponent=1),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        gap = trajectory.body("fingertip") - trajectory.body("target")
        return -gap.norm(dim=-1) - effort(actions)
