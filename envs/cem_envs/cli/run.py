"""Control an environment, and report the return and the planner's latency."""

import argparse
import difflib
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

import cem_envs
import cem_torch as cem
from cem_envs.cli import options
from cem_envs.cli.output import number
from cem_envs.evaluation import summarize
from cem_envs.fallback import Copied
from cem_envs.learning import checkpoint
from cem_envs.task import BaseTask
from cem_torch.extras import require

_STEP_LIMIT = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_common(parser, episodes=1)
    parser.add_argument("--method", choices=options.METHODS, help="default: the task's own, tuned")
    parser.add_argument(
        "--model", type=Path, metavar="FILE", help="plan with a model from `cem-torch learn`"
    )
    display = parser.add_mutually_exclusive_group()
    display.add_argument("--render", action="store_true", help="show the environment in a window")
    display.add_argument(
        "--video",
        type=options.output_file(".mp4", ".gif"),
        metavar="FILE",
        help="record .mp4 or .gif",
    )


def execute(args: argparse.Namespace) -> None:
    render_mode = "human" if args.render else "rgb_array" if args.video else None
    if render_mode:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # it would go to stdout
        require("pygame", "video")
    with _make(args.env, render_mode) as env:
        task: BaseTask
        if args.model:
            task = checkpoint.load(args.env, args.model).task
        else:
            task = cem_envs.get(args.env) if args.env in cem_envs.names() else Copied(env)
        _run(task, env, args)


def _make(name: str, render_mode: str | None) -> gym.Env:
    if name not in gym.registry and ":" not in name:  # "module:Name-v0" registers on import
        known = {candidate.lower(): candidate for candidate in gym.registry}
        [nearest] = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)
        raise ValueError(f"no environment is named {name!r}; the nearest is {known[nearest]!r}")
    if name in gym.registry and ".mujoco." in str(gym.spec(name).entry_point):
        require("mujoco", "mujoco")
    return gym.make(name, **({"render_mode": render_mode} if render_mode else {}))  # type: ignore[arg-type]


def _run(task: BaseTask, env: gym.Env, args: argparse.Namespace) -> None:
    budget = options.budget(task, args)
    method = {"method": args.method} if args.method else {}
    planner = task.planner(**budget, **method, **options.execution(args))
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
                    shoot()
                    bar.update()
                episodes.append(rewards)
                rewards = []
    finally:
        if latencies:
            result = {"env": args.env, "method": args.method, "seed": args.seed, **budget}
            result |= _measure(episodes, rewards, latencies)
            print(json.dumps(result) if args.json else _describe(result))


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


def _describe(result: dict[str, Any]) -> str:
    lines = [
        f"{result['env']}: {result['method'] or 'tuned method'}, horizon {result['horizon']}, "
        f"{result['iterations']} x {result['num_samples']} rollouts a step"
    ]
    for episode, (total, steps) in enumerate(zip(result["returns"], result["steps"], strict=True)):
        lines.append(f"seed {result['seed'] + episode}: return {total:.1f} in {steps} steps")
    if unfinished := result["unfinished"]:
        lines.append(
            f"unfinished: return {unfinished['return']:.1f} in {unfinished['steps']} steps"
        )
    if (error := result["standard_error"]) is not None:
        lines.append(f"mean return {result['mean_return']:.1f}, standard error {error:.1f}")
    latency = {name: number(value) for name, value in result["latency_ms"].items()}
    lines.append(
        "latency: median {median} ms, p99 {p99} ms; first call {first} ms".format(**latency)
    )
    return "\n".join(lines)
