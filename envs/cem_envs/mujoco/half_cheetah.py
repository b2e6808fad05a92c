"""HalfCheetah-v5."""

from typing import Any, ClassVar

from torch import Tensor

from cem_envs.mujoco.task import MujocoTask, effort, forward_speed, gait_search
from cem_torch.simulators import MujocoTrajectory


class HalfCheetah(MujocoTask):
    """Run forward on two legs, as fast as possible.

    The cost is the environment's, with a penalty on tipping over and a bonus for the last speed.
    """

    name = "HalfCheetah-v5"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 14,
        "num_samples": 33,
        "iterations": 3,
        "method": gait_search(
            std=1.1, noise_exponent=0, elite_fraction=0.1, recall=0.7, recall_gain=2.6
        ),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        return forward_speed(trajectory) - 0.1 * effort(actions)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        tipping = (trajectory.qpos[..., 2].abs() - 1).relu().sum(1)
        progress = trajectory.qpos[:, -1, 0] / trajectory.dt + 3 * trajectory.qvel[:, -1, 0]
        return 10 * tipping + 0.1 * actions.square().sum((1, 2)) - progress
