"""The return of models learned from nothing, on reset seeds that training never used."""

import argparse
import statistics
import time

from cem_envs.evaluation import evaluate
from cem_envs.learning.learner import Learner

STEPS = {"Pendulum-v1": 1000, "CartPole-v1": 2000}


def measure(name: str, seed: int, reset_seeds: range) -> tuple[float, float]:
    """The mean return after one run of learning, and the seconds that learning took."""
    start = time.perf_counter()
    learner = Learner(name, seed=seed)
    for _ in learner.rounds(STEPS[name]):
        pass
    seconds = time.perf_counter() - start
    return statistics.fmean(evaluate(learner.task, reset_seeds, seed=seed)), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", choices=STEPS, help="default: all")
    parser.add_argument("--runs", type=int, default=5, help="training seeds")
    parser.add_argument("--first-seed", type=int, default=0, help="of training and of the resets")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.runs)
    reset_seeds = range(args.first_seed, args.first_seed + 20)

    print("| Environment | Real steps | Median | Mean return of each run | Slowest run |")
    print("|---|--:|--:|---|--:|")
    for name in [args.env] if args.env else STEPS:
        returns, seconds = zip(*(measure(name, seed, reset_seeds) for seed in seeds), strict=True)
        print(
            f"| {name} | {STEPS[name]:,} | {statistics.median(returns):.1f} "
            f"| {', '.join(f'{value:.1f}' for value in returns)} | {max(seconds):.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
