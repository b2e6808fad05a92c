"""The model and its limits to first order and its cost to second, at all steps of a plan at once.

Each step is repeated in as many rows as it has variables, and row i is differentiated for the ith
row of a matrix. So a few backward passes through one ordinary call give all the derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from cem_torch.functions import copy
from cem_torch.planning.problem.costs import spread
from cem_torch.planning.refining.nominal import Nominal, Path, variables, with_variables
from cem_torch.tree import Tree, tree_map


class Expansion(NamedTuple):
    """In offsets from a path, as vectors z = (1, point, step) and y = (1, point)."""

    motions: Tensor  # (H, B, Y, Z): the next y is motion z
    costs: Tensor  # (H, B, Z, Z): a step costs z' cost z / 2, and is convex
    final: Tensor  # (B, Y, Y) likewise, of the terminal cost
    limits: Tensor  # (H, B, L, Z): the constraint is limits z <= 0


def expand(nominal: Nominal, path: Path, prices: Tensor | None = None) -> Expansion:
    """Along one path for each environment, whose states need not follow from each other.

    With the `prices` (H, B, L, 1) of the limits, the costs have their curvature too.
    """
    scorer, steps = nominal.scorer, path.steps[..., 0].permute(2, 0, 1)
    model, actions, looks_back = nominal.model, scorer.actions, scorer.problem.looks_back
    (envs, horizon, size), points = steps.shape, path.points[:, :, 0].transpose(0, 1)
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

    def transition(z: Tensor) -> tuple[Any, ...]:
        """The priced cost, the cost, the next state's numbers with the limits, and the ending."""
        rows = scorer.rows(tree_map(copy, nominal.context), 1, envs, horizon * z.shape[2])
        (state, previous), action = inputs(z, slice(-1)), as_action(z[..., width:])
        t = nominal.times[:, None].expand(z.shape[:3]).flatten()
        with scorer.precision():
            after = model.advance(copy(state), copy(action), previous, t, nominal.calm, rows)
            extras = {"t": t, "previous_action": previous, **rows.extras()}
            cost, limits, ended, _ = model.assess(state, action, after, extras)
        cost = cost.view(z.shape[:3]).to(z.dtype)
        cost = cost if scorer.discounts is None else cost * scorer.discounts[:, None].to(cost)
        limits = z[..., :0] if limits is None else limits.reshape(*z.shape[:3], -1).to(z.dtype)
        price = 0 if prices is None else prices.transpose(0, 1).mT.to(z.dtype)
        priced = cost if prices is None else cost + (price * limits.nan_to_num(0, 0, 0)).sum(-1)
        return priced, cost, variables(after).view(*z.shape[:3], -1), limits, ended

    def terminal(z: Tensor) -> tuple[Tensor, Tensor]:
        carry = model.begin(*inputs(z, slice(-1, None)), scorer.dtype)
        rows = scorer.rows(tree_map(copy, nominal.context), 1, envs, z.shape[2])
        cost = scorer.finish(carry, rows).view(z.shape[:3])
        return cost, cost

    with torch.inference_mode(False), torch.enable_grad():
        states = tree_map(copy, path.states)
        z = _repeated(torch.cat([points[:, :-1], steps], -1))
        priced, cost, after, limits, ended = transition(z)
        if not after.requires_grad:
            raise RuntimeError("the dynamics' result has no gradient")
        slopes, count = _jacobian(torch.cat([after, limits], -1), z), after.shape[-1]
        costs = _quadratic(transition, z, priced, cost)
        final = z.new_zeros(envs, 1, 1 + width, 1 + width)
        if model.terminal_cost is not None:
            y = _repeated(points[:, -1:])
            final = _quadratic(terminal, y, *terminal(y))

    motions = z.new_zeros(envs, horizon, 1 + width, 1 + width + size)
    motions[..., 0, 0] = 1
    motions[..., 1 : 1 + count, 1:] = slopes[:, :, :count]
    gaps = after.detach()[:, :, 0] - points[:, 1:, :count]
    motions[..., 1 : 1 + count, 0] = gaps.nan_to_num(0, 0, 0) * path.is_held[:, None, None]
    if looks_back:
        motions[..., -size:, -size:].diagonal(0, 2, 3).fill_(1)
    values = limits.detach()[:, :, 0, :, None].nan_to_num(-1, -1, -1)
    limits = torch.cat([values, slopes[:, :, count:]], -1)
    if ended is not None:
        goes_on = (~ended).view(z.shape[:3])[..., :1, None].cumprod(1)
        counts = pad(goes_on[:, :-1], (0, 0, 0, 0, 1, 0), value=1)
        costs, final, limits = costs * counts, final * goes_on[:, -1:], limits * counts
    return Expansion(
        motions.transpose(0, 1), costs.transpose(0, 1), final[:, 0], limits.transpose(0, 1)
    )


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


def _jacobian(outputs: Tensor, z: Tensor) -> Tensor:
    """(B, T, k, D) of outputs (B, T, D, k), in one pass for every D of them."""
    parts = outputs.split(z.shape[2], -1)
    rows = [_gradient(x.diagonal(0, 2, 3), z)[:, :, : x.shape[-1]] for x in parts]
    return torch.cat(rows, 2).nan_to_num(0, 0, 0)


def _quadratic(function: Callable[..., tuple], z: Tensor, priced: Tensor, cost: Tensor) -> Tensor:
    """(B, T, 1 + D, 1 + D): the slope of `cost`, and the nearest convex curvature to `priced`'s.

    Those two are the first results of `function(z)`.
    """
    gradients = _gradient(priced, z, again=True)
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
    slope = gradients.detach() if priced is cost else _gradient(cost, z)
    quadratic[..., 0, 1:] = quadratic[..., 1:, 0] = slope[:, :, 0].nan_to_num(0, 0, 0)
    return quadratic
