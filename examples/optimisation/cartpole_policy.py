"""Train a CartPole policy without gradients on a model, then try it in Gymnasium."""

import gymnasium as gym
import matplotlib.pyplot as plt
import torch

import cem_envs
import cem_torch as cem

TASK = cem_envs.get("CartPole-v1")
# Wider than the environment's own starts, so that a policy must recover as well as balance.
STARTS = torch.tensor([3.0, 1.0, 0.2, 0.5]) * (
    torch.rand(16, 4, generator=torch.Generator().manual_seed(0)) - 0.5
)


def act(policy, state):
    return (policy(state)[..., 0] > 0).long()


def loss(policy):
    """Minus the mean number of steps survived, of 200."""
    state, alive, steps = STARTS, True, 0
    for _ in range(200):
        state = TASK.dynamics(state, act(policy, state))
        alive = alive & ~TASK.terminated(state)
        steps = steps + alive.float()
    return -steps.mean()


def solve(seed=0):
    """The policy, and its loss after each step."""
    policy = torch.nn.Linear(4, 1, bias=False)
    torch.nn.init.zeros_(policy.weight)
    optimizer = cem.optim.CEM(policy.parameters(), std=1.0, num_samples=100, seed=seed)
    return policy, [optimizer.step_vectorized(policy, loss).item() for _ in range(8)]


def evaluate(policy, episodes=10):
    """The mean return in the real environment."""
    total = 0.0
    with gym.make("CartPole-v1") as env:
        for seed in range(episodes):
            (state, _), done = env.reset(seed=seed), False
            while not done:
                action = act(policy, torch.from_numpy(state)).item()
                state, reward, terminated, truncated, _ = env.step(action)
                total, done = total + reward, terminated or truncated
    return total / episodes


def main():
    policy, losses = solve()
    print(f"Gymnasium's threshold: {gym.spec('CartPole-v1').reward_threshold:g}")
    print(f"our mean return:       {evaluate(policy):g}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(range(1, len(losses) + 1), [-value for value in losses], "o-")
    ax.set(xlabel="optimiser step", ylabel="steps survived in training, of 200")
    plt.savefig("cartpole_policy.png")


if __name__ == "__main__":
    main()
