"""Independent named parts, such as continuous and discrete variables together."""

from collections.abc import Mapping

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions.base import Distribution, common_device, first_parameter, widest
from cem_torch.tree import Tree


class Product(Distribution):
    """`Product(size=Normal(...), kind=Categorical(...))`. Samples are dicts of the parts'."""

    def __init__(
        self, parts: Mapping[str, Distribution] | None = None, /, **named: Distribution
    ) -> None:
        self.parts = checked_parts("parts", {**(parts or {}), **named})

    def __getitem__(self, name: str) -> Distribution:
        return self.parts[name]

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tree:
        return {name: part.sample(num_samples, generator) for name, part in self.parts.items()}

    def log_prob(self, samples: Tree) -> Tensor:
        return torch.stack([p.log_prob(samples[name]) for name, p in self.parts.items()]).sum(0)

    def fit(self, samples: Tree, weights: Tensor) -> Self:
        return self.replace(parts={n: p.fit(samples[n], weights) for n, p in self.parts.items()})

    def adapt(self, samples: Tree, weights: Tensor) -> Self:
        return self.replace(parts={n: p.adapt(samples[n], weights) for n, p in self.parts.items()})

    def widen(self, initial: Self, share: float) -> Self:
        return self.replace(parts={n: p.widen(initial[n], share) for n, p in self.parts.items()})

    @property
    def centre(self) -> Tree:
        return {name: part.centre for name, part in self.parts.items()}

    @property
    def spread(self) -> Tree:
        return {name: part.spread for name, part in self.parts.items()}


def checked_parts(name: str, parts: dict) -> dict:
    """Distributions on one device, in the widest of their dtypes: one set of weights fits all."""
    if not parts or not all(isinstance(part, Distribution) for part in parts.values()):
        raise TypeError(f"{name} must be one or more cem_torch distributions, got {parts!r}")
    likes = [first_parameter(part) for part in parts.values()]
    device, dtype = common_device(likes), max((p.dtype for p in likes), key=lambda d: d.itemsize)
    if dtype == torch.float64:
        dtype = widest(device)
    return {key: part.to(device, dtype) for key, part in parts.items()}
