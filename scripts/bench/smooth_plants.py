"""Smooth plants for the benchmark of defaults, and IPOPT as a controller of them.

A plant's functions take lists of columns and `m`, which is `math`, `torch` or `casadi`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box

import cem_torch as cem

GRAVITY = 9.81


class Plant(NamedTuple):
    move: Callable
    cost: Callable
    start: list
    low: list
    high: list
    horizon: int


def integrate(positions, speeds, accelerations, dt):
    """One step of semi-implicit Euler."""
    speeds = [v + dt * a for v, a in zip(speeds, accelerations, strict=True)]
    return [p + dt * v for p, v in zip(positions, speeds, strict=True)] + speeds


def squares(weights, values):
    return sum(w * v * v for w, v in zip(weights, values, strict=True))


def quadrotor():
    """Four rotor thrusts bring a unit mass to the origin."""

    def move(x, u, m):
        (sr, cr), (sp, cp), (sy, cy) = ((m.sin(angle), m.cos(angle)) for angle in x[3:6])
        front, left, back, right = u
        lift = front + left + back + right
        linear = [lift * (cr * sp * cy + sr * sy), lift * (cr * sp * sy - sr * cy)]
        angular = [12 * (left - right), 12 * (back - front), 1.5 * (front - left + back - right)]
        return integrate(x[:6], x[6:], [*linear, lift * cr * cp - GRAVITY, *angular], 0.04)

    def cost(x, u, m):
        effort = squares([0.05] * 4, [thrust - GRAVITY / 4 for thrust in u])
        return squares(np.repeat([5, 1, 0.3, 0.05], 3).tolist(), x) + effort

    return Plant(move, cost, [2, -1, 1] + [0] * 9, [0] * 4, [6] * 4, 25)


def swing_up():
    """A cart swings its pole up from near the bottom."""

    def move(x, u, m):
        sin, cos = m.sin(x[1]), m.cos(x[1])
        cart = (u[0] + 0.2 * sin * (0.5 * x[3] ** 2 - GRAVITY * cos)) / (1 + 0.2 * sin**2)
        return integrate(x[:2], x[2:], [cart, 2 * (GRAVITY * sin - cart * cos)], 0.04)

    def cost(x, u, m):
        return 5 * (1 - m.cos(x[1])) + squares([1, 0.05, 0.02, 0.002], [x[0], x[2], x[3], u[0]])

    return Plant(move, cost, [0, 3, 0, 0], [-12], [12], 30)


def car():
    """Throttle and steering rate follow a winding road at 8 m/s."""

    def move(x, u, m):
        heading, speed, wheel = x[2:]
        curvature = m.sin(0.6 * m.tanh(wheel)) / 2.5
        rates = [speed * m.cos(heading), speed * m.sin(heading), speed * curvature, *u]
        return [value + 0.1 * rate for value, rate in zip(x, rates, strict=True)]

    def cost(x, u, m):
        return squares([5, 0.5, 0.1, 0.5], [x[1] - 2 * m.sin(x[0] / 6), x[3] - 8, *u])

    return Plant(move, cost, [0, 1, 0, 4, 0], [-4, -2], [3, 2], 20)


def crane():
    """A trolley and a winch carry a swinging load to the origin."""

    def move(x, u, m):
        rope, angle, winding, spin = x[1] + 1.5, x[2], x[4], x[5]
        swing = -(u[0] * m.cos(angle) + 2 * winding * spin + GRAVITY * m.sin(angle)) / rope
        return integrate(x[:3], x[3:], [u[0], u[1] - winding, swing], 0.08)

    def cost(x, u, m):
        return squares([2, 4, 10, 0.2, 0.2, 0.5, 0.05, 0.05], [*x, *u])

    return Plant(move, cost, [-3, 0.7, 0, 0, 0, 0], [-2, -0.5], [2, 0.5], 30)


def two_link_arm():
    """Two torques lift a hanging arm's tip to a point, and hold it against gravity."""

    def move(x, u, m):
        shoulder, elbow, v1, v2 = x
        coupling, bend = 0.25 * m.cos(elbow), 0.25 * m.sin(elbow)
        m11, m12, m22 = 0.8 + 2 * coupling, 0.25 + coupling, 0.25
        forearm = 0.5 * GRAVITY * m.sin(shoulder + elbow)
        f1 = u[0] + bend * v2 * (2 * v1 + v2) - GRAVITY * m.sin(shoulder) - forearm - 0.3 * v1
        f2 = u[1] - bend * v1**2 - forearm - 0.3 * v2
        det = m11 * m22 - m12**2
        return integrate(
            x[:2], x[2:], [(m22 * f1 - m12 * f2) / det, (m11 * f2 - m12 * f1) / det], 0.03
        )

    def cost(x, u, m):
        across = 0.5 * (m.sin(x[0]) + m.sin(x[0] + x[1])) - 0.6
        down = 0.5 * (m.cos(x[0]) + m.cos(x[0] + x[1])) - 0.2
        return squares([30, 30, 0.1, 0.1, 1e-3, 1e-3], [across, down, *x[2:], *u])

    return Plant(move, cost, [0, 0.5, 0, 0], [-30, -12], [30, 12], 20)


def reactor():
    """Coolant at 250 to 350 K and a feed rate hold a stirred tank at an unstable set point."""

    def move(x, u, m):
        concentration, temperature = x
        for _ in range(2):
            rate = 2 * concentration * m.exp(4 * m.tanh((temperature - 360) / 70))
            heating = u[1] * (350 - temperature) + 120 * rate + 2 * (u[0] - temperature)
            concentration = concentration + 0.01 * (u[1] * (1 - concentration) - rate)
            temperature = temperature + 0.01 * heating
        return [concentration, temperature]

    def cost(x, u, m):
        return squares([100, 0.02, 1e-4, 1], [x[0] - 0.47, x[1] - 350, u[0] - 318, u[1] - 1])

    return Plant(move, cost, [0.9, 320], [250, 0.5], [350, 1.5], 25)


def rocket():
    """Thrust and a gimbal bring a falling, tilted rocket to a hover."""

    def move(x, u, m):
        thrust, direction = u[0], x[2] + u[1]
        push = [-thrust * m.sin(direction), thrust * m.cos(direction) - GRAVITY]
        return integrate(x[:3], x[3:], [*push, -1.5 * thrust * m.sin(u[1])], 0.06)

    def cost(x, u, m):
        return squares([1, 1, 5, 0.5, 0.5, 0.5, 0.01, 5], [*x, u[0] - GRAVITY, u[1]])

    return Plant(move, cost, [4, 6, 0.2, 0, -3, 0], [3, -0.3], [22, 0.3], 30)


PLANTS = {
    make.__name__.replace("_", " "): make()
    for make in (quadrotor, swing_up, car, crane, two_link_arm, reactor, rocket)
}


def torch_functions(plant):
    """The dynamics and the cost, over batches."""

    def dynamics(state, action):
        return torch.stack(plant.move(state.unbind(1), action.unbind(1), torch), 1)

    def cost(state, action):
        return plant.cost(state.unbind(1), action.unbind(1), torch)

    return dynamics, cost


def planner(plant, **settings):
    space = Box(np.float32(plant.low), np.float32(plant.high))
    return cem.Planner(*torch_functions(plant), space, horizon=plant.horizon, **settings)


def ipopt(plant):
    """The same horizon as a nonlinear program in the actions, started from its last solution."""
    import casadi

    size, horizon = len(plant.low), plant.horizon
    start, actions = casadi.SX.sym("x", len(plant.start)), casadi.SX.sym("u", size, horizon)
    state, total = casadi.vertsplit(start), 0
    for column in casadi.horzsplit(actions):
        action = casadi.vertsplit(column)
        total += plant.cost(state, action, casadi)
        state = plant.move(state, action, casadi)
    program = {"x": casadi.vec(actions), "p": start, "f": total}
    silent = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("plan", "ipopt", program, silent)
    low, high = np.tile(plant.low, horizon), np.tile(plant.high, horizon)
    plan = (low + high) / 2

    def control(state):
        solution = solver(x0=plan, p=state, lbx=low, ubx=high)["x"].full()[:, 0]
        plan[:-size], plan[-size:] = solution[size:], solution[-size:]
        return solution[:size]

    return control


def closed_loop(plant, control, steps=100):
    """The cost paid, and the jitter: the second half's mean change of action over its range."""
    state, paid, actions = plant.start, 0.0, []
    for _ in range(steps):
        actions.append(np.asarray(control(np.array(state, float)), float).tolist())
        paid += plant.cost(state, actions[-1], math)
        state = plant.move(state, actions[-1], math)
    changes = np.abs(np.diff(actions, axis=0)) / np.subtract(plant.high, plant.low)
    return paid, changes[steps // 2 :].mean()
