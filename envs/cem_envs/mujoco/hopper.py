"""Hopper-v5."""

import dataclasses
from typing import Any, ClassVar

import torch
from torch import Tensor

import cem_torch as cem
from cem_envs.mujoco.task import MujocoTask, effort, forward_speed, gait_search
from cem_torch.simulators import MujocoRollout, MujocoTrajectory

STIFFNESS, DAMPING = 4.5, 0.18  # of the servo, in controls for a radian and for a radian a second
SPEED = 2.45  # in m/s; a faster hopper tends to outrun its foot


class ServoPlanner(cem.Planner):
    """Plans joint angles, and acts with the torques by which a servo pulls toward them."""

    def forward(self, state: Any, context: Any = None, **of_angles: Any) -> Any:
        return _torques(state, super().forward(state, context, **of_angles))

    def plan(self, state: Any, context: Any = None, **options: Any) -> cem.Plan:
        plan = super().plan(state, context, **options)
        return dataclasses.replace(plan, action=_torques(state, plan.action))


def _torques(state: Any, targets: Any) -> Any:
    angles, speeds = state[..., 4:7], state[..., 10:13]  # after the time and the root's own
    return (STIFFNESS * (targets - angles) - DAMPING * speeds).clip(-1, 1)


class Hopper(MujocoTask):
    """Hop forward on one leg without falling.

    Anything shorter than a hop and a half ends in a dive, and over so long a horizon, noise in the
    torques leaves the joints anywhere. So it plans angles for a servo, on a coarser model.
    """

    name = "Hopper-v5"
    planner_class = ServoPlanner
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 111,
        "knots": 12,
        "num_samples": 60,
        "iterations": 4,
        "replan_every": 5,
        "rest": 0.0,  # the controls in force are torques, which are no angles to start from
        "method": gait_search(std=0.15, noise_exponent=0.6, recall=0.4, recall_gain=1.06),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        qpos, qvel = trajectory.qpos, trajectory.qvel
        bounded = (qpos[..., 2:].abs() < 100).all(-1) & (qvel.abs() < 100).all(-1)
        healthy = bounded & (qpos[..., 1] > 0.7) & (qpos[..., 2].abs() < 0.2)
        return forward_speed(trajectory) + healthy - 1e-3 * effort(actions)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        _, height, pitch, hip, knee, _ = trajectory.qpos.unbind(-1)
        excess = trajectory.qvel[..., 0] - SPEED
        pace = 1.5 * excess.abs() + 1.7 * (excess - 0.3).relu()
        # The foot cannot reach ahead of the hip, so too much lean is never recovered.
        lean = pitch - 0.85 * hip - 0.5 * knee
        posture = 4 * pitch**2 + 4 * (height - 1.3) ** 2 + 40 * (lean - 0.555).relu()
        danger = 110 * ((0.95 - height).relu() + (pitch.abs() - 0.14).relu())
        discount = 0.983 ** torch.arange(actions.shape[1], device=actions.device)
        return discount * (pace + posture + danger)

    def planning_rollout(self, **overrides: Any) -> MujocoRollout:
        """The coarse model, with servos in place of the motors."""
        model = self.coarse_model()
        model.geom_conaffinity[1:] = 0  # only the floor collides
        gears = model.actuator_gear[:, :1]
        model.actuator_gainprm[:, 0], model.actuator_biastype[:] = STIFFNESS, 1
        model.actuator_biasprm[:, 1:3] = [-STIFFNESS, -DAMPING] / gears
        model.actuator_forcelimited[:], model.actuator_forcerange[:] = True, [-1, 1]
        return self.rollout(**{"model": model, "substeps": 2} | overrides)
