"""What every family of distributions shares."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch import checks
from cem_torch.tree import Tree, align, leaves, tree_map

Smoothing = float | dict[str, float]
DEFAULT_SMOOTHING = 0.7


class Distribution(ABC):
    """An immutable member of a family. Its tensor attributes are its parameters.

    A family defines `sample` and `fit`; estimation also needs `log_prob`. When problems are
    batched, every parameter leads with the problem, and samples are (N, problems, ...).
    """

    @abstractmethod
    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tree:
        """Independent draws, (N, ...)."""

    @abstractmethod
    def fit(self, samples: Tree, weights: Tensor) -> Self:
        """The member of highest weighted likelihood, for samples (N, ...) and weights (N,)."""

    def log_prob(self, samples: Tree) -> Tensor:
        """Log density or log mass of each whole sample: (N, ...) -> (N,)."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob")

    @property
    def centre(self) -> Tree:
        """One sample that stands for the distribution: its mean, or its likeliest value."""
        raise NotImplementedError(f"{type(self).__name__} does not define centre")

    @property
    def spread(self) -> Tree:
        """How far each variable is from being decided: its std, or the like."""
        raise NotImplementedError(f"{type(self).__name__} does not define spread")

    def blend(self, fitted: Self, smoothing: Smoothing) -> Self:
        """Move toward `fitted` by `smoothing`: one weight, or one for each named parameter."""
        if smoothing == 1:
            return fitted
        return self.replace(
            **{
                name: _blend(name, old, fitted.__dict__[name], smoothing)
                for name, old in self.parameters().items()
            }
        )

    def adapt(self, samples: Tree, weights: Tensor) -> Self:
        """The update of a search that was given no smoothing: the best that the family knows."""
        return self.blend(self.fit(samples, weights), DEFAULT_SMOOTHING)

    def widen(self, initial: Self, share: float) -> Self:
        """Variance injection: get back about `share` of the spread of `initial`."""
        return self.blend(initial, share)

    def parameters(self) -> dict[str, Any]:
        """The attributes that hold tensors or dicts of distributions, by name."""
        return {name: value for name, value in self.__dict__.items() if _is_parameter(value)}

    def parameter_names(self) -> set[str]:
        """The names that `smoothing` may use."""
        names = set()
        for name, value in self.parameters().items():
            if isinstance(value, Tensor):
                names.add(name)
            for part in value.values() if isinstance(value, dict) else ():
                names |= part.parameter_names()
        return names

    def replace(self, **parameters: Any) -> Self:
        """A copy with some parameters replaced, unchecked, so that it is free in a hot loop."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **parameters)
        return copy

    def map_parameters(self, function: Callable[..., Any], *others: Self) -> Self:
        """Apply `function` to each parameter, along with the same parameter of `others`."""
        return self.replace(
            **{
                name: tree_map(function, value, *(other.__dict__[name] for other in others))
                for name, value in self.parameters().items()
            }
        )

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A copy on `device`, with floating-point parameters in `dtype`."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device

        def moved(p: Tensor) -> Tensor:
            source = vars(p).get("exact", p) if dtype == torch.float64 else p
            return source.to(device or p.device, dtype if p.is_floating_point() else None)

        return self.map_parameters(moved)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({shown})"


def _is_parameter(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(part, Distribution) for part in value.values())
    return isinstance(value, Tensor)


def _blend(name: str, old: Any, new: Any, smoothing: Smoothing) -> Any:
    if isinstance(old, dict):
        return {key: part.blend(new[key], smoothing) for key, part in old.items()}
    weight = smoothing_of(name, smoothing)
    if weight == 0:
        return old
    return (
        new if new is old or weight == 1 or not old.is_floating_point() else old.lerp(new, weight)
    )


def smoothing_of(name: str, smoothing: Smoothing) -> float:
    return smoothing.get(name, 1.0) if isinstance(smoothing, dict) else smoothing


def as_parameters(broadcast: bool = True, **given: Any) -> list[Tensor]:
    """Numbers, lists, arrays or tensors as owned floating tensors of one dtype and device."""
    tensors = {name: checks.tensor(name, value) for name, value in given.items()}
    typed = [tensors[name] for name, v in given.items() if isinstance(v, (Tensor, np.ndarray))]
    dtypes = [t.dtype for t in typed if t.is_floating_point()] or [torch.get_default_dtype()]
    device = common_device(v for v in given.values() if isinstance(v, Tensor))
    dtype = min(max(dtypes, key=lambda d: d.itemsize), widest(device), key=lambda d: d.itemsize)
    for name, value in tensors.items():
        require(name, value, ~value.isnan(), "free of NaN")
        if value.numel() == 0:
            raise ValueError(f"{name} must hold at least one value, got none")
    values = [t.to(device, dtype) for t in tensors.values()]
    if broadcast:
        try:
            values = list(torch.broadcast_tensors(*values))
        except RuntimeError:
            shapes = ", ".join(f"{name} {tuple(t.shape)}" for name, t in tensors.items())
            raise ValueError(f"shapes must broadcast, got {shapes}") from None
    values = [value.clone(memory_format=torch.contiguous_format) for value in values]
    for value, source in zip(values, tensors.values(), strict=True):
        exact = vars(source).get("exact", source)
        if exact.dtype == torch.float64 != dtype:  # so that `to` can undo the rounding of a list
            vars(value)["exact"] = exact.expand_as(value).contiguous()
    return values


def common_device(tensors: Iterable[Tensor]) -> torch.device:
    """The first accelerator among the tensors' devices; with no tensors, torch's default."""
    devices = [tensor.device for tensor in tensors] or [torch.get_default_device()]
    return next((device for device in devices if device.type != "cpu"), devices[0])


@functools.cache
def widest(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that has none."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).dtype
    except (RuntimeError, TypeError):
        return torch.float32


def precise(tensor: Tensor) -> Tensor:
    """In float64, and on the host if that takes it. `.to(like)` brings a result back."""
    return (tensor if widest(tensor.device) == torch.float64 else tensor.cpu()).double()


def require(name: str, value: Tensor, holds: Tensor, constraint: str) -> None:
    """Raise unless `holds` is true for every element of the parameter `value`."""
    if not holds.all():
        raise ValueError(f"{name} must be {constraint}, got {value[~holds].flatten()[0].item():g}")


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Mean over the first dimension of values (N, ...), with weights of any positive total."""
    return weighted_sum(values, weights / weights.sum(0))


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    if weights.ndim == 1 and values.ndim == 2 and values.dtype == weights.dtype:
        return weights @ values
    return (align(weights, values) * values).sum(0)


def total(log_probs: Tensor) -> Tensor:
    """Sum over the variables of each sample: (N, ...) -> (N,)."""
    return log_probs[..., None].flatten(1).sum(1)


def draw(
    sampler: Callable[..., Tensor],
    num_samples: int,
    like: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """`torch.rand` or `torch.randn` of shape (N, *like.shape), in like's dtype and device."""
    shape = (num_samples, *like.shape)
    return sampler(shape, generator=generator, dtype=like.dtype, device=like.device)


def first_parameter(distribution: Distribution) -> Tensor:
    """A floating parameter, whose dtype and device are the distribution's."""
    return next(p for p in leaves(distribution) if p.is_floating_point())


def any_sample(distribution: Distribution) -> Tree:
    """One sample, with no leading dimension, drawn without moving anyone's generator."""
    generator = torch.Generator(first_parameter(distribution).device)
    return tree_map(lambda x: x[0], distribution.sample(1, generator))


def sample_shape(distribution: Distribution) -> Tree:
    return tree_map(lambda x: list(x.shape), any_sample(distribution))
