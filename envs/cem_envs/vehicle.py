"""cem_envs/Vehicle-v0: the model and the planning cost. The environment is in `vehicle_env`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor

import cem_torch as cem
from cem_envs.task import Task, read

DT = 0.1
ARENA = 6.0  # half the side of the square that fences the vehicle in
MAX_SPEED = 2.0
MAX_ACCELERATION = 2.0
MAX_CURVATURE = 1.5
VEHICLE_RADIUS = 0.2
GOAL_RADIUS = 0.3
MARGIN = 0.1  # the clearance below which the planning cost rises

Context = Mapping[str, Tensor]


class Vehicle(Task):
    """Drive a car to a goal among round obstacles.

    The state is (x, y, heading, speed) and the action (throttle, steering), each in [-1, 1]. The
    context holds `goal` `(2,)` and `obstacles` `(K, 3)`, rows of (x, y, radius). The cost is
    shaped: 1 a step, a steep penalty on coming near an obstacle, and at the end of the horizon
    the distance to the goal.
    """

    name = "cem_envs/Vehicle-v0"
    settings: ClassVar[dict[str, Any]] = {
        "horizon": 35,
        "num_samples": 128,
        "iterations": 2,
        "method": cem.ICEM(std=2),
    }

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        x, y, heading, speed = state.unbind(-1)
        throttle, steering = action.clamp(-1, 1).unbind(-1)
        speed = (speed + DT * MAX_ACCELERATION * throttle).clamp(-MAX_SPEED, MAX_SPEED)
        travel = DT * speed
        heading = heading + MAX_CURVATURE * steering * travel
        x = (x + travel * heading.cos()).clamp(-ARENA, ARENA)
        y = (y + travel * heading.sin()).clamp(-ARENA, ARENA)
        return torch.stack([x, y, heading, speed], -1)

    def cost(self, state: Tensor, action: Tensor, next_state: Tensor, context: Context) -> Tensor:
        intrusion = (MARGIN - self.clearance(next_state, context)).clamp(min=0)
        return 1 + 1000 * intrusion

    def terminal_cost(self, state: Tensor, context: Context) -> Tensor:
        return 20 * self.distance(state, context)

    def terminated(self, state: Tensor, context: Context) -> Tensor:
        """Arrival. A collision does not end a rollout, which would make it a way to stop paying."""
        return self.distance(state, context) < GOAL_RADIUS

    def distance(self, state: Tensor, context: Context) -> Tensor:
        """The distance `(M,)` from vehicles `(M, 4)` to their goals."""
        x, y, _, _ = state.unbind(-1)
        goal_x, goal_y = context["goal"].unbind(-1)
        return ((x - goal_x) ** 2 + (y - goal_y) ** 2).sqrt()

    def clearance(self, state: Tensor, context: Context) -> Tensor:
        """The gap `(M,)` between vehicles `(M, 4)` and the nearest obstacle; negative on impact."""
        x, y, _, _ = state.unbind(-1)
        centre_x, centre_y, radius = context["obstacles"].unbind(-1)
        distance = ((x[..., None] - centre_x) ** 2 + (y[..., None] - centre_y) ** 2).sqrt()
        return (distance - radius).amin(-1) - VEHICLE_RADIUS

    def context(self, env: gym.Env | VectorEnv) -> dict[str, np.ndarray]:
        return {"goal": read(env, "goal"), "obstacles": read(env, "obstacles")}
