"""What a search costs beyond a large model: its share of the time, and its memory."""

import multiprocessing
import resource
import statistics
import time

import torch
from torch import nn

import cem_torch as cem

SPACE, SETTINGS = ([-1] * 10, [1] * 10), {"horizon": 5, "action_block": 5, "seed": 0}
SAMPLES, LATENT = 300, (196, 384)


def to_goal(z, context):
    return (z - context).square_().flatten(1).mean(1)


def own_share(envs, samples, iterations, size=192, width=830):
    """Of a `solve`, beside a network of a million weights. It includes the calls of the cost."""
    layers = nn.Linear(size + 10, width), nn.Linear(width, width), nn.Linear(width, size)
    net, spent = nn.Sequential(layers[0], nn.SiLU(), layers[1], nn.SiLU(), layers[2]), []

    def dynamics(z, action):
        began = time.perf_counter()
        z = z + net(torch.cat([z, action], 1))
        spent.append(time.perf_counter() - began)
        return z

    budget = {"num_samples": samples, "iterations": iterations}
    planner = cem.Planner(dynamics, None, SPACE, terminal_cost=to_goal, **budget, **SETTINGS)
    shares = []
    for _ in range(5):
        spent.clear()
        began = time.perf_counter()
        planner.solve(*torch.randn(2, envs, size))
        shares.append(1 - sum(spent) / (time.perf_counter() - began))
    return statistics.median(shares)


def shift(z, action):
    return z + action[:, :1, None]


def by_hand(latents, goals):
    for z, goal in zip(latents, goals, strict=True):
        for action in torch.randn(5, SAMPLES, 10):
            z = shift(z, action)
        to_goal(z, goal)


def stepwise(latents, **settings):
    settings |= {"num_samples": SAMPLES, "num_envs": len(latents), **SETTINGS}
    return cem.Planner(shift, None, SPACE, terminal_cost=to_goal, **settings)


def a_call(latents, goals):
    stepwise(latents)(latents, goals)


def a_solve(latents, goals):
    stepwise(latents).solve(latents, goals)


def added_memory(work, envs):
    inputs, before = torch.randn(2, envs, *LATENT), resource.getrusage(resource.RUSAGE_SELF)
    work(*inputs)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before.ru_maxrss


def peak(work, envs):
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        return fresh.apply(added_memory, (work, envs))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for envs in 2, 8:  # first, since a new process inherits this one's peak
        loop = peak(by_hand, envs)
        ratios = (
            f"{peak(work, envs) / loop:.1f} for {work.__name__}" for work in (a_call, a_solve)
        )
        print(f"memory over a loop by hand, {envs} environments:", ", ".join(ratios), flush=True)
    for budget in (50, 8), (256, 3), (300, 30):
        shares = (f"{own_share(envs, *budget):.0%} for a batch of {envs}" for envs in (1, 10))
        print("own work at {} x {}:".format(*budget), ", ".join(shares), flush=True)
