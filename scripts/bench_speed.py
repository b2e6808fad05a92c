"""Time one compiled iteration beside pytorch_mppi, on the same functions."""

import math
import statistics
import time

import gymnasium as gym
import torch
from pytorch_mppi import MPPI

import cem_torch as cem


def dynamics(state, action):
    angle, speed = state[:, 0], state[:, 1]
    speed = (speed + 0.05 * (15 * torch.sin(angle) + 3 * action[:, 0])).clamp(-8, 8)
    return torch.stack([angle + 0.05 * speed, speed], dim=1)


def cost(state, action):
    angle = (state[:, 0] + math.pi) % (2 * math.pi) - math.pi
    return angle**2 + 0.1 * state[:, 1] ** 2 + 0.001 * action[:, 0] ** 2


size = {"num_samples": 1024, "horizon": 30}
peers = [MPPI(dynamics, cost, 2, torch.eye(1), u_max=torch.tensor(2.0), **size) for _ in range(2)]
peers[1].compile()
space = gym.spaces.Box(-2, 2, (1,))
calls = {
    "pytorch_mppi": peers[0].command,
    "pytorch_mppi, compiled": peers[1].command,
    "cem_torch": cem.Planner(dynamics, cost, space, iterations=1, compile=True, **size),
}
state = torch.tensor([3.0, 0.0])
times = {name: [] for name in calls}
with torch.no_grad():
    for _ in range(20):
        for name, call in calls.items():
            for _ in range(20):
                start = time.perf_counter()
                call(state)
                times[name].append(time.perf_counter() - start)
medians = {name: statistics.median(values) for name, values in times.items()}
for name, median in medians.items():
    print(f"{name:24} {1e6 * median:8.0f} us {median / medians['cem_torch']:6.1f}x")
