"""The gradient of a planned action, by implicit differentiation.

At a minimum the cost's gradient g by the free parts of the plan is 0. It stays 0 when anything that
the cost depends on changes, so the plan moves by minus the inverse Hessian times the change of g.
"""

import torch
from torch import Tensor

from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import tree_map

_ON_LIMIT = 1e-5  # half-ranges


def with_gradient(
    action: Tensor, scorer: Scorer, memory: Memory, given: Given, within: Range
) -> Tensor:
    """`action` (B, ...), which comes from the plan in `memory`, as a function of `given`."""
    timeline = scorer.timeline
    plan, is_free = _pushed_past_limits(scorer, memory, within)
    knots, size, envs, _ = plan.shape

    def steps_of(plans: Tensor) -> Tensor:
        if isinstance(timeline.curve, Spline):
            plans = within.clip(plans)
        return within.clip(timeline.steps(memory, plans, within))

    def gradient(plans: Tensor, given: Given) -> Tensor:
        """(K x A, B, n)"""
        cost = scorer.score(memory, steps_of(plans), given, within).cost
        return torch.autograd.grad(cost.sum(), plans, create_graph=True)[0].flatten(0, 1)

    # Copy i of the plan gives row i of the Hessian.
    copies = plan.repeat(1, 1, 1, knots * size).requires_grad_()
    rows = gradient(copies, tree_map(Tensor.detach, given)).diagonal(0, 0, 2)
    if not rows.requires_grad:  # a linear cost, whose minimum lies on the bounds
        return action
    hessian = (
        torch.autograd.grad(rows.sum(), copies, materialize_grads=True)[0]
        .flatten(0, 1)
        .transpose(0, 1)
    )
    is_free = is_free.flatten(0, 1).transpose(0, 1) & (memory.left > 0)[:, None, None]
    scale = hessian.diagonal(0, 1, 2)[..., None].abs().rsqrt().nan_to_num(0, 0, 0) * is_free
    scaled = (scale * hessian * scale.mT).nan_to_num(0, 0, 0)
    curvatures, axes = torch.linalg.eigh(scaled)
    is_flat = curvatures.abs() <= torch.finfo(plan.dtype).eps * curvatures.abs().amax(1, True)
    inverse = (scale * axes * (1 / curvatures).where(~is_flat, 0)[:, None]) @ (scale * axes).mT

    slope = gradient(plan.clone().requires_grad_(), given).transpose(0, 1)
    change = inverse @ (slope.detach() - slope).nan_to_num(0, 0, 0)
    first = steps_of(plan + change.transpose(0, 1).view(knots, size, envs, 1))[0, ..., 0].T
    return action + ((first - first.detach()) * timeline.actions.unit).view(action.shape)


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
