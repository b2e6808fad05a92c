"""Plan in a latent space over three steps, with a learned policy and value, as TD-MPC does."""

import gymnasium as gym
import torch
from torch import nn

import cem_torch as cem

DISCOUNT = 0.9


def plant(state, action):
    """A point mass, and the cost of its distance from the origin."""
    speed = state[..., 1:] + 0.2 * action
    return torch.cat([state[..., :1] + 0.2 * speed, speed], -1), state[..., 0].abs()


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.SiLU(), nn.Linear(32, outputs))


class WorldModel(nn.Module):
    def __init__(self, size=6):
        super().__init__()
        self.encode, self.change = nn.Linear(2, size, bias=False), nn.Linear(size + 1, size)
        self.price, self.value, self.actor = (network(size, 1) for _ in range(3))

    def dynamics(self, latent, action):
        return latent + self.change(torch.cat([latent, action], -1))

    def cost(self, latent, action):
        return self.price(latent)

    def policy(self, latent):
        return self.actor(latent).tanh()


def train(model):
    actor = torch.optim.Adam(model.actor.parameters(), 0.005)
    rest = torch.optim.Adam([p for n, p in model.named_parameters() if "actor" not in n], 0.01)
    for _ in range(700):
        state, action = 4 * torch.rand(256, 2) - 2, 2 * torch.rand(256, 1) - 1
        following, cost = plant(state, action)
        latent = model.encode(state)
        with torch.no_grad():
            target = model.encode(following)
            onward = model.value(model.dynamics(latent, model.policy(latent)))[:, 0]
        errors = (
            10 * (model.dynamics(latent, action) - target),
            model.price(latent)[:, 0] - cost,
            model.value(latent.detach())[:, 0] - (cost + DISCOUNT * onward),
        )
        rest.zero_grad()
        sum(error.square().mean() for error in errors).backward()
        rest.step()
        actor.zero_grad()
        model.value(
            model.dynamics(latent.detach(), model.policy(latent.detach()))
        ).mean().backward()
        actor.step()


def solve(seed=0):
    """The cost of an episode, without and with the policy and value."""
    torch.manual_seed(seed)
    model = WorldModel()
    train(model)
    totals = []
    for guidance in ({}, {"policy": model.policy, "terminal_cost": model.value}):
        space = gym.spaces.Box(-1, 1, (1,))
        planner = cem.Planner(
            model.dynamics, model.cost, space, horizon=3, discount=DISCOUNT, seed=seed, **guidance
        )
        state, total = torch.tensor([1.5, 0.0]), 0.0
        for _ in range(50):
            state, cost = plant(state, planner(model.encode(state)))
            total += cost.item()
        totals.append(total)
    return totals


def main():
    print("cost of an episode: {:.1f} alone, {:.1f} with policy and value".format(*solve()))


if __name__ == "__main__":
    main()
