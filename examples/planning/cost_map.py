"""Drive a wheeled robot across a cost map, with a speed limit in one zone."""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch

import cem_torch as cem

DT, CELL, WIDTH, DEPTH = 0.15, 0.05, 8.0, 4.0  # seconds and metres
START, GOAL = torch.tensor([0.5, 1.0, 0.0]), torch.tensor([7.3, 3.0])
PILLARS = torch.tensor([[2.0, 1.2], [3.3, 2.8], [4.5, 1.3], [6.1, 2.6]])
RADIUS = 0.5  # of a pillar, widened by the robot's own
SLOW_ZONE, SLOW = (3.0, 4.5), 0.4  # between these x, in m/s
WHEELS = gym.spaces.Box(np.float32([-0.3, -1.5]), np.float32([1.0, 1.5]))  # speed and turn rate


def clearance(points):
    return torch.cdist(points, PILLARS).amin(-1) - RADIUS


def make_map():
    """(columns, rows): 1 inside an obstacle, and fading around it."""
    x, y = (torch.arange(CELL / 2, size, CELL) for size in (WIDTH, DEPTH))
    return (-8 * clearance(torch.cartesian_prod(x, y)).clamp(min=0)).exp().view(len(x), len(y))


MAP = make_map()


def dynamics(state, action):
    (speed, turn), heading = action.unbind(-1), state[..., 2]
    return state + DT * torch.stack([speed * heading.cos(), speed * heading.sin(), turn], -1)


def cost(state, action, previous_action):
    """For a batch of robots with a map each, name `env_index` and read maps[env_index, i, j]."""
    i, j = (state[:, :2] / CELL).long().unbind(1)
    danger = MAP[i.clamp(0, MAP.shape[0] - 1), j.clamp(0, MAP.shape[1] - 1)]
    effort = 0.05 * action.square().sum(1) + (action - previous_action).square().sum(1)
    return (state[:, :2] - GOAL).norm(dim=1) + 3 * danger + 100 * (danger == 1) + effort


def solve(seed=0):
    """The states (T, 3) that the robot passes, and the action (T, 2) taken in each."""
    braking_beats_speeding_up = gym.spaces.Box(np.float32([-0.3, -0.5]), np.float32([0.1, 0.5]))
    planner = cem.Planner(
        dynamics, cost, WHEELS, horizon=25, max_change=braking_beats_speeding_up, seed=seed
    )
    state, states, actions = START, [], []
    for _ in range(100):
        top = SLOW if SLOW_ZONE[0] < state[0] < SLOW_ZONE[1] else 1.0
        states.append(state)
        actions.append(planner(state, bounds=(WHEELS.low, [top, 1.5])))
        state = dynamics(state, actions[-1])
    return torch.stack(states), torch.stack(actions)


def main():
    states, actions = solve()
    path = states[:, :2]
    print(f"the robot stops {100 * (path[-1] - GOAL).norm():.1f} cm from its goal")
    print(f"it passes no pillar closer than {100 * clearance(path).min():.0f} cm")

    _, (top, bottom) = plt.subplots(2, figsize=(7, 5.5), height_ratios=[2, 1], layout="constrained")
    top.imshow(MAP.T, origin="lower", extent=(0, WIDTH, 0, DEPTH), cmap="Greys")
    top.axvspan(*SLOW_ZONE, color="gold", alpha=0.25, label=f"at most {SLOW} m/s")
    top.plot(*path.T, ".-", label="driven")
    top.plot(*GOAL, "*", color="C2", markersize=14, label="goal")
    top.set(xlabel="x, m", ylabel="y, m")
    top.legend(loc="upper left")
    bottom.plot(DT * np.arange(len(actions)), actions, label=["speed, m/s", "turn rate, rad/s"])
    bottom.set(xlabel="seconds")
    bottom.legend()
    plt.savefig("cost_map.png")


if __name__ == "__main__":
    main()
