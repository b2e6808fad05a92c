"""Follow a moving reference, with a late actuator that cannot jump."""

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
    planner = cem.Planner(dynamics, cost, space, horizon=HORIZON, delay=DELAY, max_change=1.0)
    ahead = torch.arange(DELAY + HORIZON)
    run = cem.simulate(
        planner, torch.zeros(4), 80, lambda now: figure_eight(now + ahead), seed=seed
    )
    errors = run.states[30:80, :2] - figure_eight(torch.arange(30, 80))
    return errors.square().sum(1).mean().sqrt().item()


def main():
    print(f"RMS distance from the reference: {solve():.3f}")


if __name__ == "__main__":
    main()
