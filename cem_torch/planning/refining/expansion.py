"""The model to first order and its cost to second order, at all steps of a plan at once.

Each step is repeated in as many rows as it has variables, and row i is differentiated for the ith
row of a matrix. So a few backward passes through one ordinary call give all the derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from cem_torch.functions import copy
from cem_torch.planning.problem.models import spread
from cem_torch.planning.refining.nominal import Nominal, variables, with_variables
from cem_torch.tree import Tree, tree_map


class Expansion(NamedTuple):
    """In offsets from the plan, as vectors z = (1, point, step) and y = (1, point)."""

    motions: Tensor  # (H, B, Y, Z): the next y is motion z
    costs: Tensor  # (H, B, Z, Z): a step costs z' cost z / 2, and is convex
    final: Tensor  # (B, Y, Y) likewise, of the terminal cost


def expand(nominal: Nominal, points: Tensor, steps: Tensor, states: Tree) -> Expansion:
    """Along points (B, H + 1, X), steps (B, H, A) and states (B, H + 1, ...)."""
    scorer, (envs, horizon, size) = nominal.scorer, steps.shape
    model, actions, looks_back = nominal.model, scorer.actions, scorer.problem.looks_back
    width = points.shape[-1]

    def inputs(z: Tensor, at: slice) -> tuple[Tree, Tensor | None]:
        """The states and previous actions of rows (B, T, rows, ...)."""
        state = tree_map(lambda x: spread(x[:, at].flatten(0, 1), z.shape[2]), states)
        previous = as_action(z[..., width - size : width]) if looks_back else None
        return with_variables(state, z.flatten(0, 2)), previous

    def as_action(step: Tensor) -> Tensor:
        """Rounding is undone, so that it stays within the space, but not differentiated."""
        action = step * actions.unit + actions.origin
        action = action + (action.clamp(actions.low, actions.high) - action).detach()
        return action.reshape(-1, *actions.shape)

    def transition(z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        rows = scorer.rows(tree_map(copy, nominal.context), 1, envs, horizon * z.shape[2])
        (state, previous), action = inputs(z, slice(-1)), as_action(z[..., width:])
        t = nominal.times[:, None].expand(z.shape[:3]).flatten()
        with scorer.precision():
            after = model.advance(copy(state), copy(action), previous, t, nominal.calm, rows)
            extras = {"t": t, "previous_action": previous, **rows.extras()}
            cost, _, ended = model.assess(state, action, after, extras)
        return cost.view(z.shape[:3]), variables(after).view(*z.shape[:3], -1), ended

    def terminal(z: Tensor) -> tuple[Tensor]:
        carry = model.begin(*inputs(z, slice(-1, None)), scorer.dtype)
        rows = scorer.rows(tree_map(copy, nominal.context), 1, envs, z.shape[2])
        return (scorer.finish(carry, rows).view(z.shape[:3]),)

    with torch.inference_mode(False), torch.enable_grad():
        states = tree_map(copy, states)
        z = _repeated(torch.cat([points[:, :-1], steps], -1))
        cost, after, ended = transition(z)
        if not after.requires_grad:
            raise RuntimeError("the dynamics' result has no gradient")
        slopes = _gradient(after.diagonal(0, 2, 3), z)[:, :, : after.shape[-1]]
        costs, final = _quadratic(transition, z, cost), z.new_zeros(envs, 1, 1 + width, 1 + width)
        if model.terminal_cost is not None:
            y = _repeated(points[:, -1:])
            final = _quadratic(terminal, y, terminal(y)[0])

    motions = z.new_zeros(envs, horizon, 1 + width, 1 + width + size)
    motions[..., 0, 0] = 1
    motions[..., 1 : 1 + slopes.shape[2], 1:] = slopes.nan_to_num(0, 0, 0)
    if looks_back:
        motions[..., -size:, -size:].diagonal(0, 2, 3).fill_(1)
    if scorer.discounts is not None:
        costs = costs * scorer.discounts[:, None, None].to(costs)
    if ended is not None:
        goes_on = (~ended).view(z.shape[:3])[..., :1, None].cumprod(1)
        costs, final = (
            costs * pad(goes_on[:, :-1], (0, 0, 0, 0, 1, 0), value=1),
            final * goes_on[:, -1:],
        )
    return Expansion(motions.transpose(0, 1), costs.transpose(0, 1), final[:, 0])


def _repeated(vectors: Tensor) -> Tensor:
    """(B, T, D) as D equal rows, (B, T, D, D), to differentiate by.

    They are moved by a rounding error: exactly at its goal, a squared norm shows no curvature.
    """
    vectors = vectors.detach()
    vectors = vectors + torch.finfo(vectors.dtype).eps * (1 + vectors.abs())
    return vectors[:, :, None].repeat(1, 1, vectors.shape[-1], 1).requires_grad_()


def _gradient(values: Tensor, z: Tensor, again: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(z)
    return torch.autograd.grad(values.sum(), z, None, True, again, materialize_grads=True)[0]


def _quadratic(function: Callable[[Tensor], tuple], z: Tensor, cost: Tensor) -> Tensor:
    """The convex quadratic (B, T, 1 + D, 1 + D) nearest to `cost`, which is `function(z)[0]`."""
    gradients = _gradient(cost, z, again=True)
    try:
        hessian = _gradient(gradients.diagonal(0, 2, 3), z)
    except RuntimeError:  # some operations, such as grid_sample, have no second derivative
        nudges = torch.finfo(z.dtype).eps ** 0.4 * (1 + z.detach().diagonal(0, 2, 3).abs())
        nudged = (z.detach() + nudges.diag_embed()).requires_grad_()
        hessian = (_gradient(function(nudged)[0], nudged) - gradients.detach()) / nudges[..., None]
    hessian = (hessian / 2 + hessian.mT / 2).nan_to_num(0, 0, 0)
    curvatures, axes = torch.linalg.eigh(hessian.to(torch.promote_types(z.dtype, torch.float32)))
    concave = (axes * curvatures.clamp(max=0)[..., None, :]) @ axes.mT
    quadratic = pad(hessian - concave.to(z.dtype), (1, 0, 1, 0))
    quadratic[..., 0, 1:] = quadratic[..., 1:, 0] = gradients.detach()[:, :, 0].nan_to_num(0, 0, 0)
    return quadratic
