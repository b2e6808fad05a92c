"""Learn a model of an environment from its observations, while planning with it."""

import argparse
import json
from pathlib import Path
from typing import Any

from tqdm import tqdm

from cem_envs.cli import environments, options
from cem_envs.cli.output import number, table
from cem_envs.learning import checkpoint
from cem_envs.learning.learner import Learner
from cem_torch.extras import require


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, episodes=None, env=f"{environments.HELP}; it must observe a Box")
    parser.add_argument(
        "--steps",
        type=options.at_least(2),
        default=1000,
        metavar="N",
        help="real steps in all, those of a resumed run included (default: %(default)s)",
    )
    parser.add_argument(
        "--model",
        type=options.output_file(".pt"),
        metavar="FILE",
        help="the checkpoint, which is resumed if it exists (default: ENV.pt)",
    )
    parser.add_argument(
        "--plot",
        type=options.output_file(".png", ".svg", ".pdf"),
        metavar="FILE",
        help="draw the learning curve to a .png, .svg or .pdf",
    )


def execute(args: argparse.Namespace) -> None:
    figure = (
        require("matplotlib.figure", "plot").Figure(layout="constrained") if args.plot else None
    )
    name = environments.resolve(args.env)
    learner = Learner(name, seed=args.seed)
    path = args.model or options.output_file(".pt")(f"{learner.name.replace('/', '-')}.pt")
    if path.exists():
        learner = checkpoint.load(name, path)
        if learner.seed != args.seed:
            raise ValueError(
                f"{path} was learned with --seed {learner.seed}: pass that, or another --model"
            )
    budget, execution = options.budget(learner.task, args), options.execution(learner.task, args)
    report = {"env": learner.name, "seed": args.seed, **budget, "model": str(path)}
    report["resumed_at"] = learner.steps
    curve = list(learner.curve)  # as far as it is saved

    bar = tqdm(initial=learner.steps, total=args.steps, unit="step", leave=False, disable=None)
    try:
        with bar:
            for _ in learner.rounds(args.steps, bar.update, **budget, **execution):
                checkpoint.save(learner, path)
                curve = list(learner.curve)
                bar.set_postfix_str(f"return {curve[-1]['return']:.1f}")
    finally:
        if curve:
            report["curve"] = curve
            print(json.dumps(report) if args.json else _describe(report))
            if figure is not None:
                _draw(figure, report, args.plot)


def _describe(report: dict[str, Any]) -> str:
    rows = [
        [
            str(episode["steps"]),
            number(episode["return"]),
            f"{episode['model_error']:.3f}",
            ("random" if episode["random"] else "planned")
            + ("" if episode["finished"] else ", unfinished"),
        ]
        for episode in report["curve"]
    ]
    resumed = f", resumed at step {report['resumed_at']}" if report["resumed_at"] else ""
    return (
        f"{report['env']}: seed {report['seed']}{resumed}\n"
        f"{table(['steps', 'return', 'model error', 'episode'], rows, align='>>><')}\n"
        f"the model is in {report['model']}"
    )


def _draw(figure: Any, report: dict[str, Any], path: Path) -> None:
    """The return of each finished episode, above the model's error after its round."""
    returns, errors = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    finished = [episode for episode in report["curve"] if episode["finished"]]
    for axes, episodes, key in (
        (returns, finished, "return"),
        (errors, report["curve"], "model_error"),
    ):
        axes.plot([e["steps"] for e in episodes], [e[key] for e in episodes], "o-")
        axes.set_ylabel(key.replace("_", " "))
        axes.grid(alpha=0.3)
    returns.set_title(f"{report['env']}, seed {report['seed']}", fontsize="medium")
    errors.set_xlabel("real steps")
    figure.savefig(path, dpi=150)
