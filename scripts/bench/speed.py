"""Time a whole call, from state to action, beside other planners on the same functions.

Every planner runs one iteration of the same number of rollouts, in turns, in one process.
"x torch" is over the fastest torch peer of each run, and "x eager" over eager pytorch_mppi.
"""

import argparse
import time
import warnings
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import speed_peers as peers
import torch
from speed_models import ANALYTIC, MODELS
from timing import interleaved

import cem_torch as cem

METHODS = {method: {"method": method, "compile": True} for method in ("cem", "icem", "mppi")}
EAGER = {f"{method}, eager": {"method": method} for method in METHODS}


class Case(NamedTuple):
    model: str
    samples: int
    ours: dict
    envs: int | None = None
    horizon: int = 30


CASES = {
    **{
        f"{model} {samples}": Case(model, samples, METHODS | EAGER)
        for samples in (1024, 100)
        for model in ANALYTIC
    },
    "pendulum 64x256": Case("pendulum", 256, METHODS, envs=64),
    **{
        f"{model} 1024": Case(model, 1024, METHODS) for model in ("arm", "cost map", "2x32 network")
    },
    "3x200 network 512": Case("3x200 network", 512, {"icem": {"compile": True}}),
}


def planner(case, device, **settings):
    model = MODELS[case.model](torch, device)
    space = gym.spaces.Box(-model.bound, model.bound, (model.num_actions,))
    sizes = {"horizon": case.horizon, "num_samples": case.samples, "num_envs": case.envs}
    return cem.Planner(
        model.dynamics, model.cost, space, iterations=1, seed=0, device=device, **sizes, **settings
    )


def start_state(case, device):
    state = torch.tensor(MODELS[case.model](torch, device).state, device=device)
    return state if case.envs is None else state.repeat(case.envs, 1)


def bare_dynamics(model, samples, horizon, envs, device):
    """The eager dynamics with no cost, noise or refit: what no eager planner can beat."""
    action = torch.zeros(samples * (envs or 1), model.num_actions, device=device)
    start = torch.tensor(model.state, device=device).repeat(len(action), 1)

    @torch.no_grad()
    def call(_):
        state = start
        for _ in range(horizon):
            state = model.dynamics(state, action)
        return state[0]

    return call


def measure(name, device, seconds, runs):
    """Print a case's table, and return how many times faster than the best torch peer ours are."""
    case = CASES[name]
    arguments = MODELS[case.model](torch, device), case.samples, case.horizon, case.envs, device
    theirs = {
        "pytorch_mppi": peers.pytorch_mppi(*arguments, compiled=False),
        "pytorch_mppi, compiled": peers.pytorch_mppi(*arguments, compiled=True),
    }
    others = {"dynamics alone": bare_dynamics(*arguments)}
    if case.envs is None:
        theirs["TorchRL"] = peers.torchrl(*arguments)
        if case.model in ANALYTIC and find_spec("jax"):
            others["JAX"] = peers.jax_mppi(MODELS[case.model], case.samples, case.horizon)
    ours = {label: planner(case, device, **settings) for label, settings in case.ours.items()}
    state = start_state(case, device)

    def whole_call(function):
        action = function(state)
        return action.cpu() if device.type != "cpu" and torch.is_tensor(action) else action

    calls = {label: partial(whole_call, f) for label, f in (theirs | others | ours).items()}
    first = {}
    for label, call in calls.items():
        began = time.perf_counter()
        call()
        first[label] = time.perf_counter() - began
        for _ in range(3):
            call()
    times = [interleaved(calls, seconds * len(calls)) for _ in range(runs)]
    medians = {label: np.array([np.median(run[label]) for run in times]) for label in calls}
    best = np.min([medians[label] for label in theirs], 0)

    print(
        f"\n{name}\n{'':24}median us   p99 us  x torch    least     most  x eager   x JAX  first s"
    )
    for label, own in medians.items():
        jax = f"{np.median(medians['JAX'] / own):8.1f}" if "JAX" in others else " " * 8
        p99 = np.percentile(np.concatenate([run[label] for run in times]), 99)
        ratios = *np.percentile(best / own, [50, 0, 100]), np.median(medians["pytorch_mppi"] / own)
        print(
            f"{label:24}{1e6 * np.median(own):9.0f}{1e6 * p99:9.0f}"
            f"{''.join(f'{x:9.2f}' for x in ratios)}{jax}{first[label]:9.1f}",
            flush=True,
        )
    return {label: np.median(best / medians[label]) for label in ("JAX", *ours) if label in medians}


def draw(ratios, path):
    import matplotlib.pyplot as plt

    labels = list(dict.fromkeys(label for case in ratios.values() for label in case))
    _, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    for label in labels:
        values = [case.get(label, np.nan) for case in ratios.values()]
        marker = "x" if "eager" in label else "s" if label == "JAX" else "o"
        ax.plot(values, list(ratios), marker, label=label)
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", xlabel="times faster than the fastest torch peer")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20, 50, 100])
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    plt.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--seconds", type=float, default=0.3, help="for each planner in a run")
    parser.add_argument("--runs", type=int, default=5, help="of which the median is taken")
    parser.add_argument("--plot", default="speed.png")
    args = parser.parse_args()
    warnings.filterwarnings("error", "the planner could not be compiled|the native engine cannot")
    torch._dynamo.config.recompile_limit = 64  # pytorch_mppi's wrappers share one code object
    draw({x: measure(x, args.device, args.seconds, args.runs) for x in args.cases}, args.plot)
