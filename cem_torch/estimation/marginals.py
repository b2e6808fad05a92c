"""One-dimensional distributions as functions of a standard normal, accurate in both tails.

Each map is checked when it is built. All of this work is done on the host.
"""

import contextlib
import copy
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from cem_torch.estimation.quantile_tables import REACH, Map, choice_map, enumerated, integrated

_DEPTHS = (0.1, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9, 12, 20, 30, 37)  # stds at which to check
_GENERIC = ("rv_continuous._ppf", "rv_continuous._cdf", "rv_generic._ppf", "rv_discrete._ppf")
_TOLERANCE = 2e-3  # of a tail probability


def quantile_map(marginal: Any, *, ordered: bool = True) -> Map:
    """The map that takes standard normals (M,) to draws from a torch or SciPy distribution.

    It rises, as a copula needs. Without `ordered`, a transform that folds is accepted too.
    """
    with _quietly_on_host():
        if isinstance(marginal, td.Distribution):
            if (marginal.batch_shape + marginal.event_shape).numel() != 1:
                raise ValueError(f"each marginal must be of one variable, got {marginal}")
            quantile = _from_torch(_in_float64(marginal))
            if ordered and not _rises(quantile, 8):
                raise ValueError(
                    "with correlation, each marginal's transforms must rise or fall throughout, "
                    f"got {getattr(marginal, 'transforms', marginal)}"
                )
        elif hasattr(marginal, "icdf") and hasattr(marginal, "iccdf"):
            quantile = _from_scipy(marginal, marginal.icdf, marginal.iccdf, marginal.ccdf)
        elif hasattr(marginal, "ppf") and hasattr(marginal, "isf"):
            quantile = _from_scipy(marginal, marginal.ppf, marginal.isf, marginal.sf)
        else:
            raise TypeError(
                f"each marginal must come from torch.distributions or scipy.stats, got {marginal!r}"
            )
    return _hosted(quantile)


def log_density(marginal: Any) -> Map:
    """The log density, or log mass, of a marginal: (M,) -> (M,)."""
    with _quietly_on_host():
        if isinstance(marginal, td.Distribution):
            marginal = _in_float64(marginal)
            function, is_inside = marginal.log_prob, _constraint(marginal).check
            if type(marginal).__name__ == "GeneralizedPareto":
                function = functools.partial(_pareto_log_density, marginal)
        else:
            of_array = marginal.logpmf if _is_discrete(marginal) else marginal.logpdf
            function, is_inside = _of_tensor(of_array), torch.isfinite
        low, high = _support(marginal)

    def inside_support(x: Tensor) -> Tensor:
        values = torch.full_like(x, -math.inf)
        inside = is_inside(x).reshape(-1) & (x >= low) & (x <= high)
        if inside.any():
            values[inside] = function(x[inside]).double().reshape(-1)
        return values

    return _hosted(inside_support)


def _from_scipy(marginal: Any, below: Callable, above: Callable, survival: Callable) -> Map:
    def direct(u: Tensor) -> Tensor:
        tail, upper = _tail(u).numpy(), (u > 0).numpy()
        x = np.empty_like(tail)
        x[upper], x[~upper] = above(tail[upper]), below(tail[~upper])
        return torch.from_numpy(x)

    def holds(quantile: Map | None, depth: float) -> bool:
        try:
            return quantile is not None and _inverts(quantile, marginal.cdf, survival, depth)
        except (ArithmeticError, RuntimeError, ValueError):  # SciPy gave up on a far tail
            return False

    if np.ndim(marginal.support()[0]):
        raise ValueError(f"each marginal must be of one variable, got {np.size(marginal.median())}")
    low, high = _support(marginal)
    if math.isnan(low):
        raise ValueError(f"a marginal has invalid parameters: {_name(marginal)}")
    # With no formula of its own, SciPy would search or integrate anew for every sample.
    formulas = [getattr(getattr(marginal, "dist", None), name, None) for name in ("_ppf", "_cdf")]
    is_slow = any(getattr(formula, "__qualname__", "") in _GENERIC for formula in formulas)
    if _is_discrete(marginal):
        if not is_slow and holds(direct, 12):
            return direct
        return _found(enumerated(log_density(marginal), low, high), marginal)
    if not is_slow and holds(direct, REACH):
        return direct
    # Many SciPy distributions reach a tail through 1 - p, which rounds to 1.
    table = integrated(log_density(marginal), low, high, [float(marginal.median())])
    if table is not None and holds(table, 4):
        return table
    if holds(direct, 12):
        return lambda u: direct(u.clamp(-12, 12))
    raise ValueError(
        f"the quantiles, the tail probabilities and the density of the marginal {_name(marginal)} "
        f"must agree to {_TOLERANCE:.1%}, and do not"
    )


def _from_torch(marginal: Any) -> Map:
    if type(marginal) is td.Normal:
        return lambda u: marginal.loc.item() + marginal.scale.item() * u
    if type(marginal) is td.Uniform:
        low, high = marginal.low.item(), marginal.high.item()
        return lambda u: (high - (high - low) * _tail(u)).where(
            u > 0, low + (high - low) * _tail(u)
        )
    if type(marginal) is td.Independent:
        return _from_torch(marginal.base_dist)
    if type(marginal) in (td.TransformedDistribution, td.LogNormal, td.RelaxedBernoulli):
        base, transform = _from_torch(marginal.base_dist), td.ComposeTransform(marginal.transforms)
        first, last = transform(base(_probes(2)[[0, -1]])).flatten()
        sign = -1 if first > last else 1
        return lambda u: transform(base(sign * u)).reshape(-1)
    support = _constraint(marginal)
    if support is td.constraints.boolean:  # its log_prob rounds small probabilities up
        p = marginal.probs.reshape(())
        return choice_map(p.new_tensor([0, 1]), torch.stack([(-p).log1p(), p.log()]))
    if support.is_discrete:
        return _found(enumerated(log_density(marginal), *_support(marginal)), marginal)
    try:
        centres = getattr(marginal, "component_distribution", marginal).mode.flatten().tolist()
    except NotImplementedError:
        centres = []
    return _found(integrated(log_density(marginal), *_support(marginal), centres), marginal)


def _pareto_log_density(marginal: Any, x: Tensor) -> Tensor:
    """Torch's own `GeneralizedPareto.log_prob` raises in float64."""
    z, shape = (x - marginal.loc) / marginal.scale, marginal.concentration.item()
    return -marginal.scale.log() - ((1 + 1 / shape) * (shape * z).log1p() if shape else z)


def _found(table: Map | None, marginal: Any) -> Map:
    if table is None:
        raise ValueError(
            f"the density of the marginal {_name(marginal)} does not integrate to 1, or it is "
            "discrete and spread over more than 30 million values"
        )
    return table


def _probes(depth: float) -> Tensor:
    upper = torch.tensor([u for u in _DEPTHS if u <= depth], dtype=torch.float64)
    return torch.cat([-upper.flip(0), upper])


def _rises(quantile: Map, depth: float) -> bool:
    x = quantile(_probes(depth))
    return bool((x[1:] >= x[:-1]).all())


def _inverts(quantile: Map, cdf: Callable, survival: Callable, depth: float) -> bool:
    """Whether the map rises, and leaves the right tail beyond it, as far as float64 can tell."""
    u = _probes(depth)
    x = quantile(u).clamp(-sys.float_info.max, sys.float_info.max)
    outward = u.sign() * (256 * sys.float_info.epsilon * x.abs()).clamp(min=1e-300)
    beyond, before = (
        torch.cat([_of_tensor(cdf)(y[u < 0]), _of_tensor(survival)(y[u > 0])]) / _tail(u)
        for y in (x + outward, x - outward)
    )
    is_right = (beyond <= 1 + _TOLERANCE) & (before >= 1 - _TOLERANCE)
    return bool(is_right.all()) and _rises(quantile, depth)


def _support(marginal: Any) -> tuple[float, float]:
    """The bounds of a marginal. An angle gets one turn, though its density repeats for ever."""
    if isinstance(marginal, td.VonMises):
        return -math.pi, math.pi
    if isinstance(marginal, td.Distribution):
        support = _constraint(marginal)
        low = float(getattr(support, "lower_bound", -math.inf))
        return low, float(getattr(support, "upper_bound", math.inf))
    if _name(marginal).startswith("vonmises("):
        marginal = type(marginal.dist)(a=-math.pi, b=math.pi)(*marginal.args, **marginal.kwds)
    low, high = marginal.support()
    return float(low), float(high)


def _constraint(marginal: td.Distribution) -> Any:
    return getattr(marginal.support, "base_constraint", marginal.support)


def _is_discrete(marginal: Any) -> bool:
    """SciPy's newer classes have both `pmf` and `pdf`."""
    return hasattr(marginal, "pmf") and (
        not hasattr(marginal, "pdf") or marginal.pmf(marginal.median()) > 0
    )


def _name(marginal: Any) -> str:
    if not hasattr(marginal, "dist"):
        return repr(marginal)
    given = [*map(str, marginal.args), *(f"{name}={x}" for name, x in marginal.kwds.items())]
    return f"{marginal.dist.name}({', '.join(given)})"


def _of_tensor(function: Callable) -> Map:
    return lambda x: torch.as_tensor(function(x.numpy()), dtype=torch.float64)


@contextlib.contextmanager
def _quietly_on_host() -> Iterator[None]:
    """Far tails overflow, which is expected."""
    with torch.device("cpu"), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _hosted(function: Map) -> Map:
    def on_any_device(x: Tensor) -> Tensor:
        with _quietly_on_host():
            return function(x.cpu()).to(x.device)

    return on_any_device


def _tail(u: Tensor) -> Tensor:
    """The probability beyond u, on its own side."""
    return 0.5 * torch.special.erfc(u.abs().clamp(max=REACH) * 0.5**0.5)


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
