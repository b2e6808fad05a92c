"""The options that the jobs share. A value is checked as it is parsed, before any work starts."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from cem_envs.learning.task import AgentTask
from cem_envs.task import BaseTask, Task

METHODS = {
    "cem": "CEM",
    "icem": "iCEM",
    "mppi": "MPPI",
    "predictive_sampling": "Predictive sampling",
}


def add_common(
    parser: argparse.ArgumentParser,
    *,
    episodes: int | None,
    env: str = "a name from `cem-torch list`",
) -> None:
    """Add the environment, the budget, and how to run and report.

    `episodes` is the default of that flag, or None to leave it out; `env` is the help of ENV.
    """
    count = at_least(1)
    add = parser.add_argument
    add("env", metavar="ENV", help=env)
    if episodes is not None:
        add("--episodes", type=count, default=episodes, metavar="N", help="default: %(default)s")
    add(
        "--seed",
        type=at_least(0),
        default=0,
        metavar="N",
        help="of the planner and the resets (default: 0)",
    )
    add("--device", type=_device, help="a torch device, such as cuda")
    add(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="default: compile where that takes seconds, which is a small torch model on a CPU",
    )
    add("--json", action="store_true", help="print the results as JSON")
    add_budget(parser)


def add_budget(parser: argparse.ArgumentParser) -> None:
    count = at_least(1)
    budget = parser.add_argument_group("budget", "Each defaults to the task's own setting.")
    size = budget.add_mutually_exclusive_group()
    size.add_argument("--rollouts", type=count, metavar="N", help="at most this many a step")
    size.add_argument("--samples", type=count, metavar="N", help="rollouts an iteration")
    budget.add_argument("--iterations", type=count, metavar="N", help="iterations a step")
    budget.add_argument("--horizon", type=count, metavar="N", help="steps to look ahead")


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the choice of a method and of a learned model."""
    parser.add_argument("--method", choices=METHODS, help="default: the task's own")
    parser.add_argument(
        "--model", type=Path, metavar="FILE", help="plan with a model from `cem-torch learn`"
    )


def budget(settings: Mapping[str, Any], args: argparse.Namespace) -> dict[str, int]:
    """The planner's keywords that set its work: those of `settings`, changed by the flags."""
    iterations = args.iterations or settings["iterations"]
    samples = args.samples or settings["num_samples"]
    if args.rollouts:
        if args.rollouts < iterations:
            raise ValueError(f"--rollouts {args.rollouts} is too few for {iterations} iterations")
        samples = args.rollouts // iterations
    horizon = args.horizon or settings["horizon"]
    sizes = {"horizon": horizon, "num_samples": samples, "iterations": iterations}
    for name in ("knots", "replan_every"):
        if name in settings:
            sizes[name] = min(settings[name], horizon)
    return sizes


def search(task: BaseTask, args: argparse.Namespace) -> dict[str, Any]:
    """The `budget`, and the method if a flag names one."""
    return {**budget(task.settings, args), **({"method": args.method} if args.method else {})}


def execution(task: BaseTask, args: argparse.Namespace) -> dict[str, Any]:
    """The planner's keywords that say how it runs."""
    compile = args.compile
    if compile is None:
        is_small = isinstance(task, (Task, AgentTask))  # enough for the native engine
        compile = is_small and torch.device(args.device or "cpu").type == "cpu"
    return {"seed": args.seed, "device": args.device, "compile": compile}


def output_file(*suffixes: str) -> Callable[[str], Path]:
    """An argument type: a path that can be written and has one of `suffixes`."""

    def parse(text: str) -> Path:
        path = Path(text)
        if path.suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
        try:
            existed = path.exists()
            path.open("ab").close()
        except OSError as error:
            raise argparse.ArgumentTypeError(f"cannot write {text!r}: {error.strerror}") from error
        if not existed:
            path.resolve().unlink()
        return path

    return parse


def at_least(minimum: int) -> Callable[[str], int]:
    """An argument type: an integer of `minimum` or more."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"expected an integer >= {minimum}, got {text!r}")
        return int(text)

    return parse


def _device(text: str) -> str:
    try:
        torch.zeros(1, device=text).item()
    except Exception as error:  # each absent backend raises its own type
        raise argparse.ArgumentTypeError(f"{text!r} is not an available torch device") from error
    return text
