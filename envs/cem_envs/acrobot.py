"""Acrobot-v1."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from cem_envs.angles import wrap
from cem_envs.task import Task

DT = 0.2
GRAVITY = 9.8


class Acrobot(Task):
    """Swing the tip of a two-link arm above a line, with a motor at the elbow only.

    The state is (shoulder angle, elbow angle, their velocities). The cost is the environment's
    own, 1 for each step that ends below the line; the terminal cost is shaping.
    """

    name = "Acrobot-v1"
    settings: ClassVar[dict[str, Any]] = {"horizon": 15, "num_samples": 100, "iterations": 1}

    def dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        torque = action.to(state.dtype) - 1
        k1 = _rate(state, torque)
        k2 = _rate(state + DT / 2 * k1, torque)
        k3 = _rate(state + DT / 2 * k2, torque)
        k4 = _rate(state + DT * k3, torque)
        q1, q2, v1, v2 = (state + DT / 6 * (k1 + 2 * (k2 + k3) + k4)).unbind(-1)
        v1, v2 = v1.clamp(-4 * math.pi, 4 * math.pi), v2.clamp(-9 * math.pi, 9 * math.pi)
        return torch.stack([wrap(q1), wrap(q2), v1, v2], -1)

    def cost(self, state: Tensor, action: Tensor, next_state: Tensor) -> Tensor:
        return (~self.terminated(next_state)).to(state.dtype)

    def terminal_cost(self, state: Tensor) -> Tensor:
        """The energy that the arm lacks to stand upright."""
        q1, q2, v1, v2 = state.unbind(-1)
        m11, m12, m22 = _inertia(q2)
        kinetic = (m11 * v1**2 + m22 * v2**2) / 2 + m12 * v1 * v2
        potential = -GRAVITY * (1.5 * q1.cos() + 0.5 * (q1 + q2).cos())
        return (2 * GRAVITY - kinetic - potential).clamp(min=0)

    def terminated(self, state: Tensor) -> Tensor:
        q1, q2, _, _ = state.unbind(-1)
        return q1.cos() + (q1 + q2).cos() < -1


def _inertia(elbow: Tensor) -> tuple[Tensor, Tensor, float]:
    """Entries 11, 12 and 22 of the mass matrix; each link has unit mass, length and inertia."""
    cos = elbow.cos()
    return 3.5 + cos, 1.25 + cos / 2, 1.25


def _rate(state: Tensor, torque: Tensor) -> Tensor:
    """The time derivative `(M, 4)` of states `(M, 4)` under elbow torques `(M,)`."""
    q1, q2, v1, v2 = state.unbind(-1)
    m11, m12, m22 = _inertia(q2)
    coupling = q2.sin() / 2
    forearm_weight = GRAVITY / 2 * (q1 + q2).sin()
    f1 = coupling * v2 * (2 * v1 + v2) - 1.5 * GRAVITY * q1.sin() - forearm_weight
    f2 = torque - coupling * v1 * v1 - forearm_weight
    determinant = m11 * m22 - m12 * m12
    a1, a2 = (m22 * f1 - m12 * f2) / determinant, (m11 * f2 - m12 * f1) / determinant
    return torch.stack([v1, v2, a1, a2], -1)
