"""What the MuJoCo tasks share."""

from abc import abstractmethod
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor

import cem_torch as cem
from cem_envs.task import BaseTask
from cem_torch.extras import require
from cem_torch.simulators import MujocoRollout, MujocoTrajectory


class MujocoTask(BaseTask):
    """A Gymnasium MuJoCo environment's reward, a cost to plan with, and tuned planner settings."""

    record: ClassVar[tuple[str, ...]] = ("qpos", "qvel")
    """The fields of `MjData` that the reward and the cost read."""

    planner_class: ClassVar[type[cem.Planner]] = cem.Planner

    @abstractmethod
    def reward(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        """What the environment pays for each step, `(M, H)`, as long as the episode lasts."""

    def cost(self, trajectory: MujocoTrajectory, actions: Tensor) -> Tensor:
        """The cost to plan with, `(M, H)` or `(M,)`: by default, minus the reward."""
        return -self.reward(trajectory, actions)

    def state(self, env: gym.Env | VectorEnv) -> np.ndarray:
        self._check_parameters(env)
        bare: Any = env.unwrapped
        if isinstance(env, VectorEnv):
            return np.stack([MujocoRollout.state(data) for data in bare.get_attr("data")])
        return MujocoRollout.state(bare.data)

    def rollout(self, **overrides: Any) -> MujocoRollout:
        """The environment's model with `cost`. Keywords of `MujocoRollout` override these."""
        require("mujoco", "mujoco")
        with gym.make(self.name) as env:
            arguments = {
                "model": env.get_wrapper_attr("model"),
                "cost": self.cost,
                "substeps": env.get_wrapper_attr("frame_skip"),
                "record": self.record,
            }
        return MujocoRollout(**arguments | overrides)

    def planning_rollout(self, **overrides: Any) -> MujocoRollout:
        """What the planner's actions drive: by default, `rollout`."""
        return self.rollout(**overrides)

    def coarse_model(self) -> Any:
        """The model with Euler steps of 4 ms: an eighth of the work of Runge-Kutta at 2 ms."""
        model = self.rollout().model
        model.opt.integrator, model.opt.timestep = 0, 0.004
        return model

    def planner(self, **overrides: Any) -> cem.Planner:
        """Keywords of `cem_torch.Planner`, `cost` and `num_threads` override the task's own."""
        own = {name: overrides.pop(name) for name in ("cost", "num_threads") if name in overrides}
        rollout = self.planning_rollout(**own)
        arguments = {"action_space": rollout.action_space, "dtype": torch.float64, **self.settings}
        return self.planner_class.from_rollout(rollout, **arguments | overrides)


def forward_speed(trajectory: MujocoTrajectory) -> Tensor:
    """The root's mean speed along x over each step, `(M, H)`."""
    return trajectory.qpos[..., 0].diff(prepend=trajectory.initial_qpos[:, :1]) / trajectory.dt


def effort(actions: Tensor) -> Tensor:
    """The squared norm of each action, `(M, H)`."""
    return actions.square().sum(-1)


def gait_search(**options: Any) -> cem.ICEM:
    """iCEM without the defaults that refine a plan near a set point; `options` override."""
    broad: dict[str, Any] = {
        "scale_range": 1,
        "local_fraction": 0,
        "momentum_fraction": 0,
        "elite_fraction": 0.15,
    }
    return cem.ICEM(**broad | options)
