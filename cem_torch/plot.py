"""Pictures of searches, estimates, plans, runs and learning. Most draw on `ax`, or on new axes."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.control.simulate import Run
from cem_torch.distributions import Distribution
from cem_torch.estimation.result import Estimate
from cem_torch.extras import require
from cem_torch.optimisation.result import Result
from cem_torch.planning.plan import Plan
from cem_torch.tree import Tree

__all__ = [
    "convergence",
    "free_run",
    "learning_curve",
    "levels",
    "probabilities",
    "rollouts",
    "run",
    "search_path",
]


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
    `env` picks one of a batch. Rollouts that break the constraint are dashed and orange.
    """
    if not isinstance(plan.sampled_states, (Tensor, np.ndarray)):
        raise ValueError("rollouts needs a vector state, and planner.plan(state, samples=True)")
    states, sampled, costs, feasible = (
        checks.array(checks.tensor("plan", value if env is None else value[env]))
        for value in (plan.states, plan.sampled_states, plan.sampled_costs, plan.sampled_feasible)
    )
    if costs.ndim != 1:
        raise ValueError(f"the plan holds {len(costs)} environments: choose one with env")

    def curve(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = path.reshape(len(path), -1)
        return np.arange(len(path)) if x is None else columns[:, x], columns[:, y]

    ax = _axes(ax)
    shown, label = np.argsort(costs)[:: max(1, len(costs) // 200)], "infeasible"
    for rank, row in enumerate(shown):
        style = {"color": "tab:blue", "alpha": 0.5 - 0.4 * rank / len(shown)}
        if not feasible[row]:
            style, label = {"color": "tab:orange", "alpha": 0.4, "ls": "--", "label": label}, "_"
        ax.plot(*curve(sampled[row]), lw=0.6, **style)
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


def run(run: Run) -> Any:
    """A Figure of a closed loop over time: states, actions, the cost's terms and the margins.

    Steps without a feasible plan are shaded. A batch is drawn as its median, in a band that holds
    the middle 80%, and the shade is darker the more of it is infeasible.
    """
    if not isinstance(run, Run):
        raise TypeError(f"run takes what simulate returns, got {type(run).__name__}")
    feasible = _array(run.feasible)
    is_batch, steps = feasible.ndim == 2, feasible.shape[-1]
    margins = {name: -_array(values) for name, values in run.limits.items()}
    panels = [
        ("state", run.states),
        ("action", run.actions),
        ("cost", run.terms),
        ("margin", margins),
    ]
    panels = [(title, x) for title, x in panels if not (isinstance(x, dict) and not x)]
    size = 8, 2.1 * len(panels)
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        len(panels), sharex=True, figsize=size, layout="constrained"
    )
    for ax, (title, values) in zip(axes, panels, strict=True):
        curves = [*_columns(title, values, is_batch)]
        for i, (name, rows) in enumerate(curves):
            if title == "action":  # the last one is held for its step too
                rows = np.hstack([rows, rows[:, -1:]])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # every row may have ended
                low, middle, high = np.nanpercentile(rows, [10, 50, 90], 0)
            style = {"drawstyle": "steps-post"} if title == "action" else {}
            [line] = ax.plot(middle, label=name, **style)
            colour, step = line.get_color(), "post" if style else None
            if is_batch:
                ax.fill_between(
                    range(len(low)), low, high, color=colour, alpha=0.2, lw=0, step=step
                )
            for side in run.bounds if title == "action" else ():
                if abs(bound := _array(side).ravel()[i]) < 1e30:
                    ax.axhline(bound, color=colour, ls=":", lw=1)
        if title == "margin":
            ax.axhline(0, color="black", lw=1)
        shares = 1 - feasible.reshape(-1, steps).mean(0)
        for i, t in enumerate(np.flatnonzero(shares)):
            label = "infeasible" if i == 0 and ax is axes[0] else None
            ax.axvspan(t, t + 1, color="tab:red", alpha=0.05 + 0.2 * shares[t], lw=0, label=label)
        ax.set_ylabel("margin to the limit" if title == "margin" else title)
        ax.legend(
            loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", ncols=1 + len(curves) // 9
        )
    axes[-1].set(xlabel="step", xlim=(0, steps))
    return figure


def free_run(model: Any, inputs: Any, outputs: Any, *, given: int | None = None) -> Any:
    """A Figure of a log's outputs, under the free run of a model from `learning.identify`.

    The run starts from the first `given` rows, by default as many as the report's runs did.
    """
    measured = np.asarray(checks.array(outputs) if isinstance(outputs, Tensor) else outputs, float)
    measured, given = measured.reshape(len(measured), -1), given or model.given
    simulated = _array(model.simulate(inputs, measured[:given]))
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        len(model.names), sharex=True, squeeze=False, layout="constrained"
    )
    for ax, name, log, free in zip(axes[:, 0], model.names, measured.T, simulated.T, strict=True):
        ax.plot(log, color="grey", lw=1, label="log")
        ax.plot(free, label="free run")
        ax.axvspan(0, given, color="grey", alpha=0.15, lw=0, label="given")
        ax.set_ylabel(name)
    axes[0, 0].legend()
    axes[-1, 0].set_xlabel("row")
    return figure


def _columns(name: str, values: Tree, is_batch: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Each number of a run's field over time, (B, T), with its name."""
    if hasattr(values, "items"):
        for key, part in values.items():
            yield from _columns(str(key), part, is_batch)
    elif isinstance(values, tuple):
        for i, part in enumerate(values):
            yield from _columns(f"{name}[{i}]", part, is_batch)
    else:
        rows = (_array(values) if is_batch else _array(values)[None]).astype(float)
        rows = np.where(np.isfinite(rows), rows, np.nan).reshape(*rows.shape[:2], -1)
        for i in range(rows.shape[2]):
            yield f"{name}[{i}]" if rows.shape[2] > 1 else name, rows[..., i]


def _array(values: Any) -> np.ndarray:
    return checks.array(checks.tensor("the values to draw", values))


def _distributions(result: Result) -> list[tuple[int, Distribution]]:
    kept = [(i.nit, i.distribution) for i in result.history if i.distribution is not None]
    return [(0, result.start), *kept]


def _axes(ax: Any) -> Any:
    return (
        require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )
