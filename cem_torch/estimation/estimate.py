"""`estimate_probability` and `estimate_expectation`."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch

from cem_torch import checks, limits
from cem_torch.distributions import Bernoulli, Categorical, Distribution
from cem_torch.distributions.base import Smoothing, any_sample, sample_shape
from cem_torch.estimation import textbook
from cem_torch.estimation.final import by_mixture, sample_until
from cem_torch.estimation.margins import Performance
from cem_torch.estimation.proposal import NormalMixture
from cem_torch.estimation.result import Estimate, conclude, not_reached
from cem_torch.estimation.sampler import Sampler
from cem_torch.estimation.spaces import (
    Marginals,
    Space,
    Standard,
    as_nominal,
    device_for,
    own_space,
    standard_space,
    uncovered_share,
)
from cem_torch.evaluation import Objective
from cem_torch.parallel import Workers
from cem_torch.smoothing import check_schedule

_TUNING = {
    "mixture": ("num_samples",),
    "textbook": ("num_samples", "elite_fraction", "smoothing"),
    "mcmc": ("num_samples", "elite_fraction", "smoothing"),
    "crude": (),
}


def estimate_probability(
    performance: Callable[..., Any],
    nominal: Any,
    level: float,
    *,
    direction: str = ">=",
    **settings: Any,
) -> Estimate:
    """Estimate P(performance(X) >= level), however small.

    Args:
        performance: `(M, d) -> (M,)`, given float64. Or `(M, d) -> (M, k)` for k margins, each in
            its own units, of which any one reaching the level is the event.
        nominal: The distribution of X: one of `cem_torch.distributions`, or a list of marginals
            from `torch.distributions` or `scipy.stats`.
        level: The value that the performance must reach.
        direction: ">=", ">", "<=" or "<".
        settings: As for `estimate_expectation`.
    """
    checks.choice("direction", direction, (">=", ">", "<=", "<"))
    sign = 1.0 if direction[0] == ">" else -1.0
    level = sign * checks.number("level", level.item() if hasattr(level, "item") else level)
    if len(direction) == 1:
        level = math.nextafter(level, math.inf)
    return estimate_expectation(performance, nominal, _event=(level, sign), **settings)


def estimate_expectation(
    h: Callable[..., Any],
    nominal: Any,
    *,
    target_error: float | None = None,
    max_evaluations: int | None = None,
    final_samples: int | None = None,
    method: str | None = None,
    proposal: Distribution | None = None,
    correlation: Any = None,
    num_samples: int | None = None,
    elite_fraction: float | None = None,
    smoothing: Smoothing | None = None,
    vectorized: bool = True,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    seed: int | None = None,
    _event: tuple[float | None, float] = (None, 1.0),
) -> Estimate:
    """Estimate E[h(X)], for `h`, `(M, d) -> (M,)`, of either sign.

    Args:
        nominal: The distribution of X, as for `estimate_probability`.
        target_error: Sample until the relative standard error is this small; 0.02 by default.
        max_evaluations: A budget, never exceeded; by default a million, plus `final_samples`.
        final_samples: Draw a final sample of this size, in place of aiming at an error.
        method: How to find the proposal: "mixture" (the default); "textbook", the multilevel
            algorithm in the nominal's own family; "mcmc", that family fitted to Markov-chain
            samples of the event; or "crude", which samples the nominal itself.
        proposal: Use this one, and search for none.
        correlation: A matrix that ties the variables together by a Gaussian copula.
        num_samples: Samples for each refit of the proposal.
        elite_fraction: For "textbook" and "mcmc", the share of samples above each level; 0.1.
        smoothing: For the same, the weight of each fit, or a dict of them by parameter name. By
            default 1, except that a normal keeps the nominal's spread.
        vectorized: If false, the function gets one sample at a time, as NumPy.
        executor: A `concurrent.futures.Executor` that evaluates the samples, in chunks.
        chunk_size: The most samples in one call; with an executor, by default a sixteenth of them.
        seed: None draws one from torch's global generator.
    """
    level, sign = _event
    kind = partial(Objective, "h") if level is None else Performance
    function = kind(h, Workers(executor, chunk_size), vectorized=vectorized)
    tuning = {"num_samples": num_samples, "elite_fraction": elite_fraction, "smoothing": smoothing}
    method = _method(method, proposal, tuning, is_event=level is not None)
    if final_samples is not None:
        final_samples = checks.integer("final_samples", final_samples, 2)
    elif target_error is None:
        target_error = 0.02
    if target_error is not None:
        checks.number("target_error", target_error, "(0, inf)")
    if max_evaluations is None:
        max_evaluations = 1_000_000 + (final_samples or 0)
    budget = checks.integer("max_evaluations", max_evaluations, max(100, final_samples or 0))

    device = device_for(nominal, proposal)
    nominal = as_nominal(nominal, device)
    space = _space(nominal, correlation, method, proposal)
    faults = []
    if proposal is not None:
        proposal = proposal.to(device, torch.float64)
        if not isinstance(proposal, (NormalMixture, Standard)) and (
            share := uncovered_share(nominal, proposal)
        ):
            faults.append(f"the proposal never draws inputs of probability {share:.2g}")
    if num_samples is not None:
        size = 8 * num_samples * limits.size_of(any_sample(space.nominal))
        limits.check_fits("the samples of a level", size, device, "num_samples")
    generator = torch.Generator(device).manual_seed(checks.seed(seed))
    sampler = Sampler(function, space, level, sign, budget, generator)
    reserve = final_samples or budget // 10
    if method == "mixture":
        final, faults = by_mixture(sampler, num_samples, target_error, final_samples)
        return not_reached(sampler) if final is None else conclude(final, target_error, faults)
    if method == "crude":
        proposal = space.nominal
    elif method is not None:
        if smoothing is None:
            smoothing = {
                "std": 0.0,
                "covariance": 0.0,
            }  # a fitted spread shrinks until levels stall
        else:
            check_schedule(smoothing, space.nominal)
            weights = smoothing.values() if isinstance(smoothing, dict) else [smoothing]
            for weight in weights:
                checks.number("smoothing", weight)  # and not a schedule
        settings = num_samples or min(1000, budget // 10), elite_fraction or 0.1, smoothing, reserve
        search = textbook.multilevel if method == "textbook" else textbook.markov_chain
        proposal = search(sampler, *settings)
    if proposal is None:
        return not_reached(sampler)
    final = sample_until(sampler, proposal, target_error, final_samples)
    return conclude(final, target_error, faults)


def _method(
    method: str | None, proposal: Any, tuning: dict[str, Any], is_event: bool
) -> str | None:
    """The checked method, or None for a given proposal."""
    if proposal is None:
        method = "mixture" if method is None else method
        checks.choice("method", method, [name for name in _TUNING if is_event or name != "mcmc"])
    elif method is not None:
        raise ValueError(f"give method or proposal, not both; got method={method!r}")
    elif not isinstance(proposal, Distribution):
        raise TypeError(f"proposal must be one of cem_torch.distributions, got {proposal!r}")
    for name, value in tuning.items():
        used = name in _TUNING.get(method or "", ()) and (is_event or name != "elite_fraction")
        if value is not None and not used:
            raise ValueError(f'{name} has no use here; it belongs to method="textbook" for events')
    if tuning["num_samples"] is not None:
        checks.integer("num_samples", tuning["num_samples"], 10)
    if tuning["elite_fraction"] is not None:
        checks.number("elite_fraction", tuning["elite_fraction"], "(0, 1)")
    return method


def _space(nominal: Any, correlation: Any, method: str | None, proposal: Any) -> Space:
    """Standard space where the method or the inputs need it, else the user's coordinates."""
    if proposal is None:
        is_family = not isinstance(nominal, Marginals) and correlation is None
        if not is_family and method in ("textbook", "mcmc"):
            raise ValueError(
                f"method={method!r} fits the nominal's own family, so nominal must be one of "
                "cem_torch.distributions, with no correlation"
            )
        if is_family and (method != "mixture" or isinstance(nominal, (Bernoulli, Categorical))):
            return own_space(nominal)
        return standard_space(nominal, correlation)
    if isinstance(proposal, (NormalMixture, Standard)):
        space = standard_space(nominal, correlation)
    elif correlation is not None:
        raise ValueError("with correlation, proposal must be that of an earlier default estimate")
    else:
        space = own_space(nominal)
    if isinstance(space.nominal, Marginals):
        expected: Any = [len(space.nominal.marginals)]
    else:
        expected = sample_shape(space.nominal)
    if (shape := sample_shape(proposal)) != expected:
        raise ValueError(f"proposal must have samples of shape {expected}, got {shape}")
    return space
