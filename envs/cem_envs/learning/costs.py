"""Costs on observations, with planner settings to suit. They say what is wanted, never how."""

from typing import Any

import torch
from torch import Tensor

import cem_torch as cem


def pendulum(state: Tensor, action: Tensor) -> Tensor:
    """The environment's own cost, from (cos, sin, angular velocity)."""
    cos, sin, velocity = state.unbind(-1)
    return torch.atan2(sin, cos) ** 2 + 0.1 * velocity**2 + 0.001 * action[:, 0] ** 2


def cartpole(state: Tensor, action: Tensor, next_state: Tensor) -> Tensor:
    """The distance from standing still, upright, at the centre."""
    position, speed, angle, _ = next_state.unbind(-1)
    return angle**2 + 0.01 * (position**2 + speed**2)


KNOWN: dict[str, dict[str, Any]] = {
    "Pendulum-v1": {
        "cost": pendulum,
        "horizon": 20,
        "method": cem.ICEM(std=10, scale_range=100, noise_exponent=3.5),
    },
    "CartPole-v1": {
        "cost": cartpole,
        "horizon": 25,
        "num_samples": 64,
        "iterations": 1,
        "method": "cem",
    },
}
"""Keywords of `cem_torch.Planner`, by environment."""
