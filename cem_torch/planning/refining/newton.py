"""Gauss-Newton steps on an expansion, within bounds: by a Riccati pass, or on knots."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from cem_torch.planning.refining.expansion import Expansion
from cem_torch.tree import Tree, tree_map

# Each step is found twice: as Newton's own, and damped so that it stays where the expansion holds.
REACHES = (1e4, 1.0)  # the longest change of a variable, in half-ranges
DAMPING = 10.0  # machine epsilons of the whole curvature, so that a solve is never singular
AT_BOUND = 1e-6  # half-ranges
RICCATI_PASSES, KNOT_PASSES = 2, 5  # solves, each of which holds more variables at their bounds


class Room(NamedTuple):
    """How far variables (..., V, 1) may fall and rise, and which of them a rate limit holds."""

    below: Tensor
    above: Tensor
    falls_freely: Tensor | None = None
    rises_freely: Tensor | None = None


def riccati(expansion: Expansion, room: Room) -> Tensor:
    """For each step and reach, the change that is best for a y: (H, B x reaches, A, Y)."""
    motions, costs, room = _for_reaches((expansion.motions, expansion.costs, room), 1)
    value = _for_reaches(expansion.final, 0)
    reaches, size = _reaches(value), room.below.shape[-2]
    same = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device).expand_as(value)
    policies = []
    rooms = zip(*(x.unbind() for x in room if x is not None), strict=True)
    for motion, cost, limits in [*zip(motions, costs, rooms, strict=True)][::-1]:
        total = torch.baddbmm(cost, motion.mT, torch.bmm(value, motion))
        policies.append(
            _bounded(total[:, -size:], Room(*limits), reaches, min(size, RICCATI_PASSES))
        )
        closed = torch.cat([same, policies[-1]], 1)
        value = torch.bmm(closed.mT, torch.bmm(total, closed))
    return torch.stack(policies[::-1]).nan_to_num(0, 0, 0)


def on_knots(expansion: Expansion, weights: Tensor, room: Room) -> Tensor:
    """The best change (B x reaches, K x A, 1) of knots, given their weights (H, B, A, K x A)."""
    weights = pad(weights, (1, 0))
    effects = weights.new_zeros(*expansion.final.shape[:2], weights.shape[-1])
    effects[:, 0, 0] = 1
    total = weights.new_zeros(())
    for motion, cost, weight in zip(*expansion[:2], weights, strict=True):
        both = torch.cat([effects, weight], 1)
        total, effects = total + both.mT @ cost @ both, motion @ both
    total = total + effects.mT @ expansion.final @ effects
    rows, room = _for_reaches((total[:, 1:], room), 0)
    return _bounded(rows, room, _reaches(rows), KNOT_PASSES).nan_to_num(0, 0, 0)


def _for_reaches(tree: Tree, dim: int) -> Tree:
    return tree_map(lambda x: x.repeat_interleave(len(REACHES), dim), tree)


def _reaches(like: Tensor) -> Tensor:
    return like.new_tensor(REACHES).repeat(len(like) // len(REACHES))[:, None]


def _bounded(rows: Tensor, room: Room, reaches: Tensor, passes: int) -> Tensor:
    """The policy (B, V, Y) that minimises a quadratic, given its variables' rows (B, V, Y + V).

    A variable that is held at a bound has no gain. One that a rate limit holds follows the step
    before it, which is the last part of y.
    """
    size, limits = rows.shape[1], torch.finfo(rows.dtype)
    pull, curvature = -rows[..., :-size], rows[..., -size:].clone()
    diagonal, slope = curvature.diagonal(0, 1, 2), pull[..., :1]
    floor = diagonal.sum(1, keepdim=True).mul_(DAMPING * limits.eps).add_(limits.tiny**0.5)
    diagonal += floor.addcdiv(slope[..., 0].abs(), reaches)
    same = torch.eye(size, dtype=rows.dtype, device=rows.device)
    rises = slope > 0
    held = torch.where(rises, room.above, -room.below) <= AT_BOUND
    fixed = torch.zeros_like(pull)

    def follow_rate_limits() -> None:
        if room.rises_freely is not None and room.falls_freely is not None:
            fixed[..., -size:] = same * ~room.rises_freely.where(rises, room.falls_freely)

    for _ in range(passes):
        follow_rate_limits()
        policy = torch.linalg.solve_ex(same.where(held, curvature), fixed.where(held, pull))[0]
        change = policy[..., :1]
        fixed[..., :1] = allowed = change.clamp(room.below, room.above)
        passed = allowed != change
        if rows.is_cpu and not passed.any():  # only a shortcut, so never worth a device's wait
            return policy
        held, rises = held | passed, (change > 0).where(passed, rises)
    follow_rate_limits()
    return fixed.where(held, policy)
