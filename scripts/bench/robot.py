"""Collisions of the vehicle under risk measures and a constraint; latency under a time limit."""

import argparse
import time

import gymnasium as gym
import numpy as np

import cem_envs

TASK = cem_envs.get("cem_envs/Vehicle-v0")
NOISE, EPISODES = 0.03, 100


def episodes(label, noise, first_seed, **settings):
    planner = TASK.planner(num_envs=EPISODES, seed=0, **settings)
    envs = gym.make_vec(TASK.name, EPISODES, vectorization_mode="sync", noise=noise)
    envs.reset(seed=first_seed)
    running, (collided, arrived, steps) = np.ones(EPISODES, bool), np.zeros((3, EPISODES))
    while running.any():
        *_, terminated, truncated, info = envs.step(planner(TASK.state(envs), TASK.context(envs)))
        collided += running & info["collision"]
        arrived += running & info["success"]
        steps += running
        running &= ~(terminated | truncated)
    duration = steps[arrived > 0].mean()
    print(f"| {label} | {collided.sum():.0f} | {arrived.sum():.0f} | {duration:.1f} |", flush=True)


def collisions(first_seed):
    def noisy(state, action, noise):
        return TASK.dynamics(state, action) + NOISE * noise

    def cost(state, action, next_state, context):
        """Time, and a price on contact itself: no margin is built in."""
        return 1 + 5 * (TASK.clearance(next_state, context) < 0)

    def contact(state, action, next_state, context):
        return 1e-4 - TASK.clearance(next_state, context)  # the margin covers float32 rounding

    def duration(state, action):
        return 1 + 0 * state[:, 0]

    print("| Planner | Collisions | Arrivals | Steps to arrive |\n|---|--:|--:|--:|")
    uncertain = {"dynamics": noisy, "cost": cost, "particles": 32, "horizon": 10, "num_samples": 24}
    episodes("noisy, mean", NOISE, first_seed, **uncertain)
    episodes("noisy, CVaR", NOISE, first_seed, **uncertain, risk="cvar", tail_fraction=1 / 16)
    episodes(
        "exact, constraint",
        0,
        first_seed,
        cost=duration,
        constraint=contact,
        horizon=20,
        num_samples=64,
    )


def latency(limit=0.010):
    print("| Mode | One iteration, ms | Iterations a step | Median, ms | p99, ms |")
    print("|---|--:|--:|--:|--:|")
    task, state = cem_envs.get("Pendulum-v1"), np.array([3.0, 0.0])
    for compile in (False, True):
        settings = {"horizon": 20, "num_samples": 256, "compile": compile, "seed": 0}
        one = task.planner(iterations=1, **settings)
        limited = task.planner(iterations=1000, time_limit=limit, **settings)
        times = {one: [], limited: []}
        for planner in times:
            planner.warm_up(state)
        for _ in range(1000):
            for planner, durations in times.items():
                start = time.perf_counter()
                planner(state)
                durations.append(1000 * (time.perf_counter() - start))
        median, p99 = np.percentile(times[limited], [50, 99])
        count = np.median([limited.plan(state).iterations for _ in range(21)])
        mode = "compiled" if compile else "eager"
        print(f"| {mode} | {np.median(times[one]):.2f} | {count:.0f} | {median:.2f} | {p99:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["collisions", "latency"])
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    collisions(args.first_seed) if args.part == "collisions" else latency()
