"""Write a task's planner as C, in one header and one source file."""

import argparse
from pathlib import Path

from cem_envs.cli import environments, options
from cem_envs.learning.task import AgentTask
from cem_envs.task import Task


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "env", metavar="ENV", help="a name from `cem-torch list`; with --model, any of `run`'s"
    )
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="where the two files go")
    parser.add_argument(
        "--name", default="planner", help="of the files and the C functions (default: planner)"
    )
    options.add_model(parser)
    options.add_budget(parser)


def execute(args: argparse.Namespace) -> None:
    name = environments.resolve(args.env)
    task = environments.modelled_task(name, args.model)
    if not isinstance(task, (Task, AgentTask)):
        raise ValueError(
            f"{name} has no torch model, and a simulator cannot be exported; "
            "pass --model with a file from `cem-torch learn`"
        )
    planner = task.planner(**options.search(task, args), seed=0)
    with environments.make(name, None) as env:
        observation, _ = env.reset(seed=0)
        state, context = task.observe(env, observation), task.context(env)
    planner.export(args.folder, state, context, name=args.name)
    print(f"wrote {args.folder / args.name}.h and {args.folder / args.name}.c")
