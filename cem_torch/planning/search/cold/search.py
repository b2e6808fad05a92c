"""A search that starts wide and narrows, and learns from the states that its rollouts reach.

Each round samples smooth noise around a few centres. One is the weighted mean of the elites, as
in CEM. The others are Gauss-Newton steps from the best plans. Every centre is rolled out, so a
poor fit is found out, and the samples then go to the mean.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from cem_torch import limits, step
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.search import noise
from cem_torch.planning.search.cold import gauss_newton
from cem_torch.planning.search.cold.pool import Pool
from cem_torch.planning.search.memory import Details, Given, Memory, Scores, Tried, joined
from cem_torch.planning.search.sampling.normal import NormalSampler
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import choose, tree_map

POOL = 64  # rollouts that are kept
_ROUNDS, _MOST_SPLITS, _SMALLEST_ROUND = 9, 3, 15  # for a search of few iterations
_FIRST_STD, _LAST_STD = 0.6, 0.03  # relative to the method's
_CORRELATION = 0.75  # of the noise, from one real step to the next
_ELITES = 0.15  # of a round
_SHRINKAGE = 0.6  # of their mean toward the start, at a std of 1
_LEADERS = 4  # plans that take Gauss-Newton steps
_NEAR_PROPOSAL = 0.25  # what is left of the std where a proposal beats the first round
_MOST_BYTES = 2**25  # of the paths in one call
_TEST = {"fallback": 1, "crowd": 1.0, "span": 1}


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
        # The correlation of a first-order autoregressive process, and its Cholesky factor.
        length = memory.plan.shape[1] * problem.action_block
        times = torch.arange(length, dtype=self.dtype, device=memory.plan.device)
        self.correlation = _CORRELATION ** (times[:, None] - times).abs()
        self.factor = self.correlation.tril() * (1 - _CORRELATION**2 * (times > 0)).sqrt()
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
        memory, resting = self.memory, self.timeline.resting(self.memory)
        first = choose(memory.clock == 0, memory.plan, resting).permute(1, 2, 0)[..., None]
        offered = [] if proposals is None else [proposals]
        if self.problem.policy_samples:
            offered.append(self.scorer.propose(memory, self.given, self.within))
        starts = self._plans(torch.cat([first, *offered], -1))
        centres = around = starts
        counts = self._counts(starts.shape[1], spare)
        key, scale = memory.keys[:, 0], starts.new_ones(len(starts), 1, 1)
        pool, scored = None, []
        for done, count in enumerate(counts, 1):
            share = (done - 1) / max(1, len(counts) - 1)
            std = scale * _FIRST_STD * (_LAST_STD / _FIRST_STD) ** share
            pool, scores = self._try(pool, self._drawn(key, centres, around, std, count))
            scored.append(scores)
            key = noise.next_key(key)
            if done == len(counts) or is_late(done, scores.costs):
                break
            if done == 1 and offered:
                best = scores.ranked().argmin(0)
                is_proposed = (best > 0) & (best < starts.shape[1])
                scale = choose(is_proposed, _NEAR_PROPOSAL * scale, scale)
                std = std * scale
            ranked = scores.ranked()[: centres.shape[1]]
            centres = around = self._centres(pool, starts, std, counts[done])
            if done > 1 and _TEST["fallback"]:
                around = choose(ranked.argmin(0) == 0, centres[:, :1].expand_as(centres), centres)
        assert pool is not None
        return self._details(pool, scored, key)

    def _counts(self, given: int, spare: int) -> list[int]:
        """The rollouts of each round. Few iterations are split, since each fit needs a round."""
        problem, total = self.problem, sum(self.problem.populations) - spare
        rounds = min(_ROUNDS, _MOST_SPLITS * problem.iterations, (total + spare) // _SMALLEST_ROUND)
        rounds = max(rounds, problem.iterations)
        first = max(given, math.ceil(total / rounds))
        edges = [(total - first) * i // max(1, rounds - 1) for i in range(rounds)]
        return [first, *(b - a for a, b in pairwise(edges) if b > a)]

    def _drawn(
        self, key: Tensor, centres: Tensor, around: Tensor, std: Tensor, count: int
    ) -> Tensor:
        """The centres themselves, and then mirrored pairs around each of `around` in turn."""
        if (pairs := (count - centres.shape[1] + 1) // 2) <= 0:
            return centres[:, :count]
        white = noise.normal(key, centres.shape[2], pairs).permute(1, 2, 0).to(self.dtype)
        offsets = std * self._in_time(self.factor, white)
        middles = around[:, torch.arange(pairs, device=key.device) % around.shape[1]]
        return torch.cat([centres, middles + offsets, middles - offsets], 1)[:, :count]

    def _try(self, pool: Pool | None, plans: Tensor) -> tuple[Pool, Scores]:
        """Roll plans out, and keep the best."""
        inputs, scored = (self.given, self.within), []
        for part in plans.split(self._chunk(), 1):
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

    def _centres(self, pool: Pool, starts: Tensor, std: Tensor, count: int) -> Tensor:
        """The centres of a round of `count` rollouts: the elites' mean first."""
        weights, size = self._weights(pool, count), pool.plans.shape[1]
        mean = (weights / weights.sum(0)).nan_to_num(0).T[:, None] @ pool.plans[:, : len(weights)]
        mean = mean.lerp(_nearest(starts, mean), _SHRINKAGE * std)
        if pool.path is None or (leaders := min(_LEADERS, count // 5, size // 2)) == 0:
            return mean
        # A plan leads only if no better one is near it, so that the leaders take different ways.
        is_near = (
            torch.cdist(pool.plans, pool.plans) < _TEST["crowd"] * std * pool.plans.shape[2] ** 0.5
        )
        follows = is_near.tril(-1).any(2).T | ~pool.scores.costs.isfinite()
        order = follows.byte().argsort(dim=0, stable=True)
        pool = pool.taken(order)
        span = pool.span()
        if not _TEST["span"]:
            span = tree_map(lambda x: x - 1e9, span[0]), tree_map(lambda x: x + 1e9, span[1])

        def score(weights: Tensor) -> Scores:
            return joined(
                [
                    self.scorer.assess(
                        self.memory,
                        self._steps(part @ pool.plans)[1],
                        pool.mixed(part, span),
                        self.given,
                        self.within,
                    )
                    for part in weights.split(self._chunk(), 1)
                ]
            )

        stepped = gauss_newton.steps(
            pool,
            leaders,
            neighbours=3 * min(count, size) // 4,
            start=_nearest(starts, pool.plans[:, :leaders]),
            std=std,
            covariance=lambda plans: self._in_time(self.correlation, plans),
            clip=lambda plans: self._plans(self._samples(plans)),
            score=score,
        )
        return torch.cat([mean, stepped], 1)

    def _weights(self, pool: Pool, count: int) -> Tensor:
        """(elites, B), of the pool's first rollouts."""
        ranked = pool.scores.ranked()
        elites = min(max(3, int(_ELITES * count)), len(ranked))
        weighting = step.Weighting(elites / len(ranked), ranked=True)
        return step.weigh(ranked, weighting).weights.to(self.dtype)

    def _details(self, pool: Pool, scored: list[Scores], key: Tensor) -> Details:
        memory, samples = self.memory, self._samples(pool.plans)
        found = pool.scores.ranked()[0] < math.inf
        best = self.sampler.adopted(memory, samples[..., 0].permute(2, 0, 1))
        keys = torch.stack([key, memory.keys[:, 1]], 1)
        memory = choose(found, best, memory)._replace(keys=keys)
        # The rounds are told as the iterations that were asked for.
        scores, ends = joined(scored), [0]
        while ends[-1] < len(scores.costs):
            ends.append(
                ends[-1] + self.problem.populations[min(len(ends), self.problem.iterations) - 1]
            )
        iterations = [tree_map(lambda x, a=a, b=b: x[a:b], scores) for a, b in pairwise(ends)]
        weights = self._weights(pool, len(scored[-1].costs))
        return Details(memory, found, iterations, Tried(samples, *pool.scores, weights))

    def _chunk(self) -> int:
        """The most plans of each environment in one call."""
        fitting = max(1, _MOST_BYTES // max(1, self.path_bytes))
        return min(fitting, self.problem.chunk_candidates or fitting)

    def _in_time(self, matrix: Tensor, plans: Tensor) -> Tensor:
        """A matrix over the real steps, applied to each real action of plans (..., X)."""
        by_step = plans.unflatten(-1, (len(matrix), -1))
        return (by_step.mT @ matrix.T).mT.flatten(-2)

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


def _nearest(starts: Tensor, plans: Tensor) -> Tensor:
    """For each of plans (B, m, X), the nearest of starts (B, n, X)."""
    if starts.shape[1] == 1:
        return starts.expand_as(plans)
    return starts.take_along_dim(torch.cdist(plans, starts).argmin(2, keepdim=True), 1)
