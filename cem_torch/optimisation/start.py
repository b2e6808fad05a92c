"""Where a search starts: the distribution, the box, and sizes that suit them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.distributions import Distribution, MultivariateNormal, Normal, TruncatedNormal
from cem_torch.distributions.base import as_parameters, first_parameter, require
from cem_torch.tree import leaves, stack, tree_map

Box = tuple[Tensor, Tensor]

_MAX_CORRELATED = 100  # variables of a box for which a full covariance is learned


def starting_point(
    given: Distribution | Sequence[Distribution] | None,
    low: Any,
    high: Any,
    num_problems: int | None,
) -> tuple[Distribution, Box | None, int | None]:
    """The first distribution, stacked over problems; a box left to enforce; the problems."""
    if isinstance(given, Sequence) and given and isinstance(given[0], Distribution):
        if num_problems not in (None, len(given)):
            raise ValueError(f"num_problems is {num_problems}, and {len(given)} starts were given")
        starts, boxes = zip(*(_confine(one, low, high) for one in given), strict=True)
        kinds = {(type(one), *(p.shape for p in leaves(one))) for one in starts}
        if len(kinds) > 1:
            raise ValueError(f"all problems must share one family and shape, got {kinds}")
        return stack(list(starts)), boxes[0], len(given)
    start, box = _confine(given, low, high)
    if num_problems is None:
        return start, box, None
    count = checks.integer("num_problems", num_problems)
    size = 4 * count * limits.size_of(start)
    limits.check_fits("the distributions", size, first_parameter(start).device, "num_problems")
    return tree_map(lambda p: p.expand(count, *p.shape).clone(), start), box, count


def _confine(given: Any, low: Any, high: Any) -> tuple[Distribution, Box | None]:
    if given is None:
        return _cover(low, high)
    if not isinstance(given, Distribution):
        raise TypeError(
            f"distribution must be one of cem_torch.distributions, such as Normal(x0, std), "
            f"got {given!r}"
        )
    if low is None and high is None:
        return given, None
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if type(given) is Normal:
        return TruncatedNormal(given.mean, given.std, low, high), None
    if isinstance(given, MultivariateNormal):
        mean, low, high = as_parameters(mean=given.mean, low=low, high=high)
        require("high - low", high - low, high - low >= 0, "at least 0")
        return given.replace(mean=mean.clamp(low, high)).to(dtype=mean.dtype), (low, high)
    raise TypeError(
        f"low and high need a Normal or a MultivariateNormal, got {type(given).__name__}"
    )


def _cover(low: Any, high: Any) -> tuple[Distribution, Box | None]:
    """A distribution that spreads over a box."""
    if low is None or high is None:
        raise TypeError("give a distribution to start from, or both low and high")
    exact = checks.tensor("low", low).double(), checks.tensor("high", high).double()
    low, high = as_parameters(low=low, high=high)
    if (
        (exact[1] > exact[0]).to(low.device)
        & (high - low < 100 * torch.finfo(low.dtype).eps * low.abs())
    ).any():
        raise ValueError(
            f"the box is too narrow for {low.dtype}: give its bounds as float64 arrays, or shift it"
        )
    width = high - low
    require("high - low", width, width.isfinite() & (width >= 0), "finite and at least 0")
    if low.ndim == 1 and len(low) <= _MAX_CORRELATED and (width > 0).all():
        unit = MultivariateNormal(low + width / 2, torch.ones_like(low).diag())
        return unit.replace(factor=(0.3 * width).diag()), (low, high)
    return TruncatedNormal(low + width / 2, width / 2, low, high), None


def reflect(samples: Tensor, box: Box) -> Tensor:
    """Samples mirrored into the box at the bound they crossed, as often as it takes."""
    low, high = box
    inside = samples.clamp(low, high)
    beyond = samples - inside
    period = 2 * (high - low)
    depth = beyond.abs().fmod(period).nan_to_num(0)
    return (inside - beyond.sign() * depth.minimum(period - depth)).clamp(low, high)


def default_num_samples(distribution: Distribution, num_problems: int | None, cma: bool) -> int:
    if cma:
        return 4 * (4 + int(3 * math.log(distribution.centre.shape[-1])))
    size = max(p.numel() for p in leaves(distribution)) // (num_problems or 1)
    return min(max(100, 5 * size), 2000)
