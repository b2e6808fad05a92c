"""`refine=1, iterations=1` at limits that bind and on plants that fall over, beside two solvers.

IPOPT and Fatrop solve the same horizon by multiple shooting, from their last solution and its
multipliers. A plant's functions take lists of columns and `m`, which is `torch` or `casadi`.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
import torch
from smooth_plants import GRAVITY, squares
from timing import interleaved

import cem_torch as cem


class Plant(NamedTuple):
    rate: Callable
    cost: Callable
    start: list
    bounds: tuple
    dt: float
    horizon: int
    steps: int
    limits: Callable | None = None  # of a state, each in units of its own scale
    substeps: int = 1


def reactor():
    """Klatt and Engell's, in hours. It must stay under 135 degrees C."""

    def rate(x, u, m):
        (feed, product, inside, jacket), (flow, cooling) = x, u
        main = 1.287e12 * m.exp(-9758.3 / (inside + 273.15))
        side = 9.043e9 * m.exp(-8560 / (inside + 273.15)) * feed**2
        passed = 866.88 * (inside - jacket)
        released = 41.85 * side + main * (11 * product - 4.2 * feed) - passed / 10.01
        amounts = [
            flow * (5.1 - feed) - main * feed - side,
            main * (feed - product) - flow * product,
        ]
        return [*amounts, flow * (130 - inside) + released / 2.812, (cooling + passed) / 10]

    def cost(x, u):
        return squares([1, 0.01, 0.01], [x[1] - 1.2, (u[0] - 20) / 50, u[1] / 8500])

    start, bounds = [0.8, 0.5, 134.14, 130], ([5, -8500], [100, 0])
    return Plant(rate, cost, start, bounds, 0.005, 20, 80, lambda x, m: [x[2] / 135 - 1], 2)


def crane():
    """It moves 5 m, at up to 0.8 m/s and with a swing of up to 0.06 rad."""
    return Plant(
        lambda x, u, m: [x[1], u[0], x[3], -GRAVITY * m.sin(x[2]) - u[0] * m.cos(x[2])],
        lambda x, u: squares([1, 0.1, 1, 0.1], [x[0] - 5, x[1], x[2], u[0]]),
        *([0] * 4, ([-2], [2]), 0.1, 30, 120),
        lambda x, m: [side * y - 1 for y in (x[1] / 0.8, x[2] / 0.06) for side in (1, -1)],
    )


def car():
    """A kinematic bicycle passes three discs at 10 m/s, on a road that is 6 m wide."""

    def rate(x, u, m):
        slip, speed = m.atan(0.6113 * m.tan(u[1])), x[3]
        course = x[2] + slip
        return [speed * m.cos(course), speed * m.sin(course), speed * m.sin(slip) / 1.738, u[0]]

    def limits(x, m):
        offsets = ([x[0] - a, x[1] - b] for a, b in [(25, -0.5), (45, 0.7), (65, -0.4)])
        return [*(1 - m.sqrt(squares([0.25] * 2, y)) for y in offsets), x[1] / 3 - 1, -x[1] / 3 - 1]

    def cost(x, u):
        return squares([1, 1, 1, 0.1, 10], [x[1], x[2], x[3] - 10, *u])

    return Plant(rate, cost, [0, 0, 0, 10], ([-4, -0.5], [2, 0.5]), 0.1, 25, 100, limits)


def regulated(rate, weights, start, bounds, horizon, steps=200, rest=0):
    def cost(x, u):
        return squares(weights, [*x, *(y - rest for y in u)])

    return Plant(rate, cost, start, bounds, 0.02, horizon, steps)


def cart_pole():
    """Barto, Sutton and Anderson's."""

    def rate(x, u, m):
        sin, cos = m.sin(x[2]), m.cos(x[2])
        free = (u[0] + 0.05 * sin * x[3] ** 2) / 1.1
        turning = (9.8 * sin - free * cos) / (2 / 3 - cos**2 / 22)
        return [x[1], free - turning * cos / 22, x[3], turning]

    return regulated(rate, [1, 0.1, 10, 0.1, 0.01], [1, 0, 0.2, 0], ([-10], [10]), 200)


def double_pendulum():
    """Bogdanov's. The cart is eliminated first, which leaves two equations for the links."""

    def rate(x, u, m):
        (low, high), (slow, fast) = x[1:3], x[4:]
        first, second, bend = 0.5 * m.cos(low), 0.28125 * m.cos(high), 0.140625 * m.sin(low - high)
        pulls = 0.5 * m.sin(low), 0.28125 * m.sin(high)
        free = (u[0] + pulls[0] * slow**2 + pulls[1] * fast**2) / 2.75
        left = GRAVITY * pulls[0] - bend * fast**2 - first * free
        right = GRAVITY * pulls[1] + bend * slow**2 - second * free
        a, d = 11 / 48 - first**2 / 2.75, 0.140625 - second**2 / 2.75
        b = 0.140625 * m.cos(low - high) - first * second / 2.75
        turns = [y / (a * d - b * b) for y in (d * left - b * right, a * right - b * left)]
        return [*x[3:], free - (first * turns[0] + second * turns[1]) / 2.75, *turns]

    weights, start = [5, 50, 50, 1, 1, 1, 0.01], [0, 0.1, -0.05, 0, 0, 0]
    return regulated(rate, weights, start, ([-60], [60]), 100)


def quadrotor():
    """An AscTec Hummingbird of 0.5 kg."""

    def rate(x, u, m):
        (sr, cr), (sp, cp), (sy, cy) = ((m.sin(angle), m.cos(angle)) for angle in x[3:6])
        (p, q, r), lift = x[9:], 2 * sum(u)
        yawing = (q * sr + r * cr) / cp
        forces = [lift * (cr * sp * cy + sr * sy), lift * (cr * sp * sy - sr * cy)]
        torques = [73.28 * (u[1] - u[3]) - 0.724 * q * r, 73.28 * (u[2] - u[0]) + 0.724 * p * r]
        turns = [p + yawing * sp, q * cr - r * sr, yawing]
        twist = 4 * (u[0] - u[1] + u[2] - u[3])
        return [*x[6:9], *turns, *forces, lift * cr * cp - GRAVITY, *torques, twist]

    weights, start = [10] * 3 + [1] * 6 + [0.1] * 7, [1, -1, -1, 0, 0, 0.3] + [0] * 6
    return regulated(rate, weights, start, ([0] * 4, [4] * 4), 100, 150, GRAVITY / 8)


PLANTS = {x.__name__: x() for x in (reactor, crane, car, cart_pole, double_pendulum, quadrotor)}


def planner(plant, **settings):
    def rate(state, action):
        return torch.stack(plant.rate(state.unbind(1), action.unbind(1), torch), 1)

    def constraint(state, action, next_state):
        return torch.stack(plant.limits(next_state.unbind(1), torch), 1)

    return cem.Planner(
        cem.discretize(rate, plant.dt, plant.substeps),
        lambda state, action: plant.cost(state.unbind(1), action.unbind(1)),
        plant.bounds,
        constraint=plant.limits and constraint,
        **{"horizon": plant.horizon, "refine": 1, "iterations": 1, "compile": True, **settings},
    )


def symbolic(plant):
    """One step as a CasADi function, which gives the next state, the cost and the limits."""
    x, u = casadi.SX.sym("x", len(plant.start)), casadi.SX.sym("u", len(plant.bounds[0]))
    columns = casadi.vertsplit(x), casadi.vertsplit(u)
    rate = casadi.Function("rate", [x, u], [casadi.vertcat(*plant.rate(*columns, casadi))])
    reached = casadi.simpleRK(rate, plant.substeps, 4).expand()(x, u, plant.dt)
    limits = plant.limits(casadi.vertsplit(reached), casadi) if plant.limits else []
    return casadi.Function("step", [x, u], [reached, plant.cost(*columns), casadi.vertcat(*limits)])


def solver(plant, name):
    step, size, (low, high) = symbolic(plant), len(plant.start), plant.bounds
    start, states = casadi.SX.sym("start", size), casadi.SX.sym("x", size, plant.horizon + 1)
    actions, unknowns, rules, total = casadi.SX.sym("u", len(low), plant.horizon), [], [], 0
    for t in range(plant.horizon):
        reached, cost, _ = step(states[:, t], actions[:, t])
        unknowns, total = [*unknowns, states[:, t], actions[:, t]], total + cost
        rules += [(states[:, t + 1] - reached, 0)] + [(states[:, 0] - start, 0)] * (t == 0)
        rules += [(actions[:, t] - high, -np.inf), (low - actions[:, t], -np.inf)]
        for later in [t] * (t > 0) + [t + 1] * (t + 1 == plant.horizon) if plant.limits else ():
            values = plant.limits(casadi.vertsplit(states[:, later]), casadi)
            rules.append((casadi.vertcat(*values), -np.inf))
    floor = np.concatenate([np.full(values.numel(), least) for values, least in rules])
    program = {"x": casadi.vertcat(*unknowns, states[:, -1]), "p": start, "f": total}
    program["g"] = casadi.vertcat(*(values for values, _ in rules))
    own = {"print_level": 0, "mu_init": 1e-4, "tol": 1e-6}
    options = {"structure_detection": "auto", "equality": (floor == 0).tolist()}
    if name == "ipopt":
        own, options = own | {"sb": "yes", "warm_start_init_point": "yes"}, {}
    solve = casadi.nlpsol("plan", name, program, {"print_time": False, name: own, **options})
    first = np.append(plant.start, np.add(low, high) / 2)
    guess = {"x0": np.append(np.tile(first, plant.horizon), plant.start), "lam_g0": 0}

    def control(state):
        found = solve(p=state, lbg=floor, ubg=0, **guess)
        values = found["x"].full()[:, 0]
        guess.update(
            x0=np.append(values[len(first) :], values[-len(first) :]), lam_g0=found["lam_g"]
        )
        return values[size : len(first)]

    return control


def closed_loop(plant, controls):
    """Each controller's cost, worst violation and median seconds. They take turns."""
    step, states = symbolic(plant), [np.array(plant.start, float)] * len(controls)
    log = np.zeros((plant.steps, len(controls), 3))
    for rows in log:
        for i, control in enumerate(controls):
            began = time.perf_counter()
            action = np.asarray(control(states[i]), float)
            seconds = time.perf_counter() - began
            states[i], cost, limits = (x.full().ravel() for x in step(states[i], action))
            rows[i] = cost[0], limits.max(initial=0), seconds
    return log[..., 0].sum(0), log[..., 1].max(0), np.median(log[..., 2], 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="*", choices=PLANTS, default=PLANTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    args = parser.parse_args()
    print(
        "| Plant | Horizon | Cost over IPOPT's | Violation | IPOPT, ms | Time over IPOPT's |",
        end="",
    )
    print(" Over Fatrop's |")
    for name in args.plants:
        plant = PLANTS[name]
        ours = [planner(plant, seed=seed) for seed in args.seeds]
        controls = [solver(plant, "ipopt"), solver(plant, "fatrop"), *ours]
        costs, violations, seconds = closed_loop(plant, controls)
        assert all(x.engine == "native" for x in ours)
        print(
            f"| {name} | {plant.horizon} | {costs[2:].max() / costs[0]:.4f} | "
            f"{violations[2:].max():.0e} | {1e3 * seconds[0]:.1f} | "
            f"{seconds[2:].max() / seconds[0]:.2f} | {seconds[2:].max() / seconds[1]:.2f} |",
            flush=True,
        )
    plant = PLANTS["crane"]
    short, long = closed_loop(plant, [planner(plant, horizon=h, seed=0) for h in (30, 300)])[2]
    print(f"ten times the crane's horizon takes {long / short:.1f} times as long")
    loops(plant)


def loops(plant):
    """`simulate` beside the same loop by hand."""
    made, start = planner(plant, refine=0, iterations=3), torch.zeros(4)
    dynamics = cem.discretize(lambda x, u: torch.stack(plant.rate(x.T, u.T, torch), 1), plant.dt)

    def by_hand():
        made.reset(seed=0)
        states = [start]
        for _ in range(200):
            states.append(dynamics(states[-1][None], made(states[-1])[None])[0])

    calls = {"own": lambda: cem.simulate(made, start, 200, plant=dynamics), "hand": by_hand}
    own, hand = map(np.median, interleaved(calls).values())
    print(f"simulate takes {own / hand:.2f} times as long as a loop by hand")


if __name__ == "__main__":
    main()
