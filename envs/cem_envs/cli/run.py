"""Control an environment, and report the return and the planner's latency."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

import cem_torch as cem
from cem_envs.cli import environments, options
from cem_envs.cli.output import number
from cem_envs.evaluation import summarize
from cem_envs.fallback import Copied, particles_for
from cem_envs.learning.earlier import KNOWN, EnsembleTask
from cem_envs.task import BaseTask
from cem_torch.extras import require

_STEP_LIMIT = 1000
_SLOW_MS = 5000


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, episodes=1, env=environments.HELP)
    options.add_model(parser)
    display = parser.add_mutually_exclusive_group()
    display.add_argument("--render", action="store_true", help="show the environment in a window")
    display.add_argument(
        "--video",
        type=options.output_file(".mp4", ".gif"),
        metavar="FILE",
        help="record .mp4 or .gif",
    )
    copies = parser.add_argument_group("copies", "For an environment that has no ready task.")
    copies.add_argument(
        "--particles",
        type=options.at_least(1),
        metavar="N",
        help="plays of each rollout; default: several if the environment is random, else 1",
    )
    copies.add_argument(
        "--tolerance",
        type=_tolerance,
        metavar="X",
        help="how far a copy's steps may be from the original's (default: 1e-4)",
    )


def _tolerance(text: str) -> float:
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number >= 0, got {text!r}")


def execute(args: argparse.Namespace) -> None:
    render_mode = "human" if args.render else "rgb_array" if args.video else None
    if render_mode:
        require("pygame", "video")
    name = environments.resolve(args.env)
    task = environments.modelled_task(name, args.model)
    if task is not None and (args.particles or args.tolerance is not None):
        flag = "--particles" if args.particles else "--tolerance"
        raise ValueError(f"{flag} is for planning on copies, and {name} is planned with a model")
    with environments.make(name, render_mode) as env:
        _run(task or _copied(name, env, args), env, args)


def _copied(name: str, env: gym.Env, args: argparse.Namespace) -> Copied:
    if (particles := args.particles) is None:
        with environments.make(name, None) as trial:
            particles = particles_for(trial)
    try:
        return Copied(env, particles=particles, tolerance=args.tolerance)
    except ValueError as error:  # its second line advises in the library's terms
        cause, _, remedy = str(error).partition("\n")
        hint = "; a larger --tolerance accepts that" if "tolerance" in remedy else ""
        raise ValueError(cause + hint) from error


def _run(task: BaseTask, env: gym.Env, args: argparse.Namespace) -> None:
    planner = task.planner(**options.search(task, args), **options.execution(task, args))
    # An environment with no limit of its own might never end.
    limit = (env.spec and env.spec.max_episode_steps) or _STEP_LIMIT

    episodes: list[list[float]] = []  # the rewards of each finished episode
    rewards: list[float] = []
    latencies: list[float] = []
    try:
        with (
            _camera(env, args.video) as shoot,
            tqdm(total=limit, unit="step", leave=False, disable=None) as bar,
        ):
            for episode in range(args.episodes):
                bar.set_description(f"episode {episode + 1}/{args.episodes}", refresh=False)
                bar.reset()
                observation, _ = env.reset(seed=args.seed + episode)
                planner.reset()
                shoot()
                for reward, latency in islice(_play(task, env, planner, observation), limit):
                    rewards.append(reward)
                    latencies.append(latency)
                    if len(latencies) == 1 and isinstance(task, Copied) and latency > _SLOW_MS:
                        advice = "lower --horizon, --samples or --iterations to go faster"
                        bar.write(f"A search takes {latency / 1000:.0f} s; {advice}.", sys.stderr)
                    shoot()
                    bar.update()
                episodes.append(rewards)
                rewards = []
    finally:
        if latencies:
            result = {"env": args.env, "method": args.method, "seed": args.seed}
            result |= options.budget(task.settings, args)
            result |= {"particles": task.settings.get("particles"), "engine": planner.engine}
            result |= _measure(episodes, rewards, latencies)
            print(json.dumps(result) if args.json else _describe(task, result))


def _play(
    task: BaseTask, env: gym.Env, planner: cem.Planner, observation: Any
) -> Iterator[tuple[float, float]]:
    """Play to the end of the episode, yielding each step's reward and planning time in ms."""
    terminated = truncated = False
    while not (terminated or truncated):
        state, context = task.observe(env, observation), task.context(env)
        start = time.perf_counter()
        action = planner(state, context=context)
        latency = 1000 * (time.perf_counter() - start)
        observation, reward, terminated, truncated, _ = env.step(action)
        yield float(reward), latency


@contextmanager
def _camera(env: gym.Env, path: Path | None) -> Iterator[Callable[[], None]]:
    """A function that adds the environment's present picture to the video at `path`, if any."""
    if path is None:
        yield lambda: None
        return
    imageio = require("imageio.v2", "video")
    fps = env.metadata["render_fps"]
    if path.suffix.lower() == ".gif":
        settings = {"duration": 1000 / fps, "loop": 0}
    else:
        require("imageio_ffmpeg", "video")
        settings = {"fps": fps, "macro_block_size": 2}
    with imageio.get_writer(path, **settings) as writer:
        yield lambda: writer.append_data(env.render())


def _measure(
    episodes: list[list[float]], unfinished: list[float], latencies: list[float]
) -> dict[str, Any]:
    """The figures of a run. The first call, which pays for compilation, stands apart."""
    first, *rest = latencies
    median, p99 = np.percentile(rest, [50, 99]) if rest else (None, None)
    return {
        **summarize([sum(rewards) for rewards in episodes]),
        "steps": [len(rewards) for rewards in episodes],
        "unfinished": {"return": sum(unfinished), "steps": len(unfinished)} if unfinished else None,
        "latency_ms": {"first": first, "median": median, "p99": p99},
    }


def _describe(task: BaseTask, result: dict[str, Any]) -> str:
    is_tuned = (
        task.name in KNOWN if isinstance(task, EnsembleTask) else not isinstance(task, Copied)
    )
    method = result["method"] or ("tuned method" if is_tuned else "untuned settings")
    particles = f", {result['particles']} particles each" if result["particles"] else ""
    every = result.get("replan_every", 1)
    when = "a step" if every == 1 else f"every {every} steps"
    lines = [
        f"{result['env']}: {method}, horizon {result['horizon']}, "
        f"{result['iterations']} x {result['num_samples']} rollouts {when}{particles}"
    ]
    for episode, (total, steps) in enumerate(zip(result["returns"], result["steps"], strict=True)):
        lines.append(f"seed {result['seed'] + episode}: return {total:.1f} in {steps} steps")
    if unfinished := result["unfinished"]:
        lines.append(
            f"unfinished: return {unfinished['return']:.1f} in {unfinished['steps']} steps"
        )
    if (error := result["standard_error"]) is not None:
        lines.append(f"mean return {result['mean_return']:.1f}, standard error {error:.1f}")
    latency = {name: number(value, 2) for name, value in result["latency_ms"].items()}
    lines.append(
        "latency: median {median} ms, p99 {p99} ms; first call {first} ms".format(**latency)
        + f"; {result['engine']} engine"
    )
    return "\n".join(lines)
