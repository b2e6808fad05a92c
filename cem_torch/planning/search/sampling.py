"""A method at work: from memory to candidate plans, and from their costs back to memory."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.distributions import Categorical, Normal
from cem_torch.planning.problem.spaces import Choices, Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.search import adaptive, noise
from cem_torch.planning.search.memory import Memory, Tried
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import choose

NARROWEST = 1e-3  # the least share of its noise that bounds leave to an action
LEEWAY = 1.0  # for an average, in units of how far its samples lie behind the best
LONGEST_STRIDE = 4.0  # times the mean's last move


class Sampler:
    """Samples are stored as (K, A, B, N): with N moving fastest, rollouts vectorise over it.

    What sets one sample apart from the next is in tables, which the native engine reads too.

    Attributes:
        envelopes: (K, N) the factor on the noise.
        strides: (N,) how many times the mean's last move is added.
        axes: Which actions are moved at the remembered scale, and which wide; (A, N) each.
        edits: As `adaptive.edits` gives them.
    """

    def __init__(self, timeline: Timeline, device: torch.device, dtype: torch.dtype) -> None:
        self.timeline, self.problem, self.actions = timeline, timeline.problem, timeline.actions
        method, count = self.problem.method, self.problem.num_samples
        knots = timeline.curve.num_knots
        self.colouring = self.envelopes = self.strides = self.axes = self.edits = None
        if method.noise_exponent > 0:
            self.colouring = noise.Colouring(knots, method.noise_exponent, device)
        if method.scale_range > 1 or method.local_fraction > 0 or self.problem.adapts:
            envelopes = noise.envelopes(knots, count, method.scale_range, method.local_fraction)
            self.envelopes, self.gain = envelopes.to(device, dtype), adaptive.gain(envelopes)
        if method.momentum():
            strides = noise.strides(count, method.momentum(), LONGEST_STRIDE, 5)
            self.strides = strides.to(device, dtype)
        if self.problem.adapts:
            self.axes = [x.to(device, dtype) for x in adaptive.axes(count, self.actions.size)]
            self.axes[1][:, : self.problem.num_given] = 0  # they are not drawn, wide or otherwise
            # Strides compound. That finds the scale of an unbounded action, and would jerk a servo.
            is_bounded = (self.actions.high - self.actions.low) <= 3 * self.actions.unit
            self.longest_move = (adaptive.LONGEST_MOVE * timeline.std).where(is_bounded, math.inf)
            neighbours, *tables = adaptive.edits(knots, count)
            self.edits = [neighbours.to(device), *(x.to(device, dtype) for x in tables)]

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
        self.smoothing: Any = float(method.smoothing)
        self.overshoot = 0.0  # how far samples may pass the bounds of a call, in their widths
        if not isinstance(self.actions, Choices):
            self.overshoot = 0.5 if method.execute == "mean" else 0.0
            self.smoothing = {"mean": self.smoothing, "std": self.std_weight}

    def narrow(self, memory: Memory, within: Range) -> Memory:
        """With no more noise than suits the bounds of this call."""
        if isinstance(self.actions, Choices):
            return memory
        most = self._width(within) * (adaptive.CEILING if self.problem.adapts else 1)
        normal = memory.distribution
        return memory._replace(distribution=normal.replace(std=normal.std.minimum(most)))

    def sample(self, memory: Memory, within: Range, proposals: Tensor | None, count: int) -> Tensor:
        """Candidates (K, A, B, count): the kept ones, the mean, the proposals, then fresh ones."""
        envs, knots, size = memory.plan.shape
        parts = [memory.kept.permute(2, 3, 0, 1)] if self.problem.num_kept else []
        if self.problem.samples_mean:
            parts.append(as_column(memory.distribution.centre).to(self.actions.dtype))
        if proposals is not None:
            parts.append(proposals)
        given, pairs = sum(part.shape[-1] for part in parts), (count + 1) // 2

        white = noise.normal(memory.keys[:, 0], knots * size, pairs).view(knots, -1)
        coloured = white if self.colouring is None else self.colouring(white)
        coloured = coloured.view(knots, size, envs, pairs).to(self.actions.dtype)
        # Mirrored pairs halve the random numbers, and their errors cancel in the mean.
        halves = [coloured[..., given:], -coloured[..., max(given - pairs, 0) : count - pairs]]
        draw = self._choices if isinstance(self.actions, Choices) else self._positions
        parts.append(draw(memory, torch.cat(halves, -1), slice(given, count), within))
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
        fit = self._refit_scale if self.problem.adapts else self._refit
        distribution = fit(old, candidates, selection, within)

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
            move=memory.move if self.strides is None else self._move(old, distribution),
            kept=kept,
            keys=noise.next_key(memory.keys).where(self.is_sampling_key, memory.keys),
        )
        return memory, found, weights

    def vetted(self, memory: Memory, last: Tried, outcome: Any) -> Memory:
        """With the best sample in place of their average, if the `outcome` of that is far worse.

        Ways to the left and to the right of an obstacle average to a way through it.
        """
        scores = torch.cat([last.costs, outcome.cost])
        if last.violations is not None:
            scores = step.feasible_first(scores, torch.cat([last.violations, outcome.violation]))
        scores = step.usable(scores)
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
        distribution = memory.distribution
        if not isinstance(self.actions, Choices):
            distribution = distribution.replace(mean=choose(is_bad, best, distribution.mean))
        return memory._replace(distribution=distribution, plan=choose(is_bad, best, memory.plan))

    def reopen(self, memory: Memory) -> Memory:
        """The memory that a new step starts from, given the one that the last step ended on."""
        distribution, std = memory.distribution, self.timeline.std
        if isinstance(self.actions, Choices):
            chance = (std * self.std_weight).clamp(max=0.9)[:, None]
            distribution = distribution.replace(
                probs=distribution.probs.lerp(self.actions.even, chance)
            )
        elif not self.problem.adapts:
            distribution = self.actions.around(distribution.mean, std)
        return memory._replace(distribution=distribution, keys=noise.next_key(memory.keys))

    def _positions(self, memory: Memory, normals: Tensor, places: slice, within: Range) -> Tensor:
        """Samples of a Box, from standard normals (K, A, B, n) for these places."""
        mean, std = as_column(memory.distribution.mean), as_column(memory.distribution.std)
        if self.envelopes is not None:
            normals = normals * self.envelopes[:, None, None, places]
        if self.axes is not None:
            # The actions take turns, or each would be stuck with its few samples' envelopes.
            size, turn = self.actions.size, memory.keys[:, 0] >> 33
            order = (torch.arange(size, device=turn.device)[:, None] + turn) % size
            own, wide = (x[:, places][order] for x in self.axes)
            std = std[0] * own + as_column(self._width(within)) * wide
        samples = mean.addcmul(normals, std)
        if self.strides is not None:
            samples = samples.addcmul_(as_column(memory.move), self.strides[places])
        if self.edits is not None:
            neighbours, weights, amounts = self.edits
            changes = mean[..., 0][neighbours].movedim(1, -1) - mean
            samples = samples.add_(changes @ weights.T @ amounts[:, places])
        return samples

    def _choices(self, memory: Memory, normals: Tensor, places: slice, within: Range) -> Tensor:
        """The same for choices. Correlated noise keeps each step's odds, and makes them persist.

        `std` is the chance that a step is drawn evenly. As in a box, a method that fits its std
        gets that share back at each new step, and the rest stays throughout.
        """
        assert isinstance(self.actions, Choices)
        distribution: Categorical = memory.distribution
        uniform = 0.5 + 0.5 * (normals * 0.5**0.5).erf()
        likeliest = as_column(distribution.centre)
        chance = self.timeline.std[:, None] * (1 - self.std_weight)
        probs = distribution.probs.lerp(self.actions.even, chance)
        samples = torch.zeros_like(normals)
        for value, below in enumerate(probs.cumsum(-1).unbind(-1)[:-1]):
            edge = as_column(below)
            if self.envelopes is not None:
                scale = self.envelopes[:, None, None, places].sqrt()
                edge = (likeliest <= value).to(edge.dtype).lerp(edge, scale)
            samples = samples + (edge <= uniform)
        return samples

    def _refit(self, old: Any, candidates: Tensor, selection: step.Selection, _: Range) -> Any:
        return step.refit(old, candidates, selection, self.smoothing)

    def _refit_scale(
        self, old: Normal, candidates: Tensor, selection: step.Selection, within: Range
    ) -> Normal:
        """It searches wide where the costs said nothing, and where they were a surprise.

        If the few wide samples beat a settled plan, the problem has changed. Their first answer
        is often a trap, such as braking, so the next iteration looks all around the old mean.
        """
        assert self.axes is not None and selection.informed is not None
        width, weights = self._width(within), selection.weights
        is_wide = self.axes[1].amax(0)[: len(candidates), None].expand(candidates.shape[:2])
        wide_wins = 2 * (step.take(is_wide, selection.rows) * weights).sum(0) > weights.sum(0)
        is_settled = (old.std[:, :1] < adaptive.SETTLED * width).flatten(1).all(1)
        learns = selection.informed & ~(is_settled & wide_wins)
        pooled = object.__new__(adaptive.PooledNormal).replace(**vars(old), gain=self.gain)
        new = self._refit(pooled, candidates, selection._replace(informed=learns), within)
        std = new.std.clamp(adaptive.FLOOR * width, adaptive.CEILING * width)
        wide = choose(selection.informed, adaptive.CEILING * width, width)
        return old.replace(mean=new.mean, std=choose(learns, std, wide))

    def _move(self, old: Normal, new: Normal) -> Tensor:
        move = new.mean - old.mean
        return move.clamp(-self.longest_move, self.longest_move) if self.problem.adapts else move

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

    def _width(self, within: Range) -> Tensor:
        """The method's std (B or 1, 1, A), shrunk as the bounds of this call shrink each range."""
        std = self.timeline.std[None, None]
        if within.is_whole:
            return std
        return std * ((within.highest - within.lowest) / 2).clamp(NARROWEST, 1).permute(1, 2, 0)
