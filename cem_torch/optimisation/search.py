"""Ask and tell: the cross-entropy method with the loop left to the caller."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import checks, limits, step, storage
from cem_torch.distributions import Distribution, MultivariateNormal
from cem_torch.distributions.base import any_sample, first_parameter
from cem_torch.optimisation.start import default_num_samples, reflect, starting_point
from cem_torch.smoothing import Schedule, check_schedule, smoothing_at
from cem_torch.tree import Tree, choose, leaves, tree_map


class Best(NamedTuple):
    x: Tree
    score: Tensor  # float64; inf until a finite score is told
    violation: Tensor


class Search:
    """Minimises by `x = search.ask()`, then `search.tell(x, scores)`.

    Args:
        distribution: Where to start; or a list of starts, one for each of many problems.
        low: A box. Alone it is enough; with a normal distribution, it confines it.
        high: Likewise.
        num_samples: Samples an iteration. The default grows with the number of variables.
        elite_fraction: The share of samples that are fitted: 0.1 by default, or all of them
            with soft weights.
        temperature: Soft weights, exp(-score / temperature).
        target_ess: Soft weights whose temperature keeps this share of the samples effective.
        smoothing: The textbook update, which blends in each maximum-likelihood fit with this
            weight: a number, a function of the iteration, or a dict of either by parameter name.
            By default each family adapts in a way that resists early collapse.
        num_problems: Run this many independent searches. Samples and scores then lead with it.
        seed: None draws one from torch's global generator.

    Attributes:
        distribution: The present distribution.
        iteration: How many times `tell` was called.
    """

    def __init__(
        self,
        distribution: Distribution | Sequence[Distribution] | None = None,
        *,
        low: Any = None,
        high: Any = None,
        num_samples: int | None = None,
        elite_fraction: float | None = None,
        temperature: float | None = None,
        target_ess: float | None = None,
        smoothing: Schedule = None,
        num_problems: int | None = None,
        seed: int | None = None,
    ) -> None:
        start, self._box, self.num_problems = starting_point(distribution, low, high, num_problems)
        self.distribution = self._start = start
        check_schedule(smoothing, start)
        self._smoothing = smoothing
        cma = smoothing is None and isinstance(start, MultivariateNormal)
        if num_samples is None:
            num_samples = default_num_samples(start, self.num_problems, cma)
        self.num_samples = self._checked_size(num_samples)
        if elite_fraction is None and temperature is None and target_ess is None:
            elite_fraction = 0.4 if cma else 0.1
        self._weighting = step.Weighting(elite_fraction, temperature, target_ess, ranked=cma)
        self._like = like = first_parameter(start)
        self._generator = torch.Generator(like.device).manual_seed(checks.seed(seed))
        self._problems = () if self.num_problems is None else (self.num_problems,)
        self.iteration = 0
        self._asked: Tree = None
        unknown = torch.full(self._problems, math.inf, dtype=torch.float64, device=like.device)
        self._best = Best(self._confine(any_sample(start)), unknown, unknown)
        self._contenders: list[tuple[Tree, Tensor, Tensor | None]] = []

    @property
    def best_x(self) -> Tree:
        """The best sample so far: the least violation, and then the least score."""
        return tree_map(torch.clone, self._settled().x)

    @property
    def best_score(self) -> Tensor:
        """Its score; inf until a finite one has been told."""
        return self._settled().score.clone()

    @property
    def best_violation(self) -> Tensor:
        """Its violation; 0 if it is feasible."""
        return self._settled().violation.clone()

    def ask(self) -> Tree:
        """Samples to score: (N, ...), or (problems, N, ...)."""
        samples = self._confine(self.distribution.sample(self.num_samples, self._generator))
        self._asked = tree_map(_swap, samples) if self._problems else samples
        return self._asked

    def tell(self, samples: Tree, scores: Any, violations: Any = None) -> None:
        """Learn from scores (N,) or (problems, N). The samples need not be those asked for.

        With `violations`, of the same shape, samples where it is at most 0 rank first.
        """
        samples = self._samples(samples)
        size = leaves(samples)[0].shape[0]
        scores = self._values("scores", scores, size)
        ranking = scores
        if violations is not None:
            if checks.tensor("violations", violations).dtype == torch.bool:
                raise ValueError("violations must be numbers, at most 0 where feasible; got bool")
            violations = self._values("violations", violations, size).clamp(min=0)
            ranking = step.feasible_first(scores, violations, self._weighting.temperature)
        selection = step.weigh(ranking, self._weighting)
        first = step.best_row(ranking, selection)
        smoothing = smoothing_at(self._smoothing, self.iteration + 1)
        distribution = step.refit(self.distribution, samples, selection.to(self._like), smoothing)
        self._contenders.append(step.take((samples, scores, violations), first))
        self.distribution, self.iteration = distribution, self.iteration + 1
        if len(self._contenders) >= 100:
            self._settled()

    def inject(self, share: float, mask: Any = None) -> None:
        """Give back `share` of the first spread: to all problems, or where `mask` is true."""
        wider = self.distribution.widen(self._start, checks.number("share", share, "(0, 1]"))
        if mask is not None:
            wider = choose(
                checks.mask(mask, self._problems).to(self._like.device), wider, self.distribution
            )
        self.distribution = wider

    def restart(self, num_samples: int | None = None) -> None:
        """Go back to the first distribution. The best sample so far is kept."""
        if num_samples is not None:
            self.num_samples = self._checked_size(num_samples)
        self.distribution, self.iteration = self._start, 0

    def state_dict(self) -> dict[str, Any]:
        """What a search of the same settings needs to resume exactly."""
        return storage.pack(
            "Search",
            **self._fingerprint(),
            tensors=storage.flatten((self.distribution, self._start, self._settled())),
            iteration=self.iteration,
            num_samples=self.num_samples,
            generator=self._generator.get_state(),
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        storage.check("Search", state, **self._fingerprint())
        tensors = storage.unflatten(
            "Search", state["tensors"], (self._start, self._start, self._best)
        )
        self._generator.set_state(state["generator"].cpu())
        self.distribution, self._start, self._best = tensors
        self._contenders = []
        self.iteration, self.num_samples = state["iteration"], state["num_samples"]

    def _fingerprint(self) -> dict[str, Any]:
        """The settings that give a stored state its meaning."""
        box = self._box and [bound.tolist() for bound in self._box]
        return {"family": type(self._start).__name__, "box": box, **vars(self._weighting)}

    def _checked_size(self, num_samples: int) -> int:
        count, start = checks.integer("num_samples", num_samples, 2), self._start
        size = 4 * count * limits.size_of(any_sample(start))
        limits.check_fits("the samples", size, first_parameter(start).device, "num_samples")
        return count

    def _confine(self, samples: Tree) -> Tree:
        return samples if self._box is None else reflect(samples, self._box)

    def _samples(self, given: Tree) -> Tree:
        """Checked samples that lead with N."""
        batch = len(self._problems)

        def check(like: Tensor, value: Any) -> Tensor:
            x = checks.cast(checks.tensor("samples", value), like.device, like.dtype)
            if x.ndim != like.ndim + 1 or x.shape[:batch] + x.shape[batch + 1 :] != like.shape:
                expected = (*self._problems, "N", *like.shape[batch:])
                raise ValueError(f"samples must have shape {expected}, got {tuple(x.shape)}")
            if given is not self._asked and not x.isfinite().all():
                raise ValueError("samples must be finite, got NaN or infinity")
            return _swap(x) if batch else x

        return tree_map(check, self._best.x, given)

    def _values(self, name: str, given: Any, size: int) -> Tensor:
        """Checked numbers, one for each sample, that lead with N."""
        values, shape = checks.tensor(name, given), (*self._problems, size)
        if values.shape != shape:
            if values.shape != (*shape, 1):
                raise ValueError(f"{name} must have shape {shape}, got {tuple(values.shape)}")
            values = values[..., 0]
        dtype = torch.float32 if values.dtype == torch.float32 else torch.float64
        values = checks.cast(values, self._like.device, dtype)
        return values.T if self._problems else values

    def _settled(self) -> Best:
        """The best so far. Each iteration's best is only set aside, and they are compared here."""
        if self._contenders:
            zero = torch.zeros_like(self._best.score)[None]
            entries = [
                Best(x, score.double(), zero if violation is None else violation.double())
                for x, score, violation in self._contenders
            ]
            entries.insert(0, tree_map(lambda value: value[None], self._best))
            pool = tree_map(lambda *values: torch.cat(values), *entries)
            row = step.feasible_first(pool.score, pool.violation).argmin(0, keepdim=True)
            self._best, self._contenders = tree_map(lambda v: v[0], step.take(pool, row)), []
        return self._best


def _swap(samples: Tensor) -> Tensor:
    return samples.transpose(0, 1)
