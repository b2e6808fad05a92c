"""Return on the real Pendulum-v1 against rollouts a step, for every method and pytorch_mppi.

All but the tuned task plan with the environment's own cost, one terminal cost and horizon 30.
"""

import argparse
import itertools

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from pytorch_mppi.mppi import MPPI_Batched

import cem_envs
from cem_envs.evaluation import evaluate

TASK, HORIZON, BUDGETS = cem_envs.get("Pendulum-v1"), 30, (16, 32, 100, 320)


def ours(seeds, rollouts, **settings):
    iterations = 2 if rollouts >= 100 else 1
    sizes = {"num_samples": rollouts // iterations, "iterations": iterations}
    return np.mean(evaluate(TASK, seeds, seed=0, **sizes, **settings))


@torch.no_grad()
def pytorch_mppi(seeds, rollouts, std, temperature):
    def cost(state, action, t):
        return TASK.cost(state, action) + (TASK.terminal_cost(state) if t == HORIZON - 1 else 0)

    torch.manual_seed(0)
    planner = MPPI_Batched(
        lambda state, action, t: TASK.dynamics(state, action),
        cost,
        nx=2,
        noise_sigma=torch.tensor([[std**2]]),
        num_envs=len(seeds),
        num_samples=rollouts,
        horizon=HORIZON,
        lambda_=temperature,
        u_max=torch.tensor([2.0]),
        step_dependent_dynamics=True,
    )
    envs, total = gym.make_vec(TASK.name, len(seeds)), 0
    envs.reset(seed=list(seeds))
    for _ in range(200):
        total += envs.step(planner.command(torch.tensor(TASK.state(envs)).float()).numpy())[1]
    return total.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0, help="of the 20 resets")
    parser.add_argument("--plot", default="quality.png")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + 20)
    grid = list(itertools.product((1.0, 3.0), (0.1, 1.0, 5.0)))
    plain = {"horizon": HORIZON, "terminated": None}
    curves = {
        "the tuned task": lambda n: ours(seeds, n),
        **{
            f"{method}, defaults": lambda n, method=method: ours(seeds, n, method=method, **plain)
            for method in ("icem", "predictive_sampling", "mppi", "cem")
        },
        "pytorch_mppi, best of 6": lambda n: max(pytorch_mppi(seeds, n, *pair) for pair in grid),
    }
    print(f"| Rollouts a step | {' | '.join(map(str, BUDGETS))} |\n|---|{'--:|' * len(BUDGETS)}")
    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for label, curve in curves.items():
        returns = [curve(rollouts) for rollouts in BUDGETS]
        print(f"| {label} | {' | '.join(f'{r:.1f}' for r in returns)} |", flush=True)
        ax.semilogx(BUDGETS, returns, "o-", label=label)
    ax.set(xlabel="rollouts a step", ylabel="mean return on Pendulum-v1")
    ax.set_xticks(BUDGETS, map(str, BUDGETS))
    ax.minorticks_off()
    ax.legend()
    plt.savefig(args.plot, dpi=90)
