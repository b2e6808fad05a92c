"""Simulators as models, for `Planner.from_rollout`."""

from cem_torch.simulators.gymnasium_rollout import GymnasiumRollout
from cem_torch.simulators.mujoco_rollout import MujocoRollout

__all__ = ["GymnasiumRollout", "MujocoRollout"]
