"""What every kind of sampler does: draw candidates, weigh them, and keep the best."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.search import noise
from cem_torch.planning.search.memory import Memory, Scores, Tried, joined
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import choose

LEEWAY = 1.0  # for an average, in units of how far its samples lie behind the best


class Sampler(ABC):
    """Samples are stored as (K, A, B, N): with N moving fastest, rollouts vectorise over it.

    What sets one sample apart from the next is in tables, which the native engine reads too.

    Attributes:
        envelopes: (K, N) the factor on the noise.
        overshoot: How far samples may pass the bounds of a call, in their widths.
    """

    overshoot = 0.0

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.problem, self.actions = timeline, timeline.problem, timeline.actions
        method, count = self.problem.method, self.problem.num_samples
        knots, device = timeline.curve.num_knots, timeline.rest.device
        self.colouring = self.envelopes = None
        if method.noise_exponent > 0:
            self.colouring = noise.Colouring(
                knots * self.problem.action_block, method.noise_exponent, device
            )
        if method.scale_range > 1 or method.local_fraction > 0:
            envelopes = noise.envelopes(knots, count, method.scale_range, method.local_fraction)
            self.envelopes = envelopes.to(timeline.rest)

        # A shrinking population keeps the first one's number of elites.
        first = method.weighting(count)
        elites = first.elite_fraction and first.num_elites(count)
        self.weightings = {
            size: replace(first, elite_fraction=min(1, elites / size)) if elites else first
            for size in self.problem.populations
        }
        self.is_sampling_key = torch.tensor([True, False], device=device)
        self.control_cost = getattr(method, "control_cost", 0.0)
        self.std_weight = float(method.std_weight())

    def narrow(self, memory: Memory, within: Range) -> Memory:
        """With no more noise than suits the bounds of this call."""
        return memory

    def sample(self, memory: Memory, within: Range, proposals: Tensor | None, count: int) -> Tensor:
        """Candidates (K, A, B, count): the kept ones, the mean, the proposals, then fresh ones."""
        envs, knots, size = memory.plan.shape
        parts = [memory.kept.permute(2, 3, 0, 1)] if self.problem.num_kept else []
        if self.problem.samples_mean:
            parts.append(as_column(memory.distribution.centre).to(self.actions.dtype))
        if proposals is not None:
            parts.append(proposals)
        given, pairs = sum(part.shape[-1] for part in parts), (count + 1) // 2

        white = noise.normal(memory.keys[:, 0], knots * size, pairs)
        white = white.view(knots * self.problem.action_block, -1)
        coloured = white if self.colouring is None else self.colouring(white)
        coloured = coloured.view(knots, size, envs, pairs).to(self.actions.dtype)
        # Mirrored pairs halve the random numbers, and their errors cancel in the mean.
        halves = [coloured[..., given:], -coloured[..., max(given - pairs, 0) : count - pairs]]
        parts.append(self._draw(memory, torch.cat(halves, -1), slice(given, count), within))
        loose = self._loosened(within)
        samples = loose.clip(torch.cat(parts, -1) if len(parts) > 1 else parts[0])
        if isinstance(self.timeline.curve, Spline):
            return samples
        # Learn from what is really executed, where a sample can express that.
        return self.timeline.limit(self.timeline.last(memory), samples, loose)

    def steps(self, memory: Memory, samples: Tensor, within: Range) -> Tensor:
        """What `sample` gave, at each step: (H, A, B, N)."""
        if isinstance(self.timeline.curve, Spline) or self._overshoots(within):
            return self.timeline.steps(memory, samples, within)
        return samples

    def refit(
        self, memory: Memory, samples: Tensor, cost: Tensor, violation: Tensor | None, within: Range
    ) -> tuple[Memory, Tensor, Tensor]:
        """Learn from the costs and violations (N, B) of samples (K, A, B, N).

        Returns the new memory, whether (B,) any cost was finite, and the weights.
        """
        candidates, old = samples.permute(3, 2, 0, 1), memory.distribution
        scores, weighting = cost, self.weightings[samples.shape[-1]]
        if self.control_cost:
            pull = self.control_cost * (old.mean - self.timeline.rest) / old.std.square()
            scores = scores + (pull * (candidates - old.mean)).sum((2, 3))
        if violation is not None:
            scores = step.feasible_first(scores, violation, weighting.temperature)
        scores = step.usable(scores)
        lowest = scores.amin(0)
        found = lowest < math.inf
        rows, weights, _ = step.weigh(scores, weighting)
        # Equal costs say nothing, and following them would be a random walk.
        selection = step.Selection(rows, weights.to(samples.dtype), lowest < scores.amax(0))
        distribution = self._fit(old, candidates, selection, within)

        kept = memory.kept
        if count := self.problem.num_kept:
            order = step.best_row(scores, selection) if rows is None else rows
            best = order[:1].where(lowest < scores[0], 0)  # the incumbent wins a tie
            kept = step.take(candidates, torch.cat([best, order[1:count]])).transpose(0, 1)
        executes_best = self.problem.method.execute == "best"
        plan = kept[:, 0] if executes_best else distribution.centre.to(samples.dtype)
        plan, kept = choose(found, (plan, kept), (memory.plan, memory.kept))
        memory = memory._replace(
            distribution=distribution,
            plan=plan,
            move=self._move(memory, distribution),
            kept=kept,
            keys=noise.next_key(memory.keys).where(self.is_sampling_key, memory.keys),
        )
        return memory, found, weights

    def vetted(self, memory: Memory, last: Tried, average: Scores) -> Memory:
        """With the best sample in place of their average, if that scores far worse.

        Ways to the left and to the right of an obstacle average to a way through it.
        """
        scores = joined([Scores(last.costs, last.violations), average]).ranked()
        own, (ranked, order) = scores[-1], scores[:-1].sort(dim=0, stable=True)
        weights, is_ranked = last.weights, self.weightings[len(ranked)].elite_fraction is not None
        finite = ranked if is_ranked else scores[:-1]
        finite = finite.where(finite < math.inf, torch.nan)
        weights = weights.sort(0, descending=True).values if is_ranked else weights
        averaged = (weights * finite[: len(weights)]).nansum(0) / weights.sum(0)
        # Where the cost is convex, the average is no worse than this, even before the leeway.
        bound = averaged.lerp(finite.nanmean(0), 1 - self.problem.method.smoothing)
        is_bad = (own > bound + LEEWAY * (averaged - ranked[0])) & (ranked[0] < ranked[-1])
        best = step.take(last.samples.permute(3, 2, 0, 1), order[:1])[0]
        return choose(is_bad, self.centred(memory, best), memory)

    def centred(self, memory: Memory, plan: Tensor) -> Memory:
        """With this plan (B, K, A) as the one to execute, and to search around if it can."""
        return memory._replace(plan=plan)

    def adopted(self, memory: Memory, plan: Tensor) -> Memory:
        """With this plan (B, K, A) as the centre, and as the best of the kept samples."""
        kept = torch.cat([plan[:, None], memory.kept[:, 1:]], 1)[:, : memory.kept.shape[1]]
        return self.centred(memory, plan)._replace(kept=kept)

    def reopen(self, memory: Memory) -> Memory:
        """The memory that a new step starts from, given the one that the last step ended on."""
        distribution = self._widened(memory.distribution)
        return memory._replace(distribution=distribution, keys=noise.next_key(memory.keys))

    @abstractmethod
    def _draw(self, memory: Memory, normals: Tensor, places: slice, within: Range) -> Tensor:
        """Samples, from standard normals (K, A, B, n) for these places in the population."""

    @abstractmethod
    def _fit(self, old: Any, candidates: Tensor, selection: step.Selection, within: Range) -> Any:
        """The next distribution, from candidates (N, B, K, A)."""

    @abstractmethod
    def _widened(self, distribution: Any) -> Any:
        """The distribution with the noise that a new step starts from."""

    def _move(self, memory: Memory, fitted: Any) -> Tensor:
        """How the mean has moved, for a sampler that makes use of that."""
        return memory.move

    def _overshoots(self, within: Range) -> bool:
        return self.overshoot != 0 and not within.is_whole

    def _loosened(self, within: Range) -> Range:
        """The range of samples. A mean of clipped ones would never reach the bounds of a call."""
        space = self.actions.range
        if not self._overshoots(within):
            return within
        slack = self.overshoot * (within.highest - within.lowest).clamp(max=2)
        lowest, highest = space.clip(within.lowest - slack), space.clip(within.highest + slack)
        return within._replace(lowest=lowest, highest=highest)
