"""Compare CEM, iCEM, MPPI and predictive sampling at equal rollouts."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import cem_envs
from cem_envs.cli import environments, options
from cem_envs.cli.output import number, table
from cem_envs.evaluation import evaluate, summarize
from cem_torch.extras import require


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, episodes=10)
    parser.add_argument(
        "--plot",
        type=options.output_file(".png", ".svg", ".pdf"),
        metavar="FILE",
        help="draw the returns to a .png, .svg or .pdf",
    )


def execute(args: argparse.Namespace) -> None:
    name = environments.resolve(args.env)
    if name not in cem_envs.names():
        raise ValueError(f"{name} has no ready task to compare on; `cem-torch list` names them")
    task = cem_envs.get(name)
    budget, execution = options.budget(task.settings, args), options.execution(task, args)
    figure = (
        require("matplotlib.figure", "plot").Figure(layout="constrained") if args.plot else None
    )
    seeds = range(args.seed, args.seed + args.episodes)
    title = (
        f"{task.name}: horizon {budget['horizon']}, {budget['iterations']} x "
        f"{budget['num_samples']} rollouts a step, reset seeds {seeds[0]}-{seeds[-1]}"
    )

    results: dict[str, dict[str, Any]] = {}
    try:
        with tqdm(options.METHODS, unit="method", leave=False, disable=None) as bar:
            for method in bar:
                returns = evaluate(task, seeds, method=method, **budget, **execution)
                results[method] = summarize(returns)
    finally:
        if results:
            report = {"env": task.name, "seed": args.seed, **budget, "methods": results}
            print(json.dumps(report) if args.json else f"{title}\n{_tabulate(results)}")
            if figure is not None:
                _draw(figure, title, results, args.plot)


def _tabulate(results: dict[str, dict[str, Any]]) -> str:
    rows = [
        [options.METHODS[method], number(result["mean_return"]), number(result["standard_error"])]
        for method, result in results.items()
    ]
    return table(["method", "mean return", "standard error"], rows, align="<>>")


def _draw(figure: Any, title: str, results: dict[str, dict[str, Any]], path: Path) -> None:
    """Each method's episodes, in the order of their seeds, under their mean and standard error."""
    axes = figure.subplots()
    for column, result in enumerate(results.values()):
        offsets = np.linspace(-0.3, 0.3, len(result["returns"]) + 2)[1:-1]
        episodes = axes.scatter(column + offsets, result["returns"], s=14, color="C0", alpha=0.6)
        mean = axes.errorbar(
            column, result["mean_return"], result["standard_error"], fmt="D", color="k", capsize=6
        )
    axes.set_xticks(range(len(results)), [options.METHODS[method] for method in results])
    axes.set_ylabel("return")
    axes.set_title(title, fontsize="medium")
    axes.grid(axis="y", alpha=0.3)
    labels = ["episode", "mean and standard error"]
    figure.legend([episodes, mean], labels, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=150)
