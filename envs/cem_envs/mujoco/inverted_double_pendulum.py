"""InvertedDoublePendulum-v5."""

from typing import Any, ClassVar

import torch
from torch import Tensor

import cem_torch as cem
from cem_envs.mujoco.task import MujocoTask, effort
from cem_torch.simulators import MujocoTrajectory

# A square root of the Riccati cost-to-go near the top, over (qpos, qvel), for state weights
# (1, 1, 1, 0.01, 0.01, 0.02) and an action weight of 0.1.
COST_TO_GO = [
    [3.40, 12.26, 12.25, 2.76, 4.10, 2.25],
    [3.00, 1.74, -2.85, 1.00, 0.29, -0.23],
    [1.47, -1.16, 0.80, -0.06, -0.10, 0.00],
    [0.11, 0.23, 0.03, -0.56, -0.42, -0.12],
    [0.02, -0.01, -0.05, -0.18, 0.17, 0.22],
    [0.00, 0.00, 0.00, 0.04, -0.08, 0.10],
]


class InvertedDoublePendulum(MujocoTask):
    """Balance two poles, one upon the other, on a cart.

    The cost is the environment's, plus a pull toward rest and a terminal cost. The poles fall so
    fast that samples of a longer horizon would nearly all be wasted.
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
        unrest = trajectory.qpos.square().sum(-1) + 0.1 * effort(actions)
        return to_go + (unrest - self.reward(trajectory, actions)).sum(1)
