"""Learn to control an environment from its observations and rewards, by planning."""

import argparse
import json
from pathlib import Path
from typing import Any

import gymnasium as gym

import cem_torch as cem
from cem_envs.cli import environments, options
from cem_envs.cli.output import number, table
from cem_torch.extras import require
from cem_torch.learning import Agent

SAVE_STEPS = 200  # the least between checkpoints, which are also 2% of the steps apart
EPISODE_STEPS = 1000  # for an environment that has no time limit


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, episodes=None, env=environments.HELP)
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
    with gym.make(name, max_episode_steps=gym.spec(name).max_episode_steps or EPISODE_STEPS) as env:
        path = args.model or options.output_file(".pt")(f"{name.replace('/', '-')}.pt")
        agent = _agent(env, path, args)
        report = {"env": name, "seed": args.seed, **agent.search, "model": str(path)}
        report["resumed_at"] = saved = agent.steps
        curve = list(agent.curve)  # as far as it is saved

        def save(_: Agent, at_once: bool = False) -> None:
            nonlocal saved, curve
            if agent.steps - saved >= (1 if at_once else max(SAVE_STEPS, saved // 50)):
                agent.save(path)
                saved, curve = agent.steps, list(agent.curve)

        try:
            agent.learn(max(0, args.steps - agent.steps), callback=save)
            save(agent, at_once=True)
        except Exception:  # not Ctrl-C, which may come halfway through an update
            save(agent, at_once=True)
            raise
        finally:
            if curve:
                report["curve"] = agent.curve = curve
                print(json.dumps(report) if args.json else _describe(report))
                if figure is not None:
                    axes = cem.plot.learning_curve(agent, ax=figure.subplots())
                    axes.set_title(f"{name}, seed {args.seed}", fontsize="medium")
                    figure.savefig(args.plot, dpi=150)


def _agent(env: gym.Env, path: Path, args: argparse.Namespace) -> Agent:
    """The one at `path`, or else a new one."""
    settings: dict[str, Any] = options.budget(Agent(env, seed=0).search, args)
    settings |= {"device": args.device, "compile": args.compile}
    if not path.exists():
        return Agent(env, seed=args.seed, **settings)
    agent = Agent.load(path, env, **settings)
    if agent.seed != args.seed:
        raise ValueError(
            f"{path} was learned with --seed {agent.seed}: pass that, or another --model"
        )
    return agent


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
