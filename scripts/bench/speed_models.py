"""Models as users write them, once for torch and JAX: `xp` is `torch` or `jax.numpy`."""

import itertools
import math
from collections.abc import Callable
from functools import partial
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


def cost_map(xp, device=None):
    """A wheeled robot on a 200 x 200 map, read by `grid_sample`. torch only."""
    axis = torch.linspace(-5, 5, 200, device=device)
    heights = (axis[:, None].sin() * (2 * axis).cos()).square()[None, None]

    def dynamics(state, action):
        (speed, turn), heading = action.unbind(1), state[:, 2]
        return state + 0.1 * torch.stack([speed * heading.cos(), speed * heading.sin(), turn], 1)

    def cost(state, action):
        places = state[None, :, None, :2] / 5
        height = torch.nn.functional.grid_sample(heights, places, align_corners=True).flatten()
        return 10 * height + (state[:, :2] - 4).square().sum(1)

    return Model(dynamics, cost, [-4.0, -4.0, 0.0], 2, 1.0)


def arm(xp, device=None):
    """Seven joints under speed control, with the hand placed by pytorch_kinematics. torch only."""
    import pytorch_kinematics

    joints = "".join(
        f'<link name="l{i + 1}"/><joint name="j{i}" type="revolute"><parent link="l{i}"/>'
        f'<child link="l{i + 1}"/><origin xyz="0 0.02 0.2" rpy="{1.57 * (-1) ** i} 0 0"/>'
        '<axis xyz="0 0 1"/><limit lower="-3" upper="3" effort="1" velocity="1"/></joint>'
        for i in range(7)
    )
    urdf = f'<robot name="arm"><link name="l0"/>{joints}</robot>'
    chain = pytorch_kinematics.build_serial_chain_from_urdf(urdf, "l7").to(device=device or "cpu")
    goal = torch.tensor([0.3, 0.2, 0.5], device=device)

    def cost(state, action):
        hand = chain.forward_kinematics(state).get_matrix()[:, :3, 3]
        return (hand - goal).square().sum(1) + 0.01 * action.square().sum(1)

    return Model(lambda state, action: state + 0.05 * action, cost, [0.1] * 7, 7, 1.0)


def network(xp, device=None, *, states, actions, hidden):
    """A perceptron with SiLU that predicts the change of state. torch only."""
    torch.manual_seed(0)
    pairs = itertools.pairwise([states + actions, *hidden])
    layers = [m for pair in pairs for m in (torch.nn.Linear(*pair), torch.nn.SiLU())]
    net = torch.nn.Sequential(*layers, torch.nn.Linear(hidden[-1], states)).to(device).eval()

    def dynamics(state, action):
        return state + net(torch.cat([state, action], 1))

    def cost(state, action):
        return 0.1 * (action**2).sum(1) - state[:, states // 2]

    return Model(dynamics, cost, [0.1] * states, actions, 1.0)


ANALYTIC = {"pendulum": pendulum, "cart-pole": cart_pole, "vehicle": vehicle}
MODELS = ANALYTIC | {
    "cost map": cost_map,
    "arm": arm,
    "2x32 network": partial(network, states=4, actions=2, hidden=[32] * 2),
    "3x200 network": partial(network, states=17, actions=6, hidden=[200] * 3),
}
