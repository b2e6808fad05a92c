"""`identify` on measured logs, and the observer on plants that are not their models.

The logs are read from DATA/logs: cascaded_tanks.csv, of the Cascaded Tanks benchmark (Schoukens,
Mattsson, Wigren and Noël), and emps_train.csv and emps_test.csv, of the EMPS benchmark (Janot,
Gautier and Brunot) as Forgione reduced it to 200 Hz.
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
import torch
from timing import interleaved
from torch import nn

import cem_torch as cem


class Tanks(nn.Module):
    """Two tanks that drain by Torricelli's law. The upper one overflows, partly into the lower."""

    def __init__(self):
        super().__init__()
        self.flows = nn.Parameter(torch.full((4,), 0.05))
        self.caught, self.offset = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.zeros(()))

    def forward(self, state, pump):
        drained, received, lost, pumped = 4 * self.flows
        upper, lower = state.unbind(1)
        above, below = state.clamp(min=0).sqrt().unbind(1)
        upper = upper + pumped * pump[:, 0] - drained * above
        lower = lower + received * above - lost * below + self.caught * (upper - 10).relu()
        return torch.stack([upper.clamp(max=10), lower.minimum(10 - self.offset)], 1)

    def level(self, state):
        return state[:, 1:] + self.offset


class Joint(nn.Module):
    """A mass with viscous and dry friction, and a steady force."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([2.0, 1, 1, 0]))

    def forward(self, state, force):
        place, speed = state.chunk(2, 1)
        forces = torch.cat([force, -speed, -(100 * speed).tanh()], 1)
        speed = speed + 0.005 * (forces @ self.weights[:3, None] - self.weights[3])
        return torch.cat([place + 0.005 * speed, speed], 1)

    def level(self, state):
        return state[:, :1]


def read(folder):
    """Each log's training record, its test record, the rows given, its unit, and its physics."""
    tanks = np.genfromtxt(folder / "cascaded_tanks.csv", delimiter=",", skip_header=1).T
    paths = (folder / f"emps_{part}.csv" for part in ("train", "test"))
    emps = [np.loadtxt(x, delimiter=",", skiprows=1, usecols=(5, 3)).T for x in paths]
    return {
        "Cascaded Tanks, V": (tanks[[0, 2]], tanks[[1, 3]], 50, 1, Tanks, [5.0, 5.0]),
        "EMPS, mm": (*emps, 20, 125, Joint, [-1.0, 0.0]),
    }


def logs(args):
    print("| Log | Model | Test error of each seed | Slowest fit, s |\n|---|---|---|--:|")
    for name, (train, (inputs, outputs), given, unit, physics, start) in read(
        args.data / "logs"
    ).items():
        for has_physics in (False, True):
            errors, seconds = [], []
            for seed in args.seeds[:1] if has_physics else args.seeds:  # that fit draws nothing
                known = {"dynamics": (x := physics()), "measure": x.level, "start": start}
                began = time.perf_counter()
                model = cem.learning.identify(*train, seed=seed, **known if has_physics else {})
                seconds.append(time.perf_counter() - began)
                run = model.simulate(inputs, outputs[:given])[:, 0]
                errors.append(f"{unit * np.sqrt(np.mean((run - outputs)[given:] ** 2)):.3g}")
            form = model.report.splitlines()[0]
            print(f"| {name} | {form} | {', '.join(errors)} | {max(seconds):.0f} |", flush=True)


def growth(args):
    figures = []
    for rows in (1000, 1000, 10_000):  # the first one builds
        rng = np.random.default_rng(0)
        inputs = rng.normal(size=rows // 10).repeat(10)
        outputs = np.convolve(np.tanh(inputs), 0.9 ** np.arange(60))[:rows] + rng.normal(
            0, 0.1, rows
        )
        tracemalloc.start()
        began = time.perf_counter()
        cem.learning.identify(inputs, outputs, seed=0)
        figures.append((time.perf_counter() - began, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    seconds, memory = np.divide(figures[2], figures[1])
    print(
        f"ten times the rows: {seconds:.1f} times the time, {memory:.1f} times the arrays' memory"
    )


def drone(mass, wind, xp=torch):
    """Position, speed, roll and pitch, under a thrust and the two angles that are asked for."""

    def rate(x, u):
        roll, pitch, lift = x[..., 6], x[..., 7], u[..., 0] / mass
        upward = lift * xp.cos(roll)
        forces = [upward * xp.sin(pitch) + wind[0] / mass, wind[1] / mass - lift * xp.sin(roll)]
        forces = xp.stack([*forces, upward * xp.cos(pitch) - 9.81], -1)
        return xp.concatenate([x[..., 3:6], forces, (u[..., 1:] - x[..., 6:]) / 0.15], -1)

    return lambda x, u: x + 0.05 * rate(x + 0.025 * rate(x, u), u)


def four_tanks(pumps, leak):
    """Johansson's, in cm, V and s."""
    holes, areas = torch.tensor([0.071, 0.057] * 2), torch.tensor([28.0, 32.0] * 2)
    pipes = pumps * torch.tensor([[0.7 * 3.33, 0, 0, 0.3 * 3.33], [0, 0.6 * 3.35, 0.4 * 3.35, 0]])
    drains = torch.tensor([[-leak, 0, 0, 0], [0, -1, 0, 0], [1, 0, -1, 0], [0, 1, 0, -1.0]])
    return cem.discretize(
        lambda x, u: (u @ pipes + (holes * (1962 * x.clamp(min=1e-3)).sqrt()) @ drains) / areas, 3
    )


def drone_cost(x, u, previous_action):
    effort = (u - previous_action).square() @ u.new_tensor([0.1, 5, 5])
    return 10 * (x[:, :3] - 1).square().sum(1) + x[:, 3:6].square().sum(1) + effort


def tank_cost(x, u, previous_action):
    return (x[:, :2] - 14).square().sum(1) + (u - previous_action).square().sum(1)


DRONE_STDS = {"sensor_std": 0.01, "process_std": 1e-3, "drift_std": [0] * 3 + [1e-3] * 3 + [0] * 2}
TANK_STDS = {"sensor_std": 0.05, "process_std": 5e-3, "drift_std": [3e-3, 3e-3, 0, 0]}
WRONG = {
    "drone, m": (
        (drone(1, (0, 0)), drone(1.3, (1.5, -1)), drone_cost, ([0, -0.5, -0.5], [20, 0.5, 0.5])),
        (torch.zeros(8), torch.ones(3), DRONE_STDS),
    ),
    "tanks, cm": (
        (four_tanks(1, 1), four_tanks(0.85, 1.2), tank_cost, ([0, 0], [10, 10])),
        (torch.tensor([12.4, 12.7, 1.8, 1.4]), torch.full((2,), 14.0), TANK_STDS),
    ),
}


def offset(name, seed, observes=True):
    """How far the mean of the last 100 of 300 steps is from the goal."""
    (model, real, cost, space), (start, goal, stds) = WRONG[name]
    observer = cem.Observer(model, start, measure=lambda x: x[:, : len(goal)], **stds)
    generator = torch.Generator().manual_seed(seed)

    def sense(state, last_action):
        noise = stds["sensor_std"] * torch.randn(len(goal), generator=generator)
        return observer(state[: len(goal)] + noise, last_action)

    planner = cem.Planner(observer.dynamics, cost, space, compile=True)
    run = cem.simulate(
        planner, start, 300, plant=real, sense=sense if observes else None, seed=seed
    )
    return float((run.states[201:, : len(goal)].mean(0) - goal).norm())


def offsets(args):
    print("| Plant | Sensor's std | Offset with the true state | Observed |\n|---|--:|--:|--:|")
    for name, (_, (*_, stds)) in WRONG.items():
        plain, observed = (max(offset(name, seed, x) for seed in args.seeds) for x in (False, True))
        print(f"| {name} | {stds['sensor_std']} | {plain:.3f} | {observed:.4f} |")


def speed(args):
    """filterpy's state has only the three drifts that there are."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    model, action, reading = drone(1, (0, 0), np), np.array([9.81, 0, 0]), np.zeros(3)

    def moved(x, dt):
        reached = np.concatenate([model(x[:8], action), x[8:]])
        reached[3:6] += x[8:]
        return reached

    peer = UnscentedKalmanFilter(
        11, 3, 0.05, lambda x: x[:3], moved, MerweScaledSigmaPoints(11, 1, 2, 0)
    )
    peer.P, peer.Q, peer.R = 1e-4 * peer.P, 1e-6 * peer.Q, 1e-4 * peer.R
    ours = cem.Observer(drone(1, (0, 0)), torch.zeros(8), measure=lambda x: x[:, :3], **DRONE_STDS)
    calls = {
        "ours": lambda: ours(reading, action),
        "peer": lambda: (peer.predict(), peer.update(reading)),
    }
    own, theirs = map(np.median, interleaved(calls).values())
    print(
        f"a step for the drone: {1e6 * own:.0f} us, {theirs / own:.1f} times as fast as filterpy's"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (logs, growth, offsets, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3, 6))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for part in arguments.parts:
        parts[part](arguments)
