"""What every family of distributions shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.tree import Tree, align, leaves, tree_map

Smoothing = float | Tensor | Mapping[str, float | Tensor]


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
        blended = {}
        for name, old in self.parameters().items():
            weight = smoothing.get(name, 1.0) if isinstance(smoothing, Mapping) else smoothing
            new = getattr(fitted, name)
            if isinstance(weight, float) and weight == 0.0:
                blended[name] = old
            elif new is old or (isinstance(weight, float) and weight == 1.0):
                blended[name] = new
            else:
                blended[name] = old.lerp(
                    new, align(weight, old).to(old) if isinstance(weight, Tensor) else weight
                )
        return self.replace(**blended)

    def parameters(self) -> dict[str, Any]:
        """The attributes that hold tensors, by name."""
        return {
            name: value
            for name, value in self.__dict__.items()
            if isinstance(value, (Tensor, Distribution))
        }

    def replace(self, **parameters: Any) -> Self:
        """A copy with some parameters replaced, unchecked, so that it is free in a hot loop."""
        copy = object.__new__(type(self))
        for name, value in {**self.__dict__, **parameters}.items():
            setattr(copy, name, value)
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
        return self.map_parameters(lambda p: p.to(device, dtype if p.is_floating_point() else None))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({shown})"


def as_parameters(broadcast: bool = True, **given: Any) -> list[Tensor]:
    """Numbers, lists, arrays or tensors as owned floating tensors of one dtype and device."""
    tensors = {name: checks.tensor(name, value) for name, value in given.items()}
    typed = [tensors[name] for name, v in given.items() if isinstance(v, (Tensor, np.ndarray))]
    dtypes = [t.dtype for t in typed if t.is_floating_point()] or [torch.get_default_dtype()]
    dtype = max(dtypes, key=lambda d: d.itemsize)
    device = next((v.device for v in given.values() if isinstance(v, Tensor)), None)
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
    return [value.clone(memory_format=torch.contiguous_format) for value in values]


def require(name: str, value: Tensor, holds: Tensor, constraint: str) -> None:
    """Raise unless `holds` is true for every element of the parameter `value`."""
    if not holds.all():
        raise ValueError(f"{name} must be {constraint}, got {value[~holds].flatten()[0].item():g}")


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Mean over the first dimension of values (N, ...), with weights of any positive total."""
    shares = weights / weights.sum(0)
    return (align(shares, values) * values).sum(0)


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
