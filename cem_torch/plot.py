"""Pictures of searches, estimates, plans and learning. Each returns `ax`, or new axes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.distributions import Distribution
from cem_torch.estimation.result import Estimate
from cem_torch.extras import require
from cem_torch.optimisation.result import Result
from cem_torch.planning.plan import Plan

__all__ = ["convergence", "learning_curve", "levels", "probabilities", "rollouts", "search_path"]


def convergence(
    result: Result, *, optimum: float | None = None, label: str | None = None, ax: Any = None
) -> Any:
    """The best value against evaluations; given the `optimum`, the gap to it on a log scale.

    A `label` names the curve in a legend, for several runs on one `ax`.
    """
    ax = _axes(ax)
    nfev, best = (
        np.array([np.asarray(getattr(i, n)) for i in result.history]) for n in ("nfev", "best")
    )
    ax.plot(nfev, best if optimum is None else np.abs(best - optimum), label=label)
    ax.set(xlabel="evaluations", ylabel="best value" if optimum is None else "gap to the optimum")
    if optimum is not None:
        ax.set_yscale("log")
    if label is not None:
        ax.legend()
    return ax


def search_path(
    result: Result, objective: Callable[[Tensor], Any], low: Any, high: Any, *, ax: Any = None
) -> Any:
    """The path of the distribution's centre over the contours of a function of two variables.

    `low` and `high` are the corners of the area that is drawn.
    """
    centres = torch.stack([distribution.centre for _, distribution in _distributions(result)])
    if centres.shape[1:] != (2,):
        raise ValueError(f"search_path needs two variables, got shape {tuple(centres.shape[1:])}")
    x, y = np.meshgrid(*np.linspace(np.broadcast_to(low, 2), np.broadcast_to(high, 2), 200).T)
    grid = torch.tensor(np.stack([x.ravel(), y.ravel()], 1)).to(centres)
    values = checks.array(checks.scores("objective", objective(grid), len(grid))).reshape(x.shape)
    ax, path = _axes(ax), checks.array(centres)
    ax.figure.colorbar(ax.contourf(x, y, values, levels=30), ax=ax)
    ax.plot(*path.T, ".-", color="tab:red", label="centre")
    ax.plot(*path[0], "s", color="white", markeredgecolor="black", label="start")
    ax.plot(*path[-1], "*", color="white", markeredgecolor="black", markersize=14, label="end")
    ax.set(xlabel="x[0]", ylabel="x[1]", xlim=x[0, [0, -1]], ylim=y[[0, -1], 0])
    ax.legend()
    return ax


def probabilities(result: Result, *, ax: Any = None) -> Any:
    """Every probability of a discrete family, a row for each iteration."""
    if not hasattr(result.start, "probs"):
        raise ValueError(
            f"probabilities needs a discrete family, got {type(result.start).__name__}"
        )
    iterations, kept = zip(*_distributions(result), strict=True)
    table = np.stack([checks.array(distribution.probs).ravel() for distribution in kept])
    ax = _axes(ax)
    mesh = ax.pcolormesh(np.arange(table.shape[1]), iterations, table, vmin=0, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, label="probability")
    ax.set(xlabel="variable", ylabel="iteration")
    ax.locator_params(integer=True)
    ax.invert_yaxis()
    return ax


def rollouts(
    plan: Plan, *, x: int | None = None, y: int = 0, env: int | None = None, ax: Any = None
) -> Any:
    """A plan made with `samples=True` among its sampled rollouts, the cheaper ones darker.

    It draws column `y` of the state against column `x`, or against time.
    `env` picks one of a batch.
    """
    if not isinstance(plan.sampled_states, (Tensor, np.ndarray)):
        raise ValueError("rollouts needs a vector state, and planner.plan(state, samples=True)")
    states, sampled, costs = (
        checks.array(checks.tensor("plan", value if env is None else value[env]))
        for value in (plan.states, plan.sampled_states, plan.sampled_costs)
    )
    if costs.ndim != 1:
        raise ValueError(f"the plan holds {len(costs)} environments: choose one with env")

    def curve(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = path.reshape(len(path), -1)
        return np.arange(len(path)) if x is None else columns[:, x], columns[:, y]

    ax = _axes(ax)
    shown = np.argsort(costs)[:: max(1, len(costs) // 200)]
    for rank, row in enumerate(shown):
        ax.plot(*curve(sampled[row]), color="tab:blue", lw=0.6, alpha=0.5 - 0.4 * rank / len(shown))
    ax.plot(*curve(states), color="tab:red", lw=2, label="plan")
    ax.set(xlabel="steps from now" if x is None else f"state[{x}]", ylabel=f"state[{y}]")
    ax.legend()
    return ax


def levels(estimate: Estimate, *, ax: Any = None) -> Any:
    """The probability of each level on the way to a rare event, and the final 95% interval."""
    if not estimate.levels:
        raise ValueError("levels needs an estimate of a probability that searched for its proposal")
    ax = _axes(ax)
    ax.semilogy(estimate.levels, estimate.level_probabilities, "o-", label="levels")
    if estimate.value > 0:
        bars = np.abs(np.subtract(estimate.interval, estimate.value))[:, None]
        ax.errorbar(estimate.levels[-1], estimate.value, bars, fmt="*", ms=12, label="estimate")
    ax.set(xlabel="level", ylabel="probability of reaching it")
    ax.legend()
    return ax


def learning_curve(agent: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """The return of each episode that a `learning.Agent` finished, and their running mean.

    A `label` names the curve in a legend, for several agents on one `ax`.
    """
    if not isinstance(getattr(agent, "curve", None), list):
        raise TypeError(f"learning_curve takes a learning.Agent, got {type(agent).__name__}")
    finished = [episode for episode in agent.curve if episode["finished"]]
    steps, returns = (np.array([e[key] for e in finished], float) for key in ("steps", "return"))
    # The mean is over the episodes that ended within the last tenth of the run.
    first = np.searchsorted(steps, steps - steps.max(initial=0) / 10, side="right")
    sums = np.append(0, returns.cumsum())
    last = np.searchsorted(steps, steps, side="right")
    ax = _axes(ax)
    [line] = ax.plot(steps, (sums[last] - sums[first]) / (last - first), label=label)
    ax.plot(steps, returns, ".", color=line.get_color(), alpha=0.4)
    ax.set(xlabel="real steps", ylabel="return of an episode")
    if label is not None:
        ax.legend()
    return ax


def _distributions(result: Result) -> list[tuple[int, Distribution]]:
    kept = [(i.nit, i.distribution) for i in result.history if i.distribution is not None]
    return [(0, result.start), *kept]


def _axes(ax: Any) -> Any:
    return (
        require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )
