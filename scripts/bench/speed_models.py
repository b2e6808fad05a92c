"""Models as users write them, once for torch and JAX: `xp` is `torch` or `jax.numpy`."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch


class Model(NamedTuple):
    dynamics: Callable
    cost: Callable
    state: list[float]
    num_actions: int
    bound: float


def pendulum(xp, device=None):
    def dynamics(state, action):
        angle, speed = state[:, 0], state[:, 1]
        speed = xp.clip(speed + 0.05 * (15 * xp.sin(angle) + 3 * action[:, 0]), -8, 8)
        return xp.stack([angle + 0.05 * speed, speed], 1)

    def cost(state, action):
        angle = (state[:, 0] + math.pi) % (2 * math.pi) - math.pi
        return angle**2 + 0.1 * state[:, 1] ** 2 + 0.001 * action[:, 0] ** 2

    return Model(dynamics, cost, [3.0, 0.0], 1, 2.0)


def cart_pole(xp, device=None):
    def dynamics(state, action):
        x, speed, angle, spin = (state[:, i] for i in range(4))
        sin, cos = xp.sin(angle), xp.cos(angle)
        push = (10 * action[:, 0] + 0.05 * spin**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        pull = push - 0.05 * turn * cos / 1.1
        return xp.stack(
            [x + 0.02 * speed, speed + 0.02 * pull, angle + 0.02 * spin, spin + 0.02 * turn], 1
        )

    def cost(state, action):
        return (
            state[:, 0] ** 2
            + 10 * state[:, 2] ** 2
            + 0.1 * state[:, 3] ** 2
            + 0.01 * action[:, 0] ** 2
        )

    return Model(dynamics, cost, [0.0, 0.0, 0.2, 0.0], 1, 1.0)


def vehicle(xp, device=None):
    where = {"device": device} if xp is torch else {}
    goal = xp.asarray([4.0, 4.0], **where)
    centres = xp.asarray(
        [[math.cos(i) * (1 + i / 3), math.sin(i) * (1 + i / 3)] for i in range(8)], **where
    )

    def dynamics(state, action):
        x, y, heading, speed = (state[:, i] for i in range(4))
        speed = xp.clip(speed + 0.2 * action[:, 0], -2, 2)
        heading = heading + 0.15 * action[:, 1] * speed
        return xp.stack(
            [x + 0.1 * speed * xp.cos(heading), y + 0.1 * speed * xp.sin(heading), heading, speed],
            1,
        )

    def cost(state, action):
        gaps = xp.sqrt(((state[:, None, :2] - centres) ** 2).sum(-1)) - 0.6
        return xp.sqrt(((state[:, :2] - goal) ** 2).sum(-1)) + 100 * xp.clip(-gaps, 0, None).sum(-1)

    return Model(dynamics, cost, [-2.0, -2.0, 0.0, 0.0], 2, 1.0)


def network(xp, device=None):
    """17 state variables and 6 actions through three hidden layers of 200. torch only."""
    torch.manual_seed(0)
    sizes = [23, 200, 200, 200]
    hidden = [
        m for pair in itertools.pairwise(sizes) for m in (torch.nn.Linear(*pair), torch.nn.SiLU())
    ]
    net = torch.nn.Sequential(*hidden, torch.nn.Linear(200, 17)).to(device).eval()

    def dynamics(state, action):
        return state + net(torch.cat([state, action], 1))

    def cost(state, action):
        return 0.1 * (action**2).sum(1) - state[:, 8]

    return Model(dynamics, cost, [0.1] * 17, 6, 1.0)


MODELS = {"pendulum": pendulum, "cart-pole": cart_pole, "vehicle": vehicle, "network": network}
