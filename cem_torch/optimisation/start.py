"""Where a search starts: the distribution, its domain, and sizes that suit them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.distributions import (
    Bernoulli,
    Beta,
    Categorical,
    Distribution,
    Exponential,
    MultivariateNormal,
    Normal,
    Permutation,
    Product,
    Tour,
    TruncatedNormal,
)
from cem_torch.distributions.base import (
    any_sample,
    as_parameters,
    common_device,
    first_parameter,
    precise,
    require,
    widest,
)
from cem_torch.optimisation.domain import Domain
from cem_torch.tree import Tree, leaves, stack, tree_map

_MAX_CORRELATED = 100  # free variables of a box for which a full covariance is learned
_MAX_MATRIX = 500  # and all its variables, since the fixed ones have rows in it too
_FIRST_STD = 0.3  # as a share of the box


class Start(NamedTuple):
    distribution: Distribution  # stacked over the problems, if there are many
    domain: Domain | None  # what is left to enforce
    num_problems: int | None


def starting_point(
    given: Distribution | Sequence[Distribution] | None,
    low: Any,
    high: Any,
    x0: Any,
    integrality: Any,
    dtype: torch.dtype | None,
    num_problems: int | None,
) -> Start:
    if dtype is not None:
        checks.choice("dtype", dtype, (torch.float32, torch.float64))
    if num_problems is not None:
        checks.integer("num_problems", num_problems)
    if isinstance(given, Sequence) and given and isinstance(given[0], Distribution):
        if num_problems not in (None, len(given)):
            raise ValueError(f"num_problems is {num_problems}, and {len(given)} starts were given")
        return _stacked([_confine(one, low, high, integrality, dtype) for one in given])
    if given is not None:
        start, domain = _confine(given, low, high, integrality, dtype)
    elif num_problems is not None and _is_one_each(x0, low, high, num_problems):
        return _stacked([_cover(low, high, one, integrality, dtype) for one in x0])
    else:
        start, domain = _cover(low, high, x0, integrality, dtype)
    if num_problems is None:
        return Start(start, domain, None)
    count = int(num_problems)
    size = 4 * count * limits.size_of(start)
    limits.check_fits("the distributions", size, first_parameter(start).device, "num_problems")
    return Start(tree_map(lambda p: p.expand(count, *p.shape).clone(), start), domain, count)


def first_guess(x0: Any, start: Start) -> Tree:
    """`x0`, checked, as one sample for each problem."""
    sample = any_sample(start.distribution)

    def check(like: Tensor, value: Any) -> Tensor:
        x, one = checks.tensor("x0", value), like.shape[start.num_problems is not None :]
        if x.shape not in (one, like.shape):
            raise ValueError(f"x0 must have shape {tuple(one)}, got {tuple(x.shape)}")
        require("x0", x, x.isfinite(), "finite")
        if not like.is_floating_point():
            require("x0", x, x % 1 == 0, "whole for a discrete family")
        return x.to(like, copy=True).expand_as(like)

    if isinstance(sample, dict) and (not isinstance(x0, dict) or set(x0) != set(sample)):
        raise ValueError(f"x0 must be a dict of {', '.join(sample)}, got {x0!r}")
    guess = tree_map(check, sample, x0)
    if start.domain is not None:
        allowed = start.domain.confine(guess) == guess
        require("x0", guess, allowed, "within the bounds, and whole where integrality says so")
    _check_support(start.distribution, guess)
    return guess


def _check_support(distribution: Distribution, guess: Tree) -> None:
    """Refuse a guess that the family could never draw, since it might become the answer."""
    if isinstance(distribution, Product):
        for name, part in distribution.parts.items():
            _check_support(part, guess[name])
    elif isinstance(distribution, (TruncatedNormal, Beta)):
        inside = (guess >= distribution.low) & (guess <= distribution.high)
        require("x0", guess, inside, "within the bounds")
    elif isinstance(distribution, Exponential):
        require("x0", guess, guess >= 0, "at least 0")
    elif isinstance(distribution, Bernoulli):
        require("x0", guess, (guess == 0) | (guess == 1), "0 or 1")
    elif isinstance(distribution, (Categorical, Permutation, Tour)):
        size = distribution.probs.shape[-1]
        require("x0", guess, (guess >= 0) & (guess < size), f"from 0 to {size - 1}")
        if not isinstance(distribution, Categorical):
            items = guess.sort().values
            require("x0", items[..., 1:], items.diff() > 0, "free of repeats")


def default_num_samples(start: Start, adapts_covariance: bool, frugal: bool) -> int:
    """Covariance adaptation needs the fewest evaluations with few samples, and the fewest
    iterations with more."""
    if adapts_covariance:
        spread = start.distribution.spread
        free = max(int((spread > 0).sum(-1).max()), 1)
        return (1 if frugal else 4) * (4 + int(3 * math.log(free)))
    size = max(p.numel() for p in leaves(start.distribution)) // (start.num_problems or 1)
    return min(max(100, 5 * size), 2000)


def _is_one_each(x0: Any, low: Any, high: Any, num_problems: int) -> bool:
    """Whether `x0` leads with the problems. Bounds that are numbers suit a vector."""
    if x0 is None:
        return False
    bounds = [checks.tensor("a bound", b).ndim for b in (low, high) if b is not None]
    shape = checks.tensor("x0", x0).shape
    return len(shape) > max([1, *bounds]) and shape[0] == num_problems


def _stacked(starts: list[tuple[Distribution, Domain | None]]) -> Start:
    distributions, domains = zip(*starts, strict=True)
    kinds = {(type(one), *(p.shape for p in leaves(one))) for one in distributions}
    if len(kinds) > 1:
        raise ValueError(f"all problems must share one family and shape, got {kinds}")
    device = common_device(map(first_parameter, distributions))
    domain = next((d for d in domains if d is not None and d.low.device == device), None)
    return Start(stack([one.to(device) for one in distributions]), domain, len(starts))


def _confine(
    given: Any, low: Any, high: Any, integrality: Any, dtype: torch.dtype | None
) -> tuple[Distribution, Domain | None]:
    """The user's distribution, kept to the box and to whole numbers."""
    if not isinstance(given, Distribution):
        raise TypeError(
            f"distribution must be one of cem_torch.distributions, such as Normal(x0, std), "
            f"got {given!r}"
        )
    if dtype is not None:
        given = given.to(dtype=_supported(dtype, first_parameter(given).device))
    unbounded = low is None and high is None
    if unbounded and integrality is None:
        return given, None
    if unbounded and isinstance(given, TruncatedNormal):
        low, high = given.low, given.high
    elif type(given) is not Normal and not isinstance(given, MultivariateNormal):
        wanted = "integrality needs" if unbounded else "low and high need"
        raise TypeError(f"{wanted} a Normal or a MultivariateNormal, got {type(given).__name__}")
    mean, low, high = _vectors(dtype, mean=given.mean, **_bounds(low, high))
    domain, given = _domain(low, high, integrality), given.to(mean.device, mean.dtype)
    if isinstance(given, Normal):
        if (
            domain.integral is not None
        ):  # a std of 0 fixes a variable, and the floor must not undo it
            fixed, value = given.std == 0, domain.confine(mean)
            low, high = (value.where(fixed, bound) for bound in (domain.low, domain.high))
            domain = Domain(low, high, domain.integral)
        return _independent(mean, given.std, domain)
    assert isinstance(given, MultivariateNormal)
    if domain.num_free < len(mean):
        free = domain.high > domain.low
        covariance = precise(given.factor * free[:, None]) @ precise(given.factor * free[:, None]).T
        given = given._with(mean, covariance)
        given = given.replace(factor=given.factor * free)
    return given.replace(mean=mean.clamp(domain.low, domain.high)), domain


def _cover(
    low: Any, high: Any, x0: Any, integrality: Any, dtype: torch.dtype | None
) -> tuple[Distribution, Domain | None]:
    """A distribution that spreads over a box, from its middle or from `x0`."""
    if x0 is None and (low is None or high is None):
        raise TypeError("give a distribution to start from, or x0, or both low and high")
    bounds = _bounds(low, high)
    low, high, *guess = _vectors(dtype, **bounds, **({} if x0 is None else {"x0": x0}))
    exact_low, exact_high = (precise(checks.tensor(*bound)).cpu() for bound in bounds.items())
    coarse = high - low < 100 * torch.finfo(low.dtype).eps * low.abs()
    if ((exact_high > exact_low) & coarse.cpu()).any():
        raise ValueError(
            f"the box is too narrow for {low.dtype}: set dtype=torch.float64, or shift it"
        )
    domain = _domain(low, high, integrality)
    low, high = domain.cells
    width = high - low
    if guess:
        mean = guess[0]
        require("x0", mean, mean.isfinite(), "finite")
        width = width.where(width.isfinite(), 2 * mean.abs().clamp(min=1))
    else:
        require("high - low", width, width.isfinite(), "finite, unless x0 is given")
        mean = low + width / 2
    if low.ndim == 1 and domain.num_free <= _MAX_CORRELATED and len(low) <= _MAX_MATRIX:
        unit = MultivariateNormal(mean, torch.ones_like(low).diag())
        return unit.replace(factor=(_FIRST_STD * width).diag()), domain
    return _independent(mean, width / 2, domain)


def _independent(mean: Tensor, std: Tensor, domain: Domain) -> tuple[Distribution, Domain | None]:
    """This family keeps to a box by itself."""
    return TruncatedNormal(mean, std, *domain.cells), None if domain.integral is None else domain


def _bounds(low: Any, high: Any) -> dict[str, Any]:
    return {"low": -math.inf if low is None else low, "high": math.inf if high is None else high}


def _vectors(dtype: torch.dtype | None, **given: Any) -> list[Tensor]:
    """Tensors of one shape, device and dtype. Lists reach float64 without being rounded."""
    if dtype is None:
        return as_parameters(**given)
    values = as_parameters(**given, dtype=np.zeros(()))[:-1]
    return [value.to(_supported(dtype, value.device)) for value in values]


def _supported(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if dtype.itemsize > widest(device).itemsize:
        raise ValueError(f"dtype must be torch.float32 on {device}, which has no {dtype}")
    return dtype


def _domain(low: Tensor, high: Tensor, integrality: Any) -> Domain:
    require("high - low", high - low, high - low >= 0, "at least 0")
    if integrality is None:
        return Domain(low, high, None)
    flags = checks.tensor("integrality", integrality)
    require("integrality", flags, (flags == 0) | (flags == 1), "true or false")
    try:
        integral = flags.bool().to(low.device).expand_as(low)
    except RuntimeError:
        raise ValueError(
            f"integrality must have shape {tuple(low.shape)}, got {tuple(flags.shape)}"
        ) from None
    first, last = low.ceil().where(integral, low), high.floor().where(integral, high)
    require("low", low, first <= last, "such that a whole number lies from low to high")
    return Domain(first, last, integral if integral.any() else None)
