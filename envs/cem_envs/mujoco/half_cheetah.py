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
        "num_samples": 20,
        "iterations": 5,
        "method": gait_search(std=0.8, noise_exponent=0.25),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        return forward_speed(trajectory) - 0.1 * effort(actions)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        tipping = 10 * (trajectory.qpos[..., 2].abs() - 1).relu()
        return (tipping - self.reward(trajectory, actions)).sum(1) - 3 * trajectory.qvel[:, -1, 0]
