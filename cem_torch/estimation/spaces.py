"""Where samples are drawn: the user's own coordinates, or a standard normal space behind them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.special import log_ndtr

from cem_torch import distributions as D
from cem_torch.distributions.base import any_sample, first_parameter
from cem_torch.distributions.mixture import select
from cem_torch.distributions.normal import LOG_SQRT_2PI
from cem_torch.estimation.marginals import log_density, quantile_map
from cem_torch.estimation.quantile_tables import choice_map
from cem_torch.limits import size_of
from cem_torch.tree import Tree, leaves


class Space(NamedTuple):
    nominal: Any  # the inputs' distribution in this space
    to_inputs: Callable[[Tree], Tree]  # samples of this space as `performance` takes them


class Standard(D.Normal):
    """The nominal in standard space. Its type says so when it comes back as a proposal."""

    def log_prob(self, samples: Tensor) -> Tensor:
        depths = (samples - self.mean).square_() @ (0.5 * self.std**-2)
        return -depths - (self.std.log() + LOG_SQRT_2PI).sum()


class Marginals:
    """Independent variables from torch.distributions or scipy.stats."""

    def __init__(self, marginals: Sequence[Any], device: torch.device) -> None:
        self.marginals, self.device = list(marginals), device

    @functools.cached_property
    def densities(self) -> Callable[[Tensor], Tensor]:
        return _columnwise(self.marginals, log_density, (len(self.marginals),))[1]

    def log_prob(self, samples: Tensor) -> Tensor:
        return self.densities(samples.double()).sum(1)


def device_for(nominal: Any, proposal: Any = None) -> torch.device:
    """The accelerator that the nominal or else the proposal is on; or torch's default device."""
    for given in (nominal, proposal):
        if isinstance(given, D.Distribution):
            devices = [first_parameter(given).device]
        else:
            devices = [x.device for x in _tensors(given)]
        if found := [device for device in devices if device.type != "cpu"]:
            return found[0]
    return torch.empty(0).device


def _tensors(given: Any) -> list[Tensor]:
    """The parameters of torch distributions."""
    if isinstance(given, (td.Distribution, td.Transform)):
        given = list(vars(given).values())
    if isinstance(given, (list, tuple)):
        return [x for part in given for x in _tensors(part)]
    return [given] if isinstance(given, Tensor) else []


def as_nominal(given: Any, device: torch.device | None = None) -> D.Distribution | Marginals:
    """One of our families in float64, or marginals."""
    device = device or device_for(given)
    if isinstance(given, td.MultivariateNormal):
        given = D.MultivariateNormal(given.mean.double(), given.covariance_matrix)
    elif type(given).__name__ == "multivariate_normal_frozen":
        given = D.MultivariateNormal(given.mean, given.cov)
    if isinstance(given, D.Distribution):
        return given.to(device, torch.float64)
    if isinstance(given, Sequence) and not isinstance(given, str) and given:
        if all(isinstance(m, td.Bernoulli) and m.probs.numel() == 1 for m in given):
            return as_nominal(D.Bernoulli(np.array([m.probs.item() for m in given])), device)
        if all(
            getattr(getattr(m, "dist", None), "name", "") == "bernoulli" and m.support() == (0, 1)
            for m in given
        ):
            return as_nominal(D.Bernoulli(np.array([m.mean() for m in given])), device)
        return Marginals(given, device)
    if isinstance(given, td.Distribution) or hasattr(given, "support"):
        return Marginals([given], device)
    raise TypeError(
        "nominal must be one of cem_torch.distributions, or a list of marginals from "
        f"torch.distributions or scipy.stats, got {given!r}"
    )


def own_space(nominal: D.Distribution | Marginals) -> Space:
    return Space(nominal, _with_columns)


def standard_space(nominal: D.Distribution | Marginals, correlation: Any = None) -> Space:
    """Inputs as a function of independent standard normals; `correlation` is a Gaussian copula."""
    size, transform = _transform(nominal, ordered=correlation is not None)
    device = nominal.device if isinstance(nominal, Marginals) else first_parameter(nominal).device
    zeros = torch.zeros(size, dtype=torch.float64, device=device)
    if correlation is None:
        return Space(Standard(zeros, 1.0), lambda u: _with_columns(transform(u)))
    try:
        copula = D.MultivariateNormal(zeros, correlation)
    except ValueError as error:
        raise ValueError(f"correlation must be a valid ({size}, {size}) matrix: {error}") from None
    if not torch.allclose(copula.spread, zeros + 1):
        raise ValueError(f"correlation must have ones on its diagonal, got {correlation}")
    return Space(Standard(zeros, 1.0), lambda u: _with_columns(transform(u @ copula.factor.T)))


def uncovered_share(nominal: D.Distribution | Marginals, proposal: D.Distribution) -> float:
    """The probability of the inputs that a proposal, in their own coordinates, never draws."""
    generator = torch.Generator(first_parameter(proposal).device).manual_seed(0)
    count = max(100, min(20_000, 2**24 // size_of(any_sample(proposal))))
    space = (
        standard_space(nominal) if isinstance(nominal, Marginals) else Space(nominal, lambda x: x)
    )
    inputs, drawn = (
        space.to_inputs(space.nominal.sample(count, generator)),
        proposal.sample(100, generator),
    )
    for a, b in zip(leaves(inputs), leaves(drawn), strict=True):
        if not torch.equal(*((x % 1 == 0).all(0).cpu() for x in (a, b))):
            raise ValueError("proposal must be discrete where the nominal is, and only there")
    return float((~(proposal.log_prob(inputs) > -torch.inf)).double().mean())


def _with_columns(samples: Tree) -> Tree:
    return samples[:, None] if isinstance(samples, Tensor) and samples.ndim == 1 else samples


def _transform(nominal: Any, ordered: bool = False) -> tuple[int, Callable[[Tensor], Tree]]:
    """How many standard normals a sample takes, and the map from (M, that many) to samples."""
    match nominal:
        case Marginals():
            make = functools.partial(quantile_map, ordered=ordered)
            return _columnwise(nominal.marginals, make, (len(nominal.marginals),))
        case D.MultivariateNormal():
            return len(nominal.mean), lambda u: nominal.mean + u @ nominal.factor.T
        case D.TruncatedNormal():
            return _elementwise(nominal.mean, lambda u: nominal.quantile(log_ndtr(u)))
        case D.Normal():
            return _elementwise(nominal.mean, lambda u: nominal.mean + nominal.std * u)
        case D.Exponential():
            return _elementwise(nominal.mean, lambda u: -nominal.mean * log_ndtr(-u))
        case D.Bernoulli():
            edge = -torch.special.ndtri(nominal.probs)
            return _elementwise(edge, lambda u: (u > edge).double())
        case D.Beta():
            pairs = list(
                zip(nominal.alpha.flatten().tolist(), nominal.beta.flatten().tolist(), strict=True)
            )
            size, unit = _columnwise(pairs, _beta_map, nominal.alpha.shape)
            return size, lambda u: nominal.low.lerp(nominal.high, unit(u))
        case D.Categorical():
            rows = nominal.probs.reshape(-1, nominal.probs.shape[-1])
            return _columnwise(list(rows), _index_map, nominal.probs.shape[:-1])
        case D.Tour() | D.Permutation():
            return len(nominal.probs), lambda u: nominal.quantile(
                torch.special.ndtr(u).clamp(max=1 - 2**-53)
            )
        case D.Product():
            sizes, maps = zip(*map(_transform, nominal.parts.values()), strict=True)
            return sum(sizes), lambda u: {
                name: f(part)
                for name, f, part in zip(nominal.parts, maps, u.split(sizes, 1), strict=True)
            }
        case D.Mixture():
            sizes, maps = zip(*map(_transform, nominal.components), strict=True)
            chosen = _index_map(nominal.probs)
            return max(sizes) + 1, lambda u: select(
                chosen(u[:, -1]), [f(u[:, :size]) for f, size in zip(maps, sizes, strict=True)]
            )
    raise TypeError(f'for a {type(nominal).__name__}, use method="textbook" or method="crude"')


def _elementwise(like: Tensor, function: Callable[[Tensor], Tensor]) -> tuple[int, Callable]:
    return like.numel(), lambda u: function(u.reshape(len(u), *like.shape))


def _columnwise(items: list[Any], make: Callable, shape: Sequence[int]) -> tuple[int, Callable]:
    """One map for each column; items that repeat share theirs."""
    places: dict[Any, list[int]] = {}
    for i, item in enumerate(items):
        places.setdefault(item if isinstance(item, tuple) else id(item), []).append(i)
    maps = [(make(items[columns[0]]), columns) for columns in places.values()]
    order = np.argsort([i for _, columns in maps for i in columns]).tolist()

    def transform(u: Tensor) -> Tensor:
        parts = [f(u[:, columns].flatten()).view(len(u), -1) for f, columns in maps]
        return torch.cat(parts, 1)[:, order].view(len(u), *shape)

    return len(items), transform


def _beta_map(shapes: tuple[float, float]) -> Callable[[Tensor], Tensor]:
    return quantile_map(td.Beta(*torch.tensor(shapes, dtype=torch.float64, device="cpu")))


def _index_map(probs: Tensor) -> Callable[[Tensor], Tensor]:
    return choice_map(torch.arange(len(probs), device=probs.device), probs.log())
