"""Hopper-v5."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from cem_envs.mujoco.task import MujocoTask, effort, forward_speed, gait_search
from cem_torch.simulators import MujocoTrajectory

SPEED = 2.4  # in m/s; a faster hopper tends to outrun its foot
APEX = 1.5  # the torso's height at the top of a hop


class Hopper(MujocoTask):
    """Hop forward on one leg without falling.

    A dive pays best over any horizon that sampling can handle, so the cost describes a hop.
    """

    name = "Hopper-v5"
    record = ("qpos", "qvel", "cinert", "cvel")
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 33,
        "knots": 9,
        "num_samples": 32,
        "iterations": 4,
        "replan_every": 2,
        "method": gait_search(
            std=0.42,
            noise_exponent=0,
            scale_range=1.4,
            local_fraction=0.3,
            momentum_fraction=0.3,
            elite_fraction=0.2,
        ),
    }

    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        qpos, qvel = trajectory.qpos, trajectory.qvel
        bounded = (qpos[..., 2:].abs() < 100).all(-1) & (qvel.abs() < 100).all(-1)
        healthy = bounded & (qpos[..., 1] > 0.7) & (qpos[..., 2].abs() < 0.2)
        return forward_speed(trajectory) + healthy - 1e-3 * effort(actions)

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        _, height, pitch, hip, knee, ankle = trajectory.qpos.unbind(-1)
        speed, climb, spin = overall_motion(trajectory)
        flight_left = 0.2 * (1 + (climb / 2.5).clamp(-1, 1))  # in seconds, roughly
        landing_lean = pitch - 0.85 * hip - 0.5 * knee + flight_left * spin
        hop = (
            5 * (speed - SPEED).abs()
            + 32 * (height + climb**2 / (2 * 9.8) - APEX) ** 2
            + 9 * (landing_lean - 0.25 - 0.045 * (SPEED - speed)) ** 2
            + 3 * (ankle - 0.33 + 0.13 * climb.clamp(-2, 2)) ** 2  # toes up for the landing
        )
        posture = 14 * pitch**2 + knee**2 + 0.025 * trajectory.qvel[..., 2] ** 2
        danger = 45 * ((0.85 - height).relu() + (pitch.abs() - 0.15).relu())
        discount = 0.98 ** torch.arange(actions.shape[1], device=actions.device)
        return discount * (hop + posture + danger + 0.08 * effort(actions[..., :2]))


def overall_motion(trajectory: MujocoTrajectory) -> tuple[Tensor, Tensor, Tensor]:
    """The forward, upward and angular momentum, each over its inertia: three of `(M, H)`."""
    # Both fields are taken about the centre of mass, for each body: (M, H, bodies, ...).
    _, inertia, *_, moment_x, _, moment_z, mass = trajectory.cinert.unbind(-1)
    _, spin, _, forward, _, upward = trajectory.cvel.unbind(-1)
    return (
        (mass * forward + moment_z * spin).sum(-1) / mass.sum(-1),
        (mass * upward - moment_x * spin).sum(-1) / mass.sum(-1),
        (inertia * spin + moment_z * forward - moment_x * upward).sum(-1) / inertia.sum(-1),
    )
