"""InvertedDoublePendulum-v5."""

from typing import Any, ClassVar

import torch
from torch import Tensor

import cem_torch as cem
from cem_envs.mujoco.task import MujocoTask
from cem_torch.simulators import MujocoTrajectory

# The three leading factors of the Riccati cost-to-go near the top, over (qpos, qvel), for state
# weights (1, 1, 1, 0.01, 0.01, 0.02) and an action weight of 0.1.
COST_TO_GO = [
    [3.4, 12.3, 12.2, 2.8, 4.1, 2.3],
    [3.0, 1.7, -2.8, 1.0, 0.3, -0.2],
    [1.5, -1.2, 0.8, -0.1, -0.1, 0.0],
]


class InvertedDoublePendulum(MujocoTask):
    """Balance two poles, one upon the other, on a cart.

    The cost is the environment's, plus a terminal cost. The poles fall so fast that samples of a
    longer horizon would nearly all be wasted.
    """

    name = "InvertedDoublePendulum-v5"
    record = ("qpos", "qvel", "site_xpos")
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 2,
        "num_samples": 24,
        "iterations": 2,
        "method": cem.ICEM(std=0.5, noise_exponent=0),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        x, _, height = trajectory.site("tip").unbind(-1)
        _, lower, upper = trajectory.qvel.unbind(-1)
        penalty = 0.01 * x**2 + (height - 2) ** 2 + 1e-3 * lower**2 + 5e-3 * upper**2
        return 10 * (height > 1) - penalty

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        last = torch.cat([trajectory.qpos[:, -1], trajectory.qvel[:, -1]], -1)
        to_go = (last @ last.new_tensor(COST_TO_GO).T).square().sum(-1)
        return to_go - self.reward(trajectory, actions).sum(1)
