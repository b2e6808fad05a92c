"""The gradient of a plan, by implicit differentiation.

At a minimum, the slope of the cost along the plan's free parts is balanced by the limits that bind,
at their prices, and those limits are 0. Both stay so when anything that they depend on changes,
which says how the plan must move.
"""

from typing import Any

import torch
from torch import Tensor

from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.refining.nominal import Nominal
from cem_torch.planning.search.memory import Details, Given, Memory
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, align, tree_map

_ON_LIMIT, _ON_CONSTRAINT = 1e-5, 1e-3  # half-ranges
_LEAST_PULL = 1e-4  # of a limit that binds, as a share of the cost's slope


def with_gradients(fields: dict[str, Tree], scorer: Scorer, details: Details, given: Given) -> Any:
    """Those of "action", "actions", "states" and "cost" that are there, as functions of `given`.

    An environment that has no plan gets no gradient. Its place is taken by one that has, since
    NaN would reach the weights that they share.
    """
    is_sound, timeline = details.found & (details.memory.left > 0), scorer.timeline
    if not is_sound.any():
        return {
            k: tree_map(lambda x: x.detach().requires_grad_(x.is_floating_point()), x)
            for k, x in fields.items()
        }
    envs = torch.arange(len(is_sound), device=is_sound.device)
    envs = envs.where(is_sound, is_sound.byte().argmax())
    scorer = scorer.of_envs(envs)
    memory, given = tree_map(lambda x: x[envs], (timeline.begin(details.memory, given), given))
    within = timeline.actions.narrowed(given.bounds)
    steps = _steps(scorer, memory, given, within)
    actions = timeline.actions.decode(steps, within)[:, :, 0].transpose(0, 1)
    live = {"action": actions[:, 0], "actions": actions}
    if "cost" in fields:
        outcome = scorer.score(memory, steps, given, within, trace=True)
        live |= {"cost": outcome.cost[0], "states": tree_map(lambda x: x[0], outcome.states)}

    def joined(value: Tensor, source: Tensor) -> Tensor:
        if not source.requires_grad:
            return value
        return value + (source - source.detach()).where(align(is_sound, source), 0)

    return fields | {k: tree_map(joined, fields[k], x) for k, x in live.items() if k in fields}


def _steps(scorer: Scorer, memory: Memory, given: Given, within: Range) -> Tensor:
    """The plan's steps (H, A, B, 1), with their gradient."""
    timeline, fixed = scorer.timeline, tree_map(Tensor.detach, (memory, given))
    plan, is_free = _pushed_past_limits(scorer, fixed[0], within)
    (knots, size, envs, _), is_free = plan.shape, is_free.flatten(0, 1).transpose(0, 1)

    def steps_of(plans: Tensor, memory: Memory) -> Tensor:
        if isinstance(timeline.curve, Spline):
            plans = within.clip(plans)
        return within.clip(timeline.steps(memory, plans, within))

    def outcome(plans: Tensor, memory: Memory, given: Given) -> tuple[Tensor, Tensor]:
        """The costs (n, B), and the limits at all steps, (n, B, H x L)."""
        steps = steps_of(plans, memory)
        cost = scorer.score(memory, steps, given, within).cost
        if scorer.model.constraint is None:
            return cost, cost[..., None][..., :0]
        nominal = Nominal(scorer, memory, given, within)
        limits: Any = nominal.assess(nominal.follow(steps))[1]
        return cost, limits.flatten(2).to(cost.dtype)

    def slopes(values: Tensor, plans: Tensor, again: bool = False) -> Tensor:
        """(B, n, K x A)"""
        if not values.requires_grad:
            return torch.zeros_like(plans).flatten(0, 1).permute(1, 2, 0)
        [found] = torch.autograd.grad(
            values.sum(), plans, None, True, again, materialize_grads=True
        )
        return found.flatten(0, 1).permute(1, 2, 0)

    # Copy i of the plan gives the slope of the ith tightest limit, and row i of the Hessian.
    copies = plan.repeat(1, 1, 1, knots * size).requires_grad_()
    cost, limits = outcome(copies, *fixed)
    tightest = limits[0].detach().topk(min(limits.shape[2], len(limits)), 1).indices
    limits = limits.take_along_dim(tightest[None], 2)
    normals = slopes(limits.diagonal(0, 0, 2), copies)[:, : limits.shape[2]].nan_to_num(0, 0, 0)
    pull = slopes(cost, copies)[:, 0, :, None].nan_to_num(0, 0, 0) * is_free
    normals = normals * is_free.mT
    prices = _prices(limits[0].detach(), normals, pull)

    def priced(cost: Tensor, limits: Tensor) -> Tensor:
        return cost + (prices * limits.where(prices > 0, 0)).sum(2)

    hessian = slopes(slopes(priced(cost, limits), copies, True).diagonal(0, 1, 2), copies)
    scale = hessian.diagonal(0, 1, 2)[..., None].abs().rsqrt().nan_to_num(1, 1, 1) * is_free
    normals = normals * scale.mT * (prices > 0)[..., None]
    weights = normals.norm(dim=2, keepdim=True).reciprocal().nan_to_num(0, 0, 0)
    top = torch.cat([(scale * hessian * scale.mT).nan_to_num(0, 0, 0), (weights * normals).mT], 2)
    bottom = torch.nn.functional.pad(weights * normals, (0, normals.shape[1]))
    system = torch.cat([top, bottom], 1)
    least = system.new_tensor(torch.finfo(plan.dtype).eps)
    inverse = torch.linalg.pinv(system, atol=0 * least, rtol=least, hermitian=True)

    moved = plan.clone().requires_grad_()
    cost, limits = outcome(moved, memory, given)
    limits = limits.take_along_dim(tightest[None], 2)
    balance = scale * slopes(priced(cost, limits), moved, True).mT
    misses = torch.cat([balance, weights * limits[0].where(prices > 0, 0)[..., None]], 1)
    change = scale * (inverse @ (misses.detach() - misses).nan_to_num(0, 0, 0))[:, : knots * size]
    return steps_of(plan + change.transpose(0, 1).view(knots, size, envs, 1), memory)


def _prices(values: Tensor, normals: Tensor, pull: Tensor) -> Tensor:
    """Of limits (B, m) with slopes (B, m, n), under the cost's slope (B, n, 1); 0 if slack."""
    lengths = normals.norm(dim=2)
    binds, prices = (values > -_ON_CONSTRAINT * lengths) & (lengths > 0), torch.zeros_like(values)
    for _ in range(2 if binds.any() else 0):  # a limit may be near and yet not pull
        directions = (normals / lengths[..., None]).where(binds[..., None], 0)
        prices = -(torch.linalg.pinv(directions.mT) @ pull)[..., 0]
        binds = binds & (prices > _LEAST_PULL * pull.norm(dim=1))
    return (prices / lengths).where(binds, 0)


def _pushed_past_limits(scorer: Scorer, memory: Memory, within: Range) -> tuple[Tensor, Tensor]:
    """The plan (K, A, B, 1), and its free parts. The others are put where clipping holds them."""
    timeline, plan = scorer.timeline, within.clip(as_column(memory.plan))
    rooms = [plan - within.lowest, within.highest - plan]
    if timeline.changes is not None and not isinstance(timeline.curve, Spline):
        plan = timeline.steps(memory, plan, within)
        (fall, rise), changes = (
            timeline.changes,
            plan.diff(dim=0, prepend=timeline.last(memory)[None]),
        )
        rooms = [rooms[0].minimum(changes - fall), rooms[1].minimum(rise - changes)]
    is_low, is_high = (room < _ON_LIMIT for room in rooms)
    return plan + is_high.to(plan) - is_low.to(plan), ~(is_low | is_high)
