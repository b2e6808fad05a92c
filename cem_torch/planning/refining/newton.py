"""The best change of a plan under an expansion, within its limits, by an interior-point method.

An iteration is one Riccati pass, so its work is linear in the horizon. Every limit is elastic: it
may be broken at a high price, so there is always an answer, and it breaks as little as it can.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch.planning.refining.expansion import Expansion

# Amounts of cost are in units of what a change of the action by a half-range costs.
DAMPING = 10.0  # machine epsilons of the whole curvature, so that a solve is never singular
FIRST_GAP, LAST_GAP = 1e-2, 1e-9  # the product of a slack and its price, at the start and the end
FIRST_SLACK = 0.1  # in units of a limit's own size
PRICE, BOUND_PRICE = 1e5, 1e11  # of breaking the constraint by its size, and of a bound
MOST_ITERATIONS = 60
TO_THE_EDGE = 0.995  # the share of the way to 0 that a slack or a price may go

Solver = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


class Solution(NamedTuple):
    """As `riccati` gives the first two. With knots, the first is as `on_knots` gives it."""

    change: Tensor
    offsets: Tensor  # (H, B, Z, 1)
    costs: Tensor  # (H, B, Z, Z) with the stiffness of the limits, from which the gains follow
    prices: Tensor  # (H, B, L, 1) of the constraint


def riccati(expansion: Expansion, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The policy (H, B, A, Y) that is best for these costs, which gives the step for a y.

    Also the z (H, B, Z, 1) that it leads to, and the unit of cost (B,).
    """
    value, size = expansion.final, expansion.final.shape[-1]
    same = torch.eye(size, dtype=value.dtype, device=value.device).expand_as(value)
    closed, rows = [], []
    for motion, cost in zip(expansion.motions.unbind()[::-1], costs.unbind()[::-1], strict=True):
        total = torch.baddbmm(cost, motion.mT, torch.bmm(value, motion))
        rows.append(total[:, size:])
        closed.append(torch.cat([same, _least(rows[-1], size)], 1))
        value = torch.bmm(closed[-1].mT, torch.bmm(total, closed[-1]))
    y, offsets = same[..., :1], []
    for motion, both in zip(expansion.motions, closed[::-1], strict=True):
        offsets.append(torch.bmm(both, y))
        y = torch.bmm(motion, offsets[-1])
    policy = torch.stack(closed[::-1])[:, :, size:]
    return policy, torch.stack(offsets), _unit(torch.stack(rows), size).mean(0)


def on_knots(expansion: Expansion, weights: Tensor) -> Solver:
    """Like `riccati`, for the change (B, K x A, 1) of knots with weights (H, B, A, K x A)."""
    weights = torch.nn.functional.pad(weights, (1, 0))
    reached = weights.new_zeros(*expansion.final.shape[:2], weights.shape[-1])
    reached[:, 0, 0], each = 1, []
    for motion, weight in zip(expansion.motions, weights, strict=True):
        each.append(torch.cat([reached, weight], 1))
        reached = motion @ each[-1]
    effects, final = torch.stack(each), reached.mT @ expansion.final @ reached

    def solve(costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = (final + (effects.mT @ costs @ effects).sum(0))[:, 1:]
        change = _least(rows, 1)
        return change, effects[..., :1] + effects[..., 1:] @ change, _unit(rows, 1)

    return solve


def within_limits(solve: Solver, costs: Tensor, limits: Tensor, count: int) -> Solution:
    """The least of costs (H, B, Z, Z) where limits (H, B, R, Z) z <= 0.

    The first `count` limits are the constraint's, and the others bound the steps.
    """
    change, offsets, unit = solve(costs)
    best = Solution(change, offsets, costs, torch.zeros_like(limits[:, :, :count, :1]))
    is_open = ~((limits @ offsets)[..., 0] <= 0).all(2).all(0)
    if not is_open.any():
        return best

    values, unit = limits[..., 0], unit[:, None] + torch.finfo(costs.dtype).tiny ** 0.25
    sizes = (values.abs() + 1e-3 * limits[..., 1:].abs().sum(-1)).amax(0)
    sizes[:, count:] = 1
    sizes = sizes.where(sizes > 0, torch.inf)
    most = (BOUND_PRICE * unit).expand_as(values).clone()
    most[..., :count] = (
        PRICE * unit / sizes[:, :count].amin(1, True).nan_to_num(1, 1) if count else 0
    )
    # A limit is value + slack - excess = 0. The slack's price and the excess's add up to `most`.
    slack = (-values).maximum(FIRST_SLACK * sizes.nan_to_num(1, 1))
    price = (FIRST_GAP * unit / slack).minimum(most / 2)
    rest = most - price
    excess, cut, missed = FIRST_GAP * unit / rest, torch.ones_like(unit), torch.ones_like(unit)
    for _ in range(MOST_ITERATIONS):
        gap = (slack * price + excess * rest).mean((0, 2))[:, None] / 2
        aim = (cut * gap).maximum(LAST_GAP * unit / 2)
        weight, shift = 1 / (slack / price + excess / rest), aim / price - aim / rest
        shifted = limits.clone()
        shifted[..., 0] += shift + price / weight
        stiff = costs + shifted.mT @ (weight[..., None] * shifted)
        stiff[..., 0, 0] = 0
        change, offsets, _ = solve(stiff)
        rise = weight * ((limits @ offsets)[..., 0] + shift)
        moves = [
            aim / price - slack - slack / price * rise,
            aim / rest - excess + excess / rest * rise,
        ]
        primal, dual = _reach([slack, excess], moves), _reach([price, rest], [rise, -rise])
        slack, excess = slack + primal * moves[0], excess + primal * moves[1]
        price, rest = price + dual * rise, rest - dual * rise

        found = Solution(change, offsets, stiff, price[..., :count, None])
        is_sound = is_open & offsets.isfinite().all(2).all(0)[:, 0]
        best = Solution(
            *(x.where(is_sound[:, None, None], y) for x, y in zip(found, best, strict=True))
        )
        missed, length = missed * (1 - primal), primal.minimum(dual)
        cut = (1 - length).square().clamp(0.02, 0.5)
        is_open = is_sound & ~((gap <= LAST_GAP * unit) & (missed <= LAST_GAP))[:, 0]
        if not is_open.any():
            break
    # Where a limit cannot be kept, the prices say nothing of how the cost is curved.
    is_kept = (best.prices < most[..., :count, None] / 2).all(2).all(0)
    return best._replace(prices=best.prices * is_kept[:, None])


def _least(rows: Tensor, lead: int) -> Tensor:
    """The minimum (B, V, lead) of a quadratic, given its variables' rows (B, V, lead + V)."""
    curvature, limits = rows[..., lead:].clone(), torch.finfo(rows.dtype)
    diagonal = curvature.diagonal(0, 1, 2)
    diagonal += diagonal.sum(1, keepdim=True) * (DAMPING * limits.eps) + limits.tiny**0.25
    return torch.linalg.solve_ex(curvature, -rows[..., :lead])[0]


def _unit(rows: Tensor, lead: int) -> Tensor:
    return (rows[..., 0].abs() + rows[..., lead:].diagonal(0, -2, -1)).mean(-1)


def _reach(values: list[Tensor], moves: list[Tensor]) -> Tensor:
    """The share (B, 1) of these moves, at most 1, that keeps all the values positive."""
    falls = torch.stack([-move / value for value, move in zip(values, moves, strict=True)])
    return TO_THE_EDGE / falls.amax((0, 1, 3)).clamp(min=TO_THE_EDGE)[:, None]
