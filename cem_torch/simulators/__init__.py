"""Simulators as models, for `Planner.from_rollout`."""

from cem_torch.simulators.gymnasium_rollout import GymnasiumRollout
from cem_torch.simulators.mujoco_rollout import MujocoRollout
from cem_torch.simulators.mujoco_trajectory import MujocoTrajectory

__all__ = ["GymnasiumRollout", "MujocoRollout", "MujocoTrajectory"]
