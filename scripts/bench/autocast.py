"""What bfloat16 does to the return, planning Pendulum-v1 with a 3 x 200 network."""

import math

import numpy as np
import torch
from torch import nn

import cem_envs
from cem_envs.evaluation import evaluate

TASK = cem_envs.get("Pendulum-v1")
torch.manual_seed(0)
layers = [layer for size in (4, 200, 200) for layer in (nn.Linear(size, 200), nn.SiLU())]
net = nn.Sequential(*layers, nn.Linear(200, 2))


def dynamics(state, action):
    angle, speed = state.unbind(-1)
    return state + net(torch.stack([angle.sin(), angle.cos(), speed / 4, action[:, 0]], -1))


optimizer, updates = torch.optim.Adam(net.parameters(), 0.003), 1500
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
for _ in range(updates):
    sample = (2 * torch.rand(256, 3) - 1) * torch.tensor([math.pi, 8, 2])
    state, action = sample.split([2, 1], 1)
    optimizer.zero_grad()
    (dynamics(state, action) - TASK.dynamics(state, action)).square().mean().backward()
    optimizer.step()
    schedule.step()

for autocast in (None, torch.bfloat16):
    settings = {"dynamics": dynamics, "num_samples": 32, "iterations": 1, "horizon": 35, "seed": 0}
    returns = evaluate(TASK, range(20), autocast=autocast, **settings)
    print(f"{autocast or torch.float32}: mean return {np.mean(returns):.1f}")
