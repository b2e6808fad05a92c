"""Ask and tell: the cross-entropy method with the loop left to the caller."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import checks, limits, step, storage
from cem_torch.distributions import Distribution, MultivariateNormal
from cem_torch.distributions.base import any_sample, first_parameter, widest
from cem_torch.optimisation.covariance import RankedUpdate, orthogonal_draws
from cem_torch.optimisation.migration import from_version_1
from cem_torch.optimisation.population import Results, draws_behind, joined
from cem_torch.optimisation.start import default_num_samples, first_guess, starting_point
from cem_torch.smoothing import Schedule, check_schedule, smoothing_at
from cem_torch.tree import Tree, choose, leaves, tree_map

_KEPT_ASKS = 16  # whose draws are remembered, while a population is incomplete


class Best(NamedTuple):
    x: Tree
    score: Tensor  # float64 where the device has it; inf until a finite score is told
    violation: Tensor


class Search:
    """Minimises by `x = search.ask()`, then `search.tell(x, scores)`.

    Args:
        distribution: Where to start; or a list of starts, one for each of many problems.
        low: A box. Alone it is enough; with a normal distribution, it confines it.
        high: Likewise. Equal bounds fix a variable.
        x0: A first guess, which is the first sample asked for. With no distribution, the search
            also starts around it.
        integrality: Which variables are whole numbers; it broadcasts against a sample.
        dtype: That of the samples. By default it follows the inputs, and lists give float32.
        num_samples: Samples an iteration. The default grows with the number of variables.
        elite_fraction: The share of samples that are fitted: 0.1 by default, 0.5 for covariance
            adaptation, or all of them with soft weights.
        temperature: Soft weights, exp(-score / temperature).
        target_ess: Soft weights whose temperature keeps this share of the samples effective.
        smoothing: The textbook update, which blends in each maximum-likelihood fit with this
            weight: a number, a function of the iteration, or a dict of either by parameter name.
            By default each family adapts in a way that resists early collapse.
        num_problems: Run this many independent searches. Samples and scores then lead with it.
        seed: None draws one from torch's global generator.

    Attributes:
        distribution: The present distribution.
        iteration: How many populations it has learned from.
    """

    def __init__(
        self,
        distribution: Distribution | Sequence[Distribution] | None = None,
        *,
        low: Any = None,
        high: Any = None,
        x0: Any = None,
        integrality: Any = None,
        dtype: torch.dtype | None = None,
        num_samples: int | None = None,
        elite_fraction: float | None = None,
        temperature: float | None = None,
        target_ess: float | None = None,
        smoothing: Schedule = None,
        num_problems: int | None = None,
        seed: int | None = None,
        _frugal: bool = False,
    ) -> None:
        start = starting_point(distribution, low, high, x0, integrality, dtype, num_problems)
        self._start, self._domain, self.num_problems = start
        self.distribution = self._start
        self._guess = None if x0 is None else first_guess(x0, start)
        check_schedule(smoothing, self._start)
        self._smoothing = smoothing
        self._adapts_covariance = smoothing is None and isinstance(self._start, MultivariateNormal)
        if num_samples is None:
            num_samples = default_num_samples(start, self._adapts_covariance, _frugal)
        self.num_samples = self._checked_size(num_samples)
        hard = temperature is None and target_ess is None
        if elite_fraction is None and hard:
            elite_fraction = 0.5 if self._adapts_covariance else 0.1
        self._weighting = step.Weighting(
            elite_fraction, temperature, target_ess, ranked=self._adapts_covariance
        )
        self._ranked = (
            RankedUpdate(self._weighting, self._domain)
            if self._adapts_covariance and hard
            else None
        )
        self._like = like = first_parameter(self._start)
        self._generator = torch.Generator(like.device).manual_seed(checks.seed(seed))
        self._problems = () if self.num_problems is None else (self.num_problems,)
        self.iteration = 0
        self._asked: Tree = None  # the last samples, as the caller got them
        self._has_asked = False
        self._draws: list[Tensor] = []  # of this population, before the domain confined them
        self._told: list[Results] = []  # of this population
        unknown = torch.full(
            self._problems, math.inf, dtype=widest(like.device), device=like.device
        )
        self._best = Best(self._confine(any_sample(self._start)), unknown, unknown)
        self._contenders: list[Results] = []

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
        if self._told and self._num_told() >= max(2, self.num_samples / 2):
            self._learn()  # the caller has given up on the rest
        samples = self._draw()
        if self._guess is not None:
            samples = tree_map(lambda x0, x: torch.cat([x0[None], x[1:]]), self._guess, samples)
        if self._domain is not None:
            self._draws = [*self._draws[1 - _KEPT_ASKS :], samples]
            samples = self._domain.confine(samples)
        self._guess, self._has_asked = None, True
        self._asked = tree_map(_swap, samples) if self._problems else samples
        return self._asked

    def tell(self, samples: Tree, scores: Any, violations: Any = None) -> None:
        """Learn from scores (N,) or (problems, N). The samples need not be those asked for.

        Results may come in pieces and in any order. The search learns once it has `num_samples` of
        them, or at the next `ask` if it has half as many. With `violations`, shaped like the
        scores, samples where it is at most 0 rank first.
        """
        as_asked = samples is self._asked and not self._told
        samples = self._samples(samples)
        size = leaves(samples)[0].shape[0]
        scores = self._values("scores", scores, size)
        if violations is not None:
            if checks.tensor("violations", violations).dtype == torch.bool:
                raise ValueError("violations must be numbers, at most 0 where feasible; got bool")
            violations = self._values("violations", violations, size).clamp(min=0)
        if size == 0:
            return
        results = Results(samples, scores, violations)
        # Before any ask there is no population to wait for, so a batch is one by itself.
        if self._num_told() + size >= self.num_samples or (size > 1 and not self._has_asked):
            self._learn(results, as_asked=as_asked)
        else:
            self._told.append(tree_map(torch.clone, results))  # the caller may reuse its buffers
        ranking = scores if violations is None else step.feasible_first(scores, violations)
        self._contenders.append(step.take(results, step.usable(ranking).argmin(0, keepdim=True)))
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
        self._told, self._draws = [], []

    def state_dict(self) -> dict[str, Any]:
        """What a search of the same settings needs to resume exactly."""
        return storage.pack(
            "Search",
            **self._fingerprint(),
            tensors=storage.flatten((self.distribution, self._start, self._settled())),
            iteration=self.iteration,
            num_samples=self.num_samples,
            generator=self._generator.get_state(),
            has_asked=self._has_asked,
            guess=storage.flatten(self._guess),
            draws=storage.flatten(tuple(self._draws)),
            told=storage.flatten(joined(self._told)) if self._told else [],
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The state may be from another device. It then goes on with other random numbers."""
        storage.check("Search", state)
        if state["format_version"] == 1:
            state = from_version_1(state, self._fingerprint())
        storage.check("Search", {**state, "box": _rounded(state["box"])}, **self._fingerprint())
        tensors = storage.unflatten(
            "Search", state["tensors"], (self._start, self._start, self._best)
        )
        told, generator = iter(state["told"]), state["generator"].cpu()
        if generator.shape == self._generator.get_state().shape:
            self._generator.set_state(generator)
        else:
            self._generator.manual_seed(zlib.crc32(generator.numpy().tobytes()))
        self.distribution, self._start, self._best = tensors
        self.iteration, self.num_samples = state["iteration"], state["num_samples"]
        self._asked, self._has_asked, self._contenders = None, state["has_asked"], []
        self._guess, self._told = None, []
        self._draws = [draws.to(self._like, copy=True) for draws in state["draws"]]
        if state["guess"]:
            self._guess = storage.unflatten("Search", state["guess"], self._best.x)
        if state["told"]:
            samples = tree_map(lambda like: next(told).to(like, copy=True), self._best.x)
            scores, *violations = (values.to(self._best.score, copy=True) for values in told)
            self._told = [Results(samples, scores, violations[0] if violations else None)]

    def _fingerprint(self) -> dict[str, Any]:
        """The settings that give a stored state its meaning."""
        box = integrality = None
        if (domain := self._domain) is not None:
            box = _rounded([domain.low.tolist(), domain.high.tolist()])
            integrality = None if domain.integral is None else domain.integral.tolist()
        family = type(self._start).__name__
        return {"family": family, "box": box, "integrality": integrality, **vars(self._weighting)}

    def _draw(self) -> Tree:
        distribution = self.distribution
        if not isinstance(distribution, MultivariateNormal):
            return distribution.sample(self.num_samples, self._generator)
        if self._ranked is not None:
            return orthogonal_draws(distribution, self.num_samples, self._generator)
        draws = distribution.sample(self.num_samples, self._generator)
        # Other weights have no rank to take off for leaving the box, so draws are kept inside.
        return draws if self._domain is None else self._domain.reflect(draws)

    def _num_told(self) -> int:
        return sum(len(piece.scores) for piece in self._told)

    def _learn(self, *last: Results, as_asked: bool = False) -> None:
        """One iteration, on all that was told since the one before."""
        samples, ranking, violations = joined([*self._told, *last])
        if violations is not None:
            ranking = step.feasible_first(ranking, violations, self._weighting.temperature)
        if self._domain is not None and self._draws:
            draws = self._draws[-1] if as_asked else torch.cat(self._draws)
            samples = draws_behind(samples, draws, self._domain, as_asked)
        if self._ranked is not None and isinstance(self.distribution, MultivariateNormal):
            learned: Distribution = self._ranked(self.distribution, samples, ranking)
        else:
            selection = step.weigh(ranking, self._weighting).to(self._like)
            smoothing = smoothing_at(self._smoothing, self.iteration + 1)
            learned = step.refit(self.distribution, samples, selection, smoothing)
        self.distribution = learned if self._domain is None else self._domain.steer(learned)
        self._told, self._draws, self.iteration = [], [], self.iteration + 1

    def _checked_size(self, num_samples: int) -> int:
        count, start = checks.integer("num_samples", num_samples, 2), self._start
        size = 4 * count * limits.size_of(any_sample(start))
        limits.check_fits("the samples", size, first_parameter(start).device, "num_samples")
        return count

    def _confine(self, samples: Tree) -> Tree:
        return samples if self._domain is None else self._domain.confine(samples)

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
        dtype = torch.float32 if values.dtype == torch.float32 else self._best.score.dtype
        values = checks.cast(values, self._like.device, dtype)
        return values.T if self._problems else values

    def _settled(self) -> Best:
        """The best so far. Each iteration's best is only set aside, and they are compared here."""
        if self._contenders:
            zero = torch.zeros_like(self._best.score)[None]
            entries = [
                Best(x, score.to(zero), zero if violation is None else violation.to(zero))
                for x, score, violation in self._contenders
            ]
            entries.insert(0, tree_map(lambda value: value[None], self._best))
            pool = tree_map(lambda *values: torch.cat(values), *entries)
            row = step.feasible_first(pool.score, pool.violation).argmin(0, keepdim=True)
            self._best, self._contenders = tree_map(lambda v: v[0], step.take(pool, row)), []
        return self._best


def _rounded(box: Any) -> Any:
    """Bounds as float32 has them, so that a state may move to a device without float64."""
    return box and torch.tensor(box, dtype=torch.float32, device="cpu").tolist()


def _swap(samples: Tensor) -> Tensor:
    return samples.transpose(0, 1)
