"""Follow a moving reference, with a late actuator that cannot jump."""

from collections import deque

import gymnasium as gym
import torch

import cem_torch as cem

DT, HORIZON, DELAY = 0.1, 10, 2


def dynamics(state, action):
    position, velocity = state.chunk(2, -1)
    velocity = velocity + DT * action
    return torch.cat([position + DT * velocity, velocity], -1)


def cost(state, action, t, context):
    """The context is the reference ahead, (M, steps, 2), and t picks each row's moment."""
    reference = context[torch.arange(len(t), device=t.device), t]
    return (state[:, :2] - reference).square().sum(1) + 1e-4 * action.square().sum(1)


def figure_eight(steps):
    return torch.stack([(DT * steps).sin(), 0.5 * (2 * DT * steps).sin()], -1)


def solve(seed=0):
    """The RMS distance from the reference, once caught."""
    space = gym.spaces.Box(-3, 3, (2,))
    planner = cem.Planner(
        dynamics, cost, space, horizon=HORIZON, delay=DELAY, max_change=1.0, seed=seed
    )
    state, on_the_way, errors = torch.zeros(4), deque([torch.zeros(2)] * DELAY), []
    for now in range(80):
        reference = figure_eight(now + torch.arange(DELAY + HORIZON))
        errors.append((state[:2] - reference[0]).square().sum())
        on_the_way.append(planner(state, context=reference))
        state = dynamics(state, on_the_way.popleft())
    return torch.stack(errors[30:]).mean().sqrt().item()


def main():
    print(f"RMS distance from the reference: {solve():.3f}")


if __name__ == "__main__":
    main()
