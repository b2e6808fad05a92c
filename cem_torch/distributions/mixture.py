"""A weighted choice among distributions."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch.distributions.base import (
    DEFAULT_SMOOTHING,
    Distribution,
    draw,
    first_parameter,
    sample_shape,
    weighted_mean,
)
from cem_torch.distributions.categorical import as_probabilities, pick
from cem_torch.distributions.product import checked_parts
from cem_torch.tree import Tree, choose, stack, tree_map

_EM_STEPS = 10


class Mixture(Distribution):
    """Each sample comes from one of `components`, chosen with `probs` (evenly by default)."""

    def __init__(self, components: Sequence[Distribution], probs: Any = None) -> None:
        self.parts: dict[int, Distribution] = checked_parts(
            "components", dict(enumerate(components))
        )
        like = first_parameter(self.parts[0])
        self.probs = as_probabilities([1] * len(self.parts) if probs is None else probs).to(like)
        self.probs /= self.probs.sum()
        if self.probs.shape != (len(self.parts),):
            raise ValueError(f"probs must have shape ({len(self.parts)},), got {probs!r}")
        shapes = [sample_shape(part) for part in self.components]
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"components must have samples of one shape, got {shapes}")

    @property
    def components(self) -> list[Distribution]:
        """The components, in the order of `probs`."""
        return list(self.parts.values())

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tree:
        chosen = pick(self.probs, draw(torch.rand, num_samples, self.probs[..., 0], generator))
        if chosen.ndim > 1:
            return select(chosen, [part.sample(num_samples, generator) for part in self.components])
        counts = chosen.bincount(minlength=len(self.parts)).tolist()
        groups = [p.sample(n, generator) for p, n in zip(self.components, counts, strict=True) if n]
        places = chosen.argsort().argsort()
        return tree_map(lambda *parts: torch.cat(parts)[places], *groups)

    def log_prob(self, samples: Tree) -> Tensor:
        return self._joint(samples).logsumexp(1)

    def fit(self, samples: Tree, weights: Tensor) -> Self:
        """Expectation-maximisation from this mixture, toward the nearest local maximum."""
        for _ in range(_EM_STEPS):
            self = self._improve("fit", samples, weights)
        return self

    def adapt(self, samples: Tree, weights: Tensor) -> Self:
        """Each component adapts to its own share of the samples."""
        adapted = self._improve("adapt", samples, weights)
        return adapted.replace(probs=self.probs.lerp(adapted.probs, DEFAULT_SMOOTHING))

    def widen(self, initial: Self, share: float) -> Self:
        parts = {k: part.widen(initial.parts[k], share) for k, part in self.parts.items()}
        return self.replace(parts=parts, probs=self.probs.lerp(initial.probs, share))

    @property
    def centre(self) -> Tree:
        """That of the likeliest component."""
        return select(self.probs.argmax(-1), [part.centre for part in self.components])

    @property
    def spread(self) -> Tree:
        """The components' mean spread, by their probabilities."""
        shares = self.probs.movedim(-1, 0)
        spreads = stack([part.spread for part in self.components])
        return tree_map(lambda spread: weighted_mean(spread, shares), spreads)

    def _joint(self, samples: Tree) -> Tensor:
        """Log probability of each sample along with each component: (N, K)."""
        return torch.stack([p.log_prob(samples) for p in self.components], 1) + self.probs.log()

    def _improve(self, update: str, samples: Tree, weights: Tensor) -> Self:
        """One step of expectation-maximisation, by the components' method named `update`."""
        if weights.ndim > 1:  # log_prob knows one problem only
            problems = (
                (tree_map(itemgetter(b), self), tree_map(itemgetter((slice(None), b)), samples), w)
                for b, w in enumerate(weights.unbind(1))
            )
            return stack([mixture._improve(update, x, w) for mixture, x, w in problems])
        shares = self._joint(samples).softmax(1)
        shares = shares.where(shares.isfinite(), self.probs) * (weights / weights.sum())[:, None]
        parts = {}
        for (k, part), share in zip(self.parts.items(), shares.T, strict=True):
            used = share.sum() > torch.finfo(share.dtype).eps
            parts[k] = choose(used, getattr(part, update)(samples, share.where(used, 1)), part)
        return self.replace(parts=parts, probs=shares.sum(0))


def select(chosen: Tensor, options: list[Tree]) -> Tree:
    """For each element of `chosen`, the option of that number."""
    result = options[0]
    for k, option in enumerate(options[1:], 1):
        result = choose(chosen == k, option, result)
    return result
