"""Noise that finds its own scale: what the default method adds to iCEM.

The constants were tuned together on some forty control problems, where they lie on a broad plateau.
"""

import math

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch import step
from cem_torch.distributions import Normal
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.search import noise
from cem_torch.planning.search.memory import Memory
from cem_torch.planning.search.sampling.normal import NormalSampler
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import choose

FLOOR, CEILING = 4e-4, 2.0  # of the remembered scale, relative to the method's std
_LONGEST_MOVE = 0.3  # that strides repeat, likewise
SETTLED = 0.1  # the scale below which a win of the wide samples is a surprise, likewise
_GROWTH = 1.8  # how much wider than its elites the next iteration samples
_WIDE = 0.15  # the share of samples that ignore the remembered scale
_ONE_AXIS, _WIDE_ONE_AXIS = 0.75, 0.35  # the shares that move one action only
_SMOOTHED, _DELAYED = 0.25, 0.2  # the shares that lean toward a smoothed or a delayed plan
_LONGEST_DELAY = 1.5  # knots
_BLUR = 6  # knots to either side that smoothing reaches


class AdaptiveSampler(NormalSampler):
    """It remembers one std for each action from step to step.

    Attributes:
        gain: What a fitted std is multiplied by, since the envelopes have shrunk the noise.
        axes: Which actions are moved at the remembered scale, and which wide; (A, N) each.
        edits: The tables of `_edits`.
        longest_move: (A,) the most of the mean's last move that is repeated.
    """

    ceiling = CEILING

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(timeline)
        method, count, like = self.problem.method, self.problem.num_samples, timeline.rest
        knots, actions = timeline.curve.num_knots, self.actions
        envelopes = noise.envelopes(knots, count, method.scale_range, method.local_fraction)
        self.envelopes = envelopes.to(like)
        self.gain = _GROWTH / envelopes.square().mean().sqrt().item()
        block = self.problem.action_block
        self.axes = [x.repeat(block, 1).to(like) for x in _axes(count, actions.size // block)]
        self.axes[1][:, : self.problem.num_given] = 0  # they are not drawn, wide or otherwise
        # Strides compound. That finds the scale of an unbounded action, and would jerk a servo.
        is_bounded = (actions.high - actions.low) <= 3 * actions.unit
        self.longest_move = (_LONGEST_MOVE * timeline.std).where(is_bounded, math.inf)
        neighbours, *tables = _edits(knots, count)
        self.edits = [neighbours.to(like.device), *(x.to(like) for x in tables)]

    def _draw(self, memory: Memory, normals: Tensor, places: slice, within: Range) -> Tensor:
        mean, (neighbours, weights, amounts) = as_column(memory.distribution.mean), self.edits
        changes = mean[..., 0][neighbours].movedim(1, -1) - mean
        samples = super()._draw(memory, normals, places, within)
        return samples.add_(changes @ weights.T @ amounts[:, places])

    def _std(self, memory: Memory, places: slice, within: Range) -> Tensor:
        """The actions take turns, or each would be stuck with its few samples' envelopes."""
        size, turn = self.actions.size, memory.keys[:, 0] >> 33
        order = (torch.arange(size, device=turn.device)[:, None] + turn) % size
        own, wide = (x[:, places][order] for x in self.axes)
        return as_column(memory.distribution.std)[0] * own + as_column(self.width(within)) * wide

    def _fit(
        self, old: Normal, candidates: Tensor, selection: step.Selection, within: Range
    ) -> Normal:
        """It searches wide where the costs said nothing, and where they were a surprise.

        If the few wide samples beat a settled plan, the problem has changed. Their first answer
        is often a trap, such as braking, so the next iteration looks all around the old mean.
        """
        assert selection.informed is not None
        width, weights = self.width(within), selection.weights
        is_wide = self.axes[1].amax(0)[: len(candidates), None].expand(candidates.shape[:2])
        wide_wins = 2 * (step.take(is_wide, selection.rows) * weights).sum(0) > weights.sum(0)
        is_settled = (old.std[:, :1] < SETTLED * width).flatten(1).all(1)
        learns = selection.informed & ~(is_settled & wide_wins)
        pooled = object.__new__(_PooledNormal).replace(**vars(old), gain=self.gain)
        new = super()._fit(pooled, candidates, selection._replace(informed=learns), within)
        std = new.std.clamp(FLOOR * width, CEILING * width)
        wide = choose(selection.informed, CEILING * width, width)
        return old.replace(mean=new.mean, std=choose(learns, std, wide))

    def _widened(self, distribution: Normal) -> Normal:
        return distribution

    def _move(self, memory: Memory, fitted: Normal) -> Tensor:
        return super()._move(memory, fitted).clamp(-self.longest_move, self.longest_move)


class _PooledNormal(Normal):
    """Normals over plans (B, K, A) that have one std for each action, along the whole horizon."""

    gain: float

    def fit(self, samples: Tensor, weights: Tensor) -> Self:
        """The std is measured around the old mean, so it grows while the plan travels."""
        fitted = super().fit(samples, weights)
        variance = fitted.std.square() + (fitted.mean - self.mean).square()
        return fitted.replace(std=self.gain * variance.mean(1, keepdim=True).sqrt())


def _axes(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Which actions each sample moves at the remembered scale, and which wide: (A, N) each."""
    wide = noise.evenly(count, 7) < _WIDE
    place = noise.evenly(count, 11) / torch.where(wide, _WIDE_ONE_AXIS, _ONE_AXIS)
    moved = (place >= 1) | ((place * size).floor() == torch.arange(size, device="cpu")[:, None])
    return moved & ~wide, moved & wide


def _edits(knots: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Two edits of a plan that noise would take long to make: smoothing it, and putting it off.

    The first removes jitter that costs next to nothing. The second undoes the shift between
    steps, which is wrong wherever the best plan keeps its shape, as near a set point.

    Returns:
        Each knot's neighbours (K, T), the weights (2, T) that turn their values into each edit,
        and how much (2, N) of each edit each sample takes.
    """
    offsets = torch.arange(-_BLUR, _BLUR + 1, device="cpu")
    neighbours = (torch.arange(knots, device="cpu")[:, None] + offsets).clamp(0, knots - 1)
    smoothed = (_BLUR + 1 - offsets.abs().double()) / (_BLUR + 1) ** 2
    weights = torch.stack([smoothed, (offsets == -1).double()])
    amounts = [
        noise.strides(count, _SMOOTHED, 1.0, 19),
        noise.strides(count, _DELAYED, _LONGEST_DELAY, 23),
    ]
    return neighbours, weights, torch.stack(amounts)
