"""List the ready tasks and their settings."""

import argparse
import inspect

import cem_envs
from cem_envs.cli.output import table


def configure(parser: argparse.ArgumentParser) -> None:
    """This job has no options."""


def execute(args: argparse.Namespace) -> None:
    rows = [
        [
            task.name,
            str(task.settings["horizon"]),
            str(task.settings["num_samples"] * task.settings["iterations"]),
            (inspect.getdoc(task) or "").partition("\n")[0],
        ]
        for task in map(cem_envs.get, cem_envs.names())
    ]
    print(table(["task", "horizon", "rollouts", "goal"], rows, align="<>><"))
