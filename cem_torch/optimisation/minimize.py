"""`minimize` and `maximize`."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch

from cem_torch import checks
from cem_torch.distributions import Distribution
from cem_torch.distributions.base import common_device, first_parameter, widest
from cem_torch.evaluation import Objective
from cem_torch.functions import check_context
from cem_torch.inputs import as_batch
from cem_torch.optimisation.attempt import ahead
from cem_torch.optimisation.result import History, Iterate, Result
from cem_torch.optimisation.run import Run
from cem_torch.optimisation.search import Search
from cem_torch.optimisation.stopping import BUDGET_LEFT, CONVERGED, MESSAGES, Stopping
from cem_torch.parallel import Workers
from cem_torch.tree import Tree, choose, leaves, stack, tree_map


def minimize(
    objective: Callable[..., Any],
    distribution: Distribution | Sequence[Distribution] | None = None,
    *,
    constraint: Callable[..., Any] | None = None,
    context: Any = None,
    noisy: bool = False,
    vectorized: bool = True,
    min_std: float | None = None,
    min_change: float | None = None,
    patience: int | None = None,
    target: float | None = None,
    max_iterations: int | None = None,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    restarts: int = 0,
    injections: int = 0,
    injection_share: float | None = None,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    _sign: float = 1.0,
    **settings: Any,
) -> Result:
    """Find the least value of `objective`, `(M, ...) -> (M,)`, by the cross-entropy method.

    Args:
        distribution: Where to start; or give `low` and `high`, or `x0`.
        constraint: `(M, ...) -> (M,)` or `(M, k)`. Samples where all are at most 0 rank first.
        context: Data of each problem, for functions that name a parameter `context`.
        noisy: Answer with the distribution's centre, evaluated afresh, not the luckiest sample.
        vectorized: If false, the functions get one sample at a time, as NumPy, and the search
            runs in float64 unless `dtype` is given.
        min_std: Stop when every variable's spread is below this; by default 1e-7 of its first,
            and at most 1e-6.
        min_change: Stop when no parameter changes by more than this in an iteration.
        patience: Stop when neither the best nor the mean value has improved for this many
            iterations; by default 100, unless noisy. It is no success while the search is wide.
        target: Stop at this value or better.
        max_iterations: A budget; 1,000 if no other is given.
        max_evaluations: A budget, never exceeded. With it, covariance adaptation takes a
            quarter of the samples an iteration, which needs fewer evaluations.
        time_limit: A budget in seconds. No iteration starts that is expected to break it.
        callback: Gets each `Iterate`, and stops the search by returning true.
        restarts: On converging, start again this many times, each with twice the samples.
        injections: On converging, first widen the distribution and go on, this many times.
        injection_share: The share of the first spread that an injection gives back; 0.3.
        executor: A `concurrent.futures.Executor` that evaluates the samples, in chunks.
        chunk_size: The most samples in one call; with an executor, by default a sixteenth of them.
        progress: Show a progress bar.
        settings: Those of `Search`: `low`, `high`, `x0`, `integrality`, `dtype`,
            `num_samples`, `elite_fraction`, `temperature`, `target_ess`, `smoothing`,
            `num_problems` and `seed`. The answer is never worse than `x0`.
    """
    from tqdm.auto import tqdm  # on use, to keep `import cem_torch` quick

    checks.keywords(settings, minimize, Search)
    checks.function("callback", callback, optional=True)
    checks.choice("noisy", noisy, (False, True))
    checks.choice("progress", progress, (False, True))
    checks.integer("restarts", restarts, 0)
    if not checks.integer("injections", injections, 0) and injection_share is not None:
        raise ValueError("injection_share needs injections to be at least 1, got 0")
    share = checks.number(
        "injection_share", 0.3 if injection_share is None else injection_share, "(0, 1]"
    )
    if max_iterations is None and max_evaluations is None and time_limit is None:
        max_iterations = 1000
    stopping = Stopping(
        min_std, min_change, patience, target, max_iterations, max_evaluations, time_limit
    )
    workers = Workers(executor, chunk_size)
    scoring = Objective("objective", objective, workers, vectorized=vectorized)
    limiting = None
    if constraint is not None:
        limiting = Objective("constraint", constraint, workers, vectorized=vectorized, several=True)
    check_context([f.function for f in (scoring, limiting) if f is not None], context)

    if not vectorized and settings.get("dtype") is None:
        settings["dtype"] = _widest_dtype(distribution, settings)
    search = Search(distribution, **settings, _frugal=max_evaluations is not None and not noisy)
    if context is not None:
        like = first_parameter(search.distribution)
        context = as_batch("context", context, search.num_problems, like.device, like.dtype)
    run = Run(search, scoring, limiting, context, stopping, sign=_sign, noisy=noisy)
    history = History(search.distribution)
    with tqdm(total=max_iterations, disable=not progress) as bar:

        def watch(iterate: Iterate) -> object:
            history.add(iterate)
            if progress:
                bar.set_postfix(best=float(np.mean(np.asarray(iterate.best))), refresh=False)
                bar.update()
            if callback is None:
                return False
            workers.forget()  # the callback may change what the objective does
            return callback(iterate)

        run.solve(restarts, injections, share, watch)
    return _result(run, history, vectorized, restarts > 0)


def maximize(
    objective: Callable[..., Any],
    distribution: Distribution | Sequence[Distribution] | None = None,
    **settings: Any,
) -> Result:
    """As `minimize`, for the greatest value. Values and `target` are the objective's own."""
    return minimize(objective, distribution, _sign=-1.0, **settings)


def _widest_dtype(distribution: Any, settings: dict[str, Any]) -> torch.dtype:
    """The best that the device of the search has."""
    starts = tuple(distribution) if isinstance(distribution, Sequence) else (distribution,)
    given = leaves((*starts, *(settings.get(name) for name in ("low", "high", "x0"))))
    return widest(common_device(x for x in given if isinstance(x, torch.Tensor)))


def _afresh(run: Run, x: Tree) -> np.ndarray:
    """The mean violation and score of new evaluations at `x`: (2, problems)."""
    repeated = stack([x] * run.repeats, int(run.search.num_problems is not None))
    scores, violations = run.evaluate(repeated, np.ones(run.size, bool))
    both = torch.stack([torch.zeros_like(scores) if violations is None else violations, scores])
    return both.cpu().double().numpy().reshape(2, run.size, -1).mean(2)


def _result(run: Run, history: History, vectorized: bool, restarted: bool) -> Result:
    search = run.search
    x, standing, best = search.best_x, run.standing, run.standing[1]
    if run.noisy:
        x = search._confine(run.final.centre)
        standing = _afresh(run, x)
        if run.guess is not None:
            rival = _afresh(run, run.guess)
            better = ahead(rival, np.where(np.isfinite(standing), standing, math.inf))
            x, standing = choose(run.mask(better), run.guess, x), np.where(better, rival, standing)
    violation, value = standing

    messages = np.array([MESSAGES[reason] for reason in run.reasons], dtype=object) + run.doubts
    success = np.isin(run.reasons, CONVERGED if run.stopping.target is None else ["target"])
    success &= run.doubts == ""
    finite = np.isfinite(value)
    messages[~finite & (run.reasons != "nonfinite")] += "; the answer's value is NaN or infinite"
    messages[finite & (violation > 0)] += "; the answer breaks the constraint"
    if run.stopping.target is not None:
        success &= value <= run.sign * run.stopping.target  # a noisy answer may fall short afresh
        messages[~success] += "; the target was not reached"
    converged = np.isin(run.reasons, CONVERGED) & (run.doubts == "")
    messages[converged & (run.share_spent() < 0.5) & (not restarted)] += BUDGET_LEFT
    x, best_x = tree_map(torch.clone if vectorized else checks.array, (x, search.best_x))
    return Result(
        x=x,
        fun=run.each(run.sign * np.where(finite, value, math.nan)),
        nit=run.each(run.nit),
        nfev=run.each(run.nfev),
        success=run.each(success & finite & (violation == 0)),
        reason=run.each(run.reasons),
        message=run.each(messages),
        best_x=best_x,
        best_fun=run.each(run.sign * np.where(np.isfinite(best), best, math.nan)),
        distribution=run.final,
        start=run.start,
        history=history.iterates,
    )
