"""A search that starts wide and narrows, and learns from the states that its rollouts reach.

Each round samples smooth noise around a few centres. Half of the samples lie around the weighted
mean of the elites, as in CEM, so ranking carries the search where the states tell nothing. The
others lie around Gauss-Newton steps from the best plans. The plan is the best of all rollouts.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, limits, step
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.search import noise
from cem_torch.planning.search.cold import gauss_newton
from cem_torch.planning.search.cold.pool import Pool
from cem_torch.planning.search.memory import Details, Given, Memory, Scores, Tried, joined
from cem_torch.planning.search.sampling.normal import NormalSampler
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, choose, tree_map

POOL = 64  # rollouts that are kept
_ROUNDS, _MOST_SPLITS, _SMALLEST_ROUND = 9, 3, 15  # into which few iterations are split
_FIRST_STD, _LAST_STD = 0.6, 0.04  # relative to the method's
_FIRST_CORRELATION, _LAST_CORRELATION = 0.85, 0.4  # of the noise, from one real step to the next
_ELITES = 0.2  # of a round
_SHRINKAGE = 0.9  # of their mean toward the start, at a std of 1
_MOMENTUM = 0.75  # the share of its last move that the mean goes on by
_LEADERS, _SAMPLES_A_LEADER = 4, 5  # the plans that take Gauss-Newton steps
_NEAR_PROPOSAL = 0.25  # what is left of the std where a proposal wins the first round
_MOST_BYTES = 2**25  # of one environment's paths in one call


class ColdSearch:
    """One search. Plans are flat, (B, n, X), and in units of the method's std."""

    def __init__(
        self, sampler: NormalSampler, scorer: Scorer, memory: Memory, given: Given, within: Range
    ) -> None:
        self.sampler, self.scorer, self.timeline = sampler, scorer, sampler.timeline
        self.memory, self.given, self.within = memory, given, within
        self.problem = problem = sampler.problem
        self.dtype = torch.promote_types(scorer.dtype, torch.float32)
        self.unit = sampler.width(within).to(self.dtype).permute(1, 2, 0)[..., None]
        length = memory.plan.shape[1] * problem.action_block
        self.times = torch.arange(length, dtype=self.dtype, device=memory.plan.device)
        # An autocast around the planner is meant for the user's functions, and would spoil the fit.
        kind = memory.plan.device.type
        self._own_precision: Any = nullcontext
        self._users_precision: Any = nullcontext
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            self._own_precision = partial(torch.autocast, kind, enabled=False)
            self._users_precision = partial(torch.autocast, kind, torch.get_autocast_dtype(kind))
        self.path_bytes = limits.size_of(given.state) * (problem.particles or 1)
        self.path_bytes *= problem.horizon + 1 if problem.model.is_running else 1

    def run(
        self, proposals: Tensor | None, spare: int, is_late: Callable[[int, Tensor], bool]
    ) -> Details:
        """Search around the plan at rest, and around any proposals (K, A, B, n).

        Args:
            spare: How many of the planner's rollouts it leaves to its caller.
            is_late: Whether to stop after so many rounds, given their latest result.
        """
        starts = self._starts(proposals)
        if 2 * (starts.shape[1] - 1) > sum(self.problem.populations):
            checks.warn(
                "the proposals take most of the rollouts, which leaves few to search around them; "
                "raise num_samples or iterations"
            )
        with self._own_precision():
            return self._search(starts, spare, is_late)

    def _search(
        self, starts: Tensor, spare: int, is_late: Callable[[int, Tensor], bool]
    ) -> Details:
        centres = around = mean = starts
        counts, key = self._counts(starts.shape[1], spare), self.memory.keys[:, 0]
        scale, pool, scored = starts.new_ones(len(starts), 1, 1), None, []
        # A search of many rounds goes on narrowing.
        depth = (len(counts) / _ROUNDS) ** 0.25 / max(1, len(counts) - 1)
        for i, count in enumerate(counts):
            std = scale * _FIRST_STD * (_LAST_STD / _FIRST_STD) ** (i * depth)
            correlation, factor = self._correlation(i * depth)
            plans = self._drawn(key, centres, around, std, factor, count)
            with self._users_precision():
                pool, scores = self._try(pool, plans)
            scored.append(scores)
            key = noise.next_key(key)
            if len(scored) == len(counts) or is_late(len(scored), scores.costs):
                break
            if i == 0 and starts.shape[1] > 1:
                best = scores.ranked().argmin(0)
                scale = choose((best > 0) & (best < starts.shape[1]), _NEAR_PROPOSAL * scale, scale)
                std = std * scale
            last, mean = mean, self._mean(pool, starts, std, counts[i + 1])
            centres = around = ahead = mean + _MOMENTUM * (mean - last) if i > 0 else mean
            if pool.path is None or min(counts[i + 1], pool.plans.shape[1]) < _SAMPLES_A_LEADER:
                continue
            stepped, has_slope = self._stepped(pool, starts, std, correlation, counts[i + 1])
            sampled = self._drawn(~key, ahead[:, :0], ahead, std, factor, stepped.shape[1])
            stepped = choose(has_slope, stepped, sampled)
            centres = torch.cat([ahead, stepped], 1)
            around = torch.stack([ahead.expand_as(stepped), stepped], 2).flatten(1, 2)
        assert pool is not None
        return self._details(pool, scored, key)

    def chunk(self) -> int:
        """The most plans of each environment in one call."""
        fitting = max(1, _MOST_BYTES // max(1, self.path_bytes))
        return min(fitting, self.problem.chunk_candidates or fitting)

    def clip(self, plans: Tensor) -> Tensor:
        return self._plans(self._samples(plans))

    def assess(self, plans: Tensor, path: Tree) -> Scores:
        """The scores (n, B) of plans, if they were to lead along these paths."""
        steps = self._steps(plans)[1]
        try:
            with self._users_precision():
                return self.scorer.assess(self.memory, steps, path, self.given, self.within)
        except (ValueError, IndexError, KeyError, AssertionError) as error:
            checks.warn(
                f"the cost raises {type(error).__name__} on a mixture of states, so the search "
                "uses total costs alone, and needs more rollouts"
            )
        unknown = plans.new_full((plans.shape[1], len(plans)), torch.nan)
        return Scores(unknown, None if self.problem.model.constraint is None else unknown)

    def _starts(self, proposals: Tensor | None) -> Tensor:
        """The plan that a reset gave, or else rest; then the proposals and the policy's plans."""
        memory = self.memory
        first = choose(memory.clock == 0, memory.plan, self.timeline.resting(memory))
        parts = [as_column(first), *([] if proposals is None else [proposals])]
        if self.problem.policy_samples:
            parts.append(self.scorer.propose(memory, self.given, self.within))
        return self._plans(self.within.clip(torch.cat(parts, -1)))

    def _counts(self, given: int, spare: int) -> list[int]:
        """The rollouts of each round. Few iterations are split, since each fit needs a round."""
        problem, total = self.problem, sum(self.problem.populations) - spare
        rounds = min(_ROUNDS, _MOST_SPLITS * problem.iterations, (total + spare) // _SMALLEST_ROUND)
        rounds = max(rounds, problem.iterations)
        first = max(given, math.ceil(total / rounds))
        edges = [(total - first) * i // max(1, rounds - 1) for i in range(rounds)]
        return [first, *(b - a for a, b in pairwise(edges) if b > a)]

    def _correlation(self, progress: float) -> tuple[Tensor, Tensor]:
        """That of a first-order autoregressive process over real steps, and its Cholesky factor.

        Smooth noise finds the way, and rougher noise then fills in the detail.
        """
        rho = max(0, _FIRST_CORRELATION + progress**2 * (_LAST_CORRELATION - _FIRST_CORRELATION))
        correlation = rho ** (self.times[:, None] - self.times).abs()
        return correlation, correlation.tril() * (1 - rho**2 * (self.times > 0)).sqrt()

    def _drawn(
        self, key: Tensor, centres: Tensor, around: Tensor, std: Tensor, factor: Tensor, count: int
    ) -> Tensor:
        """The centres themselves, and then mirrored pairs around each of `around` in turn."""
        if (pairs := (count - centres.shape[1] + 1) // 2) <= 0:
            return centres[:, :count]
        white = noise.normal(key, centres.shape[2], pairs).permute(1, 2, 0).to(self.dtype)
        offsets = std * _in_time(factor, white)
        middles = around[:, torch.arange(pairs, device=key.device) % around.shape[1]]
        return torch.cat([centres, middles + offsets, middles - offsets], 1)[:, :count]

    def _try(self, pool: Pool | None, plans: Tensor) -> tuple[Pool, Scores]:
        """Roll plans out, and keep the best."""
        inputs, scored = (self.given, self.within), []
        for part in plans.split(self.chunk(), 1):
            samples, steps = self._steps(part)
            if self.problem.model.predicts:
                path = self.scorer.predict(self.memory, steps, *inputs)
                scored.append(self.scorer.assess(self.memory, steps, path, *inputs))
                self.path_bytes = limits.size_of(path) // part.shape[1]
                path = tree_map(lambda x: x.nan_to_num(0, 0, 0), path)
            else:
                path = None
                scored.append(Scores(*self.scorer.score(self.memory, steps, *inputs)[:2]))
            tried = Pool(self._plans(samples), scored[-1], path)
            pool = (tried if pool is None else pool.joined(tried)).best(POOL)
        assert pool is not None
        return pool, joined(scored)

    def _mean(self, pool: Pool, starts: Tensor, std: Tensor, count: int) -> Tensor:
        """The elites' mean (B, 1, X). Shrinking it takes out the noise that no cost objects to."""
        weights = self._weights(pool, count)
        mean = (weights / weights.sum(0)).nan_to_num(0).T[:, None] @ pool.plans[:, : len(weights)]
        return mean.lerp(_nearest(starts, mean), _SHRINKAGE * std)

    def _stepped(
        self, pool: Pool, starts: Tensor, std: Tensor, correlation: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        """`gauss_newton.steps` from the best plans that have no better one near them."""
        is_near = torch.cdist(pool.plans, pool.plans) < std * math.sqrt(pool.plans.shape[2])
        follows = is_near.tril(-1).any(2).T | ~pool.scores.costs.isfinite()
        pool = pool.taken(follows.byte().argsort(dim=0, stable=True))
        count = min(count, pool.plans.shape[1])
        leaders = min(_LEADERS, count // _SAMPLES_A_LEADER)
        starts = _nearest(starts, pool.plans[:, :leaders])
        covariance = partial(_in_time, correlation)
        return gauss_newton.steps(self, pool, starts, 3 * count // 4, std, covariance)

    def _weights(self, pool: Pool, count: int) -> Tensor:
        """(elites, B), of the pool's first rollouts. One that ties with a non-elite gets none."""
        ranked = pool.scores.ranked()
        elites = min(max(3, int(_ELITES * count)), len(ranked))
        weights = step.weigh(ranked, step.Weighting(elites / len(ranked), ranked=True)).weights
        weights[1:] *= ranked[1:elites] < ranked[min(elites, len(ranked) - 1)]
        return weights.to(self.dtype)

    def _details(self, pool: Pool, scored: list[Scores], key: Tensor) -> Details:
        memory, samples = self.memory, self._samples(pool.plans)
        found = pool.scores.ranked()[0] < math.inf
        best = self.sampler.adopted(memory, samples[..., 0].permute(2, 0, 1))
        keys = torch.stack([key, memory.keys[:, 1]], 1)
        memory = choose(found, best, memory)._replace(keys=keys)
        # The rounds are told as the iterations that were asked for.
        scores = joined(scored)
        edges = [
            x for x in accumulate([0, *self.problem.populations[:-1]]) if x < len(scores.costs)
        ]
        iterations = [tree_map(itemgetter(slice(*x)), scores) for x in pairwise([*edges, None])]
        weights = self._weights(pool, len(scored[-1].costs))
        return Details(memory, found, iterations, Tried(samples, *pool.scores, weights))

    def _steps(self, plans: Tensor) -> tuple[Tensor, Tensor]:
        """Plans as samples (K, A, B, n) and as steps. Without knots, the two are the same."""
        samples = self._samples(plans)
        steps = self.timeline.steps(self.memory, samples, self.within)
        return samples if isinstance(self.timeline.curve, Spline) else steps, steps

    def _samples(self, plans: Tensor) -> Tensor:
        samples = plans.permute(2, 0, 1).unflatten(0, self.memory.plan.shape[1:]) * self.unit
        return self.within.clip(samples.to(self.scorer.dtype))

    def _plans(self, samples: Tensor) -> Tensor:
        return (samples / self.unit).flatten(0, 1).permute(1, 2, 0)


def _in_time(matrix: Tensor, plans: Tensor) -> Tensor:
    """A matrix over the real steps, applied to each real action of plans (..., X)."""
    return (plans.unflatten(-1, (len(matrix), -1)).mT @ matrix.T).mT.flatten(-2)


def _nearest(starts: Tensor, plans: Tensor) -> Tensor:
    """For each of plans (B, m, X), the nearest of starts (B, n, X)."""
    if starts.shape[1] == 1:
        return starts.expand_as(plans)
    return starts.take_along_dim(torch.cdist(plans, starts).argmin(2, keepdim=True), 1)
