"""One-dimensional distributions as functions of a standard normal, accurate in both tails."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from cem_torch.distributions.normal import normal_quantile

Map = Callable[[Tensor], Tensor]

_REACH = 37.5  # stds; a normal tail beyond it underflows float64
_GRID = 40_001


def quantile_map(marginal: Any) -> Map:
    """The map that takes standard normals (M,) to draws from a torch or SciPy distribution."""
    if isinstance(marginal, td.Distribution):
        if (marginal.batch_shape + marginal.event_shape).numel() != 1:
            raise ValueError(f"each marginal must be of one variable, got {marginal}")
        return _from_torch(_in_float64(marginal))
    if hasattr(marginal, "icdf") and hasattr(marginal, "iccdf"):
        return _from_scipy(marginal, marginal.icdf, marginal.iccdf)
    if hasattr(marginal, "ppf") and hasattr(marginal, "isf"):
        return _from_scipy(marginal, marginal.ppf, marginal.isf)
    raise TypeError(
        f"each marginal must come from torch.distributions or scipy.stats, got {marginal!r}"
    )


def log_density(marginal: Any) -> Map:
    """The log density, or log mass, of a marginal: (M,) -> (M,)."""
    if isinstance(marginal, td.Distribution):
        exact = _in_float64(marginal)
        inside = exact.support.check

        def of_torch(x: Tensor) -> Tensor:
            values, x = torch.full_like(x, -math.inf, device="cpu"), x.cpu()
            values[inside(x)] = exact.log_prob(x[inside(x)]).double()
            return values

        return of_torch
    function = (
        marginal.logpmf
        if hasattr(marginal, "pmf") and not hasattr(marginal, "pdf")
        else marginal.logpdf
    )
    return lambda x: torch.as_tensor(function(x.cpu().numpy()))


def _from_scipy(marginal: Any, below: Callable, above: Callable) -> Map:
    def quantile(u: Tensor) -> Tensor:
        tail, upper = _tail(u).cpu().numpy(), (u > 0).cpu().numpy()
        x = np.empty_like(tail)
        x[upper], x[~upper] = above(tail[upper]), below(tail[~upper])
        return torch.from_numpy(x).to(u.device)

    if np.ndim(marginal.median()):
        raise ValueError(f"each marginal must be of one variable, got {np.size(marginal.median())}")
    low, high = (float(bound) for bound in marginal.support())
    if math.isnan(low):
        raise ValueError(f"a marginal has invalid parameters: {marginal!r}")
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        far = quantile(torch.tensor([-12.0, -9.0, 9.0, 12.0], dtype=torch.float64))
    # Many SciPy distributions reach a tail through 1 - p, which rounds to 1.
    if (
        far.isfinite().all()
        and (low > -math.inf or far[0] < far[1])
        and (high < math.inf or far[2] < far[3])
    ):
        return quantile
    if hasattr(marginal, "pmf") and not hasattr(marginal, "pdf"):
        return _enumerated(log_density(marginal), low, high)
    return _integrated(log_density(marginal), low, high, marginal)


def _from_torch(marginal: Any) -> Map:
    if type(marginal) is td.Normal:
        return lambda u: marginal.loc.item() + marginal.scale.item() * u
    if type(marginal) is td.Uniform:
        low, high = marginal.low.item(), marginal.high.item()
        return lambda u: (high - (high - low) * _tail(u)).where(
            u > 0, low + (high - low) * _tail(u)
        )
    if type(marginal) in (td.TransformedDistribution, td.LogNormal):
        base, transform = _from_torch(marginal.base_dist), td.ComposeTransform(marginal.transforms)
        return lambda u: transform(base(u).cpu()).to(u.device)
    support = marginal.support
    support = getattr(support, "base_constraint", support)
    if support is td.constraints.boolean:  # its log_prob rounds small probabilities up
        p = marginal.probs.reshape(())
        return choice_map(p.new_tensor([0, 1]), torch.stack([(-p).log1p(), p.log()]))
    low, high = (
        float(getattr(support, name, default))
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    if support.is_discrete:
        return _enumerated(log_density(marginal), low, high)
    return _integrated(log_density(marginal), low, high, marginal)


def choice_map(values: Tensor, log_masses: Tensor) -> Map:
    """The map to `values` (K,), which have these log masses."""
    edges = _edges(log_masses)
    return lambda u: values.to(u.device)[torch.bucketize(u.contiguous(), edges.to(u.device))]


def _enumerated(log_mass: Map, low: float, high: float) -> Map:
    """Whole numbers from `low` up, until the rest have no mass in float64."""
    for count in (2**10, 2**15, 2**20, 2**24):
        start = max(low, -count)
        values = torch.arange(start, min(high, start + 2 * count) + 1, dtype=torch.float64)
        log_masses = log_mass(values)
        if values[-1] == high or (log_masses[-1] < -700 and log_masses.logsumexp(0) > -1e-6):
            break
    return choice_map(values, log_masses)


def _integrated(log_pdf: Map, low: float, high: float, marginal: Any) -> Map:
    """Integrate the density from both ends in log space, on a grid refined to follow its mass."""

    def stretch(y: Tensor) -> tuple[Tensor, Tensor]:
        """The real line onto the support: points, and the log of the derivative."""
        if math.isinf(low) and math.isinf(high):
            return y.sinh(), y.abs() + (-2 * y.abs()).exp().log1p() - math.log(2)
        if math.isinf(low) or math.isinf(high):
            return (high - y.exp() if math.isinf(low) else low + y.exp()), y
        near = (high - low) * (-y.abs()).sigmoid()
        slope = math.log(high - low) - y.abs() - 2 * (-y.abs()).exp().log1p()
        return (high - near).where(y > 0, low + near), slope

    y = torch.linspace(-700, 700, _GRID, dtype=torch.float64)
    for _ in range(4):
        x, slope = stretch((y[1:] + y[:-1]) / 2)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            cells = (log_pdf(x) + slope + y.diff().log()).nan_to_num(-1e300, -1e300, -1e300)
        edges, inner = _edges(cells), y[1:-1]
        first, last = (int(torch.searchsorted(edges, bound)) for bound in (-_REACH, _REACH))
        span = y[max(first - 1, 0)], y[min(last + 3, len(y) - 1)]
        even = torch.linspace(-_REACH, _REACH, _GRID, dtype=torch.float64)
        y = torch.cat(
            [torch.linspace(*span, _GRID, dtype=torch.float64), _interpolate(even, edges, inner)]
        ).unique()
    if not abs(cells.logsumexp(0)) < 0.01:
        raise ValueError(f"the density of a marginal does not integrate to 1: {marginal!r}")
    return lambda u: stretch(_interpolate(u, edges.to(u.device), inner.to(u.device)))[0]


def _edges(log_masses: Tensor) -> Tensor:
    """The standard normal quantiles between K cells of these masses: (K - 1,)."""
    log_masses = log_masses - log_masses.logsumexp(0)
    below, above = log_masses.logcumsumexp(0)[:-1], log_masses.flip(0).logcumsumexp(0).flip(0)[1:]
    depth = normal_quantile(below.minimum(above).clamp(min=-1e4))
    return depth.where(below < above, -depth).cummax(0).values


def _interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    right = torch.searchsorted(known_x, x.contiguous()).clamp(1, len(known_x) - 1)
    share = (x - known_x[right - 1]) / (known_x[right] - known_x[right - 1])
    return known_y[right - 1].lerp(known_y[right], share.nan_to_num(0).clamp(0, 1))


def _tail(u: Tensor) -> Tensor:
    """The probability beyond u, on its own side."""
    return 0.5 * torch.special.erfc(u.abs().clamp(max=_REACH) * 0.5**0.5)


def _in_float64(original: Any) -> Any:
    """A torch distribution or transform on the host, in float64, that checks no sample."""
    if isinstance(original, Tensor):
        return original.detach().cpu().to(torch.float64 if original.is_floating_point() else None)
    if isinstance(original, list):
        return [_in_float64(item) for item in original]
    if not isinstance(original, (td.Distribution, td.Transform)):
        return original
    exact = copy.copy(original)
    if {"_param", "probs", "logits"} <= vars(exact).keys():  # one was derived in the old precision
        del vars(exact)["logits" if vars(exact)["probs"] is vars(exact)["_param"] else "probs"]
    vars(exact).update({name: _in_float64(value) for name, value in vars(exact).items()})
    vars(exact)["_validate_args"] = False
    return exact
