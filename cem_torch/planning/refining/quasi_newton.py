"""L-BFGS on the plan itself, for a model that has no small state to linearise."""

from collections.abc import Callable

import torch
from torch import Tensor

from cem_torch.planning.problem.spaces import Range

_ITERATIONS = 6  # each is one batch of rollouts, forward and backward
_FIRST_LENGTHS = (1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0)  # half-ranges, along the gradient
_LENGTHS = (4, 2, 1, 0.5, 0.2, 0.05, 0.01, 0)  # quasi-Newton steps


def descend(cost_of: Callable[[Tensor], Tensor], plan: Tensor, within: Range) -> Tensor:
    """Where a plan (K, A, B, 1) leads, for a function from n plans to their costs (n, B)."""

    def best_of(plans: Tensor) -> tuple[Tensor, Tensor]:
        """With its gradient."""
        with torch.inference_mode(False), torch.enable_grad():
            plans = plans.clone().requires_grad_()
            costs = cost_of(plans)
            gradients = torch.autograd.grad(costs.sum(), plans)[0].nan_to_num(0, 0, 0)
        best = (
            costs.detach()
            .nan_to_num(torch.inf, torch.inf, torch.inf)
            .argmin(0)[None, None, :, None]
        )
        return plans.detach().take_along_dim(best, -1), gradients.take_along_dim(best, -1)

    plan, gradient = best_of(plan)
    history: list[tuple[Tensor, Tensor]] = []
    for i in range(_ITERATIONS):
        is_free = within.clip(plan - 1e-3 * gradient.sign()) != plan
        direction = -_times_inverse_hessian(gradient * is_free, history) * is_free
        lengths = plan.new_tensor(_LENGTHS if i else _FIRST_LENGTHS)
        moved, slope = best_of(within.clip(plan + lengths * direction.nan_to_num(0, 0, 0)))
        history.append((moved - plan, (slope - gradient) * is_free))
        plan, gradient = moved, slope
    return plan


def _times_inverse_hessian(vector: Tensor, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion, over pairs of a move and its change of gradient."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((0, 1), keepdim=True)

    scale, terms = 1 / vector.abs().amax((0, 1), keepdim=True), []
    for move, change in history:
        curvature = dot(move, change)
        scale = (curvature / dot(change, change)).where(curvature > 0, scale)
    for move, change in history[::-1]:
        weight = (1 / dot(move, change)).where(dot(move, change) > 0, 0)
        terms.append((move, change, weight, weight * dot(move, vector)))
        vector = vector - terms[-1][-1] * change
    vector = scale * vector
    for move, change, weight, share in terms[::-1]:
        vector = vector + (share - weight * dot(change, vector)) * move
    return vector
