"""Fit your own Module to a plant's transitions, and plan with it."""

import gymnasium as gym
import torch
from torch import nn

import cem_torch as cem


def plant(state, action):
    """A mass on a stiffening spring."""
    position, speed = state.unbind(-1)
    speed = speed + 0.1 * (2 * action[..., 0] - position - 0.5 * position**3)
    return torch.stack([position + 0.1 * speed, speed], -1)


class Dynamics(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, 2))

    def forward(self, state, action):
        return state + 0.1 * self.net(torch.cat([state, action], -1))


def cost(state, action):
    return (state[:, 0] - 0.8) ** 2 + 0.05 * state[:, 1] ** 2


def solve(seed=0):
    """The final distance from the goal."""
    torch.manual_seed(seed)
    model = Dynamics()
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(400):
        states, actions = 4 * torch.rand(256, 2) - 2, 2 * torch.rand(256, 1) - 1
        optimizer.zero_grad()
        (model(states, actions) - plant(states, actions)).square().mean().backward()
        optimizer.step()

    planner = cem.Planner(model, cost, gym.spaces.Box(-1, 1, (1,)), horizon=12)
    run = cem.simulate(planner, torch.zeros(2), 30, plant=plant, seed=seed)
    return abs(run.states[-1, 0].item() - 0.8)


def main():
    print(f"the mass ends {solve():.3f} from its goal")


if __name__ == "__main__":
    main()
