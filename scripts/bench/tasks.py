"""Each ready task's return in the real environment, at its tuned settings."""

import argparse

import cem_envs
from cem_envs.evaluation import evaluate, summarize


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    modelled = [name for name in cem_envs.names() if isinstance(cem_envs.get(name), cem_envs.Task)]
    parser.add_argument("tasks", nargs="*", default=modelled, help="default: all but MuJoCo's")
    parser.add_argument("--first-seed", type=int, default=0, help="of the 20 resets")
    parser.add_argument("--planner-seed", type=int, default=0)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + 20)

    print("| Task | Horizon | Rollouts a step | Mean return | Standard error | Worst |")
    print("|---|--:|--:|--:|--:|--:|")
    for task in map(cem_envs.get, args.tasks):
        result = summarize(evaluate(task, seeds, seed=args.planner_seed))
        rollouts = task.settings["num_samples"] * task.settings["iterations"]
        print(
            f"| {task.name} | {task.settings['horizon']} | {rollouts} "
            f"| {result['mean_return']:.1f} | {result['standard_error']:.1f} "
            f"| {min(result['returns']):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
