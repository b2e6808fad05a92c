"""Walker2d-v5."""

from typing import Any, ClassVar

from torch import Tensor

from cem_envs.mujoco.task import MujocoTask, effort, forward_speed, gait_search
from cem_torch.simulators import MujocoRollout, MujocoTrajectory


class Walker2d(MujocoTask):
    """Run forward on two legs without falling.

    A dive pays best over a short horizon, so the cost asks for a set speed and an upright posture.
    """

    name = "Walker2d-v5"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 61,
        "knots": 11,
        "num_samples": 40,
        "iterations": 4,
        "replan_every": 3,
        "method": gait_search(std=0.5, noise_exponent=0, recall=0.4, recall_gain=1.1),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        height, pitch = trajectory.qpos[..., 1], trajectory.qpos[..., 2]
        healthy = (height > 0.8) & (height < 2) & (pitch.abs() < 1)
        return forward_speed(trajectory) + healthy - 1e-3 * effort(actions)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        height, pitch = trajectory.qpos[..., 1], trajectory.qpos[..., 2]
        bend = trajectory.qpos[..., 3:].square().sum(-1)
        posture = 50 * (1.2 - height).relu() ** 2 + 5 * pitch**2 + 0.3 * bend
        return 1.5 * (forward_speed(trajectory) - 3).abs() + posture

    def planning_rollout(self, **overrides: Any) -> MujocoRollout:
        return self.rollout(**{"model": self.coarse_model(), "substeps": 2} | overrides)
