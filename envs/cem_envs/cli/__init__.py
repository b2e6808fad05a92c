"""The `cem-torch` command. Each job is a module with `configure(parser)` and `execute(args)`."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from cem_envs.cli import compare, export, learn, listing, run

JOBS = {"list": listing, "run": run, "compare": compare, "learn": learn, "export": export}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cem-torch: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 1 on failure, 2 on bad usage, 130 on Ctrl-C."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # it would go to stdout
    parser = _Parser(prog="cem-torch", description="Control Gymnasium environments by planning.")
    jobs = parser.add_subparsers(dest="job", required=True)
    for name, job in JOBS.items():
        job.configure(jobs.add_parser(name, help=job.__doc__, description=job.__doc__))
    try:
        args = parser.parse_args(argv)
        JOBS[args.job].execute(args)
    except KeyboardInterrupt:
        print("cem-torch: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        if isinstance(error, MemoryError):  # the library's advice names its own settings
            cause = f"{cause.partition('; lower')[0]}; lower --samples or --horizon"
        print(f"cem-torch: error: {cause.replace('num_samples', '--samples')}", file=sys.stderr)
        return 1
    return 0
