"""The MuJoCo tasks' returns in the real environments, and the planner's cost over bare MuJoCo."""

import argparse
import statistics
import time
from dataclasses import replace
from typing import Any

import gymnasium as gym
import mujoco
import mujoco.rollout
import numpy as np
import torch
from timing import interleaved

import cem_envs

GAIT = cem_envs.get("HalfCheetah-v5").settings["method"]

# A row's task, its episodes, and what it changes in the task's settings.
ROWS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "pendulum": ("InvertedPendulum-v5", 3, {}),
    "double-pendulum": ("InvertedDoublePendulum-v5", 3, {}),
    "reacher": ("Reacher-v5", 20, {}),
    "swimmer": ("Swimmer-v5", 3, {}),
    "hopper": ("Hopper-v5", 3, {}),
    "walker": ("Walker2d-v5", 3, {}),
    "cheetah": ("HalfCheetah-v5", 3, {}),
    "cheetah-no-recall": ("HalfCheetah-v5", 3, {"method": replace(GAIT, recall=0)}),
    "cheetah-cem": ("HalfCheetah-v5", 3, {"method": "cem", "num_samples": 20, "iterations": 5}),
    "cheetah-1000": ("HalfCheetah-v5", 3, {"num_samples": 333}),
}


def episode(
    name: str, seed: int, threads: int, overrides: dict[str, Any]
) -> tuple[float, int, bool]:
    """The return, the number of steps, and whether the robot fell."""
    task = cem_envs.get(name)
    planner = task.planner(seed=seed, num_threads=threads, **overrides)
    rewards, fell, truncated = [], False, False
    with gym.make(name) as env:
        env.reset(seed=seed)
        while not (fell or truncated):
            _, reward, fell, truncated, _ = env.step(planner(task.state(env)))
            rewards.append(reward)
    return sum(rewards), len(rewards), fell


def returns(row: str, first_seed: int, episodes: int | None, threads: int) -> None:
    name, default, overrides = ROWS[row]
    results, start = [], time.perf_counter()
    for seed in range(first_seed, first_seed + (episodes or default)):
        results.append(episode(name, seed, threads, overrides))
        print("  {} seed {}: {:.2f} in {} steps".format(row, seed, *results[-1][:2]), flush=True)
    totals, steps, falls = zip(*results, strict=True)
    print(
        f"{row}: mean return {statistics.fmean(totals):.2f}, worst {min(totals):.2f}, "
        f"{sum(falls)} falls, {1000 * (time.perf_counter() - start) / sum(steps):.0f} ms a step",
        flush=True,
    )


def overhead(threads: int, samples: int, steps: int) -> None:
    """Time HalfCheetah's planning steps against `mujoco.rollout` of the very same controls."""
    task, tried = cem_envs.get("HalfCheetah-v5"), []

    def noting_cost(trajectory: Any, actions: torch.Tensor) -> torch.Tensor:
        tried.append(actions)
        return task.cost(trajectory, actions)

    planner = task.planner(seed=0, num_samples=samples, num_threads=threads)
    spy = task.planner(seed=0, num_samples=samples, cost=noting_cost)
    env = gym.make(task.name)
    env.reset(seed=0)
    starter = task.planner(seed=0)
    for _ in range(40):  # get up to speed
        env.step(starter(task.state(env)))

    model, data, substeps = (env.get_wrapper_attr(x) for x in ("model", "data", "frame_skip"))
    physics = mujoco.mjtState.mjSTATE_FULLPHYSICS
    states, work = [], []
    for _ in range(steps):
        states.append(task.state(env))
        start = np.empty(mujoco.mj_stateSize(model, physics))
        mujoco.mj_getState(model, data, start, physics)
        env.step(spy(states[-1]))
        work += [(start, actions.numpy().repeat(substeps, 1)) for actions in tried]
        tried.clear()

    def plan() -> None:
        planner.reset(seed=0)
        for state in states:
            planner(state)

    def bare() -> None:
        for start, controls in work:
            pool.rollout(model, scratch, start, controls)

    scratch = [mujoco.MjData(model) for _ in range(threads)]
    with mujoco.rollout.Rollout(nthread=threads if threads > 1 else 0) as pool:
        times = interleaved({"plan": plan, "bare": bare}, rounds=8)
    ours, theirs = (1000 * np.median(times[name]) / steps for name in ("plan", "bare"))
    print(
        f"overhead at {planner.num_rollouts} rollouts: {ours:.1f} ms a step, "
        f"bare {theirs:.1f} ms, ratio {ours / theirs:.3f}"
    )


def main() -> None:
    known = [*ROWS, "overhead"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(known)}; default: all")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--first-seed", type=int, default=0, help="of the resets and planners")
    parser.add_argument("--episodes", type=int, help="default: 3, and 20 for Reacher")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(known):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    torch.set_num_threads(1)  # its idle threads would spin on MuJoCo's cores
    for row in args.rows or known:
        if row == "overhead":
            overhead(args.threads, samples=33, steps=10)
            overhead(args.threads, samples=333, steps=1)
        else:
            returns(row, args.first_seed, args.episodes, args.threads)


if __name__ == "__main__":
    main()
