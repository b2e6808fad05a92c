"""The agent on Gymnasium tasks, beside Stable-Baselines3's SAC, or its DQN for discrete actions.

Each run is on one core, and is kept in FOLDER as it ends. A run that is there is not made again.
"""

import argparse
import json
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import gymnasium as gym
import torch

import cem_torch as cem

STEPS = {
    "HalfCheetah-v5": 30_000,
    "Hopper-v5": 30_000,
    "LunarLanderContinuous-v3": 30_000,
    "MountainCarContinuous-v0": 15_000,
    "Acrobot-v1": 15_000,
    "Reacher-v5": 10_000,
    "InvertedDoublePendulum-v5": 5_000,
    "CartPole-v1": 5_000,
    "Pendulum-v1": 2_000,
}
STAGES = 6  # of a run, after each of which it is scored


def returns(name: str, act: Callable, reset: Callable = lambda: None) -> list[float]:
    """Over the reset seeds 0 to 9, or 0 to 19 on Pendulum."""
    env, totals = gym.make(name), []
    for seed in range(20 if name == "Pendulum-v1" else 10):
        (observation, _), total, over = env.reset(seed=seed), 0.0, False
        reset()
        while not over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, over = total + float(reward), terminated or truncated
        totals.append(total)
    return totals


def agent(name: str, seed: int) -> tuple[Callable, Callable]:
    """A function that learns for some steps, and one that scores what was learned."""
    learner = cem.learning.Agent(name, seed=seed)
    return learner.learn, lambda: {
        "planner": returns(name, learner, learner.reset),
        "policy": returns(name, learner.policy),
    }


def peer(name: str, seed: int) -> tuple[Callable, Callable]:
    from stable_baselines3 import DQN, SAC

    env = gym.make(name)
    kind = SAC if isinstance(env.action_space, gym.spaces.Box) else DQN
    learner = kind("MlpPolicy", env, seed=seed, device="cpu")
    return (
        lambda steps: learner.learn(steps, reset_num_timesteps=False),
        lambda: {"policy": returns(name, lambda x: learner.predict(x, deterministic=True)[0])},
    )


def run(who: Callable, name: str, seed: int, path: Path) -> None:
    torch.set_num_threads(1)
    (learn, score), stages, steps = who(name, seed), [], 0
    for stage in range(1, STAGES + 1):
        more, start = stage * STEPS[name] // STAGES - steps, time.perf_counter()
        learn(more)
        steps += more
        stages.append({"steps": steps, "seconds": time.perf_counter() - start, **score()})
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    path.write_text(json.dumps({"stages": stages, "gigabytes": gigabytes}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--envs", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--peer-seeds", nargs="*", type=int, default=[0])
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    runs = [
        (who, name, seed, args.folder / f"{name}-{who.__name__}-{seed}.json")
        for name in args.envs
        for who, seeds in ((agent, args.seeds), (peer, args.peer_seeds))
        for seed in seeds
    ]
    with ProcessPoolExecutor(args.jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        for future in [pool.submit(run, *each) for each in runs if not each[-1].exists()]:
            future.result()


if __name__ == "__main__":
    main()
