"""Tune a cost's weights over a batch of closed loops, on cranes that differ from the model."""

import torch

import cem_torch as cem

PLANTS = 8  # that each candidate is tried on
START = torch.tensor([-2.0, 0, 0, 0])  # position, speed, the rope's angle, and its rate


def crane(state, action, rope=1.0, motor=1.0):
    _, speed, angle, spin = state.unbind(1)
    push = motor * action[:, 0]
    return torch.stack([speed, push, spin, -(9.81 * angle.sin() + push * angle.cos()) / rope], 1)


def cost(state, action, context):
    """The context holds the logarithms of three weights."""
    squares = torch.cat([state[:, 1:3], action], 1).square()
    return state[:, 0] ** 2 + (context.exp() * squares).sum(1)


planner = cem.Planner(
    cem.discretize(crane, 0.15), cost, (-2, 2), horizon=10, num_samples=32, compile=True
)


def score(weights, seed):
    """For candidates (N, 3), what we really mind: how far the load is off, and how it swings."""
    draws = torch.rand(2, PLANTS, generator=torch.Generator().manual_seed(seed))
    ropes, motors = (0.6 + 0.8 * draws).tile(len(weights))
    plant = cem.discretize(lambda state, action: crane(state, action, ropes, motors), 0.15)
    context = weights.repeat_interleave(PLANTS, 0)
    run = cem.simulate(planner, START, 40, context, plant, num_envs=len(context))
    misses = run.states[..., 0].abs() + 5 * run.states[..., 2].abs()
    return misses.view(len(weights), -1).mean(1)


def solve(seed=0):
    """The tuned weights; and the scores before and after, on plants that tuning has not seen."""
    start, budget = torch.zeros(3), {"num_samples": 24, "max_iterations": 8, "seed": seed}
    best = cem.minimize(lambda x: score(x, seed), low=start - 5, high=start + 5, **budget).x
    return best.exp(), *score(torch.stack([start, best]), seed + 1000).tolist()


def main():
    weights, before, after = solve()
    print("weights of speed, angle and effort:", *(f"{x:.2g}" for x in weights))
    print(f"on new cranes, the score falls from {before:.3f} to {after:.3f}")


if __name__ == "__main__":
    main()
